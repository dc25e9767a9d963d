"""The algebra of a Newton step, which with hundreds of parameters costs more than the rows do."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from selectivity.data.arrays import Array

MANY = 64
"""From this many parameters, Cholesky's factor stands in for the eigenvectors where it can."""


def clear_factor(matrix: Array) -> Array | None:
    """The lower Cholesky factor of a large matrix that is far from singular."""
    if len(matrix) < MANY:
        return None
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    clear = not failed and lapack.dpocon(factor, np.abs(matrix).sum(axis=0).max(), "L")[0] > 1e-10
    return factor if clear else None


@dataclass(frozen=True, eq=False)
class Curvature:
    """Minus a Hessian."""

    matrix: Array

    @cached_property
    def _factor(self) -> Array | None:
        return clear_factor(self.matrix)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.matrix)

    @property
    def least(self) -> float:
        """The lowest curvature, in units of the smallest that isn't rounding."""
        return np.inf if self._factor is not None else float(self._spectrum[0][0] / self._floor)

    @property
    def flattest(self) -> Array:
        return self._spectrum[1][:, 0]

    @property
    def _floor(self) -> float:
        return float(1e-12 * np.abs(self._spectrum[0]).max() + 1e-300)

    def uphill(self, gradient: Array) -> Array:
        """Newton's step. Absolute curvatures turn it uphill where the function isn't concave."""
        if self._factor is not None:
            return lapack.dpotrs(self._factor, gradient, lower=True)[0]
        curvatures, axes = self._spectrum
        return axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), self._floor))

    def inverse(self) -> Array:
        if self._factor is not None:
            lower = np.tril(lapack.dpotri(self._factor, lower=True)[0])
            return lower + np.tril(lower, -1).T
        root = self._spectrum[1] / np.sqrt(self._spectrum[0])
        return root @ root.T


@dataclass(frozen=True, eq=False)
class Directions:
    """The columns of `matrix`. As a rule each moves one parameter, which spares the products."""

    matrix: Array
    _last: list[tuple[Array, Curvature]] = field(default_factory=list)

    @cached_property
    def _axes(self) -> tuple[Array, Array] | None:
        if self.matrix.shape[1] < MANY or (moved := self.matrix != 0).sum() > moved.shape[1]:
            return None
        places = moved.argmax(axis=0)
        return places, self.matrix[places, np.arange(len(places))]

    def curvature(self, hessian: Array) -> Curvature:
        """A climb's last one is often asked for again."""
        found = next((each for known, each in self._last if known is hessian), None)
        if found is None:
            reduced = self.within(hessian)
            found = Curvature(np.negative(reduced, out=reduced))
            self._last[:] = [(hessian, found)]
        return found

    def within(self, square: Array) -> Array:
        """D' square D."""
        if self._axes is None:
            return self.matrix.T @ square @ self.matrix
        places, sizes = self._axes
        result = square.take(places, axis=0).take(places, axis=1)
        result *= sizes
        result *= sizes[:, None]
        return result

    def outward(self, square: Array) -> Array:
        """D square D'."""
        if self._axes is None:
            return self.matrix @ square @ self.matrix.T
        places, sizes = self._axes
        result = np.zeros((len(self.matrix),) * 2)
        result[np.ix_(places, places)] = square * sizes * sizes[:, None]
        return result
