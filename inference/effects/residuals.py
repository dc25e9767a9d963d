"""Plain and generalised residuals."""

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import OptionError, choose, warn
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result
from selectivity.inference.effects.prediction import predictor
from selectivity.inference.kernel.of_problem import given_groups


@one_blas_thread()
def residuals(fit: Result, kind: str, equation: str | None) -> pd.Series:
    problem = fit.problem
    kinds = [
        "linear",
        *(["selected"] if "selected" in problem.predictions() else []),
        "generalized",
    ]
    choose("kind", kind, kinds)
    # The outcome comes last. Two regimes of one outcome fill in each other's rows.
    last = [each for each in problem.equations if each.kind][-1]
    chosen = outcomes = [each for each in problem.equations if each.response == last.response]
    if equation is not None:
        by_name = {each.name: each for each in problem.equations}
        chosen = [by_name[choose("equation", equation, by_name)]]
    at = Point(problem.rows(), fit.params)
    result = np.full(len(at), np.nan)
    for each in chosen:
        if kind == "generalized":
            values = _generalized(fit, each.name)
        elif kind == "selected" and each in outcomes:
            values = at.observed(each.name) - _selected_mean(fit, at)
        elif kind == "linear" and each.kind == "continuous":
            values = at.observed(each.name) - at.index(each.name)
        else:
            raise OptionError(
                f"The {each.name} equation has no {kind!r} residual. Use kind='generalized'."
            )
        if kind != "generalized":
            values = np.where(problem.designs[each.name].rows, values, np.nan)
        result = np.where(np.isnan(values), result, values)
    for doubt in fit.caveats:
        warn(doubt)
    return pd.Series(result, at.rows.frame.index, name=kind)


def _selected_mean(fit: Result, at: Point) -> Array:
    """Given the endogenous variables, if the fit has estimated their errors' part in it."""
    structural = predictor(fit, "selected")[1]
    try:
        return fit.problem.conditional().get("selected", structural)(at)
    except OptionError:
        return structural(at)


def _generalized(fit: Result, equation: str) -> Array:
    # A row's own density, with the person effects left in its errors, is the pooled model's.
    problem = fit.problem.pooled or fit.problem
    designs = problem.layout.designs
    names = [design.name for design in designs]
    position = names.index(choose("equation", equation, names))
    theta = fit.internal("generalized residuals", problem=problem)
    slopes = given_groups(problem).row_terms(theta)[1 + position]
    return np.where(designs[position].rows, slopes, np.nan)
