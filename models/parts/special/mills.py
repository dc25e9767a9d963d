"""The inverse Mills ratio, without a compiler."""

import math

from scipy import special

from selectivity.data.arrays import Array


def inverse_mills(index: Array) -> Array:
    """phi(index) / Phi(index): the mean of a standard normal error given that it selects."""
    return math.sqrt(2 / math.pi) / special.erfcx(index * -math.sqrt(0.5))
