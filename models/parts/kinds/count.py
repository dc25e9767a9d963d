"""A count that is Poisson at the rate exp(index + error) (Terza 1998)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.point import Point
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.events import Poisson
from selectivity.models.parts.latent.known import Known

# NumPy draws no larger count. Only a prior's far tail gets here.
_HIGHEST_LOG_RATE = 40.0


@dataclass(frozen=True)
class Count(Margin):
    """A point's index holds the log exposure. In the likelihood's row that is an observed value."""

    runaway: ClassVar[str] = (
        "The count varies no more than a Poisson one, so its error vanishes, and has no correlation "
        "to estimate. If it takes few values, use the kind 'ordered'."
    )

    remedy: ClassVar[str] = (
        "The count is not a Poisson with a normal error. For too many zeros, give any against none "
        "a binary equation, and the count less one an equation that is seen there. If it has few "
        "values, use the kind 'ordered'."
    )

    @property
    def offset(self) -> str:
        return f"{self.left}_offset"

    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        return 0.0, latent.showing(self.equation, Poisson(left, index + latent.row[self.offset]))

    def event(self, at: Point, values: Any) -> Poisson:
        return Poisson(values, at.index(self.equation))

    def mean(self, known: Known, index: Array) -> Array:
        return np.exp(index) * known.exponential_mean(self.equation)

    def left_side(self, at: Point, error: Array, rng: np.random.Generator) -> Array:
        log_rate = np.minimum(at.index(self.equation) + error, _HIGHEST_LOG_RATE)
        return np.where(np.isnan(log_rate), np.nan, rng.poisson(np.nan_to_num(np.exp(log_rate))))

    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        design, sigma = designs[self.equation], 0.7
        start = {
            key: design.origin - sigma**2 / 2 if key[1] == "Intercept" else 0.0
            for key in design.keys
        }
        return start | {("error", str(self.sigma)): sigma}
