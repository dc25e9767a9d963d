"""The univariate normal pieces of a likelihood, in PyTensor."""

import math
from functools import partial
from typing import Any

import pytensor.tensor as pt

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.normal import normal_tail

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def _in_jax() -> Any:
    from selectivity.models.parts.special.normal_jax import normal_tail

    return normal_tail


_entry = partial(Native, normal_tail, jax=_in_jax)
_curvature: Native = _entry(
    lambda x: [-_curvature(x) * (x + 2 * inverse_mills(x)) - inverse_mills(x)], 2
)
inverse_mills: Native = _entry(lambda x: [_curvature(x)], 1)
log_normal_cdf = _entry(lambda x: [inverse_mills(x)], 0)
log_normal_cdf.__doc__ = "The log of the normal CDF, in PyTensor. It is exact far into the tail."


def log_normal_pdf(standardised: Any, sd: Any = 1.0) -> Any:
    """Log density of a normal variable with this `sd`, `standardised` sds from its mean."""
    return -0.5 * standardised**2 - (pt.log(pt.cast(sd, "float64")) + LOG_ROOT_2PI)
