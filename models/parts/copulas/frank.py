"""Frank's (1979) copula: symmetric, of either sign, and looser in the tails than the Gaussian."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.copulas.base import Copula
from selectivity.models.parts.special.functions import functions_for, log_expm1

_NODES, _WEIGHTS = special.roots_sh_legendre(96)


def _log_growth(x: Any) -> Any:
    """log((exp(x) - 1) / x), by its series near zero."""
    xp, near = functions_for(x), abs(x) < 0.1
    safe, square = xp.where(near, 1.0, x), x * x
    series = x / 2 + square * (1 / 24 - square * (1 / 2880 - square / 181_440))
    return xp.where(near, series, xp.log(xp.expm1(safe) / safe))


@dataclass(frozen=True)
class Frank(Copula):
    bounds: ClassVar = "real"
    prior: ClassVar = Prior("Normal", sigma=5)

    def _logit(self, a: Any, b: Any, theta: Any) -> Any:
        xp = functions_for(a, b)
        log_low, log_high = xp.log_normal_cdf(a), xp.log_normal_cdf(-a)
        low, high, other = xp.exp(log_low), xp.exp(log_high), xp.exp(xp.log_normal_cdf(b))
        bend = _log_growth(-theta * low) - _log_growth(-theta * high)
        return log_low - log_high + theta * (low - other) + bend

    def log_below(self, a: Any, b: Any, theta: Any) -> Any:
        return -functions_for(a, b).softplus(-self._logit(a, b, theta))

    def log_above(self, a: Any, b: Any, theta: Any) -> Any:
        return -functions_for(a, b).softplus(self._logit(a, b, theta))

    def quantile(self, surprise: Array, b: Array, theta: float) -> Array:
        if abs(theta) < 1e-7:
            return special.ndtri_exp(-surprise)
        rest = log_expm1(surprise) - theta * special.ndtr(b)
        return special.ndtri((np.logaddexp(0, rest) - np.logaddexp(-theta, rest)) / theta)

    def tau(self, theta: Any) -> Any:
        """Debye's integral, rearranged so that nothing cancels at zero."""
        xp = functions_for(theta)
        half = xp.along_last_axis(theta) * _NODES / 2
        near = abs(half) < 0.01
        safe = xp.where(near, 1.0, half)
        ratio = xp.where(near, 1 / 3 - half**2 / 45, (safe / xp.tanh(safe) - 1) / safe**2)
        return theta * (ratio * (_NODES**2 * _WEIGHTS)).sum(axis=-1)
