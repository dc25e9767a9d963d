"""The log of the normal CDF and its first two derivatives, compiled."""

import math

import numpy as np
from scipy import special

from selectivity.inference.kernel.jit import njit

_EDGE, _PER_UNIT, _DEGREE = 9.0, 32, 7
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def _taylor_table() -> np.ndarray:
    """Taylor coefficients of the Mills ratio m on a grid, from m' = -m (x + m); then log Phi's."""
    x = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
    m = [math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))]
    for k in range(_DEGREE):
        square = sum(m[j] * m[k - j] for j in range(k + 1))
        m.append(-(x * m[k] + (m[k - 1] if k else 0) + square) / (k + 1))
    integrals = [each / (k + 1) for k, each in enumerate(m)]
    return np.column_stack([*m, special.log_ndtr(x), *integrals])


_TABLE = _taylor_table()


@njit(cache=True, error_model="numpy")
def _beyond_table(x: float) -> tuple[float, float, float]:
    if x > 0:
        density = math.exp(-0.5 * x * x - _LOG_ROOT_2PI)
        return -0.5 * math.erfc(x / math.sqrt(2)), density, -x * density
    # Laplace's continued fraction gives m + x directly, which a subtraction would lose.
    excess = 0.0
    for k in range(18, 0, -1):
        excess = k / (excess - x)
    mills = excess - x
    return -0.5 * x * x - _LOG_ROOT_2PI - math.log(mills), mills, -mills * excess


@njit(cache=True, fastmath={"contract"}, inline="always")
def _polynomial(knot: int, first: int, x: float) -> float:
    """Of degree seven, by Estrin's scheme: its products don't wait for each other."""
    row, k, square = np.uint64(knot), first, x * x
    low = (
        _TABLE[row, k]
        + _TABLE[row, k + 1] * x
        + (_TABLE[row, k + 2] + _TABLE[row, k + 3] * x) * square
    )
    high = _TABLE[row, k + 4] + _TABLE[row, k + 5] * x
    return low + (high + (_TABLE[row, k + 6] + _TABLE[row, k + 7] * x) * square) * (square * square)


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def normal_tail(x: float) -> tuple[float, float, float]:
    """log Phi(x), its slope (the inverse Mills ratio) and its curvature.

    A table lookup and two polynomials cost a fraction of `erfc`, `log` and `exp`, and this
    function is most of the cost of every likelihood.
    """
    if not -_EDGE < x < _EDGE:
        return _beyond_table(x)
    knot = int((x + _EDGE) * _PER_UNIT + 0.5)
    step = x - (knot / _PER_UNIT - _EDGE)
    mills = _polynomial(knot, 0, step)
    log_cdf = _TABLE[knot, _DEGREE + 1] + step * _polynomial(knot, _DEGREE + 2, step)
    return log_cdf, mills, -mills * (x + mills)
