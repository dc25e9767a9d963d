"""The base of every built-in model: the hooks that follow from its latent errors."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.sample import Sample
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Sides
from selectivity.inference.model import Model
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.selection import (
    Predictions,
    binary_outcome_doubts,
    exclusion_doubts,
    selection_predictions,
)
from selectivity.models.parts.variance_index import spread_statistics, with_variance_origins


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A constructor's arguments, typed. Each model adds its own."""

    weights: str | None = None
    weight_type: str | None = None


class LatentModel[S: Specification](Model):
    """A subclass gives its equations, its `_errors`, and the row density that is written in them."""

    _specification: type[S]
    _log_density: Callable[..., Any]
    _leading: ClassVar[tuple[str, ...]] = ("outcome",)
    """The equations that come first among the parameters."""

    @cached_property
    def _spec(self) -> S:
        names = {each.name for each in fields(self._specification)}
        return self._specification(**{k: v for k, v in self._arguments.items() if k in names})

    @abstractmethod
    def _define_errors(self) -> Errors: ...

    @cached_property
    def _errors(self) -> Errors:
        return self._define_errors()

    def _build_sample(self, frame: pd.DataFrame) -> Sample:
        scaled = {each.variance: each.equation for each in self._errors.margins if each.variance}
        return with_variance_origins(self._sample_of(frame), scaled)

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        return super()._build_sample(frame)

    def _check(self) -> Sequence[str]:
        designs, errors = self._designs, self._errors
        doubts = [each for a, b in errors.rhos for each in exclusion_doubts(designs[b], designs[a])]
        for name in self._leading:
            if isinstance(errors[name], Continuous):
                doubts += binary_outcome_doubts(designs[name])
        return doubts

    def _define_likelihood(self) -> Likelihood:
        return self._likelihood_on(self._designs, self._log_density)

    def _likelihood_on(
        self, designs: Mapping[str, Design], log_density: Callable[..., Any]
    ) -> Likelihood:
        errors, compiled = self._errors, self._errors.anonymous()
        roles = {each.equation: each.role or each.equation for each in errors.margins}
        rulers = {each.seen[0] for each in self._equations if each.seen}
        by_role = {roles.get(name, name): designs[name] for name in (*self._leading, *designs)}
        observed = {}
        for each in errors.margins:
            # A boolean lets the compiled code run only the branch that applies to a row.
            values = designs[each.equation].response
            observed[each.left] = values == 1 if each.equation in rulers else values
        return Likelihood(
            log_density,
            indices=by_role,
            scalars=dict(
                zip(compiled.scalars(by_role), errors.scalars(designs).values(), strict=True)
            ),
            observed=observed,
            options={"errors": compiled},
            loadings=errors.loadings(designs),
        )

    def _report(self, free: Params) -> dict[Key, Any]:
        return self._errors.report(free)

    def _free(self, reported: Params) -> dict[Key, Any]:
        return self._errors.free(reported)

    def _starts(self) -> Iterable[Params]:
        return [self._errors.start(self._errors.alone(self._designs, self._sample.weights))]

    def _simulate(self, at: Point, rng: np.random.Generator) -> Sides:
        return self._errors.simulate(at, rng)

    def _predictions(self) -> Predictions:
        return selection_predictions(self._errors)

    def _statistics(self, at: Point) -> Mapping[str, Callable[[Sides], float]]:
        endogenous = [each.name for each in self._equations if each.endogenous]

        def residuals(name: str, sides: Sides) -> Array:
            return sides[name] - at.given({each: sides[each] for each in endogenous}).index(name)

        statistics: dict[str, Callable[[Sides], float]] = {}
        for each in reversed(self._errors.margins):
            if each.variance:
                statistics |= spread_statistics(
                    at, each.variance, partial(residuals, each.equation)
                )
        return statistics
