"""The log of the normal CDF and its first two derivatives, compiled."""

import math

import numpy as np
from scipy import special

from selectivity.inference.kernel.jit import njit

_EDGE, _PER_UNIT, _DEGREE = 9.0, 32, 8
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def _taylor_table() -> np.ndarray:
    """Taylor coefficients of log Phi on a grid. Its slope, the Mills ratio m, has m' = -m (x + m)."""
    x = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
    m = [math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))]
    for k in range(_DEGREE - 1):
        square = sum(m[j] * m[k - j] for j in range(k + 1))
        m.append(-(x * m[k] + (m[k - 1] if k else 0) + square) / (k + 1))
    return np.column_stack([special.log_ndtr(x), *(each / (k + 1) for k, each in enumerate(m))])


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


@njit(cache=True, error_model="numpy", fastmath={"contract"}, forceinline=True)
def normal_tail(x: float) -> tuple[float, float, float]:
    """log Phi(x), its slope (the inverse Mills ratio) and its curvature.

    A table lookup and a polynomial cost a fraction of `erfc`, `log` and `exp`, and this function is
    most of the cost of every likelihood.
    """
    if not abs(x) < _EDGE:
        return _beyond_table(x)
    knot = np.rint(x * _PER_UNIT)
    step, row = x - knot / _PER_UNIT, np.uint64(np.int64(knot) + int(_EDGE * _PER_UNIT))
    mills = _TABLE[row, _DEGREE]
    log_cdf = mills * step + _TABLE[row, _DEGREE - 1]
    for k in range(_DEGREE - 2, -1, -1):
        mills = mills * step + log_cdf
        log_cdf = log_cdf * step + _TABLE[row, k]
    return log_cdf, mills, -mills * (x + mills)
