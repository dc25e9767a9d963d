"""The statistics that a predictive check compares, for any equation with a left side."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation
from selectivity.inference.core.point import Point

FIFTHS = ("lowest", "second", "middle", "fourth", "highest")


def exogenous_indices(at: Point) -> dict[str, Array]:
    """Each equation's index, with endogenous regressors replaced by their own predictions.

    Bins and residuals built on observed endogenous values would carry the data's own errors,
    which no replicate shares.
    """
    rows = at.rows
    known = [
        each
        for each in rows.equations
        if each.kind and all((each.name, t) in at.params for t in rows.coefficients(each.name))
    ]
    endogenous = [each for each in rows.equations if each.endogenous]
    values: dict[str, Any] = {
        each.name: _typical(each, at.observed(each.name)) for each in endogenous
    }
    # Each pass settles one more link of a chain of endogenous variables.
    for _ in endogenous:
        values |= {
            e.name: _mean(at, e, _index(at, e.name, values)) for e in endogenous if e in known
        }
    return {each.name: _index(at, each.name, values) for each in known}


def _index(at: Point, name: str, values: Mapping[str, Array]) -> Array:
    """An index at these endogenous values. That of a 0/1 variable is its chance of being 1."""
    for other, chance in values.items():
        if at.rows.equation(other).kind == "binary":
            rest = {key: each for key, each in values.items() if key != other}
            zero, one = (_index(at.given({other: side}), name, rest) for side in (0.0, 1.0))
            return zero + chance * (one - zero)
    return at.given(values).index(name)


def _typical(equation: Equation, values: Array) -> float:
    if equation.kind in ("ordered", "count"):
        return float(np.nanquantile(values, 0.5, method="lower"))
    return float(np.nanmean(values))


def _mean(at: Point, equation: Equation, index: Array) -> Array:
    """A central value of the left side, and for a discrete regressor one that it can take."""
    match equation.kind:
        case "binary":
            return special.ndtr(index)
        case "censored":
            return np.clip(index, *equation.limits)
        case "count":
            return np.round(np.exp(index))
        case "ordered":
            numbers = equation.levels.numbers
            rank = sum(index > at[equation.name, f"cut{k}"] for k in range(1, len(numbers)))
            return np.where(np.isnan(index), np.nan, numbers[rank])
    return index


def _cells(equation: Equation) -> dict[str, float]:
    """The values whose shares are checked, by label."""
    match equation.kind:
        case "ordered":
            names = [f"at level {each}" for each in equation.levels.values]
            return dict(zip(names, equation.levels.numbers, strict=True))
        case "censored":
            return {f"at {each:g}": each for each in equation.limits if np.isfinite(each)}
        case "count":
            return {f"at {each}": each for each in (0, 1, 2)}
        case "interval":
            ends = np.array([-np.inf, *equation.brackets.edges, np.inf])
            names = [f"from {low:.4g} to {high:.4g}" for low, high in pairwise(ends)]
            return dict(zip(names, equation.brackets.middle(ends[:-1], ends[1:]), strict=True))
    return {}


def _fifths(score: Array, weights: Array, seen: Array) -> Array | None:
    """Each row's fifth of the score among the rows `seen`; None if the score doesn't vary."""
    usable = seen & np.isfinite(score)
    if not usable.any() or np.ptp(score[usable]) == 0:
        return None
    levels = np.arange(1, len(FIFTHS)) / len(FIFTHS)
    cuts = np.quantile(score[usable], levels, weights=weights[usable], method="inverted_cdf")
    return np.searchsorted(cuts, score)


@dataclass(frozen=True, eq=False)
class Summary:
    """Turns one equation's left side into statistics.

    Attributes:
        centre: A prediction from exogenous columns alone, which residuals are taken from.
        bins: Each row's fifth of `binned_by`, if that varies.
    """

    equation: Equation
    weights: Array
    centre: Array
    bins: Array | None
    binned_by: str
    entity: Array | None

    @classmethod
    def of(
        cls, equation: Equation, at: Point, indices: Mapping[str, Array], weights: Array
    ) -> "Summary":
        rows, name = at.rows, equation.name
        # A binary equation without coefficients, such as a Tobit's, follows those it governs.
        ruled = [each.name for each in rows.equations if each.seen and each.seen[0] == name]
        candidates = {other: f"predicted {other}" for other in [name, *reversed(ruled)]}
        seen = np.ones(len(rows), dtype=bool)
        if equation.kind == "binary":
            candidates[name] = f"{name} probability"
        if equation.seen:
            ruler = rows.equation(equation.seen[0])
            seen = ruler.has(at.observed(ruler.name), equation.seen[1])
            if equation.kind != "binary":
                by = (
                    f"{ruler.name} probability"
                    if ruler.kind == "binary"
                    else f"predicted {ruler.name}"
                )
                candidates = {ruler.name: by} | candidates
        bins, binned_by = None, ""
        for other in [other for other in candidates if other in indices]:
            if (bins := _fifths(indices[other], weights, seen)) is not None:
                binned_by = candidates[other]
                break
        centre = _mean(at, equation, indices[name]) if name in indices else np.zeros(len(rows))
        return cls(equation, weights, centre, bins, binned_by, rows.entity)

    @property
    def level(self) -> str:
        return "share" if self.equation.kind == "binary" else "mean"

    @cached_property
    def cells(self) -> dict[str, float]:
        return _cells(self.equation)

    @property
    def bin_names(self) -> list[str]:
        if self.bins is None:
            return []
        return [f"{self.level}, {fifth} fifth by {self.binned_by}" for fifth in FIFTHS]

    def __call__(self, side: Array) -> dict[str, float]:
        """A statistic that these values don't define is NaN or left out."""
        seen = np.flatnonzero(np.isfinite(side))
        if not len(seen):
            return {}
        values, shares = side[seen], self.weights[seen] / self.weights[seen].sum()
        residuals = values - self.centre[seen]
        result = {self.level: shares @ values}
        result |= {f"share {name}": shares @ (values == each) for name, each in self.cells.items()}
        if self.equation.kind in ("continuous", "censored", "count"):
            result["sd"], result["skewness"], _ = _shape(values, shares)
            order = np.argsort(values)
            tails = order[np.searchsorted(np.cumsum(shares[order]), [0.01, 0.99])]
            result["1st percentile"], result["99th percentile"] = values[tails]
            _, result["residual skewness"], result["residual kurtosis"] = _shape(residuals, shares)
        if self.bins is not None:
            sums, sizes = (
                np.bincount(self.bins[seen], each, len(FIFTHS))
                for each in (shares * values, shares)
            )
            result |= zip(self.bin_names, sums / sizes, strict=True)
        if self.entity is not None:
            result["correlation within a person"] = _persistence(
                residuals, shares, self.entity[seen]
            )
        return result


