"""The spline and its moments with their derivatives, for compiled kernels."""

import math

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import njit
from selectivity.models.parts.special.spline import AT_ZERO, KNOTS, LEVELS, POWERS, RISES, STEPS

SIZE = len(KNOTS)
# For each moment: its value, its gradient, and its Hessian by rows.
ENTRIES = 1 + SIZE + SIZE**2


@njit(cache=True, fastmath={"contract"})
def spline_moments(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float, i: float
) -> Array:
    slopes, out = (a, b, c, d, e, f, g, h, i), np.zeros(2 * ENTRIES)
    for node in range(len(LEVELS)):
        level, rise, score, slope = LEVELS[node], RISES[node], 0.0, 0.0
        for j in range(SIZE):
            score += slopes[j] * level[j]
            slope += slopes[j] * rise[j]
        if abs(score) > 14:
            continue
        for moment in range(2):
            weight, first = POWERS[node, moment] * math.exp(-0.5 * score**2), moment * ENTRIES
            out[first] += weight * slope
            for j in range(SIZE):
                out[first + 1 + j] += weight * (rise[j] - score * level[j] * slope)
                for k in range(SIZE):
                    bend = (score**2 - 1) * level[j] * level[k] * slope
                    bend -= score * (level[j] * rise[k] + level[k] * rise[j])
                    out[first + 1 + SIZE * (1 + j) + k] += weight * bend
    return out


@njit(cache=True, fastmath={"contract"})
def spline_jet(
    r: float,
    a: float,
    b: float,
    c: float,
    d: float,
    e: float,
    f: float,
    g: float,
    h: float,
    i: float,
) -> Array:
    """A line for each of four orders of derivative in r: g's, then that of each knot's share in it."""
    slopes, out = (a, b, c, d, e, f, g, h, i), np.zeros((4, 1 + SIZE))
    out[0, 1], out[1, 1] = r, 1.0
    for k in range(SIZE - 1):
        half = STEPS[k, 1]
        place = (r - STEPS[k, 0]) / half
        t = min(max(place, -1.0), 1.0)
        ramp = max(place - 1, 0.0) + 3 / 16 + t * (1 / 2 + t * (3 / 8 - t * t / 16))
        third = -1.5 * t / half**2 if abs(place) < 1 else 0.0
        jet = half * ramp - AT_ZERO[k], 0.5 + t * (3 - t * t) / 4, 0.75 * (1 - t * t) / half, third
        for order in range(4):
            out[order, 1 + k] -= jet[order]
            out[order, 2 + k] += jet[order]
    for order in range(4):
        for k in range(SIZE):
            out[order, 0] += slopes[k] * out[order, 1 + k]
    return out.reshape(4 * (1 + SIZE))
