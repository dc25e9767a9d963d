"""A left side that shows its error exactly: index + error."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.point import Point
from selectivity.models.parts.classical.least_squares import fit_design
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.gaussian import Lookup
from selectivity.models.parts.shapes.base import Shape, Values
from selectivity.models.parts.variance_index import standard_deviation, variance_start


@dataclass(frozen=True)
class Continuous(Margin):
    """The error is `shape`'s, times `sigma` or the sd that its variance equation gives."""

    shape: Shape = field(default_factory=Shape)

    def _values(self, value: Lookup) -> Values:
        return {stem: value(stem) for stem in self.shape.terms}

    def scalars(self) -> dict[str, Scalar]:
        return dict(self.shape.terms)

    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        import pytensor.tensor as pt

        error, log_slope = left - index, 0.0
        if self.variance:
            log_slope = -latent.row[self.variance] / 2
            error = error * pt.exp(log_slope)
        if self.shape.terms:
            sd = latent.sd[self.equation]
            score, bend = self.shape.score(error / sd, self._values(latent.row.__getitem__), pt)
            error, log_slope = sd * score, log_slope + bend
        log_density, rest = latent.knowing(self.equation, error)
        return log_density + log_slope, rest

    def scale(self, at: Point) -> Any:
        """The error's sd, on each row if it has an equation."""
        return standard_deviation(at, self.variance) if self.variance else at[str(self.sigma)]

    def error(self, at: Point, score: Array) -> Array:
        """The error that has this normal score."""
        return self.scale(at) * self.shape.error(score, self._values(at.__getitem__), np)

    def left_side(self, at: Point, error: Array) -> Array:
        return at.index(self.equation) + self.error(
            at, error / (at[self.sigma] if self.sigma else 1)
        )

    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        design = designs[self.equation]
        step = fit_design(design, weights)
        start = design.named(step.coef)
        if self.variance:
            return start | variance_start(designs[self.variance], step.residuals, weights)
        variance = np.average(step.residuals**2, weights=weights * design.rows)
        return start | {("error", str(self.sigma)): np.sqrt(variance)}
