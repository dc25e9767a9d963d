"""The same as one PyTensor operation, whose sum is then not differentiated on every row."""

import math

from numba import njit

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.sinh_arcsinh import NODES, WEIGHTS


@njit(cache=True)
def mean_cosh_jet(power: float) -> tuple[float, float, float]:
    value = slope = curvature = 0.0
    for k in range(len(NODES)):
        even = WEIGHTS[k] * math.cosh(power * NODES[k])
        value += even
        slope += WEIGHTS[k] * NODES[k] * math.sinh(power * NODES[k])
        curvature += NODES[k] ** 2 * even
    return value, slope, curvature


_curvature = Native(mean_cosh_jet, output=2)
_slope = Native(mean_cosh_jet, lambda power: [_curvature(power)], 1)
mean_cosh_op = Native(mean_cosh_jet, lambda power: [_slope(power)], 0)
