"""The inverse Mills ratio, without a compiler."""

import math

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, by_blocks


def inverse_mills(index: Array) -> Array:
    """phi(index) / Phi(index): the mean of a standard normal error given that it selects."""
    if np.ndim(index) == 1:
        return by_blocks(lambda rows: _ratio(index[rows]), len(index))
    return _ratio(index)


def _ratio(index: Array) -> Array:
    return math.sqrt(2 / math.pi) / special.erfcx(index * -math.sqrt(0.5))
