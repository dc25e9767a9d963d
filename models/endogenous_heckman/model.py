"""Schwiebert's selection model with continuous endogenous regressors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from selectivity.data import formulas
from selectivity.data.arrays import one_blas_thread
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError
from selectivity.data.sample import Sample
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.problem import Estimator
from selectivity.inference.core.result import POSTERIORS
from selectivity.inference.fit import Fit
from selectivity.models.endogenous_heckman import identification
from selectivity.models.endogenous_heckman.likelihood import log_density
from selectivity.models.endogenous_heckman.liml import liml
from selectivity.models.endogenous_heckman.panel import selection_test
from selectivity.models.endogenous_heckman.series import series, series_controls
from selectivity.models.endogenous_heckman.twostep import twostep
from selectivity.models.parts.classical.least_squares import least_squares
from selectivity.models.parts.classical.within import Within, fixed_effects, fixed_effects_2sls
from selectivity.models.parts.first_stage_checks import first_stage_tests, is_2sls, omission_doubts
from selectivity.models.parts.first_stages import FirstStages
from selectivity.models.parts.independence import NO_SELECTION, lambda_test, zero_test
from selectivity.models.parts.instruments import weak_instruments
from selectivity.models.parts.kinds.binary import SELECTION
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.control import SIDES, ControlErrors
from selectivity.models.parts.latent.errors import PAIR
from selectivity.models.parts.panel import PanelModel, PanelSpecification
from selectivity.models.parts.series_checks import series_doubts, series_tests
from selectivity.models.parts.shapes.choice import Shapes
from selectivity.models.system.shortcut import Shortcut


@dataclass(frozen=True, kw_only=True)
class Spec(PanelSpecification):
    outcome: str
    selection: str
    endogenous: str | list[str]


class EndogenousHeckman(Shortcut[Spec], PanelModel[Spec]):
    """Heckman's model in which some continuous regressors share unobservables with its errors.

    Each endogenous regressor has a linear first stage, and all errors are jointly normal. The
    selection coefficients are scaled so that the selection error has variance one *given* the
    first-stage errors, as in Schwiebert's paper.

    Args:
        outcome: The formula of y, endogenous regressors included.
        selection: The formula of the indicator, endogenous regressors included.
        endogenous: A first stage, or a list of them: `"educ ~ exogenous regressors + instruments"`.
            Its variables must be seen on every row, selected or not.
        data: A pandas or polars DataFrame.
        family: "normal"; or "probit", "ordered", "interval" or "count" for an outcome of that kind.
        exposure: For a count, the column to which its mean is proportional.
        errors: The shape of the outcome's error: "normal", "sinh_arcsinh", "johnson_su" or
            "spline". A dictionary gives one by equation.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
        collinear: "raise", or "drop" to leave out the terms that those before them reproduce.
        entity: In a panel, the column that identifies a person.
        time: The column of periods, whose effects enter every equation.
        effects: "pooled", which is also the default in a panel.
        mundlak: Whether the exogenous regressors' and instruments' person means enter every
            equation.
    """

    _specification = Spec
    _errors: ControlErrors
    _log_density = staticmethod(log_density)
    _leading = ("outcome", "selection")
    _pooled_only = True
    _omitted = (*Shortcut._omitted, "entity", "time", "effects", "mundlak")  # noqa: SLF001

    def __init__(
        self,
        outcome: str,
        selection: str,
        endogenous: str | Sequence[str],
        data: Any,
        *,
        family: str = "normal",
        exposure: str | None = None,
        errors: Shapes = "normal",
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
            endogenous=list(endogenous) if isinstance(endogenous, list | tuple) else endogenous,
            family=family,
            exposure=exposure,
            errors=errors,
            weights=weights,
            weight_type=weight_type,
            collinear=collinear,
            entity=entity,
            time=time,
            effects=effects,
            mundlak=mundlak,
        )

    def _define_equations(self) -> Sequence[Equation]:
        given = self._spec.endogenous
        first: list[Equation] = []
        for formula in given if isinstance(given, list) else [given]:
            name = formulas.parse(formula, "each first stage in endogenous=").response
            if name is None:
                raise DataError(
                    f"endogenous={formula!r} has no left side. Write the whole first stage, as in "
                    "'educ ~ exper + motheduc': the exogenous regressors, then the instruments."
                )
            if name in [each.name for each in first]:
                raise DataError(f"{name!r} has two first stages in endogenous=. Keep one.")
            first.append(Equation(name, formula, endogenous=True))
        if not first:
            raise DataError("endogenous= is empty. Give a first stage, or use Heckman.")
        return [
            *first,
            Equation("selection", self._spec.selection, "binary"),
            self._outcome(self._spec.outcome, ("selection", 1)),
        ]

    def _define_errors(self) -> ControlErrors:
        names = [each.name for each in self._equations if each.endogenous]
        first = [
            Continuous(n, f"x{j}", f"sigma_{n}", role=f"first{j}") for j, n in enumerate(names)
        ]
        margins = (*first, SELECTION, Continuous("outcome", "y", "sigma"))
        return ControlErrors(margins, {PAIR: "rho"}, {PAIR: "lambda"})

    @property
    def _first(self) -> FirstStages:
        return self._problem.once(FirstStages.of)

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        identification.check_formulas(self._equations, self._errors, frame)
        return super()._sample_of(frame)

    @one_blas_thread()
    def _check(self) -> Sequence[str]:
        doubts = identification.check_sample(self._first)
        return doubts + self._binary_outcome_doubts()

    def _starts(self) -> Iterable[Params]:
        return [self._errors.start(self._twostep)]

    def _classical(self) -> Mapping[str, Estimator]:
        within = {"fe": fixed_effects, "fe2sls": fixed_effects_2sls}
        return {
            "ols": least_squares("outcome"),
            **({} if self._spec.entity is None else within),
            "twostep": partial(twostep, self._errors, self._spec.time),
            "series": partial(series, self._errors),
            "liml": liml,
        }

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        if fit.method in ("ols", "fe"):
            return {}
        result, tests = result_of(fit), {}
        if fit.method == "fe2sls":
            tests["selection"] = selection_test(result, self._spec.time)
        elif is_2sls(result):
            tests["selection"] = lambda_test(result)
        elif fit.method == "series":
            tests = series_tests(result, series_controls(self._errors, result.problem))
        elif fit.method not in POSTERIORS:
            psi = [term for side in SIDES for term in self._errors.psi(side)]
            tests["exogeneity"] = zero_test(result, "test of exogeneity", psi, "every psi = 0")
            tests["selection"] = zero_test(result, NO_SELECTION, ["rho"])
            tests["selection_conditional"] = zero_test(result, NO_SELECTION, ["rho_conditional"])
        return tests | {f"first_stage_{name}": test for name, test in self._strength(fit).items()}

    def _strength(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        if fit.method == "fe2sls":
            return self._problem.once(Within.of).first_stages(result_of(fit))
        return first_stage_tests(self._first, result_of(fit))

    def _review(self, fit: Fit) -> Sequence[str]:
        result, shared = result_of(fit), super()._review(fit)
        if fit.method in ("ols", "fe"):
            return shared
        weak = weak_instruments(self._strength(fit))
        if fit.method == "fe2sls" or is_2sls(result):
            return [*weak, *shared]
        if fit.method == "series":
            weak += series_doubts(result)
        return [*weak, *omission_doubts(self._first, result), *shared]
