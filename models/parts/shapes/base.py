"""What a shape provides. The base class is the normal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from selectivity.inference.core.parameters import Scalar

type Values = Mapping[str, Any]
"""A shape's parameters, by the names in its `terms`."""


@dataclass(frozen=True)
class Shape:
    """The law of an error with mean zero and variance one.

    The formulas take `xp`, which is NumPy or `pytensor.tensor`, so that the likelihood, the
    simulator and the predictions all use the same ones.
    """

    terms: ClassVar[Mapping[str, Scalar]] = {}

    def score(self, error: Any, values: Values, xp: Any) -> tuple[Any, Any]:
        """The error's normal score, and the log of that score's derivative."""
        return error, 0.0

    def error(self, score: Any, values: Values, xp: Any) -> Any:
        """The inverse of `score`."""
        return score
