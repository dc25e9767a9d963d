"""The log of the normal CDF and its first two derivatives, compiled."""

import math

import numpy as np
from scipy import special

from selectivity.inference.kernel.jit import njit

_EDGE, _PER_UNIT, _DEGREE = 9.0, 32, 7
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def _taylor_table() -> np.ndarray:
    """Taylor coefficients of the Mills ratio m on a grid, from m' = -m (x + m); then log Phi."""
    x = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
    m = [math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))]
    for k in range(_DEGREE):
        square = sum(m[j] * m[k - j] for j in range(k + 1))
        m.append(-(x * m[k] + (m[k - 1] if k else 0) + square) / (k + 1))
    return np.column_stack([*m, special.log_ndtr(x)])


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
    mills, integral = 0.0, 0.0
    for k in range(_DEGREE, -1, -1):
        mills = mills * step + _TABLE[knot, k]
        integral = (integral + _TABLE[knot, k] * (1 / (k + 1))) * step
    return _TABLE[knot, _DEGREE + 1] + integral, mills, -mills * (x + mills)
