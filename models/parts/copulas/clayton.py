"""Clayton's (1978) copula, (A^-theta + B^-theta - 1)^(-1 / theta): close in the lower tail."""

from dataclasses import dataclass
from typing import Any, ClassVar

from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.copulas.base import Copula
from selectivity.models.parts.special.functions import functions_for, log_expm1


@dataclass(frozen=True)
class Clayton(Copula):
    bounds: ClassVar = "positive"
    prior: ClassVar = Prior("Exponential", lam=0.6)

    def log_below(self, a: Any, b: Any, theta: Any) -> Any:
        xp = functions_for(a, b)
        ratio = log_expm1(-theta * xp.log_normal_cdf(a)) + theta * xp.log_normal_cdf(b)
        return -(1 + 1 / theta) * xp.softplus(ratio)

    def quantile(self, surprise: Array, b: Array, theta: float) -> Array:
        ratio = log_expm1(surprise * theta / (1 + theta)) - theta * special.log_ndtr(b)
        return special.ndtri_exp(-functions_for(b).softplus(ratio) / theta)

    def tau(self, theta: Any) -> Any:
        return theta / (theta + 2)
