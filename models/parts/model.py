"""The base of every built-in model: the hooks that follow from its latent errors."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, OptionError, choose, quoted
from selectivity.data.sample import Sample, build_sample
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.parameters import Params, Support
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Estimator, InLevels, Problem, Sides
from selectivity.inference.core.result import POSTERIORS, Result
from selectivity.inference.fit import Fit
from selectivity.inference.model import Model
from selectivity.models.parts.exclusion import Exclusion
from selectivity.models.parts.fragility import Headlines, coefficient_headlines, fragility_doubts
from selectivity.models.parts.kinds.censored import Censored
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.conditional import conditional_predictions
from selectivity.models.parts.latent.copula import COPULAS, CopulaErrors
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.levels import level_predictions
from selectivity.models.parts.mean_check import mean_doubts
from selectivity.models.parts.normality import SHAPE, normality_doubts
from selectivity.models.parts.selection import (
    Predictions,
    binary_outcome_doubts,
    exclusion_doubts,
    selection_predictions,
)
from selectivity.models.parts.shapes.choice import Shapes, shape_advice
from selectivity.models.parts.variance_index import spread_statistics, with_variance_origins


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A constructor's arguments, typed. Each model adds its own."""

    weights: str | None = None
    weight_type: str | None = None
    errors: Shapes = "normal"
    copula: str = "gaussian"
    family: str = "normal"
    exposure: str | None = None
    collinear: str = "raise"


_LAW = ("errors", "copula")
_NOT_RANDOM = (
    "random effects: a normal person effect plus such an error has no one scale to report the "
    "estimates on. Pass effects='pooled', whose standard errors are clustered by person."
)


