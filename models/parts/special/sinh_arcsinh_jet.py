"""The same with two derivatives, for compiled kernels, which load it without PyTensor."""

import math

from selectivity.inference.kernel.jit import njit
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
