"""Heckman's (1979) model of sample selection."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from selectivity.data.arrays import Key
from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.problem import Estimator
from selectivity.inference.fit import Fit
from selectivity.models.heckman.likelihood import log_density
from selectivity.models.heckman.twostep import twostep
from selectivity.models.parts.classical.heckit import heckit
from selectivity.models.parts.classical.least_squares import least_squares
from selectivity.models.parts.classical.links import naive_probit
from selectivity.models.parts.classical.series import mills_control, series
from selectivity.models.parts.independence import independence_tests, lambda_test
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.kinds.binary import SELECTION, Binary
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import PAIR, Errors
from selectivity.models.parts.latent.student import StudentErrors
from selectivity.models.parts.panel import PanelModel, PanelSpecification
from selectivity.models.parts.series_checks import series_doubts, series_tests
from selectivity.models.parts.shapes.choice import Shapes
from selectivity.models.parts.variance_index import variance_equation
from selectivity.models.system.shortcut import Shortcut


@dataclass(frozen=True, kw_only=True)
class Spec(PanelSpecification):
    outcome: str
    selection: str
    outcome_variance: str | None


class Heckman(Shortcut[Spec], PanelModel[Spec]):
    """y = x'b + u is seen only if z'g + v > 0, where u and v are normal with correlation rho.

    Args:
        outcome: The formula of y. Its variables are ignored on unselected rows.
        selection: The formula of the indicator, which may be 0/1, boolean or yes/no.
        data: A pandas or polars DataFrame.
        family: "normal", or "student_t" for errors with heavy tails; or "probit", "ordered",
            "interval" or "count" for a y of that kind.
        exposure: For a count, the column to which its mean is proportional.
        outcome_variance: The terms of the log variance of u, such as "~ age + city".
        errors: The shape of u: "normal", "sinh_arcsinh", "johnson_su" or
            "spline". A dictionary gives one by equation.
        copula: "gaussian", "frank", or "clayton", "gumbel" or "joe" with any of "90", "180" and
            "270" appended.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
        collinear: "raise", or "drop" to leave out the terms that those before them reproduce.
        entity: In a panel, the column that identifies a person.
        time: The column of periods, whose effects enter both equations.
        effects: "random" (the default in a panel) or "pooled".
        mundlak: Whether the regressors' person means enter both equations.
    """

    _specification = Spec
    _log_density = staticmethod(log_density)
    _families = ("normal", "probit", "student_t")
    _omitted = ("errors", "copula", "exposure", "collinear")

    def __init__(
        self,
        outcome: str,
        selection: str,
        data: Any,
        *,
        family: str = "normal",
        exposure: str | None = None,
        outcome_variance: str | None = None,
        errors: Shapes = "normal",
        copula: str = "gaussian",
        weights: str | None = None,
        weight_type: str | None = None,
        collinear: str = "raise",
        entity: str | None = None,
        time: str | None = None,
        effects: str | None = None,
        mundlak: bool = True,
    ) -> None:
        super().__init__(
            data,
            outcome=outcome,
            selection=selection,
            family=family,
            exposure=exposure,
            outcome_variance=outcome_variance,
            errors=errors,
            copula=copula,
            weights=weights,
            weight_type=weight_type,
            collinear=collinear,
            entity=entity,
            time=time,
            effects=effects,
            mundlak=mundlak,
        )

    def _define_errors(self) -> Errors:
        family = self._spec.family
        variance = None if self._spec.outcome_variance is None else "outcome_variance"
        if variance and family == "probit":
            raise OptionError(
                "family='probit' takes no outcome_variance=: a binary outcome shows only the ratio "
                "of its index to its error's sd. Add those terms, or interactions with them, to "
                "the outcome formula."
            )
        if self._random and (variance or family == "student_t"):
            option = "outcome_variance=" if variance else "family='student_t'"
            raise OptionError(
                f"{option} can't be combined with random effects: a normal person effect plus such "
                "an error has no one scale to report the estimates on. Pass effects='pooled', "
                "whose standard errors are clustered by person."
            )
        outcome: Margin = Continuous("outcome", "y", None if variance else "sigma", variance)
        if family == "probit":
            outcome = Binary("outcome", "y")
        joint = StudentErrors if family == "student_t" else self._joint
        return joint((SELECTION, outcome), {PAIR: "rho"}, {PAIR: "lambda"} if outcome.sigma else {})

    def _needs_normal_errors(self) -> str:
        if self._spec.family not in ("probit", "student_t"):
            return ""
        return f"family={self._spec.family!r}, which has a joint law of its own. Leave one out."

    def _define_equations(self) -> Sequence[Equation]:
        spec, seen = self._spec, ("selection", 1)
        equations = [
            Equation("selection", spec.selection, "binary"),
            self._outcome(spec.outcome, seen),
        ]
        if spec.outcome_variance is not None:
            equations.append(variance_equation("outcome_variance", spec.outcome_variance, seen))
        return equations

    def _starts(self) -> Iterable[Params]:
        if self._spec.family == "probit":
            return super()._starts()
        designs, weights, outcome = self._designs, self._sample.weights, self._errors["outcome"]
        alone = outcome.alone(designs, weights) if outcome.variance else {}
        return [self._errors.start({**alone, **self._twostep})]

    @cached_property
    def _twostep(self) -> Params:
        """Of the normal model, whatever the family."""
        designs = self._designs
        return heckit(designs["outcome"], designs["selection"], self._sample.weights).params

    def _remedies(self) -> Mapping[Key, str]:
        if self._spec.family != "student_t":
            return super()._remedies()
        advice = "Student's t is symmetric: try errors='johnson_su' in the place of family=."
        return {**super()._remedies(), ("outcome", "shape"): advice}

    def _classical(self) -> Mapping[str, Estimator]:
        """The two-step needs E[u | v] to be one constant times a normal v."""
        if self._spec.family == "probit":
            return {"probit": naive_probit}
        if self._spec.outcome_variance is not None:
            return {"ols": least_squares("outcome", "robust")}
        if self._spec.family == "student_t":
            return {"ols": least_squares("outcome"), "series": series}
        return {
            "ols": least_squares("outcome"),
            "twostep": partial(twostep, self._spec.time),
            "series": series,
        }

    def _review(self, fit: Fit) -> Sequence[str]:
        doubts = series_doubts(result_of(fit)) if fit.method == "series" else []
        return [*doubts, *super()._review(fit)]

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        result = result_of(fit)
        if fit.method == "series":
            return series_tests(result, mills_control(result.problem))
        if fit.method == "twostep":
            return {"selection": lambda_test(result)}
        return independence_tests(result, self._errors, [PAIR]) if fit.method == "map" else {}
