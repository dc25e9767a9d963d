"""Chances and means of normal errors, given some exact values and some events."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.point import Point
from selectivity.models.parts.latent.events import Bracket, Event, log_chance_and_pulls
from selectivity.models.parts.latent.gaussian import Gaussian, dot

_REACH = 9.0


@dataclass(frozen=True, eq=False)
class Known:
    """`law` is that of the errors which aren't known exactly, and `events` what else is known."""

    at: Point
    law: Gaussian
    events: Mapping[str, Event]

    @cached_property
    def _mass(self) -> tuple[Any, list[Array]]:
        return log_chance_and_pulls(self.events, self.law)

    @property
    def log_mass(self) -> Any:
        """The log chance of the events."""
        return self._mass[0]

    def _and(self, name: str, event: Event) -> "Known":
        return replace(self, events={**self.events, name: event})

    def chance(self, name: str, event: Event) -> Array:
        return np.exp(np.minimum(self._and(name, event).log_mass - self.log_mass, 0.0))

    def _standard_mean(self, name: str) -> Any:
        """Stein's lemma: a mean moves with the slopes of the log chance (Tallis 1961)."""
        return dot([self.law.correlation(name, other) for other in self.events], self._mass[1])

    def partial_mean(self, name: str, within: Bracket | None = None) -> Array:
        """The mean of an error, counted as zero outside the bracket."""
        if within is not None:
            return self.chance(name, within) * self._and(name, within).partial_mean(name)
        return self.law.mean.get(name, 0.0) + self.law.sd[name] * self._standard_mean(name)

    def exponential_mean(self, name: str) -> Array:
        """E[exp(error)]. Tilting by it moves each other error by their covariance."""
        law, sd = self.law, self.law.sd[name]
        moved = {
            other: law.mean.get(other, 0.0) + law.correlation(name, other) * sd * law.sd[other]
            for other in self.events
        }
        tilted = replace(self, law=replace(law, mean=moved))
        return np.exp(law.mean.get(name, 0.0) + sd**2 / 2 + tilted.log_mass - self.log_mass)

    def integral(
        self, name: str, function: Callable[[Array], Array], within: Bracket | None
    ) -> Array:
        """As `partial_mean`, of any function of the error, by Gauss-Legendre about its mean."""
        law, centre = self.law, self._standard_mean(name)
        low, high = centre - _REACH, centre + _REACH
        if within is not None:
            low, high = (np.clip(law.standardised(name, end), low, high) for end in within)
        # A strong correlation makes an event's chance nearly a step in this error.
        left = [np.nanmin(1 - np.square(law.correlation(name, other))) for other in self.events]
        size = 2 ** int(np.ceil(np.log2(48 / np.sqrt(max(min([1.0, *left]), 0.01)))))
        total: Any = 0.0
        for node, weight in zip(*np.polynomial.legendre.leggauss(size), strict=True):
            score = (low + high) / 2 + node * (high - low) / 2
            log_weight = replace(self, law=law.given(name, score)).log_mass - self.log_mass
            error = law.mean.get(name, 0.0) + law.sd[name] * score
            total = total + weight * np.exp(log_weight - score**2 / 2) * function(error)
        return total * (high - low) / (2 * np.sqrt(2 * np.pi))
