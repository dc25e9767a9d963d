"""The algebra of a Newton step, which with hundreds of parameters costs more than the rows do."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack, null_space

from selectivity.data.arrays import Array
from selectivity.inference.kernel.bordered import Bordered

MANY = 64
"""From this many parameters, Cholesky's factor stands in for the eigenvectors where it can."""
_CLEAR, _ROUNDING = 1e-10, 1e-13
# With more, as under crossed factors, elimination would fill the block in.
_CELLS_A_LEVEL = 10
_SYMMETRIC = {"SymmetricMode": True}


def clear_factor(matrix: Array) -> Array | None:
    """The lower Cholesky factor of a large matrix that is far from singular."""
    if len(matrix) < MANY:
        return None
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    clear = not failed and lapack.dpocon(factor, np.abs(matrix).sum(axis=0).max(), "L")[0] > _CLEAR
    return factor if clear else None


def inverse_from(factor: Array) -> Array:
    """Of the matrix that has this lower Cholesky factor."""
    lower = np.tril(lapack.dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T


def is_finite(hessian: Array | Bordered) -> bool:
    return hessian.is_finite if isinstance(hessian, Bordered) else bool(np.isfinite(hessian).all())


class Curvature(Protocol):
    """Minus a Hessian, within some directions. What it takes and gives is in all the parameters."""

    @property
    def least(self) -> float:
        """The lowest curvature, in units of the smallest that isn't rounding."""

    @property
    def flattest(self) -> Array:
        """A sizeable step along that."""

    def uphill(self, gradient: Array) -> Array:
        """Newton's step. Absolute curvatures turn it uphill where the function isn't concave."""

    def inverse(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Directions:
    """The moves that keep `rows @ (theta / scales)` as it is. `scales` are sizeable steps."""

    scales: Array
    rows: Array | None = None

    @cached_property
    def _held(self) -> tuple[Array, Array, Array]:
        """The positions that no row reads, those that some do, and the free directions in those."""
        assert self.rows is not None
        bound = self.rows.any(axis=0)
        left = null_space(self.rows[:, bound])
        left[np.linalg.norm(left, axis=1) < 1e-12] = 0.0
        return np.flatnonzero(~bound), np.flatnonzero(bound), left

    def moves(self, position: int) -> bool:
        """Whether that parameter can change at all."""
        return self.rows is None or bool(
            self.inward(np.eye(1, len(self.scales), position)[0]).any()
        )

    def inward(self, values: Array) -> Array:
        """values @ D, where D's columns are sizeable steps that span the moves."""
        values = values * self.scales
        if self.rows is None:
            return values
        free, bound, left = self._held
        return np.concatenate([values.take(free, -1), values.take(bound, -1) @ left], axis=-1)

    def outward(self, values: Array) -> Array:
        """values @ D'."""
        if self.rows is None:
            return values * self.scales
        free, bound, left = self._held
        result = np.empty((*values.shape[:-1], len(self.scales)))
        result[..., free] = values[..., : len(free)]
        result[..., bound] = values[..., len(free) :] @ left.T
        return result * self.scales

    def curvature(self, hessian: Array | Bordered) -> Curvature:
        found = _eliminated(hessian, self) if isinstance(hessian, Bordered) else None
        return found or _Dense.of(np.asarray(hessian), self)


@dataclass(frozen=True, eq=False)
class _Dense:
    matrix: Array
    free: Directions

    @classmethod
    def of(cls, hessian: Array, free: Directions) -> "_Dense":
        return cls(-free.inward(free.inward(hessian).T), free)

    @cached_property
    def _factor(self) -> Array | None:
        return clear_factor(self.matrix)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.matrix)

    @property
    def least(self) -> float:
        return np.inf if self._factor is not None else float(self.spectrum[0][0] / self._floor)

    @property
    def flattest(self) -> Array:
        return self.free.outward(self.spectrum[1][:, 0])

    @property
    def _floor(self) -> float:
        return float(1e-12 * np.abs(self.spectrum[0]).max() + 1e-300)

    def uphill(self, gradient: Array) -> Array:
        gradient = self.free.inward(gradient)
        if self._factor is not None:
            return self.free.outward(lapack.dpotrs(self._factor, gradient, lower=True)[0])
        curvatures, axes = self.spectrum
        step = axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), self._floor))
        return self.free.outward(step)

    def inverse(self) -> Array:
        if self._factor is not None:
            inverse = inverse_from(self._factor)
            return self.free.outward(self.free.outward(inverse).T)
        root = self.free.outward((self.spectrum[1] / np.sqrt(self.spectrum[0])).T)
        return root.T @ root


