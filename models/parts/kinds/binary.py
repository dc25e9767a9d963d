"""A left side that shows only a sign: 1(index + error > 0)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.point import Point
from selectivity.models.parts.classical.links import probit
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.events import Event, as_seen, positive
from selectivity.models.parts.latent.known import Known


@dataclass(frozen=True)
class Binary(Margin):
    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        return 0.0, latent.showing(self.equation, as_seen(left, index))

    def event(self, at: Point, values: Any) -> Event:
        return as_seen(values, at.index(self.equation))

    def mean(self, known: Known, index: Array) -> Array:
        return known.chance(self.equation, positive(index))

    def left_side(self, at: Point, error: Array, rng: np.random.Generator) -> Array:
        return at.index(self.equation) + error > 0

    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        design = designs[self.equation]
        return design.named(probit(design, weights).coef)


SELECTION = Binary("selection", "selected")
