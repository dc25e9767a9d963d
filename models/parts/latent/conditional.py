"""Means and chances given the observed values of the endogenous variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.core.point import Point
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.events import log_orthant
from selectivity.models.parts.latent.gaussian import Gaussian, dot
from selectivity.models.parts.latent.quadrature import REACH, score_nodes
from selectivity.models.parts.selection import Predictions
from selectivity.models.parts.special.mills import inverse_mills


@dataclass(frozen=True, eq=False)
class Given:
    """The errors at a point, given the left sides of the `observed` equations.

    A continuous one fixes its error. A binary one shows only its sign.
    """

    errors: Errors
    at: Point
    observed: Sequence[str]

    @cached_property
    def _exact(self) -> list[str]:
        return [name for name in self.observed if isinstance(self.errors[name], Continuous)]

    @cached_property
    def law(self) -> Gaussian:
        """Of the errors that remain unknown, each moved to a normal shape."""
        at = self.at
        whole = law = self.errors.law_at(at)
        for name in self._exact:
            margin, sd = self.errors[name], whole.sd[name]
            error = (at.observed(name) - at.index(name)) * sd / margin.scale(at)
            law = law.given(
                name, law.standardised(name, margin.normalised(error, sd, at.__getitem__)[0])
            )
        return law

    def _signs(self, **further: float) -> dict[str, Any]:
        binary = [name for name in self.observed if name not in self._exact]
        return {name: 2 * self.at.observed(name) - 1 for name in binary} | further

    def _margins(self, signs: Mapping[str, Any], law: Gaussian | None) -> tuple[list[Array], Any]:
        """Each event's standardised index, and the correlation of two events."""
        at = self.at
        margins = [
            sign * (law.margin(n, at.index(n)) if law else at.index(n)) for n, sign in signs.items()
        ]
        if len(signs) < 2:
            return margins, 0.0
        a, b = signs
        rho = law.correlation(a, b) if law else at[self.errors.rhos[a, b]]
        return margins, signs[a] * signs[b] * rho

    @property
    def _law_if_needed(self) -> Gaussian | None:
        """None where the covariances suffice, which are all that some two-steps estimate."""
        return self.law if self._exact else None

    def chance(self, equation: str) -> Array:
        """That a binary equation is 1."""
        both, known = (
            log_orthant(*self._margins(signs, self._law_if_needed))[0]
            for signs in (self._signs(**{equation: 1.0}), self._signs())
        )
        return np.exp(np.minimum(both - known, 0.0))

    def error(self, outcome: str, **further: float) -> Array:
        """The mean of an outcome's error, given too that these binary equations have these signs."""
        errors, at, signs = self.errors, self.at, self._signs(**further)
        if not self._exact and len(signs) == 1:
            ((name, sign),) = signs.items()
            one, zero = (errors.error_given(at, (name, outcome), each) for each in (1.0, -1.0))
            return np.select([np.greater(sign, 0), np.less(sign, 0)], [one, zero], np.nan)
        if not errors.is_linear(outcome):
            return errors[outcome].scale(at) * self._integrated(outcome, signs)
        law = self._law_if_needed
        slopes = log_orthant(*self._margins(signs, law))[1]
        pulls = [sign * slope for sign, slope in zip(signs.values(), slopes, strict=True)]
        if law is None:
            return dot([errors.covariance(at, (name, outcome)) for name in signs], pulls)
        shift = law.sd[outcome] * dot([law.correlation(name, outcome) for name in signs], pulls)
        return (
            (law.mean[outcome] + shift) * errors[outcome].scale(at) / errors.law_at(at).sd[outcome]
        )

    def _integrated(self, outcome: str, signs: Mapping[str, Any]) -> Array:
        """In the error's own sds, by the trapezoid rule over its score."""
        law, margin = self.law, self.errors[outcome]
        sd, values = self.errors.law_at(self.at).sd[outcome], margin.values(self.at.__getitem__)
        left = [np.min(np.sqrt(1 - law.correlation(name, outcome) ** 2)) for name in signs]
        total = mass = 0.0
        for node in score_nodes(left, REACH, longest=1 / 4):
            weight = np.exp(
                log_orthant(*self._margins(signs, law.given(outcome, node)))[0] - node**2 / 2
            )
            score = (law.mean.get(outcome, 0.0) + law.sd[outcome] * node) / sd
            total, mass = total + weight * margin.standard(score, values), mass + weight
        return np.divide(total, mass)


def conditional_predictions(errors: Errors, observed: Sequence[str], outcome: str) -> Predictions:
    """The kinds that change when the `observed` left sides are known, not set from outside."""

    def mean(at: Point, **signs: float) -> Array:
        return at.index(outcome) + Given(errors, at, observed).error(outcome, **signs)

    def chance(at: Point) -> Array:
        return Given(errors, at, observed).chance("selection")

    if ("selection", outcome) not in errors.pairs:
        return {"linear": mean}
    return {
        "linear": mean,
        "selection_index": lambda at: special.ndtri(chance(at)),
        "probability": chance,
        "selected": partial(mean, selection=1.0),
        "unselected": partial(mean, selection=-1.0),
        "expected": lambda at: chance(at) * mean(at, selection=1.0),
        "inverse_mills": lambda at: inverse_mills(special.ndtri(chance(at))),
    }
