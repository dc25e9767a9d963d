"""The mean of an error given a binary equation's value, when it has no closed form.

The integral runs over the error's normal score by the trapezoid rule, which converges very fast
under a normal weight. It depends on the row only through the index, so it is taken on a lattice of
indices and interpolated. A row's result doesn't depend on the other rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from selectivity.data.arrays import Array

_SPACING = 1 / 8
_STENCIL = np.arange(-2, 4)
# Beyond this index the event's probability underflows.
_FURTHEST = 37.0
REACH = 10.0
CELLS = 500_000


class Dependence(NamedTuple):
    """`log_chance(index, score, strength)` is that of the event, given the error's normal score.

    `width` is the least change in the score over which that chance changes much.
    """

    log_chance: Callable[[Array, Array, Array], Array]
    strength: Any
    width: Any


def score_nodes(width: Any, reach: float, longest: float = 1 / 8) -> Array:
    """Even nodes about zero. Their step is a power of two, so that a small change leaves it be."""
    least = np.nanmin(np.append(width, longest))
    step = 2.0 ** np.floor(np.log2(max(least, 1 / 512)))
    return step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)


def mean_given(index: Array, dependence: Dependence, error: Callable[[Array], Array]) -> Array:
    """E[error(score) | the event], for an index by row, or by draw and row."""
    known = np.isfinite(index)
    if not known.any():
        return np.full(np.shape(index), np.nan)
    place = np.clip(np.where(known, index, index[known][0]), -_FURTHEST, _FURTHEST) / _SPACING
    below = np.floor(place).astype(int)
    first = below.min() + _STENCIL[0]
    lattice = _SPACING * np.arange(first, below.max() + _STENCIL[-1] + 1)
    scores = score_nodes(dependence.width, REACH + max(0.0, np.abs(lattice).max() - 3))
    strengths, errors = np.broadcast_arrays(np.reshape(dependence.strength, (-1, 1)), error(scores))
    size = max(1, CELLS // (len(lattice) * len(scores)))
    parts = []
    for start in range(0, len(errors), size):
        draws = slice(start, start + size)
        logs = dependence.log_chance(lattice[:, None], scores, strengths[draws, :1, None])
        parts.append(
            np.einsum("dln,dn->dl", special.softmax(logs - scores**2 / 2, axis=-1), errors[draws])
        )
    means = _interpolated(np.concatenate(parts), np.atleast_2d(below - first), place - below)
    return np.where(known, means[0] if np.ndim(index) == 1 and len(means) == 1 else means, np.nan)


def _interpolated(table: Array, below: Array, fraction: Array) -> Array:
    """Lagrange's polynomial through the six nearest entries of each line."""
    total = np.zeros(())
    for node in _STENCIL:
        weight = math.prod(
            (fraction - other) / (node - other) for other in _STENCIL if other != node
        )
        total = total + weight * np.take_along_axis(table, below + node, axis=-1)
    return total
