"""One fit's summary."""

import math
from collections.abc import Mapping

from selectivity.data.arrays import Key
from selectivity.inference.core.display import Table
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import label
from selectivity.inference.core.result import NO_P_VALUES, Result
from selectivity.inference.kernel.joint_slopes import JOINTLY

_ERRORS = {
    "oim": "Standard errors are the model's own.",
    "opg": "Standard errors are from the outer product of the scores.",
    "robust": "Standard errors are robust (sandwich).",
    "cluster": "Standard errors are clustered.",
    "bootstrap": "Standard errors are from a bootstrap of all steps.",
    "posterior": "Estimates and errors are posterior means and sds.",
    "rescaled": "Estimates and errors are from a pseudo-posterior, rescaled to the sandwich.",
}


def prior_lines(fit: Result) -> list[str]:
    return [f"{names} ~ {text}" for names, text in prior_pairs(fit)]


def prior_pairs(fit: Result) -> list[tuple[str, str]]:
    """The priors by name. Slopes that have one prior together are named together."""
    found: dict[tuple[str, str, str], list[Key]] = {}
    for key, text in () if fit.priors is None else fit.priors.items():
        found.setdefault((key[0], "" if text.startswith(JOINTLY) else key[1], text), []).append(key)
    return [
        (", ".join([label(keys[0]), *(term for _, term in keys[1:])]), text)
        for (_, _, text), keys in found.items()
    ]


def summarise(fit: Result, tests: Mapping[str, HypothesisTest]) -> Table:
    title = f"{fit.problem.name}, {fit.method_name}" + ("" if fit.converged else ": NOT CONVERGED")
    notes = [fit.notes[0], f"{_ERRORS[fit.cov_type]} Intervals are 95%.", *fit.notes[1:]]
    if not math.isnan(fit.llf):
        where = " at the posterior mean" if fit.method == "nuts" else ""
        notes.append(f"Log likelihood{where}: {fit.llf:.4f}.")
    frame = fit.tidy().set_index(["equation", "term"])
    if fit.is_posterior_mode:
        frame = frame.drop(columns=["statistic", "p_value"])
        notes.append(f"{NO_P_VALUES} Wald tests count the priors as data.")
    notes += [str(test) for test in tests.values()]
    if priors := prior_lines(fit):
        notes += ["Priors:", *(f"  {line}" for line in priors)]
    return Table(title, frame, notes, fit.diagnostics)
