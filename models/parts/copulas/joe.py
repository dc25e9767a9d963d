"""Joe's (1993) copula, 1 - (P + Q - P Q)^(1 / theta) with P = (1 - A)^theta, and Q likewise.

It is closer in the upper tail than Gumbel's, and looser in the lower.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.copulas.base import Copula, descend
from selectivity.models.parts.special.functions import functions_for, log_complement, log_expm1

_TERMS = np.arange(1.0, 201.0)


@dataclass(frozen=True)
class Joe(Copula):
    bounds: ClassVar = "above_one"
    prior: ClassVar = Prior("Exponential", lam=0.6)

    def log_below(self, a: Any, b: Any, theta: Any) -> Any:
        xp = functions_for(a, b)
        log_p, log_q = theta * xp.log_normal_cdf(-a), theta * xp.log_normal_cdf(-b)
        return (1 / theta - 1) * xp.softplus(log_p + log_expm1(-log_q)) + log_complement(log_p)

    def quantile(self, surprise: Array, b: Array, theta: float) -> Array:
        """Solved in the logit of P, in which the equation is convex."""
        shift, share = -theta * special.log_ndtr(-b), 1 / theta
        softplus = functions_for(b).softplus

        def excess(logit: Array) -> tuple[Array, Array]:
            value = (1 - share) * softplus(logit + shift) + share * softplus(logit) - surprise
            return value, (1 - share) * special.expit(logit + shift) + share * special.expit(logit)

        above = np.minimum(log_expm1(surprise), log_expm1(surprise / (1 - share)) - shift)
        return -special.ndtri_exp(-share * softplus(-descend(excess, above)))

    def tau(self, theta: Any) -> Any:
        """A series, with the integral of what it leaves out."""
        c = 2 / theta
        shift = functions_for(c).along_last_axis(c)
        terms = (1 / ((shift + _TERMS) * (shift - 1 + _TERMS) * _TERMS)).sum(axis=-1)
        return 1 - c**2 * (terms + 0.5 / (len(_TERMS) + 0.5 + (2 * c - 1) / 3) ** 2)
