"""Identification through heteroskedasticity (Farré, Klein and Vella, 2010)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Key
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError
from selectivity.data.sample import Sample
from selectivity.data.syntax import quote
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.problem import Estimator
from selectivity.inference.core.result import POSTERIORS, Result
from selectivity.inference.fit import Fit
from selectivity.models.klein_vella import diagnostics
from selectivity.models.klein_vella.likelihood import log_density
from selectivity.models.klein_vella.semiparametric import semiparametric
from selectivity.models.klein_vella.twostep import twostep
from selectivity.models.parts.classical.least_squares import fit_design, least_squares
from selectivity.models.parts.independence import independence_tests, zero_test
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.model import LatentModel, Specification
from selectivity.models.parts.selection import Predictions
from selectivity.models.parts.shapes.choice import Shapes
from selectivity.models.parts.variance_index import variance_equation

_VARIANCES = ("outcome_variance", "endogenous_variance")
_FLAT = (
    "The likelihood is flat along rho and the endogenous coefficient, as it is when S_u / S_v is "
    "constant. Add variables that move one variance more than the other."
)


@dataclass(frozen=True, kw_only=True)
class Spec(Specification):
    outcome: str
    endogenous: str
    outcome_variance: str
    endogenous_variance: str


class KleinVella(LatentModel[Spec]):
    """y = x'b + c d + S_u u and d = x'g + S_v v, with no instrument.

    Each S^2 is exp(z'theta), and u and v have variance one and a constant correlation rho. The
    coefficient c is identified if S_u / S_v varies. The method "semiparametric" lets each S^2 be
    any smooth function of z'theta.

    Args:
        outcome: The formula of y. It lists d, and may interact it with other variables.
        endogenous: The formula of d.
        outcome_variance: The terms of log S_u^2, such as "~ age + south".
        endogenous_variance: The terms of log S_v^2. One of the two may be "~ 1".
        data: A pandas or polars DataFrame.
        errors: The shape of the outcome's error: "normal", "sinh_arcsinh", "johnson_su" or
            "spline". A dictionary gives one by equation.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
        collinear: "raise", or "drop" to leave out the terms that those before them reproduce.
    """

    _specification = Spec
    _normal_only = ()
    _log_density = staticmethod(log_density)

    def __init__(
        self,
        outcome: str,
        endogenous: str,
        outcome_variance: str,
        endogenous_variance: str,
        data: Any,
        *,
        errors: Shapes = "normal",
        weights: str | None = None,
        weight_type: str | None = None,
        collinear: str = "raise",
    ) -> None:
        super().__init__(
            data,
            outcome=outcome,
            endogenous=endogenous,
            outcome_variance=outcome_variance,
            endogenous_variance=endogenous_variance,
            errors=errors,
            weights=weights,
            weight_type=weight_type,
            collinear=collinear,
        )

    @cached_property
    def _regressor(self) -> str:
        """The endogenous variable, which also names its equation."""
        return Equation("endogenous", self._spec.endogenous).response

    def _define_equations(self) -> Sequence[Equation]:
        return [
            Equation(self._regressor, self._spec.endogenous, endogenous=True),
            Equation("outcome", self._spec.outcome),
            variance_equation("outcome_variance", self._spec.outcome_variance),
            variance_equation("endogenous_variance", self._spec.endogenous_variance),
        ]

    def _fragility_doubts(self, fit: Result) -> list[str]:
        """None: this two-step has no influence function, so the test would take a bootstrap."""
        return []

    def _define_errors(self) -> Errors:
        margins = (
            Continuous(
                self._regressor, "regressor", variance="endogenous_variance", role="endogenous"
            ),
            Continuous("outcome", "y", variance="outcome_variance"),
        )
        return Errors(margins, {(self._regressor, "outcome"): "rho"}, runaway=_FLAT)

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        sample, name = super()._sample_of(frame), self._regressor
        if name not in sample.designs["outcome"].terms:
            raise DataError(
                f"The endogenous variable {name!r} is not a term of the outcome formula. Add "
                f"'+ {name if self._equations[0].parsed.computed else quote(name)}' there."
            )
        for variance in _VARIANCES:
            if name in sample.encoders[variance].variables:
                raise DataError(
                    f"{name!r} is endogenous, so it can't be in the {variance} formula. Remove it."
                )
        if all(sample.designs[each].terms == ("Intercept",) for each in _VARIANCES):
            raise DataError(
                f"Both variances are constant, so heteroskedasticity can't identify the effect of "
                f"{name!r}. Give outcome_variance= or endogenous_variance= a variable."
            )
        return sample

    def _check(self) -> Sequence[str]:
        doubts, weights = [], self._sample.weights
        for design in (self._designs["outcome"], self._designs[self._regressor]):
            if np.abs(fit_design(design, weights).residuals).max() < 1e-7 * design.unit:
                raise DataError(
                    f"The regressors of the {design.name} equation fit its left side exactly, "
                    "which leaves no error. Remove the term that defines it."
                )
            if np.isin(design.response, [design.response.min(), design.response.max()]).all():
                doubts.append(
                    f"The left side of the {design.name} equation takes two values only, but this "
                    "model takes it to be continuous. Its variance then follows from its mean, "
                    "and a constant correlation is hard to defend."
                )
        return doubts

    def _define_likelihood(self) -> Likelihood:
        # The method assumes two moments, not normality.
        return replace(super()._define_likelihood(), default_cov="robust")

    def _predictions(self) -> Predictions:
        return {
            "linear": lambda at: at.index("outcome"),
            "endogenous": lambda at: at.index(self._regressor),
            "outcome_sd": lambda at: self._errors.spread(at, "outcome"),
            "endogenous_sd": lambda at: self._errors.spread(at, self._regressor),
        }

    def _focus(self) -> Key:
        return ("outcome", self._regressor)

    def _classical(self) -> Mapping[str, Estimator]:
        return {
            "ols": least_squares("outcome", "robust"),
            "twostep": twostep,
            "semiparametric": semiparametric,
        }

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        result, tests, title = result_of(fit), {}, "test of exogeneity"
        if fit.method == "map" and fit.cov_type in ("oim", "opg"):
            tests = independence_tests(
                result, self._errors, [*self._errors.rhos], "exogeneity", title
            )
        elif fit.method in ("twostep", "semiparametric", "map"):
            tests["exogeneity"] = zero_test(result, title, ["rho"])
        tests["identification"] = diagnostics.identification_test(result)
        return tests | diagnostics.heteroskedasticity_tests(result)

    def _review(self, fit: Fit) -> Sequence[str]:
        doubts = [] if fit.method == "ols" else diagnostics.weak_identification(result_of(fit))
        if fit.method in POSTERIORS and fit.converged and not result_of(fit).problem.group_terms:
            doubts += diagnostics.sandwich_disagreement(result_of(fit))
        return [*doubts, *super()._review(fit)]

    def _normality_doubts(self, fit: Result) -> Sequence[str]:
        """The likelihood is consistent without normality."""
        return []
