"""`fit.predict`: a model's own hooks, with errors."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import BLOCK, Array, Key, one_blas_thread
from selectivity.data.errors import DataError, OptionError, choose, warn
from selectivity.data.frames import clean, find
from selectivity.data.weights import Weighting
from selectivity.inference.core.fillers import (
    filled_rows,
    fillers_of,
    rows_as_given,
    warn_of_fillers,
)
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.inference.effects.groups import warn_of_respelled_groups
from selectivity.inference.effects.levels import in_levels
from selectivity.inference.effects.quantities import COLUMNS, inside_unit
from selectivity.inference.effects.uncertainty import CELLS, Uncertainty
from selectivity.inference.effects.undefined import where_defined


def predictor(
    fit: Result, kind: str | None, levels: bool = False, differences: bool = False
) -> tuple[str, Callable[[Point], Array]]:
    """A kind of prediction, by default the model's first, and its function.

    With `levels` it is of the outcome whose log the model has. With `differences` the caller takes
    only those, from which an unknown intercept cancels.
    """
    kinds = fit.problem.predictions()
    kind = next(iter(kinds)) if kind is None else choose("kind", kind, kinds)
    if choose("levels", levels, [True, False]):
        return kind, where_defined(fit, in_levels(fit, kind))
    if unknown := _unknown_intercepts(fit):
        if not differences or kind != "linear":
            what = "margins" if differences else "predictions"
            raise OptionError(
                f"This {fit.method!r} fit can't give {what} of kind={kind!r}. {fit.off_model}"
            )
        return kind, lambda at: kinds["linear"](replace(at, params={**at.params, **unknown}))
    if kind != "linear":
        fit.require_on_model(f"kind={kind!r}, only kind='linear'")
    return kind, where_defined(fit, kinds[kind])


def _unknown_intercepts(fit: Result) -> dict[Key, float]:
    """A zero for the intercept of each equation of which the fit has only the slopes."""
    estimated = {equation for equation, _ in fit.params}
    estimated -= {each.name for each in fit.problem.equations if each.kind == "ordered"}
    return {
        (name, "Intercept"): 0.0
        for name, encoder in fit.problem.encoders.items()
        if name in estimated and "Intercept" in encoder.terms
        if (name, "Intercept") not in fit.params
    }


def averaged_rows(problem: Problem, data: Any) -> tuple[Rows, Array]:
    """The rows to average over, and their weights."""
    rows, name = problem.rows(data), problem.weights_column
    if data is None:
        return rows, problem.sample.weights
    if not len(rows):
        raise DataError("data= has no rows to average over.")
    if name is None:
        return rows, np.ones(len(rows))
    column = clean(find(rows.frame, name, "weights="))
    if column.isna().any() or not column.ne(0).any():
        raise DataError(f"The weights {name!r} are missing, or all zero, in data=. Correct them.")
    return rows, Weighting.read(column, "sampling").values


def _pieces(rows: Rows, size: int) -> Iterator[Rows]:
    if len(rows) <= size:
        yield rows
        return
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        entity = None if rows.entity is None else rows.entity[part]
        yield rows.on(rows.frame.iloc[part], entity)


@one_blas_thread()
def predict(
    fit: Result,
    data: Any,
    kind: str | None,
    conditional: bool,
    interval: bool,
    alpha: float | None,
    uncertainty: str | None,
    levels: bool,
) -> pd.Series | pd.DataFrame:
    kind, function = predictor(fit, kind, levels)
    if choose("conditional", conditional, [True, False]) and kind in (
        own := fit.problem.conditional()
    ):
        if levels:
            raise OptionError("levels=True can't be combined with conditional=True. Leave one out.")
        fit.require_on_model("conditional predictions")
        function = where_defined(fit, own[kind])
    errors = Uncertainty.of(fit, uncertainty, 0.05 if alpha is None else alpha)
    if not choose("interval", interval, [True, False]):
        if alpha is not None:
            raise OptionError("alpha= applies only with interval=True.")
        if uncertainty is not None and fit.draws is None:
            raise OptionError("uncertainty= applies only with interval=True.")
    rows = rows_as_given(fit.problem) if data is None else fit.problem.rows(data)
    if data is not None:
        warn_of_respelled_groups(fit, rows)
    if data is None and fillers_of(fit.problem):
        filled = filled_rows(fit.problem, rows)
        with np.errstate(all="ignore"):
            blank, given = (np.isnan(function(Point(each, fit.params))) for each in (rows, filled))
        if np.any(blank & ~given):
            rows = filled
            warn_of_fillers(fit.problem, "predictions")

    def on(part: Rows) -> Array:
        def values(params: Params) -> Array:
            result = function(Point(part, params))
            return np.broadcast_to(result, np.broadcast_shapes(np.shape(result), len(part)))

        if interval:
            return errors(values, CELLS).lines(errors.tail)
        return (
            errors.sampled(values, CELLS).mean(axis=0) if errors.posterior else values(fit.params)
        )

    # The delta method holds a slope for each row and parameter.
    size = min(16 * BLOCK, 50 * CELLS // len(fit.params)) if interval else 16 * BLOCK
    if errors.by_draws:
        size = max(1, 4 * CELLS // len(errors.draws))
    with np.errstate(all="ignore"):
        result = np.concatenate([on(part) for part in _pieces(rows, size)])
    for each in fit.caveats:
        warn(each)
    if not interval:
        return pd.Series(result, rows.frame.index, name=kind)
    if is_probability(fit.problem, kind) and not errors.by_draws:
        result = inside_unit(result)
    return pd.DataFrame(result, rows.frame.index, COLUMNS)


def is_probability(problem: Problem, kind: str) -> bool:
    binary = [each.kind for each in problem.equations if each.kind][-1] == "binary"
    means = ("mean", "selected", "unselected", "expected")
    return "probability" in kind or (binary and kind in means)
