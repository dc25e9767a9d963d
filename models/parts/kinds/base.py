"""What a kind of left side provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.point import Point
from selectivity.models.parts.latent.density import Latent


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

    @abstractmethod
    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        """As `Latent.observe`."""

    @abstractmethod
    def left_side(self, at: Point, error: Array) -> Array:
        """The left side, from a draw of the latent error."""

    @abstractmethod
    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        """The equation's estimates by itself, which are the maximum at zero correlations."""

    def scalars(self) -> dict[str, Scalar]:
        """Its parameters other than `sigma`."""
        return {}

    def neutral(self) -> dict[str, float]:
        """Starting values for those."""
        return {}

    def anonymous(self) -> Self:
        """Under its role's name, so that one compiled likelihood serves any column."""
        if self.role is None:
            return self
        sigma = self.sigma and f"sigma_{self.role}"
        return replace(self, equation=self.role, sigma=sigma, role=None)
