"""The priors' log densities, compiled so that the sampler never returns to Python for them."""

import math

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.prior import JOINT
from selectivity.inference.kernel.jit import njit


@njit(cache=True, error_model="numpy")
def _density(form: float, a: float, b: float, c: float, x: float) -> tuple[float, float, float]:
    """Log density up to a constant, slope and curvature. The forms are those of `canonical`."""
    if form == 0:
        return -0.5 * ((x - a) / b) ** 2, -(x - a) / b**2, -1 / b**2
    if form == 1:
        spread = c * b**2 + (x - a) ** 2
        slope = -(c + 1) * (x - a) / spread
        curvature = -(c + 1) * (spread - 2 * (x - a) ** 2) / spread**2
        return -0.5 * (c + 1) * math.log(spread / (c * b**2)), slope, curvature
    if form == 2:
        pull = (math.log(x) - a) / b**2
        return -0.5 * (pull * b) ** 2 - math.log(x), -(pull + 1) / x, (pull + 1 - 1 / b**2) / x**2
    if form == 3:
        return (a - 1) * math.log(x) - b * x, (a - 1) / x - b, -(a - 1) / x**2
    if form == 4:
        up, down = (a - 1) / (1 + x), (b - 1) / (1 - x)
        value = (a - 1) * math.log1p(x) + (b - 1) * math.log1p(-x)
        return value, up - down, -up / (1 + x) - down / (1 - x)
    return 0.0, 0.0, 0.0


@njit(cache=True, error_model="numpy")
def log_prior(table: Array, values: Array, jacobian: bool) -> tuple[float, Array, Array]:
    """The sum over parameters, and each one's derivatives in its unconstrained value.

    The curvature of `JointSlopes` has a further part of rank one, which is left to the caller.
    """
    total, slopes, curvatures = 0.0, np.empty(len(values)), np.empty(len(values))
    squares, counts = np.zeros(len(values)), np.zeros(len(values))
    for k in range(len(values)):
        if table[k, 1] == JOINT:
            squares[int(table[k, 2])] += values[k] ** 2
            counts[int(table[k, 2])] += 1
    for k in range(len(values)):
        if table[k, 1] == JOINT:
            block, sharpness, decay = int(table[k, 2]), table[k, 3], table[k, 4]
            power = squares[block] ** int(sharpness / 2 - 1)
            total -= decay / sharpness * math.log1p(power * squares[block]) / counts[block]
            curvatures[k] = -decay * power / (1 + power * squares[block])
            slopes[k] = curvatures[k] * values[k]
            continue
        # x is the constrained value, with its derivatives; `bend` is the log Jacobian's curvature.
        x, first, second, bend = values[k], 1.0, 0.0, 0.0
        if table[k, 0] == 1:
            x = first = second = math.exp(x)
        elif table[k, 0] == 2:
            first, x = 1 / math.cosh(x) ** 2, math.tanh(x)
            second, bend = -2 * x * first, -2 * first
        value, slope, curvature = _density(table[k, 1], table[k, 2], table[k, 3], table[k, 4], x)
        total += value
        slopes[k] = slope * first
        curvatures[k] = curvature * first**2 + slope * second
        if jacobian and table[k, 0] != 0:
            total += math.log(first)
            slopes[k] += second / first
            curvatures[k] += bend
    return total, slopes, curvatures
