"""Semykina and Wooldridge's (2010) probits by period, and their test of selection."""

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import EstimationError
from selectivity.inference.core.hypothesis import HypothesisTest, wald_from_root
from selectivity.inference.core.result import Result
from selectivity.inference.optimize.covariance import root_of, sandwich
from selectivity.models.parts.classical.by_period import PeriodProbits
from selectivity.models.parts.classical.steps import indices_of
from selectivity.models.parts.classical.within import Within
from selectivity.models.parts.first_stages import FirstStages
from selectivity.models.parts.independence import NO_SELECTION


def period_probits(first: FirstStages, time: str | None) -> PeriodProbits:
    """On every exogenous variable that is seen on all rows, with their person means."""
    columns: dict[str, Array] = {}
    for name in ("selection", *first.names):
        terms = first.exogenous(name)
        columns |= dict(zip(terms, first.sample.designs[name].columns(terms).T, strict=True))
    return PeriodProbits.of(first.sample, time, pd.DataFrame(columns))


def selection_test(fit: Result, time: str | None) -> HypothesisTest:
    """Procedure 4.1: add each period's Mills ratio to FE-2SLS, and test them jointly.

    Under the null their slopes are zero, so the probits' error doesn't enter.
    """
    name, null = f"Wald {NO_SELECTION}", "no period's Mills ratio has a slope"
    if time is None:
        return HypothesisTest(name, null, reason="it needs time=.")
    problem, sample = fit.problem, fit.problem.sample
    within = problem.once(Within.of)
    try:
        probits = period_probits(problem.once(FirstStages.of), time)
        step = within.regression(instrumented=True, added=probits.ratios(indices_of(probits.steps)))
    except EstimationError as error:
        return HypothesisTest(name, null, reason=f"{str(error)[0].lower()}{str(error)[1:]}")
    added = np.arange(len(within.design.terms), len(step.coef))
    if not len(added):
        return HypothesisTest(name, null, reason="the ratios don't change within a person.")
    used = sample.weights * within.design.rows
    matrix = sandwich(step.influence()[:, added], sample, fit.clusters, used)
    return wald_from_root(name, null, step.coef[added], root_of(matrix))
