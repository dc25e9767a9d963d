"""Predictive margins: a prediction's mean, with some variables set and over some groups."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import DataError
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.core.progress import working
from selectivity.inference.core.result import Result
from selectivity.inference.effects.averaging import Averaging
from selectivity.inference.effects.levels import scale_notes
from selectivity.inference.effects.prediction import is_probability, predictor
from selectivity.inference.effects.quantities import Quantities
from selectivity.inference.effects.results import Effects, labelled_index
from selectivity.inference.effects.settings import require
from selectivity.inference.effects.uncertainty import Uncertainty

_POINTS = 25


@one_blas_thread()
@np.errstate(all="ignore")
@working("Means", "passes")
def means(
    fit: Result,
    kind: str | None,
    at: Mapping[str, Any] | str | None,
    by: Any,
    levels: bool,
    data: Any,
    alpha: float,
    uncertainty: str | None,
) -> Effects:
    errors = Uncertainty.of_averages(fit, uncertainty, alpha, data)
    kind, function = predictor(fit, kind, levels)
    named = list(at) if isinstance(at, Mapping) else []
    over = Averaging.of(errors, kind, function, named, by, data)

    def predicted(rows: Rows, params: Params) -> Array:
        return function(Point(rows, params))

    found = {}
    for place, here in over.settings(at):
        values = partial(predicted, here.rows({}))
        if lost := int((~np.isfinite(values(fit.params))).sum()):
            raise DataError(
                f"At {place or 'the values in at='}, the prediction is undefined on {lost:,} rows: a "
                "term such as a log has no value there, a band is one that the fit never saw, or "
                "perfect prediction leaves no limit."
            )
        found[place or ("mean" if by is None else "")] = over.average(values)
    index = labelled_index([(group, key) for group in over.groups for key in found], ["by", "at"])
    of = f"{kind!r} in levels" if levels else repr(kind)
    derived = errors.derived(Quantities.by_group(list(found.values())), index, "means", of)
    derived = replace(derived, chances=is_probability(fit.problem, kind), kind=kind, levels=levels)
    notes = [*over.notes(at), *scale_notes(fit, kind, levels)]
    return derived.table(f"Means of {of}", errors.tail, notes, over.warned(named))


@np.errstate(all="ignore")
def usual_values(
    fit: Result, kind: str | None, levels: bool, name: str, data: Any
) -> tuple[list[Any], bool]:
    """A variable's levels, or a grid over its usual range; and whether they are levels."""
    kind, function = predictor(fit, kind, levels)
    over = Averaging.of(Uncertainty.of(fit, None, 0.05), kind, function, [name], None, data)
    require(name, over.movable, "variable=", kind)
    if known := over.variables[name].levels:
        return list(known), True
    column = over.whole.base.frame[name].to_numpy()
    low, high = np.quantile(column, [0.01, 0.99], method="nearest")
    distinct = np.unique(column[(column >= low) & (column <= high)] if low < high else column)
    if len(distinct) <= _POINTS:
        return distinct.tolist(), False
    return np.linspace(distinct[0], distinct[-1], _POINTS).tolist(), False
