"""One prior for an equation's slopes together, on how much of its index they explain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design

SHARPNESS, TAIL = 16, 3
JOINTLY = "jointly flat"


@dataclass(frozen=True, eq=False)
class JointSlopes:
    """The density of k slopes is proportional to (1 + (R / reach)^16)^(-(k + 3) / 16).

    R is the sd over the rows of what they add to the index. So the density is flat until R nears
    `reach`, and shrinks nothing there; beyond it the chance of a larger R falls as R^-3.
    Independent normals can't do both: scaled so that their sum is plausible, they shrink the one
    strong regressor among fifty.
    """

    design: Design
    keys: tuple[Key, ...]
    reach: float

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        # Terms with priors of their own are partialled out, as in a marginal of the whole.
        rows = self.design.to_user[[self.design.keys.index(key) for key in self.keys]]
        axes, triangle = np.linalg.qr(rows.T)
        return axes, triangle

    @property
    def of_basis(self) -> Array:
        """Maps the design's internal coefficients to coordinates of length R / reach."""
        return self._factors[0].T / self.reach

    @cached_property
    def of_slopes(self) -> Array:
        """Maps the slopes to the same coordinates."""
        identity = np.eye(len(self.keys))
        return solve_triangular(self._factors[1].T, identity, lower=True) / self.reach

    def log_density(self, slopes: Any, log1p: Any = np.log1p) -> Any:
        """Normalised. The slopes lie along the last axis of an array or of a PyTensor variable."""
        k = len(self.keys)
        sphere = np.log(2) + k / 2 * np.log(np.pi) - special.gammaln(k / 2)
        radial = special.betaln(k / SHARPNESS, TAIL / SHARPNESS) - np.log(SHARPNESS)
        constant = np.log(np.abs(np.diag(self.of_slopes))).sum() - sphere - radial
        squares = ((slopes @ self.of_slopes.T) ** 2).sum(axis=-1)
        return constant - (k + TAIL) / SHARPNESS * log1p(squares ** (SHARPNESS // 2))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """In the coordinates of `of_basis`."""
        k = len(self.keys)
        # (R / reach)^16 is a ratio of gammas. A gamma of small shape underflows, but not its root.
        up, down = (
            rng.gamma(1 + each / SHARPNESS, size=size) ** (1 / SHARPNESS)
            * rng.random(size) ** (1 / each)
            for each in (k, TAIL)
        )
        directions = rng.standard_normal((size, k))
        return directions * (up / down / np.linalg.norm(directions, axis=1))[:, None]

    def __str__(self) -> str:
        return f"{JOINTLY} until the sd of the index nears {self.reach:.3g}"