def takes_weights(statistic: Callable[..., float]) -> bool:
    """Whether a model's own statistic has a parameter `weights` that is left open."""
    with suppress(ValueError):
        parameter = inspect.signature(statistic).parameters.get("weights")
        return parameter is not None and (
            parameter.default is None or parameter.default is parameter.empty
        )
    return False


def mean_and_sd(values: Array, weights: Array) -> tuple[float, float]:
    """Of the finite values, under these weights; NaN if there are none."""
    seen = np.isfinite(values)
    if not seen.any():
        return np.nan, np.nan
    values, shares = values[seen], weights[seen] / weights[seen].sum()
    mean = shares @ values
    return float(mean), float(np.sqrt(shares @ (values - mean) ** 2))


def _shape(values: Array, shares: Array) -> tuple[float, float, float]:
    """The sd, skewness and kurtosis."""
    gaps = values - shares @ values
    squares = gaps * gaps
    variance = shares @ squares
    third, fourth = shares @ (squares * gaps), shares @ (squares * squares)
    return np.sqrt(variance), third / variance**1.5, fourth / variance**2


def _persistence(residuals: Array, shares: Array, entity: Array) -> float:
    """The mean product of two different rows of one person, over the variance."""
    gaps, roots = residuals - shares @ residuals, np.sqrt(shares)

    def over_pairs(values: Array) -> float:
        return (np.bincount(entity, values) ** 2 - np.bincount(entity, values**2)).sum()

    if np.bincount(entity).max() < 2:
        return np.nan
    return over_pairs(roots * gaps) / over_pairs(roots) / (shares @ gaps**2)
