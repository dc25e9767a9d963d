"""A left side that shows only a sign: 1(index + error > 0)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.point import Point
from selectivity.models.parts.classical.links import probit
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.latent.density import Latent, as_seen


@dataclass(frozen=True)
class Binary(Margin):
    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        return 0.0, replace(latent, events={**latent.events, self.equation: as_seen(left, index)})

    def left_side(self, at: Point, error: Array) -> Array:
        return at.index(self.equation) + error > 0

    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        design = designs[self.equation]
        return design.named(probit(design, weights).coef)


SELECTION = Binary("selection", "selected")
