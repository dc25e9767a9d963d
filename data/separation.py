"""Perfect prediction: rows whose left side becomes certain as some coefficients go to infinity.

A row's sign is 1 if its likelihood keeps rising with the index (a one, a top category), -1 if it
keeps falling, and 0 if it has a top. A direction separates the rows whose index it moves, provided
that it moves each by its sign (Albert and Anderson 1984).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, cross
from selectivity.data.implicit import Coded

# On an orthonormal basis, what is this small is rounding.
_ZERO = 1e-7
_SCREEN = 2_000


@dataclass(frozen=True, eq=False)
class Separation:
    """Where a design's likelihood has a limit instead of a maximum, in its basis's coordinates.

    Attributes:
        rows: The rows that are certain in the limit.
        flat: Orthonormal columns that span the directions which move no other row.
        direction: One of those, which moves each of the `rows` by its sign, and by one at least.
    """

    rows: Array
    flat: Array
    direction: Array

    def widened(self, columns: int) -> "Separation":
        """For the same design with further columns."""
        flat = np.pad(self.flat, [(0, columns), (0, 0)])
        return replace(self, flat=flat, direction=np.pad(self.direction, (0, columns)))


def find_separation(basis: Array, signs: Array) -> Separation | None:
    """All the rows that any direction separates, or None if there are none."""
    flat = _suspects(basis, signs) if isinstance(basis, Coded) else np.eye(basis.shape[1])
    if not flat.size:
        return None
    # What moves no overlapping row of the sample moves none of a part, and as a rule nothing is left.
    stride = len(basis) // max(_SCREEN, 20 * len(flat))
    for rows in [slice(None, None, stride), slice(None)] if stride > 1 else [slice(None)]:
        flat = flat @ _null_space(basis[rows][signs[rows] == 0] @ flat)
        if not flat.size:
            return None
        moves = _moves(basis[rows], signs[rows], flat)[1]
        coefficients = _logit(moves)
        direction = flat @ coefficients
        flat = flat @ _null_space(moves[special.expit(-moves @ coefficients) > 1e-7])
        if not flat.size:
            return None
    while flat.size:
        moved, moves = _moves(basis, signs, flat)
        margins = moves @ (flat.T @ direction)
        if margins.min() > 1:
            return Separation(moved, flat, flat @ (flat.T @ direction) / margins.min())
        # Rows that are only far in a tail look certain too, but pull against each other.
        flat = flat @ _null_space(moves[margins <= 1])
    return None


def _suspects(basis: Any, signs: Array) -> Array:
    """Orthonormal directions among which are all that separate, found without forming the basis.

    A level whose rows differ in sign can follow the other columns, but can't move by itself. So
    what separates is a direction of those columns that puts the ones of each level above its zeros,
    or else a level of one sign. If a few levels rule out the first, only the second is left.
    """
    count, used = basis.levels, basis.codes < basis.levels
    sizes = np.bincount(basis.codes, minlength=count + 1)[:count]
    pure = np.abs(np.bincount(basis.codes, signs, count + 1)[:count]) == sizes
    mixed = np.flatnonzero(~pure)
    chosen = mixed[np.argsort(-sizes[mixed], kind="stable")][:20]
    rows = np.flatnonzero(np.isin(basis.codes, chosen))
    rows = rows[:: max(1, len(rows) // (2 * _SCREEN))]
    if basis.others.shape[1]:
        present = np.unique(basis.codes[rows])
        few = np.hstack([np.equal.outer(basis.codes[rows], present), basis.others[rows]])
        if not len(rows) or _moves_others(few, signs[rows], len(present)):
            return _by_logit(basis, signs, used)
    own = np.zeros((basis.shape[1], pure.sum()))
    own[:count] = basis.reflected(np.eye(count)[:, pure])
    return own


def _moves_others(few: Array, signs: Array, levels: int) -> bool:
    """Whether these rows leave a direction of the columns after the dummies open."""
    found = find_separation(few, signs)
    flat = _null_space(few if found is None else few[~found.rows])
    return bool((np.abs(flat[levels:]) > _ZERO).any())


def _by_logit(basis: Any, signs: Array, used: Array) -> Array:
    """The directions that move no row which a logit on all of them leaves in doubt."""
    target, index = (signs + 1) / 2, np.zeros(len(signs))

    def height(index: Array) -> float:
        return float((target * index + special.log_expit(-index)).sum())

    for _ in range(200):
        chance = special.expit(index)
        gradient = (target - chance) @ basis
        information = cross(basis, chance * special.expit(-index), basis)
        ridge = 1e-15 * np.trace(information) * np.eye(len(gradient))
        step = np.linalg.solve(information + ridge, gradient)
        if gradient @ step < 1e-9:
            break
        change, least = basis @ step, height(index) - 1e-9
        while height(index + change) < least:
            change /= 2
        index += change
    doubtful = used & (special.expit(-signs * index) > 1e-7)
    sizes, axes = np.linalg.eigh(cross(basis, 1.0 * doubtful, basis))
    return axes[:, sizes < 1e-10 * used.sum()]


def _moves(basis: Array, signs: Array, directions: Array) -> tuple[Array, Array]:
    """The rows that these directions move, and by how much toward certainty."""
    moves = basis @ directions * signs[:, None]
    moved = np.abs(moves).max(axis=1) > _ZERO
    return moved, moves[moved]


def _null_space(matrix: Array) -> Array:
    """By an absolute tolerance, since the whole matrix may be rounding."""
    if not len(matrix):
        return np.eye(matrix.shape[1])
    _, sizes, axes = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return axes[np.count_nonzero(sizes > _ZERO * np.sqrt(len(matrix))) :].T


def _logit(moves: Array) -> Array:
    """Newton's method until nothing is left to gain. The separated rows are then all but certain."""
    coefficients, margins = np.zeros(moves.shape[1]), np.zeros(len(moves))
    for _ in range(200):
        other = special.expit(-margins)
        gradient, information = other @ moves, (moves.T * (other * (1 - other))) @ moves
        ridge = 1e-15 * np.trace(information) + 1e-300
        step = np.linalg.solve(information + ridge * np.eye(len(gradient)), gradient)
        if gradient @ step < 1e-9:
            break
        change, height = moves @ step, special.log_expit(margins).sum()
        while special.log_expit(margins + change).sum() < height - 1e-9:
            step, change = step / 2, change / 2
        coefficients, margins = coefficients + step, margins + change
    return coefficients
