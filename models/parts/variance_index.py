"""An error whose variance is exp(z'theta), with z from a one-sided formula (Harvey, 1976)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from selectivity.data.arrays import Array, Key, cross
from selectivity.data.design import Design
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError
from selectivity.data.sample import Sample
from selectivity.inference.checks.statistics import mean_and_sd
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Sides
from selectivity.models.parts.classical.steps import inverse_gram

# Gives a slope the prior sd 1: one sd of a regressor then typically moves the variance e-fold.
_UNIT = 0.4


def variance_equation(name: str, formula: str, seen: tuple[str, int] | None = None) -> Equation:
    """The equation of a log variance. `seen` is that of the equation whose error it scales."""
    return Equation(name, formula, kind=None, seen=seen)


def with_variance_origins(sample: Sample, scaled: Mapping[str, str]) -> Sample:
    """Centre each variance index on log var(y), so that its default prior ignores y's units.

    `scaled` maps each variance equation to the equation whose error it scales. Call this from a
    model's `_build_sample`.
    """
    designs = dict(sample.designs)
    for name, equation in scaled.items():
        if not designs[name].has_intercept:
            raise DataError(
                f"There is no intercept in the {name} formula, so the estimates would depend on "
                "the units of the data. Remove the '- 1' or '0 +'."
            )
        origin = 2 * float(np.log(designs[equation].unit))
        designs[name] = replace(designs[name], origin=origin, unit=_UNIT, level_unit=1.0)
    return replace(sample, designs=designs)


def standard_deviation(at: Point, name: str) -> Array:
    """The error's sd on each row, from the variance equation `name`."""
    return np.exp(at.index(name) / 2)


def variance_start(design: Design, residuals: Array, weights: Array) -> dict[Key, float]:
    """Starting coefficients that leave the scaled residuals a mean square of one.

    The slopes are those of log(e^2 + a small share of its mean), which no residual near zero can
    pull far.
    """
    weights = weights * design.rows / (weights @ design.rows)
    squares = residuals**2
    target = np.log(squares + 0.02 * (weights @ squares))
    bread = inverse_gram(cross(design.basis, weights, design.basis), f"the {design.name} equation")
    coefficients = bread @ ((weights * target) @ design.basis)
    start = {key: float(value) for key, value in design.named(coefficients).items()}
    start[design.keys[0]] += float(
        np.log(weights @ (squares / np.exp(design.basis @ coefficients)))
    )
    return start


def spread_statistics(
    at: Point, name: str, residuals: Callable[[Sides], Array]
) -> dict[str, Callable[..., float]]:
    """Predictive checks: the residuals' sd in each third of the rows, by the variance index `name`.

    `residuals` takes the left sides by equation, and gives NaN where the equation doesn't apply.
    Tied rows stay together, so an index with few values has fewer groups, and a constant has none.
    """
    index = np.atleast_2d(at.index(name)).mean(axis=0)
    known = np.isfinite(index)
    low, high = np.quantile(index[known], [1 / 3, 2 / 3], method="nearest")
    if low == high == index[known].max():
        below = index < low
        groups = {"low": below, "high": known & ~below}
    else:
        above = index > high if high < index[known].max() else index >= high
        groups = {"low": index <= low, "middle": (index > low) & ~above, "high": above}
    groups = {level: rows for level, rows in groups.items() if rows.any()}

    def spread(rows: Array, responses: Sides, weights: Array) -> float:
        values = residuals(responses)[rows]
        return mean_and_sd(values, weights[rows])[1] if np.isfinite(values).sum() > 1 else np.nan

    return {
        f"residual sd, {level} {name}": partial(spread, rows)
        for level, rows in groups.items()
        if len(groups) > 1
    }
