"""`fit.predict` and `fit.effects`: a model's own hooks, with errors."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import BLOCK, Array, Key, one_blas_thread
from selectivity.data.errors import DataError, OptionError, choose, quiet, suggestion, warn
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
from selectivity.inference.core.problem import Problem, keywords
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.effects.groups import warn_of_respelled_groups
from selectivity.inference.effects.uncertainty import CELLS, COLUMNS, Effects, Uncertainty


def predictor(
    fit: Result, kind: str | None, levels: bool = True
) -> tuple[str, Callable[[Point], Array]]:
    """A kind of prediction, by default the model's first, and its function.

    Without `levels` the caller takes only differences, from which an unknown intercept cancels.
    """
    kinds = fit.problem.predictions()
    kind = next(iter(kinds)) if kind is None else choose("kind", kind, kinds)
    if unknown := _unknown_intercepts(fit):
        if levels or kind != "linear":
            what = "predictions" if levels else "margins"
            raise OptionError(
                f"This {fit.method!r} fit can't give {what} of kind={kind!r}. {fit.off_model}"
            )
        return kind, lambda at: kinds["linear"](replace(at, params={**at.params, **unknown}))
    if kind != "linear":
        fit.require_on_model(f"kind={kind!r}, only kind='linear'")
    return kind, kinds[kind]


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
) -> pd.Series | pd.DataFrame:
    kind, function = predictor(fit, kind)
    if choose("conditional", conditional, [True, False]) and kind in (
        own := fit.problem.conditional()
    ):
        fit.require_on_model("conditional predictions")
        function = own[kind]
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
            return errors(values, CELLS)
        return (
            errors.sampled(values, CELLS).mean(axis=0) if errors.posterior else values(fit.params)
        )

    size = 16 * BLOCK
    if errors.by_draws:
        size = max(1, 4 * CELLS // len(errors.draws))
    with np.errstate(all="ignore"):
        result = np.concatenate([on(part) for part in _pieces(rows, size)])
    for each in fit.caveats:
        warn(each)
    if not interval:
        return pd.Series(result, rows.frame.index, name=kind)
    if _is_probability(fit.problem, kind) and not errors.by_draws:
        result[:, 2:] = _inside_unit(result)
    return pd.DataFrame(result, rows.frame.index, COLUMNS)


def _is_probability(problem: Problem, kind: str) -> bool:
    binary = [each.kind for each in problem.equations if each.kind][-1] == "binary"
    means = ("mean", "selected", "unselected", "expected")
    return "probability" in kind or (binary and kind in means)


def _inside_unit(lines: Array) -> Array:
    """The delta method's intervals of probabilities, taken on the probit scale instead."""
    value = lines[:, :1]
    with np.errstate(all="ignore"):
        index = special.ndtri(value)
        density = np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)
        ends = special.ndtr(index + (lines[:, 2:] - value) / density)
    return np.where(np.isinf(index), value, ends)


@one_blas_thread()
def effects(
    fit: Result, data: Any, alpha: float, uncertainty: str | None, options: Mapping[str, Any]
) -> Effects:
    problem, errors = fit.problem, Uncertainty.of(fit, uncertainty, alpha)
    taken = keywords(problem.effects)
    for name in options:
        if name not in taken:
            hint = suggestion(name, [*taken, "data", "alpha", "uncertainty"])
            raise OptionError(f"The effects of {problem.name} have no option {name}=. {hint}")
    # Effects at a chosen point need no rows, so a fit saved without its data may still have them.
    rowless = data is None and problem.data is None
    if rowless:
        rows, weights = problem.no_rows(), np.ones(1)
    else:
        rows, weights = averaged_rows(problem, data)
    shares = weights / weights.sum()
    # Off the model, the coefficients of continuous equations alone keep their meaning.
    linear = {each.name for each in problem.equations if each.kind == "continuous"}
    usable = [key for key in fit.params if key[0] in linear or not fit.off_model]

    def named(params: Params) -> Mapping[str, Any]:
        return problem.effects(Point(rows, {key: params[key] for key in usable}), shares, **options)

    doubts = [] if data is None else warn_of_respelled_groups(fit, rows)
    try:
        names = list(named(fit.params))
    except DataError:
        if rowless:
            problem.rows()
        if data is not None or not fillers_of(problem):
            raise
        rows = filled_rows(problem)
        names = list(named(fit.params))
        doubts = warn_of_fillers(problem, "effects")
    except OptionError as error:
        if fit.off_model:
            raise OptionError(f"{error} {fit.off_model}") from None
        raise
    # The call above has given any warning.
    with setting(quiet, True):
        lines = errors(lambda params: list(named(params).values()))
    defaults = inspect.signature(problem.effects).parameters
    in_force = {name: options.get(name, defaults[name].default) for name in taken}
    given = ", ".join(f"{name}={value}" for name, value in in_force.items() if value is not None)
    notes = [f"With {given}."] if given else []
    made = rows.identities
    if products := made.following(each.response for each in problem.equations if each.endogenous):
        notes.append(f"Columns made from others move with them: {made.spelled(products)}.")
    table = errors.table("Effects", dict(zip(names, lines, strict=True)), notes)
    return replace(table, warnings=[*table.warnings, *doubts])
