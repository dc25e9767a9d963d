"""Predictions that have no limit under perfect prediction, such as a mean given the impossible."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.limit import FAR
from selectivity.inference.core.point import Point, taping
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result


@dataclass(frozen=True, eq=False)
class _Further(Point):
    """With the perfectly predicted rows of these `equations` twice as far out."""

    equations: frozenset[str] = frozenset()

    def index(self, equation: str) -> Array:
        index = super().index(equation)
        return index * (1 + (equation in self.equations) * (np.abs(index) > FAR / 20))


def where_defined(fit: Result, function: Callable[[Point], Array]) -> Callable[[Point], Array]:
    """NaN on the rows whose value depends on the number that stands in for infinity."""
    if not fit.infinite:
        return function
    equations = frozenset(key[0] for key in fit.infinite)

    def defined(at: Point) -> Array:
        with setting(taping, None), np.errstate(all="ignore"):
            here = function(Point(at.rows, fit.params))
            gaps = np.abs(function(_Further(at.rows, fit.params, equations=equations)) - here)
        return np.where(gaps <= 1e-3 * (1 + np.abs(here)), function(at), np.nan)

    return defined
