"""Gumbel's (1960) copula, exp(-((-log A)^theta + (-log B)^theta)^(1 / theta)).

It is close in the upper tail.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.copulas.base import Copula, descend
from selectivity.models.parts.special.functions import functions_for, log_expm1


@dataclass(frozen=True)
class Gumbel(Copula):
    bounds: ClassVar = "above_one"
    prior: ClassVar = Prior("Exponential", lam=1.2)

    def log_below(self, a: Any, b: Any, theta: Any) -> Any:
        xp = functions_for(a, b)
        x, y = -xp.log_normal_cdf(a), -xp.log_normal_cdf(b)
        growth = xp.softplus(theta * (xp.log(x) - xp.log(y))) / theta
        return -y * xp.expm1(growth) - (theta - 1) * growth

    def quantile(self, surprise: Array, b: Array, theta: float) -> Array:
        y = -special.log_ndtr(b)

        def excess(growth: Array) -> tuple[Array, Array]:
            part = y * np.expm1(growth)
            return part + (theta - 1) * growth - surprise, part + y + theta - 1

        growth = descend(excess, np.minimum(np.log1p(surprise / y), surprise / (y + theta - 1)))
        return special.ndtri_exp(-y * np.exp(log_expm1(theta * growth) / theta))

    def tau(self, theta: Any) -> Any:
        return 1 - 1 / theta
