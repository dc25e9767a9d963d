"""A rising spline g(r), given by its slopes at fixed knots, and the moments of the variable it defines.

The slope passes smoothly from each knot's value to the next, and is constant beyond the ends.
g(0) = 0. The variable is the r at which g(r) is standard normal.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array

KNOTS = np.array([-7.0, -3.2, -1.6, -0.7, 0.0, 0.7, 1.6, 3.2, 7.0])
# The middle and half-width of each step between knots. Steps overlap, which keeps the slope even.
STEPS = np.column_stack([(KNOTS[:-1] + KNOTS[1:]) / 2, 0.7 * np.diff(KNOTS)])


def _ramp(r: Any, middle: float, half: float) -> tuple[Any, Any]:
    """The integral of a smooth step from zero to one, and the step."""
    place = (r - middle) / half
    t = np.clip(place, -1.0, 1.0)
    ramp = np.maximum(place - 1, 0.0) + 3 / 16 + t * (1 / 2 + t * (3 / 8 - t * t / 16))
    return half * ramp, 0.5 + t * (3 - t * t) / 4


AT_ZERO = np.array([_ramp(0.0, *each)[0] for each in STEPS])


def spline(r: Any, slopes: Sequence[Any]) -> tuple[Any, Any]:
    """g(r) and its derivative."""
    value, slope = slopes[0] * r, slopes[0]
    for place, zero, (low, high) in zip(STEPS, AT_ZERO, pairwise(slopes), strict=True):
        ramp, step = _ramp(r, *place)
        value = value + (high - low) * (ramp - zero)
        slope = slope + (high - low) * step
    return value, slope


# The spline is straight beyond this grid.
_GRID = np.linspace(-8, 8, 3201)
_TABLE = spline(_GRID[:, None], list(np.eye(len(KNOTS))))


def inverse(score: Array, slopes: Sequence[Any]) -> Array:
    """The r with g(r) = score, by cubic Hermite interpolation in a table of g."""
    stacked = np.stack(np.broadcast_arrays(*slopes), axis=-1)
    if stacked.ndim > 1:
        # Many draws: a line of scores for each.
        lines = np.broadcast_to(score, np.broadcast_shapes(np.shape(score), stacked.shape[:-1]))
        return np.array([inverse(*each) for each in zip(lines, stacked[:, 0], strict=True)])
    levels, rises = _TABLE[0] @ stacked, _TABLE[1] @ stacked
    inner = np.clip(score, levels[0], levels[-1])
    k = np.clip(np.searchsorted(levels, inner) - 1, 0, len(levels) - 2)
    width, step = levels[k + 1] - levels[k], _GRID[1] - _GRID[0]
    t, left, right = (inner - levels[k]) / width, width / rises[k], width / rises[k + 1]
    r = _GRID[k] + t * step + t * (1 - t) * ((1 - t) * (left - step) + t * (step - right))
    return r + (score - inner) / np.where(score < inner, rises[0], rises[-1])


def _rule() -> tuple[Array, Array]:
    """Gauss-Legendre panels that break where the spline's pieces do, then widen into the tails."""
    breaks = np.array([middle + side * half for middle, half in STEPS for side in (-1, 1)])
    tail = breaks.max() * 1.6 ** np.arange(1, 13)
    edges = np.sort(np.concatenate([-tail, breaks, tail]))
    nodes, weights = special.roots_sh_legendre(10)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


_NODES, _WEIGHTS = _rule()
# By node and knot, g and g' if that knot's slope were one and the others zero.
LEVELS, RISES = (
    np.ascontiguousarray(each) for each in spline(_NODES[:, None], list(np.eye(len(KNOTS))))
)
# By node, the weights of E r and E r^2, but for exp(-g^2 / 2) g'.
POWERS = _NODES[:, None] ** [1, 2] * _WEIGHTS[:, None] / np.sqrt(2 * np.pi)


def raw_moments(slopes: Sequence[Any]) -> tuple[Array, Array]:
    """E r and E r^2."""
    stacked = np.stack(np.broadcast_arrays(*slopes), axis=-1)
    moments = (np.exp(-0.5 * (stacked @ LEVELS.T) ** 2) * (stacked @ RISES.T)) @ POWERS
    return moments[..., 0], moments[..., 1]
