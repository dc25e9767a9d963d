"""The moments of a sinh-arcsinh variable: P(q) = E cosh(q asinh(z)) for a standard normal z."""

from typing import Any

import numpy as np

from selectivity.data.arrays import Array

# With score = sinh(t), the trapezoid rule in t is exact to rounding.
NODES = 0.15 * np.arange(25)
WEIGHTS = np.cosh(NODES) * np.exp(-0.5 * np.sinh(NODES) ** 2) * np.where(NODES > 0, 2, 1)
WEIGHTS /= WEIGHTS.sum()


def mean_cosh(power: Any) -> Array:
    return np.cosh(np.multiply.outer(power, NODES)) @ WEIGHTS
