"""An endogenous binary treatment, with selection (Kim 2006; Arnold and Joshi 2022) or without."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, EstimationError
from selectivity.data.sample import Sample
from selectivity.data.syntax import quote
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Estimator, InLevels, Sides
from selectivity.inference.core.result import POSTERIORS
from selectivity.inference.fit import Fit
from selectivity.models.parts.classical.least_squares import least_squares
from selectivity.models.parts.classical.within import Within, fixed_effects, fixed_effects_2sls
from selectivity.models.parts.instruments import weak_instrument_doubts
from selectivity.models.parts.kinds.binary import SELECTION, Binary
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.panel import PanelModel, PanelSpecification
from selectivity.models.parts.selection import Predictions
from selectivity.models.parts.shapes.choice import Shapes
from selectivity.models.system.shortcut import Shortcut
from selectivity.models.treatment import hypotheses, responses
from selectivity.models.treatment.likelihood import log_density
from selectivity.models.treatment.statistics import statistics
from selectivity.models.treatment.twostep import selection_only, twostep


@dataclass(frozen=True, kw_only=True)
class Spec(PanelSpecification):
    outcome: str
    treatment: str
    selection: str | None


class EndogenousTreatment(Shortcut[Spec], PanelModel[Spec]):
    """y = x'b + delta d + u, where d = 1(z'a + v > 0), is seen only if w'g + gamma d + e > 0.

    The errors u, v and e are jointly normal.

    Args:
        outcome: The formula of y, with the treatment in it. It may be in interactions too.
        treatment: The formula of d, which may be 0/1, boolean or yes/no.
        selection: The formula of the indicator that y is seen, as a rule with the treatment in
            it. None if y is always seen.
        data: A pandas or polars DataFrame.
        family: "normal"; or "probit", "ordered", "interval" or "count" for an outcome of that kind.
        exposure: For a count, the column to which its mean is proportional.
        entity: In a panel, the column that identifies a person.
        time: The column of periods, whose effects enter every equation.
        effects: "random" (the default in a panel) or "pooled".
        mundlak: Whether the exogenous regressors' person means enter every equation.
        errors: The shape of u: "normal", "sinh_arcsinh", "johnson_su" or
            "spline". A dictionary gives one by equation.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
        collinear: "raise", or "drop" to leave out the terms that those before them reproduce.
    """

    _specification = Spec
    _log_density = staticmethod(log_density)

    def __init__(
        self,
        outcome: str,
        treatment: str,
        selection: str | None = None,
        data: Any = None,
        *,
        family: str = "normal",
        exposure: str | None = None,
        entity: str | None = None,
        time: str | None = None,
        effects: str | None = None,
        mundlak: bool = True,
        errors: Shapes = "normal",
        weights: str | None = None,
        weight_type: str | None = None,
        collinear: str = "raise",
    ) -> None:
        if data is None:
            raise DataError(
                "EndogenousTreatment needs data=. Its third argument is the selection formula, so "
                "without one pass the data by name."
            )
        formulas = {"outcome": outcome, "treatment": treatment, "selection": selection}
        panel = {"entity": entity, "time": time, "effects": effects, "mundlak": mundlak}
        law = {"family": family, "exposure": exposure, "errors": errors}
        super().__init__(
            data,
            **formulas,
            **panel,
            **law,
            weights=weights,
            weight_type=weight_type,
            collinear=collinear,
        )

    @property
    def _selects(self) -> bool:
        return self._spec.selection is not None

    def _define_equations(self) -> Sequence[Equation]:
        spec = self._spec
        treatment = Equation("treatment", spec.treatment, "binary", endogenous=True)
        if spec.selection is None:
            return [treatment, self._outcome(spec.outcome)]
        return [
            treatment,
            Equation("selection", spec.selection, "binary"),
            self._outcome(spec.outcome, ("selection", 1)),
        ]

    def _define_errors(self) -> Errors:
        treatment, outcome = Binary("treatment", "treated"), Continuous("outcome", "y", "sigma")
        if not self._selects:
            pair = ("treatment", "outcome")
            return self._joint((treatment, outcome), {pair: "rho"}, {pair: "lambda"})
        pairs = list(combinations(["treatment", "selection", "outcome"], 2))
        return self._joint(
            (treatment, SELECTION, outcome),
            rhos={(a, b): f"rho_{a}_{b}" for a, b in pairs},
            lambdas={(a, b): f"lambda_{a}" for a, b in pairs if b == "outcome"},
        )

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        treatment, outcome = self._equations[0], self._equations[-1]
        if any(each.response == treatment.response for each in self._equations[1:]):
            raise DataError(
                f"{treatment.response!r} is the left side of two formulas. The treatment, "
                "selection and the outcome must be different variables."
            )
        sample = super()._sample_of(frame)
        if treatment.response not in sample.encoders["outcome"].variables:
            term = quote(treatment.response)
            raise DataError(
                f"The treatment {treatment.response!r} is not in the outcome formula, and is never "
                f"added for you. Write '{outcome.formula} + {term}'."
            )
        return sample

    def _focus(self) -> Key:
        return self._errors.key(self._errors.rhos["treatment", "outcome"])

    def _starts(self) -> Iterable[Params]:
        """The two-step, if it exists; and each equation alone."""
        starts = list(super()._starts())
        with suppress(EstimationError):
            starts.insert(0, self._errors.start(twostep(self._problem, by_regime=False).params))
        return starts

    def _predictions(self) -> Predictions:
        return responses.predictions(self._errors, self._derived_columns())

    def _in_levels(self) -> InLevels:
        return responses.in_levels(super()._in_levels())

    def _conditional(self) -> Predictions:
        return responses.given_the_treatment(super()._conditional())

    def _remedies(self) -> Mapping[Key, str]:
        regimes = (
            "If the treated and the untreated differ in spread, Switching gives each an error."
        )
        cells = "Interact the treatment with the regressors of selection."
        return {**super()._remedies(), ("model", "outcome"): regimes, ("model", "share"): cells}

    def _effects(self, at: Point, weights: Array) -> Mapping[str, Any]:
        return responses.effects(at, weights)

    def _statistics(self, at: Point) -> Mapping[str, Callable[[Sides], float]]:
        return statistics(self._selects)

    def _classical(self) -> Mapping[str, Estimator]:
        methods = {"ols": least_squares("outcome")}
        if self._spec.entity is not None:
            methods |= {"fe": fixed_effects, "fe2sls": fixed_effects_2sls}
        if self._selects:
            methods["heckman"] = selection_only
        return methods | {"twostep": twostep}

    @cached_property
    def _instruments(self) -> list[str]:
        """The terms that move the treatment alone; failing those, all that the outcome lacks."""
        designs = self._designs
        terms = designs["treatment"].outside(designs["outcome"])
        alone = designs["treatment"].outside(designs["selection"]) if self._selects else terms
        return [term for term in terms if term in alone] or terms

    def _first_stage(self, fit: Fit) -> HypothesisTest | None:
        if fit.method == "fe2sls":
            tests = self._problem.once(Within.of).first_stages(result_of(fit))
            return min(tests.values(), key=lambda each: each.statistic)
        if fit.method in ("twostep", "map", *POSTERIORS):
            return hypotheses.instrument_test(result_of(fit), self._instruments)
        return None

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        tests = {}
        if fit.method in ("heckman", "twostep"):
            tests = hypotheses.twostep_tests(result_of(fit))
        elif fit.method == "map":
            tests = hypotheses.likelihood_tests(result_of(fit), self._errors)
        strength = None if fit.method in POSTERIORS else self._first_stage(fit)
        return tests | ({} if strength is None else {"first_stage": strength})

    def _review(self, fit: Fit) -> Sequence[str]:
        doubts, test = super()._review(fit), self._first_stage(fit)
        if test is None or test.reason:
            return doubts
        if test.distribution == "chi2":
            test = replace(test, statistic=test.statistic / test.df)
        return [*doubts, *weak_instrument_doubts(self._equations[0].response, test)]
