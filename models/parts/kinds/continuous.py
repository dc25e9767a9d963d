"""A left side that shows its error exactly: index + error."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.point import Point
from selectivity.models.parts.classical.least_squares import fit_design
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.events import Bracket
from selectivity.models.parts.latent.gaussian import Lookup
from selectivity.models.parts.latent.known import Known
from selectivity.models.parts.shapes.base import Shape, Values
from selectivity.models.parts.special.functions import functions_for
from selectivity.models.parts.variance_index import standard_deviation, variance_start


@dataclass(frozen=True)
class Continuous(Margin):
    """The error has the sd `sigma`, or the one that its variance equation gives.

    Attributes:
        shape: None for the normal.
        suffix: Follows the names of the shape's parameters.
    """

    shape: Shape | None = None
    suffix: str = ""

    def values(self, value: Lookup) -> Values:
        """The shape's parameters."""
        return {stem: value(stem + self.suffix) for stem in self.shape.terms} if self.shape else {}

    def scalars(self) -> dict[str, Scalar]:
        terms = self.shape.terms if self.shape else {}
        return {n + self.suffix: replace(each, term=n + self.suffix) for n, each in terms.items()}

    def neutral(self) -> dict[str, float]:
        return {n + self.suffix: v for n, v in self.shape.start.items()} if self.shape else {}

    def anonymous(self) -> Self:
        return replace(super().anonymous(), suffix=f"_{self.role}") if self.role else self

    def normalised(self, error: Any, sd: Any, value: Lookup) -> tuple[Any, Any]:
        """The normal error with the same sd and rank as this one, and the log Jacobian."""
        if self.shape is None:
            return error, 0.0
        score, log_slope = self.shape.score(error / sd, self.values(value))
        return sd * score, log_slope

    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        error, log_scale = left - index, 0.0
        if self.variance:
            log_scale = latent.row[self.variance] / 2
            error = error * functions_for(error).exp(-log_scale)
        error, log_slope = self.normalised(error, latent.sd[self.equation], latent.row.__getitem__)
        log_density, rest = latent.knowing(self.equation, error)
        return log_density + log_slope - log_scale, rest

    def is_exact(self, values: Array) -> Array:
        return ~np.isnan(values)

    def normal_error(self, at: Point, error: Array) -> Array:
        return self.normalised(error, at[str(self.sigma)], at.__getitem__)[0]

    def mean(self, known: Known, index: Array) -> Array:
        return index + self.partial_mean(known)

    def partial_mean(self, known: Known, within: Bracket | None = None) -> Array:
        """The mean of the error times the indicator that its normal twin is in a bracket."""
        if self.shape is None:
            return known.partial_mean(self.equation, within)
        sd, values = self.scale(known.at), self.values(known.at.__getitem__)
        return known.integral(self.equation, lambda e: sd * self.standard(e / sd, values), within)

    def scale(self, at: Point) -> Any:
        """The error's sd, on each row if it has an equation."""
        return standard_deviation(at, self.variance) if self.variance else at[str(self.sigma)]

    def standard(self, score: Array, values: Values) -> Array:
        """The error with this normal score, in its own sds."""
        return self.shape.error(score, values) if self.shape else score

    def left_side(self, at: Point, error: Array, rng: np.random.Generator) -> Array:
        score = error / at[self.sigma] if self.sigma else error
        values = self.values(at.__getitem__)
        return at.index(self.equation) + self.scale(at) * self.standard(score, values)

    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        design = designs[self.equation]
        step = fit_design(design, weights)
        start = design.named(step.coef)
        if self.variance:
            return start | variance_start(designs[self.variance], step.residuals, weights)
        variance = np.average(step.residuals**2, weights=weights * design.rows)
        return start | {("error", str(self.sigma)): np.sqrt(variance)}
