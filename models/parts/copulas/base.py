"""What a family of copulas provides. Its arguments are normal scores, which keep the tails."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import TRANSFORMS, Support
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.special.functions import log_complement

AT_INDEPENDENCE = (
    "is at the end of its range, where the errors are independent, so it has no standard error. "
    "This copula allows dependence of one sign only, and the data leans the other way or not at "
    "all. Try another rotation, or copula='frank'."
)
RUNAWAY = (
    "The likelihood keeps rising as the copula's dependence becomes perfect. A small sample, a weak "
    "exclusion restriction or a skewed outcome is the usual cause: try errors='sinh_arcsinh'."
)


@dataclass(frozen=True)
class Copula(ABC):
    """An exchangeable copula of (a, b), with one parameter.

    Attributes:
        bounds: The range of theta. Unless it is "real", independence is at its lower end.
        prior: Theta's default.
    """

    bounds: ClassVar[Support]
    prior: ClassVar[Prior]

    @abstractmethod
    def log_below(self, a: Any, b: Any, theta: Any) -> Any:
        """The log chance that the first score is under a, given that the second is b."""

    def log_above(self, a: Any, b: Any, theta: Any) -> Any:
        return log_complement(self.log_below(a, b, theta))

    @abstractmethod
    def quantile(self, surprise: Array, b: Array, theta: float) -> Array:
        """The a at which `log_below` is minus `surprise`."""

    @abstractmethod
    def tau(self, theta: Any) -> Any:
        """Kendall's tau."""

    def theta(self, tau: Any) -> Array:
        """The inverse of `tau`, closely enough for starts and grids."""
        line = (
            np.sinh(np.linspace(-6, 6, 601)) if self.bounds == "real" else np.linspace(-12, 6, 601)
        )
        thetas = TRANSFORMS[self.bounds][1](line)
        return np.interp(tau, self.tau(thetas), thetas)


def descend(function: Callable[[Array], tuple[Array, Array]], above: Array) -> Array:
    """The root of a convex, rising function with its slope, by Newton's method from `above` it."""
    for _ in range(50):
        value, slope = function(above)
        step = value / slope
        above = above - step
        if not (np.abs(step) > 1e-7 * np.abs(above)).any():
            break
    return above
