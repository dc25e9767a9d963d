"""A variance that is an unknown function of one index, by Ichimura's (1993) least squares."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array, cross
from selectivity.models.klein_vella.smoother import Bins, Variance, Windows

type Criterion = Callable[[Array], tuple[float, Array]]
"""A value of about unit size, and its gradient."""

_MOST_STEPS = 500


@dataclass(frozen=True, eq=False)
class SingleIndex:
    """A `direction` gives the index's coefficients on `terms`. Its length and sign don't matter.

    Attributes:
        terms: Centred and orthonormal, so the index has sd one. With none the variance is constant.
        counts: How many rows each row stands for.
    """

    terms: Array
    counts: Array
    bandwidth: float

    def index(self, direction: Array) -> Array:
        return self.terms @ (direction / np.linalg.norm(direction))

    def toward(self, direction: Array, on_index: Array) -> Array:
        """From derivatives in the rows' index to those in `direction`."""
        length, pull = np.linalg.norm(direction), on_index @ self.terms
        return (pull - direction * (direction @ pull) / length**2) / length

    def variance(self, squares: Array, direction: Array) -> Variance:
        bins = Bins.of(self.index(direction), self.bandwidth)
        return Variance(squares, Windows(self.counts, bins))

    def criterion(self, squares: Array, weights: Array) -> Criterion:
        """The weighted sum of (square - its kernel mean)^2, as a share of that of the squares."""
        weights = weights / (weights @ squares**2)

        def unexplained(direction: Array) -> tuple[float, Array]:
            variance = self.variance(squares, direction)
            errors = squares - variance.mean
            on_index = variance.pull_back(-2 * weights * errors)[1]
            return float(weights @ errors**2), self.toward(direction, on_index)

        return unexplained

    def fit(self, squares: Array, weights: Array, start: Array | None = None) -> Array:
        """The direction that minimises `criterion`, from `start` or the best of `_starts`."""
        if self.terms.shape[1] < 2:
            return np.ones(self.terms.shape[1])
        criterion = self.criterion(squares, weights)
        if start is None:
            start = min(self._starts(squares), key=lambda each: criterion(each)[0])
        direction = descend(criterion, start)[0]
        return direction / np.linalg.norm(direction)

    def _starts(self, squares: Array) -> list[Array]:
        """Where the residuals' size rises fastest, and where it bends most up and most down."""
        sizes = np.sqrt(squares)
        pull = self.counts * (sizes - np.average(sizes, weights=self.counts))
        slope, bends = pull @ self.terms, np.linalg.eigh(cross(self.terms, pull, self.terms))[1]
        return [slope / np.linalg.norm(slope), bends[:, -1], bends[:, 0]]


def descend(criterion: Criterion, start: Array, tolerance: float = 1e-6) -> tuple[Array, bool]:
    """The minimum below `start`, and whether the gradient vanishes there."""
    from scipy.optimize import minimize

    # The Euclidean norm makes the path the same in whatever order the terms come.
    options = {"gtol": tolerance, "norm": 2, "maxiter": _MOST_STEPS}
    end = minimize(criterion, start, jac=True, method="BFGS", options=options)
    return end.x, bool(np.linalg.norm(end.jac) < 10 * tolerance)


def levels(column: Array) -> Array:
    """Each row's rank among the column's distinct values, but for rounding."""
    spread = np.ptp(column) or 1.0
    return np.unique(np.round((column - column.min()) / spread, 9), return_inverse=True)[1]


def inside(columns: Array, counts: Array, trim: float) -> Array:
    """The rows that are in neither tail of any column. A column of two values has no tails."""
    kept = np.ones(len(counts), dtype=bool)
    for ranks in map(levels, columns.T):
        if ranks.max() > 1:
            shares = np.bincount(ranks, counts) / counts.sum()
            from_the_ends = np.minimum(np.cumsum(shares), np.cumsum(shares[::-1])[::-1])
            kept &= from_the_ends[ranks] > trim * (1 + 1e-9)
    return kept
