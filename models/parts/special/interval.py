"""The log of a normal interval's probability, as a jet in its top and width."""

import math

from selectivity.data.arrays import Array
from selectivity.models.parts.special.jets import LOG_ROOT_2PI, Counts, inlined, internal, put
from selectivity.models.parts.special.normal import normal_tail

type Terms = tuple[float, float, float, float, float, float]
"""The value, the slopes in top and width, and the upper triangle of the Hessian."""

# Below this half-width, times the distance from zero, the series is exact to rounding.
_NARROW = 0.01


@inlined
def _narrow(m: float, h: float) -> Terms:
    """For the interval m +- h, the log of 2 h phi(m) sum_k He_2k(m) h^2k / (2k + 1)!, to h^4."""
    hh = h * h
    mh = m * h
    second, fourth = (mh * mh - hh) / 6, (2 * hh * hh - mh * mh * (4 * hh + mh * mh)) / 180
    value = math.log(2 * h) - 0.5 * m * m - LOG_ROOT_2PI + second + fourth
    bend = (mh * mh + 2 * hh) / 45
    d_m, d_h = m * (hh * (1 / 3 - bend) - 1), (1 + 2 * second + 4 * fourth) / h
    m_m, m_h = hh * (1 / 3 - (3 * mh * mh + 2 * hh) / 45) - 1, mh * (2 / 3 - 4 * bend)
    h_h = (2 * second + 12 * fourth - 1) / hh
    return value, d_m, (d_h - d_m) / 2, m_m, (m_h - m_m) / 2, (m_m - 2 * m_h + h_h) / 4


@internal
def _two_sided(top: float, width: float) -> Terms:
    """log Phi(b) + log(1 - Phi(a) / Phi(b)), for the interval or its mirror image: a + b <= 0."""
    middle = top - 0.5 * width
    if 0.5 * width * max(1.0, abs(middle)) < _NARROW:
        return _narrow(middle, 0.5 * width)
    a, b = (-top, width - top) if middle > 0 else (top - width, top)
    _, mills_a, bend_a = normal_tail(a)
    log_b, mills_b, bend_b = normal_tail(b)
    # A difference of the two logs would lose digits in the tail.
    ratio = math.exp(-width * abs(middle)) * mills_b / mills_a
    gain = 1 / (1 - ratio)
    loss, gap = ratio * gain, mills_a - mills_b
    value, slope = log_b + math.log1p(-ratio), mills_b - loss * gap
    curvature = gain * bend_b - loss * (bend_a + gain * gap * gap)
    if middle > 0:
        cross, far = bend_b + loss * mills_b * gap, bend_b - loss * mills_b * mills_b
        return value, -slope, gain * mills_b, curvature, -gain * cross, gain * far
    cross, far = bend_a + gain * mills_a * gap, bend_a + gain * mills_a * mills_a
    return value, slope, loss * mills_a, curvature, loss * cross, -loss * far


@inlined
def interval(point: Array, counts: Counts, jet: Array) -> None:
    if point[1] == math.inf:
        value, slope, curvature = normal_tail(point[0])
        terms = value, slope, 0.0, curvature, 0.0, 0.0
    else:
        terms = _two_sided(point[0], point[1])
    jet[0, 0], jet[1, 1], jet[2, 2] = terms[0], terms[3], terms[5]
    put(jet, 0, 1, terms[1])
    put(jet, 0, 2, terms[2])
    put(jet, 1, 2, terms[4])
