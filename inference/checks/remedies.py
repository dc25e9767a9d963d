"""What to try when a predictive check fails."""

from collections.abc import Iterator, Mapping

import pandas as pd

from selectivity.inference.checks.statistics import Summary
from selectivity.inference.core.problem import Problem
from selectivity.inference.optimize.advice import log_may_help

_PERSISTENCE = "correlation within a person"


def _symptom(statistic: str, summary: Summary) -> str:
    if statistic == _PERSISTENCE:
        return "persistence"
    return "pattern" if statistic in (summary.level, *summary.bin_names) else "shape"


def advice(
    problem: Problem, frame: pd.DataFrame, summaries: Mapping[str, Summary]
) -> Iterator[str]:
    """A sentence for each statistic that fails; the model's own where it has one."""
    own = problem.remedies()
    for (name, statistic), row in frame[frame["fails"]].iterrows():
        if name not in summaries:
            yield from (
                text
                for (n, start), text in own.items()
                if n == name and statistic.startswith(start)
            )
            continue
        equation, symptom = summaries[name].equation, _symptom(statistic, summaries[name])
        to_the_right = statistic.endswith("skewness") and row["observed"] > max(row["upper"], 0)
        if to_the_right and log_may_help(problem, equation):
            yield f"{equation.response} is skewed to the right: try its log."
        if (name, symptom) in own:
            yield own[name, symptom]
        elif symptom == "pattern":
            yield f"The {name} equation's index is off: add squares or interactions to its formula."
        elif symptom == "persistence" and problem.random:
            yield "A person's rows are related in a way that effects don't capture: cluster the errors."
        elif symptom == "persistence":
            yield "Pooling leaves persistence out: keep clustered errors, or use effects='random'."
