"""Second derivatives by central differences of the first, for a likelihood with many arguments.

The time to compile a Hessian grows with about the fourth power of their number. Differences of
exact slopes are good to about nine digits, and need no more than the gradient's kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.likelihood import Likelihood

MOST_ARGUMENTS = 12
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Differenced:
    """Called as a `Kernel` of order 2. `steps` has one for each index, and then each scalar."""

    first: Callable[[Array, Array], Array]
    steps: Array

    @classmethod
    def of(cls, first: Callable[[Array, Array], Array], likelihood: Likelihood) -> Self:
        units = [design.unit for design in likelihood.indices.values()]
        units += [x.unit if x.support == "real" else 1.0 for x in likelihood.scalars.values()]
        return cls(first, _STEP * np.array(units))

    def __call__(self, rows: Array, scalars: Array) -> Array:
        indices, lines = len(self.steps) - len(scalars), [self.first(rows, scalars)]
        for k, step in enumerate(self.steps):
            ends = []
            for move in (step, -step):
                moved = [np.array(rows), np.array(scalars)]
                moved[k >= indices][k if k < indices else k - indices] += move
                ends.append(self.first(*moved)[1 + k :])
            lines.append((ends[0] - ends[1]) / (2 * step))
        return np.vstack(lines)
