"""What a kind of left side provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.parameters import Params, Scalar
from selectivity.inference.core.point import Point
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.events import Event
from selectivity.models.parts.latent.known import Known


@dataclass(frozen=True)
class Margin(ABC):
    """One equation's latent error, and the rule through which its left side shows it.

    Attributes:
        left: The left side's name in the likelihood's row.
        sigma: The name of the error's sd; None if that is one.
        variance: The equation of a log variance that scales the error, if there is one.
        role: The equation's name in the compiled likelihood, if its own comes from a user's column.
    """

    equation: str
    left: str
    sigma: str | None = None
    variance: str | None = None
    role: str | None = None

    runaway: ClassVar[str] = ""
    """What it means when the likelihood has no top along `sigma`."""
    remedy: ClassVar[str] = ""
    """What to try when a predictive check finds a discrete left side's distribution wrong."""

    @abstractmethod
    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        """As `Latent.observe`."""

    def observed(self, values: Array) -> dict[str, Array]:
        """What the likelihood's row holds of a left side that is NaN where it isn't seen."""
        return {self.left: np.nan_to_num(values)}

    def is_exact(self, values: Array) -> Array:
        """Where these values of the left side fix its error."""
        return np.zeros(np.shape(values), dtype=bool)

    def event(self, at: Point, values: Any) -> Event:
        """What the other values show of it."""
        raise NotImplementedError

    @abstractmethod
    def mean(self, known: Known, index: Array) -> Array:
        """The left side's mean at this index, given what is known of the errors."""

    @abstractmethod
    def left_side(self, at: Point, error: Array, rng: np.random.Generator) -> Array:
        """The left side, from a draw of the latent error."""

    @abstractmethod
    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        """The equation's estimates by itself; for a binary or continuous one, the maximum."""

    def scalars(self) -> dict[str, Scalar]:
        """Its parameters other than `sigma`."""
        return {}

    def neutral(self) -> dict[str, float]:
        """Starting values for those."""
        return {}

    def reported(self, params: dict[Key, Any]) -> dict[Key, Any]:
        """With its own free parameters turned into those that a fit shows."""
        return params

    def freed(self, params: Params) -> Params:
        """The inverse of `reported`."""
        return params

    def anonymous(self) -> Self:
        """Under its role's name, so that one compiled likelihood serves any column."""
        if self.role is None:
            return self
        sigma = self.sigma and f"sigma_{self.role}"
        return replace(self, equation=self.role, sigma=sigma, role=None)
