"""The method "twostep", and its options."""

import pandas as pd

from selectivity.data.errors import OptionError, choose
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.parts.classical.by_period import PeriodProbits, by_period_heckit
from selectivity.models.parts.classical.heckit import heckit


def twostep(
    time: str | None,
    problem: Problem,
    *,
    link: str = "normal",
    by_period: bool = False,
    gls: bool = False,
) -> Estimate:
    sample, outcome, selection = (
        problem.sample,
        problem.designs["outcome"],
        problem.designs["selection"],
    )
    if choose("gls", gls, [True, False]) and (by_period or link != "normal"):
        raise OptionError("gls=True is for one probit, so it takes no link= or by_period=.")
    if not choose("by_period", by_period, [True, False]):
        return heckit(outcome, selection, sample.weights, link, gls)
    if link != "normal":
        raise OptionError("by_period=True fits probits, so it takes no link=. Leave one out.")
    columns = pd.DataFrame(selection.columns(), columns=list(selection.terms))
    return by_period_heckit(sample, PeriodProbits.of(sample, time, columns))
