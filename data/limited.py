"""Ordered, censored, interval and count left sides: what they learn, their checks and their scale."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.equations import Equation, applies
from selectivity.data.errors import DataError, quoted
from selectivity.data.scales import Brackets, Levels

type Scales = Mapping[str, Levels | Brackets]

# How many times as common as its neighbour a column's last value must be, to look censored.
_HEAP = 5


def with_scales(equations: Sequence[Equation], scales: Scales) -> list[Equation]:
    return [_scaled(each, scales.get(each.name)) for each in equations]


def _scaled(equation: Equation, scale: Levels | Brackets | None) -> Equation:
    if isinstance(scale, Levels):
        return replace(equation, levels=scale)
    return equation if scale is None else replace(equation, brackets=scale)


def scales_of(frame: pd.DataFrame, equations: Sequence[Equation]) -> Scales:
    """Each ordered left side's levels, and each interval's brackets, on the rows that show them."""
    scales: dict[str, Levels | Brackets] = {}
    sides: dict[str, Array] = {}
    if not any(each.kind in ("ordered", "interval") for each in equations):
        return scales
    for each in [each for each in equations if each.kind]:
        rows = np.ones(len(frame), bool) & applies(each, with_scales(equations, scales), sides)
        if each.kind == "ordered":
            column, missing = each.cells(frame)
            scales[each.name] = Levels.of(column[rows & ~missing.to_numpy()], each.role)
            _check_wanted(_scaled(each, scales[each.name]), equations)
        elif each.kind == "interval":
            scales[each.name] = Brackets.of(*each.bounds(frame[rows]))
        values = _scaled(each, scales.get(each.name)).read_on(frame, rows)[0]
        sides[each.name] = np.where(rows, values, np.nan)
    return scales


def _check_wanted(ruler: Equation, equations: Sequence[Equation]) -> None:
    for each in equations:
        if each.seen and each.seen[0] == ruler.name:
            wanted = each.seen[1] if isinstance(each.seen[1], tuple) else each.seen[1:]
            if unknown := [level for level in wanted if level not in ruler.levels.values]:
                raise DataError(
                    f"seen= of the {each.name} equation names {quoted(unknown)}, but the levels of "
                    f"{ruler.response!r} on the rows in use are {quoted(ruler.levels.values)}."
                )


def kind_doubts(
    equation: Equation, source: pd.DataFrame, kept: Array, rows: Array, response: Array
) -> Iterator[str]:
    """Refuse values that this kind can't have. `rows` and `response` are among those `kept`."""
    if equation.kind in ("continuous", "binary", "ordered"):
        return
    start = f"{equation.response!r}, the left side of {equation.role},"
    values, frame = response[rows], source.iloc[np.flatnonzero(kept)[rows]]
    if equation.kind == "count":
        if (odd := values[(values < 0) | (values % 1 > 0)]).size:
            raise DataError(
                f"{start} is a count, but holds {odd[0]:g}. Use whole numbers from 0; for a rate, "
                "give the count, and its denominator as exposure=."
            )
    elif equation.kind == "interval":
        low, high = equation.bounds(frame)
        if (wrong := ~(low <= high) | np.isinf(values)).any():
            raise DataError(
                f"{start} has its lower bound above its upper one on {wrong.sum():,} rows, first on "
                f"row {frame.index[wrong].tolist()[0]!r}. Correct them, or swap the two."
            )
        if len(np.setdiff1d([low, high], [-np.inf, np.inf])) < 2:
            raise DataError(f"{start} has one bound, which shows no scale. Use kind='binary'.")
    else:
        yield from _censoring_doubts(equation, equation.cells(frame)[0].to_numpy(float), start)


def _censoring_doubts(equation: Equation, values: Array, start: str) -> Iterator[str]:
    lower, upper = equation.limits
    limits = f"lower={equation.lower} and upper={equation.upper}"
    if not equation.has(values, 1).any():
        raise DataError(f"{start} is never between {limits}. Correct the limits, or use 'binary'.")
    if beyond := np.count_nonzero((values < lower) | (values > upper)):
        yield (
            f"{start} lies outside {limits} on {beyond:,} rows, which count as censored at the "
            "limit. If that is meant, clip the column; otherwise correct the limits."
        )
    elif equation.has(values, 1).all():
        yield (
            f"{start} is censored on no row: with {limits}, it runs from {values.min():g} to "
            f"{values.max():g}. Correct the limits, or use kind='continuous'."
        )
    else:
        levels, counts = np.unique(values, return_counts=True)
        for option, limit, end, inner in [("lower", lower, 0, 1), ("upper", upper, -1, -2)]:
            heaped = len(levels) > 2 and counts[end] >= _HEAP * counts[inner]
            if heaped and np.isfinite(limit) and levels[end] != limit:
                yield (
                    f"{start} never reaches {option}={limit}, but ends in a heap of {counts[end]:,} "
                    f"rows at {levels[end]}, which count as uncensored. If they are censored, give "
                    f"{option}={levels[end]}; otherwise {option}=None."
                )


def with_separation(
    design: Design, equation: Equation, source: pd.DataFrame, kept: Array
) -> Design:
    """With the rows that some terms predict perfectly, at an open end of the left side's range."""
    values = design.response
    match equation.kind:
        case "binary":
            return design.separated()
        case "ordered":
            lowest, highest = (values == equation.levels.numbers[end] for end in (0, -1))
        case "censored":
            lowest, highest = (values == each for each in equation.limits)
        case "count":
            lowest, highest = values == 0, np.zeros(len(values), bool)
        case "interval":
            lowest, highest = np.zeros((2, len(values)), bool)
            bounds = equation.bounds(source.iloc[np.flatnonzero(kept)[design.rows]])
            lowest[design.rows], highest[design.rows] = np.isinf(bounds)
        case _:
            return design
    return design.separated(1.0 * highest - lowest)


def on_latent_scale(
    design: Design, equation: Equation, columns: pd.DataFrame, weights: Array
) -> Design:
    """With the typical level and spread of the index, where they aren't those of the left side."""
    rows, weights = design.rows, weights * design.rows
    if equation.kind == "count":
        exposure = np.ones(len(rows))
        if equation.exposure:
            exposure = np.where(rows, _exposure(equation, columns[equation.exposure], rows), 1.0)
        return replace(design, origin=np.log(weights @ design.response / (weights @ exposure)))
    if equation.kind != "censored":
        return design
    below, above = (weights @ (design.response == each) / weights.sum() for each in equation.limits)
    # Censoring a normal variable leaves about this power of the uncensored share of its sd.
    unit = design.unit / (1 - below - above) ** 0.75
    return replace(design, origin=design.origin - unit * (_lost(below) - _lost(above)), unit=unit)


def _lost(share: float) -> float:
    """What censoring this share of a standard normal from below adds to its mean."""
    limit = special.ndtri(share)
    return limit * share + np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi) if share else 0.0


def _exposure(equation: Equation, column: pd.Series, rows: Array) -> pd.Series:
    if column.dtype != np.float64 or not (np.isfinite(column) & (column > 0))[rows].all():
        raise DataError(
            f"{column.name!r}, the exposure of the {equation.name} equation, must be a positive "
            "number on every row where that is seen. Give it in levels, not logs, and drop the "
            "rows without any."
        )
    return column
