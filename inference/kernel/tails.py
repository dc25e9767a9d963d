"""Logs whose plain forms, or whose derivatives, overflow or lose their digits. Compiled."""

import math

from selectivity.inference.kernel.jit import njit

_ROOT_PI = math.sqrt(math.pi)


@njit(cache=True, error_model="numpy")
def log_erfc_terms(x: float) -> tuple[float, float, float]:
    """log erfc(x), its slope and its curvature."""
    if x > 6.0:
        # Laplace's continued fraction: erfc(x) = exp(-x^2) / (sqrt(pi) (x + excess)).
        excess = 0.0
        for k in range(24, 0, -1):
            excess = 0.5 * k / (x + excess)
        whole = x + excess
        return -x * x - math.log(_ROOT_PI * whole), -2.0 * whole, -4.0 * excess * whole
    tail = math.erfc(x)
    slope = -2.0 / _ROOT_PI * math.exp(-x * x) / tail
    value = math.log1p(-math.erf(x)) if abs(x) < 0.5 else math.log(tail)
    return value, slope, -slope * (2.0 * x + slope) if slope else 0.0


@njit(cache=True, error_model="numpy")
def log1mexp_terms(x: float) -> tuple[float, float, float]:
    """log(1 - exp(x)), its slope and its curvature."""
    value = math.log1p(-math.exp(x)) if x < -math.log(2.0) else math.log(-math.expm1(x))
    slope = -1.0 / math.expm1(-x) if x else -math.inf
    return value, slope, slope * (1.0 - slope)


@njit(cache=True, error_model="numpy")
def log_sum_of_exps(a: float, b: float) -> float:
    """log(exp(a) + exp(b))."""
    if a == b:
        return a + math.log(2.0)
    return (a if a > b else b) + math.log1p(math.exp(-abs(a - b)))