@dataclass(frozen=True, eq=False)
class _Eliminated:
    """With the free `levels` solved for: a step in the parameters that are `kept` moves them too.

    Attributes:
        factor: Of the levels' own block.
        follow: How they fall for a unit step in each of the others.
        rest: The curvature that is left in the others: Schur's complement.
    """

    hessian: Bordered
    levels: Array
    kept: Array
    factor: Any
    follow: Array
    rest: _Dense
    scales: Array

    @property
    def least(self) -> float:
        return self.rest.least

    def _lifted(self, steps: Array) -> Array:
        result = np.empty((len(self.scales), *steps.shape[1:]))
        result[self.kept], result[self.levels] = steps, -self.follow @ steps
        return result

    @property
    def flattest(self) -> Array:
        step = self.hessian.turned(self._lifted(self.rest.flattest))
        return step / np.linalg.norm(step / self.scales)

    def uphill(self, gradient: Array) -> Array:
        gradient = self.hessian.turned(gradient)
        own = gradient[self.levels]
        step = self._lifted(self.rest.uphill(gradient[self.kept] - own @ self.follow))
        step[self.levels] += self.factor.solve(own)
        return self.hessian.turned(step)

    def inverse(self) -> Array:
        lift = self._lifted(np.eye(len(self.kept)))
        result = lift @ self.rest.inverse() @ lift.T
        result[np.ix_(self.levels, self.levels)] += self.factor.solve(np.eye(len(self.levels)))
        return self.hessian.both_turned(result)


def _eliminated(hessian: Bordered, free: Directions) -> _Eliminated | None:
    """None where the matrix is near singular, which only its eigenvectors can describe."""
    from scipy.sparse.linalg import splu

    size, scales = len(free.scales), free.scales
    rows = np.zeros((0, size)) if free.rows is None else hessian.turned(free.rows.T).T
    rows = np.where(np.abs(rows) > _ROUNDING, rows, 0.0)
    is_level = np.ones(size, dtype=bool)
    is_level[hessian.rest] = False
    levels, held = (np.flatnonzero(is_level & (rows.any(axis=0) == x)) for x in (False, True))
    if not len(levels) or hessian.cells.nnz > _CELLS_A_LEVEL * len(levels):
        return None
    kept = np.concatenate([hessian.rest, held])
    columns = np.hstack([hessian.border, hessian.columns(held)]) if len(held) else hessian.border
    try:
        # Without pivoting, the pivots' signs are those of the curvatures.
        factor = splu(-hessian.cells[levels][:, levels], "MMD_AT_PLUS_A", 0.0, options=_SYMMETRIC)
    except RuntimeError:
        return None
    follow = factor.solve(-columns[levels])
    others = Directions(scales[kept], None if free.rows is None else rows[:, kept])
    rest = _Dense.of(columns[kept] - columns[levels].T @ follow, others)
    if not (rest.matrix.size and np.isfinite(rest.matrix).all()):
        return None
    pivots = factor.U.diagonal()[factor.perm_c] * scales[levels] ** 2
    stretch = 1 + np.sum((others.inward(follow) / scales[levels, None]) ** 2)
    sizes = np.abs(rest.spectrum[0])
    clear = min(pivots.min(), sizes.min() / stretch) > _CLEAR * max(pivots.max(), sizes.max())
    if not (clear and np.array_equal(factor.perm_r, factor.perm_c)):
        return None
    return _Eliminated(hessian, levels, kept, factor, follow, rest, scales)
