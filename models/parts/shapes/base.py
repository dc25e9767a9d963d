"""What a shape provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Scalar
from selectivity.models.parts.special.functions import functions_for

type Values = Mapping[str, Any]
"""A shape's parameters, by the names in its `terms`."""


@dataclass(frozen=True)
class Shape(ABC):
    """A monotone map between a raw error r and a standard normal score.

    The error itself is r less its mean, over its sd. So x'b stays the mean, and sigma the sd. The
    formulas serve arrays and PyTensor alike.
    """

    terms: ClassVar[Mapping[str, Scalar]]
    start: ClassVar[Mapping[str, float]]
    """Values at or near the normal."""

    @abstractmethod
    def to_score(self, raw: Any, values: Values) -> tuple[Any, Any]:
        """The score, and the log of its derivative."""

    @abstractmethod
    def from_score(self, score: Array, values: Values) -> Array:
        """The inverse of `to_score`, for arrays."""

    @abstractmethod
    def moments(self, values: Values) -> tuple[Any, Any]:
        """The mean and sd of r."""

    def score(self, error: Any, values: Values) -> tuple[Any, Any]:
        """As `to_score`, from an error with mean zero and variance one."""
        mean, sd = self.moments(values)
        score, log_slope = self.to_score(mean + sd * error, values)
        return score, log_slope + functions_for(sd).log(sd)

    def error(self, score: Array, values: Values) -> Array:
        """The inverse of `score`."""
        mean, sd = self.moments(values)
        return (self.from_score(score, values) - mean) / sd