class LatentModel[S: Specification](Model):
    """A subclass gives its equations, its `_errors`, and the row density that is written in them."""

    _scaled = True
    _specification: type[S]
    _log_density: Callable[..., Any]
    _leading: ClassVar[tuple[str, ...]] = ("outcome",)
    """The equations that come first among the parameters."""

    _omitted: ClassVar[tuple[str, ...]] = (*_LAW, "exposure", "family", "collinear")
    """Arguments that are left out at their defaults, since a subclass needn't take them."""

    _normal_only: ClassVar[tuple[str, ...]] = ("twostep", "liml", "heckman")
    """The classical methods that would ignore `errors=` and `copula=`."""

    def __init__(self, data: Any, **arguments: Any) -> None:
        for name, given in list(arguments.items()):
            plain = isinstance(given, str | bool | None) and name in self._omitted
            if plain and given == getattr(self._specification, name):
                del arguments[name]
            elif name in _LAW and isinstance(given, Mapping):
                arguments[name] = dict(given)
        super().__init__(data, **arguments)

    def fit(self, method: str = "map", **options: Any) -> Fit:
        if (
            method not in self.methods
            and method in self._working._classical()  # noqa: SLF001
            and not self._problem.group_terms
        ):
            raise OptionError(
                f"The method {method!r} assumes jointly normal errors, so it would ignore "
                f"{self._law_given}. Fit it on the model without that, or choose from "
                f"{quoted(self.methods)}."
            )
        why = getattr(self._working, "_why_no_twostep", "")
        if why and method == "twostep" and method not in self._problem.estimators:
            raise OptionError(
                f"method='twostep' is not available: {why} Choose from {quoted(self.methods)}."
            )
        return super().fit(method, **options)

    fit.__doc__ = Model.fit.__doc__

    @cached_property
    def _spec(self) -> S:
        names = {each.name for each in fields(self._specification)}
        return self._specification(**{k: v for k, v in self._arguments.items() if k in names})

    @property
    def _outcomes(self) -> Sequence[str]:
        return self._leading[:1]

    @abstractmethod
    def _define_errors(self) -> Errors:
        """The errors, before `errors=` and `copula=` change them."""

    @cached_property
    def _errors(self) -> Errors:
        plain, spec = self._define_errors(), self._spec
        errors = plain.shaped(spec.errors, self._outcomes)
        if choose("copula", spec.copula, ["gaussian", *COPULAS]) != "gaussian":
            errors = CopulaErrors.of(errors, spec.copula)
        reason = self._needs_normal_errors() or (_NOT_RANDOM if self._random else "")
        if errors != plain and reason:
            option = "copula=" if spec.copula != "gaussian" else "errors="
            raise OptionError(f"{option} can't be combined with {reason}")
        return errors

    def _needs_normal_errors(self) -> str:
        """What, beside random effects, rules out `errors=` and `copula=`, with the mend."""
        return ""

    @property
    def _is_plain(self) -> bool:
        return self._errors == self._define_errors()

    @property
    def _law_given(self) -> str:
        """Which of `errors=` and `copula=` the user passed, for a message."""
        return " and ".join(f"{name}=" for name in _LAW if name in self._arguments)

    def _with_law(self, **law: Any) -> Problem:
        """The problem on the same sample, under another `errors=` and `copula=`."""
        arguments = {name: value for name, value in self._arguments.items() if name not in _LAW}
        return problem_of(self._twin(_arguments=arguments | law))

    def _supports(self) -> Mapping[Key, Support]:
        return self._errors.supports()

    def _review(self, fit: Fit) -> Sequence[str]:
        result = result_of(fit)
        if (
            fit.method not in ("map", *POSTERIORS)
            or not fit.converged
            or result.options.get("fixed")
        ):
            return []
        margins = [each for each in self._errors.margins if type(each) is Continuous]
        doubts = [*mean_doubts(result, margins), *self._normality_doubts(result)]
        return doubts + self._fragility_doubts(result)

    def _exclusions(self, fit: Fit) -> list[Exclusion]:
        """The weakest first."""
        found = Exclusion.all_of(result_of(fit), self._errors, self._outcomes)
        return sorted(found, key=lambda each: np.nan_to_num(each.test.statistic, nan=np.inf))

    def _all_tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        weakest = [] if result_of(fit).draws is not None else self._exclusions(fit)[:1]
        return {**self._tests(fit), **({"exclusion": weakest[0].test} if weakest else {})}

    def _remarks(self, fit: Fit) -> tuple[Sequence[str], Sequence[str]]:
        found = self._exclusions(fit)
        weak = [doubt for each in found for doubt in each.doubts]
        notes = [note for each in found for note in each.notes]
        if fit.method not in ("map", *POSTERIORS) and not self._is_plain:
            notes.append(
                f"This method assumes no law of the errors, so it makes no use of {self._law_given}."
            )
        return [*self._review(fit), *weak], notes

    @cached_property
    def _twostep(self) -> Params:
        """The two-step's estimates, which the likelihood starts from and is checked against."""
        return self._classical()["twostep"](self._problem).params

    def _headlines(self) -> Headlines:
        return coefficient_headlines(self._problem, self._outcomes)

    def _fragility_doubts(self, fit: Result) -> list[str]:
        # Under priors of one's own the estimates are meant to differ.
        if "twostep" not in self.methods or not isinstance(fit.options.get("priors", ""), str):
            return []
        try:
            return fragility_doubts(fit, self._twostep, self._headlines())
        except EstimationError:
            return []

    def _normality_doubts(self, fit: Result) -> Sequence[str]:
        margins = [self._errors[name] for name in self._outcomes]
        normal = all(
            type(each) in (Continuous, Censored) and each.shape is None for each in margins
        )
        if not normal or self._needs_normal_errors():
            return []
        law = {"copula": self._spec.copula} if "copula" in self._arguments else {}
        law |= {"effects": "pooled"} if self._random else {}
        given = {} if isinstance(self._spec.errors, str) else self._spec.errors
        shaped = self._with_law(**law, errors={**given, **dict.fromkeys(self._outcomes, SHAPE)})
        problem = self._problem
        return normality_doubts(fit, problem.pooled or problem, shaped, self._outcomes)

    def _estimators(self) -> dict[str, Estimator]:
        estimators = super()._estimators().items()
        return {k: v for k, v in estimators if self._is_plain or k not in self._normal_only}

    def _starts_on(self, problem: Problem) -> Iterable[Params]:
        """Other laws start from the normal model's starts."""
        if self._is_plain:
            return super()._starts_on(problem)
        normal = self._with_law().reweighted(problem.sample.weights)
        return (self._errors.start(normal.reported(each)) for each in normal.internal_starts())

    def _build_sample(self, frame: pd.DataFrame) -> Sample:
        scaled = {each.variance: each.equation for each in self._errors.margins if each.variance}
        return with_variance_origins(self._sample_of(frame), scaled)

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        return build_sample(frame, self._equations, *self._columns, collinear=self._spec.collinear)

    def _check(self) -> Sequence[str]:
        designs, errors = self._designs, self._errors
        doubts = [
            each for a, b in errors.pairs for each in exclusion_doubts(designs[b], designs[a])
        ]
        return [*doubts, *self._binary_outcome_doubts()]

    def _binary_outcome_doubts(self, mend: str = "family='probit'") -> list[str]:
        linear = [name for name in self._outcomes if type(self._errors[name]) is Continuous]
        return [
            each for name in linear for each in binary_outcome_doubts(self._designs[name], mend)
        ]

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
        for name, value in errors.constants().items():
            observed[name] = np.full(len(self._sample), value)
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

    def _in_levels(self) -> InLevels:
        return level_predictions(self._errors, self._outcomes[0])

    def _conditional(self) -> Predictions:
        observed = [each.name for each in self._equations if each.endogenous]
        return (
            conditional_predictions(self._errors, observed, self._outcomes[0]) if observed else {}
        )

    def _remedies(self) -> Mapping[Key, str]:
        remedies = {("model", "residual sd"): "Add terms to that variance's formula."}
        if self._needs_normal_errors():
            return remedies
        pooled = " with effects='pooled'" if self._random else ""
        copulas = "copula" in inspect.signature(type(self)).parameters
        for each in self._errors.margins:
            if not isinstance(each, Continuous):
                remedies |= {(each.equation, "shape"): each.remedy} if each.remedy else {}
                continue
            remedies[each.equation, "shape"] = shape_advice(
                each, each.equation in self._outcomes, pooled
            )
            if copulas:
                remedies[each.equation, "pattern"] = (
                    f"The {each.equation} equation's mean is off: add squares or interactions, or "
                    f"try another copula={pooled}, which robustness does for you."
                )
        return remedies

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
