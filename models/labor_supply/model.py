"""Mroz's (1987) model of hours of work, with a wage that is endogenous and seen only for workers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data import formulas
from selectivity.data.arrays import Array, Key
from selectivity.data.encoding import term_variables
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, OptionError, choose, quoted
from selectivity.data.frames import find, pull
from selectivity.data.sample import Sample
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.likelihood import Likelihood, Structural
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Estimator, InLevels, Sides
from selectivity.inference.fit import Fit
from selectivity.models.labor_supply import responses
from selectivity.models.labor_supply.instrumental import (
    Instrumented,
    multi_stage,
    require_non_workers,
    two_stage,
)
from selectivity.models.labor_supply.likelihood import generalized, reduced_sd, tobit
from selectivity.models.labor_supply.tobit import tobit_designs
from selectivity.models.parts.classical.least_squares import least_squares
from selectivity.models.parts.independence import NO_SELECTION, independence_tests, zero_test
from selectivity.models.parts.instruments import weak_instruments
from selectivity.models.parts.kinds.binary import SELECTION
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.levels import level_predictions
from selectivity.models.parts.model import LatentModel, Specification
from selectivity.models.parts.selection import Predictions
from selectivity.models.parts.shapes.choice import Shapes

_HOURS, _WAGE = ("selection", "hours"), ("selection", "wage")


@dataclass(frozen=True, kw_only=True)
class Spec(Specification):
    hours: str
    wage: str
    selection: str | None
    kind: str


class LaborSupply(LatentModel[Spec]):
    """hours = x'a + a1 log wage + e and log wage = z'c + u, both seen only for workers.

    Args:
        hours: The formula of hours, with the log wage among its regressors. Any other regressor
            that is missing from the wage formula is endogenous too.
        wage: The formula of the log wage. Its right side is the whole set of instruments.
        data: A pandas or polars DataFrame.
        selection: The formula of working; by default `hours > 0` on the instruments.
        kind: The likelihood of "map" and "nuts". Under "generalized" working has an equation of
            its own. Under "tobit" a woman works if her desired hours are positive, and
            "conditional" is that model truncated to workers.
        errors: The shape of e: "normal", "sinh_arcsinh", "johnson_su" or
            "spline". A dictionary gives one by equation.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
        collinear: "raise", or "drop" to leave out the terms that those before them reproduce.
    """

    _specification = Spec
    _leading = ("hours", "wage")

    def __init__(
        self,
        hours: str,
        wage: str,
        data: Any,
        *,
        selection: str | None = None,
        kind: str = "generalized",
        errors: Shapes = "normal",
        weights: str | None = None,
        weight_type: str | None = None,
        collinear: str = "raise",
    ) -> None:
        choose("kind", kind, ["generalized", "tobit", "conditional"])
        if selection is not None and kind != "generalized":
            raise OptionError(
                f"Under kind={kind!r} the hours equation decides who works, so selection= would "
                "be ignored. Leave it out and give non-workers zero hours, or use "
                "kind='generalized'."
            )
        formulas_ = {"hours": hours, "wage": wage, "selection": selection}
        super().__init__(
            data,
            **formulas_,
            kind=kind,
            errors=errors,
            weights=weights,
            weight_type=weight_type,
            collinear=collinear,
        )

    def fit(self, method: str = "map", **options: Any) -> Fit:
        """As `Model.fit`. "twostep" also takes link="normal", "logistic" or "lognormal"."""
        if method == "twostep" and self._spec.kind != "generalized":
            # The two-step has a probit of its own, and needs the non-workers.
            whole = type(self)(data=self.data, **self._arguments | {"kind": "generalized"})
            return whole.fit(method, **options)
        return super().fit(method, **options)

    @property
    def _wage_term(self) -> str:
        return self._equations[-2].response

    @property
    def _instrumented(self) -> Instrumented:
        return self._problem.once(Instrumented.of)

    def _system(self, with_selection: bool) -> list[Equation]:
        seen = ("selection", 1) if with_selection else None
        wage = Equation("wage", self._spec.wage, seen=seen, endogenous=True)
        hours = Equation("hours", self._spec.hours, seen=seen, unseen=0.0)
        if not with_selection:
            return [wage, hours]
        selection = self._spec.selection
        if selection is None:
            if len(hours.inputs) != 1:
                raise DataError(
                    f"Can't tell who works from {hours.response}. Add it to the data as a column."
                )
            groups = [f"(1 | {formulas.quote(each)})" for each in wage.parsed.groups]
            right = " + ".join([wage.parsed.right, *groups])
            selection = f"{formulas.quote(hours.inputs[0])} > 0 ~ {right}"
        return [Equation("selection", selection, "binary"), wage, hours]

    def _define_equations(self) -> Sequence[Equation]:
        # `_sample_of` drops the selection equation if there are no non-workers. A pickled or
        # loaded model learns of that from its encoders.
        if self.__dict__.keys() & {"_sample", "_encoders"}:
            return self._system("selection" in self._encoders)
        return self._system(self._spec.kind != "conditional")

    def _define_errors(self) -> Errors:
        margins = Continuous("wage", "log_wage", "sigma_wage"), Continuous("hours", "h", "sigma")
        rhos = {("wage", "hours"): "rho_wage_hours"}
        if self._spec.kind != "generalized":
            return Errors(margins, rhos)
        rhos = {_WAGE: "rho_wage", _HOURS: "rho", **rhos}
        return Errors((SELECTION, *margins), rhos, {_HOURS: "lambda", _WAGE: "lambda_wage"})

    def _needs_normal_errors(self) -> str:
        if self._spec.kind == "generalized":
            return ""
        return (
            f"kind={self._spec.kind!r}, whose chance of working is that of a sum of two normal "
            "errors. Use kind='generalized'."
        )

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        selection, _, hours = self._equations = self._system(with_selection=True)
        if self._spec.selection is not None:
            return super()._sample_of(frame)
        idle = (selection.read(frame)[0] == 0).to_numpy()
        if selection.response not in frame:
            _check_hours(pull(frame, hours.inputs, hours.role).iloc[:, 0])
        instruments = term_variables(formulas.terms(selection.parsed.right, "the wage formula"))
        columns = [find(frame, name, "the wage formula") for name in instruments]
        usable = idle & np.all([column.notna() for column in columns], axis=0)
        if usable.any() and self._spec.kind != "conditional":
            return super()._sample_of(frame)
        self._equations = self._system(with_selection=False)
        sample = super()._sample_of(frame[~idle])
        kept = ~idle
        kept[~idle] = sample.kept
        notes = [f"{idle.sum():,} rows without hours are left out."] if idle.any() else []
        return replace(sample, source=frame, kept=kept, notes=(*sample.notes, *notes))

    def _check(self) -> Sequence[str]:
        hours, wage = self._designs["hours"], self._wage_term
        if wage not in self._encoders["hours"].variables:
            raise DataError(
                f"{wage!r}, the left side of the wage formula, is not a regressor of hours. Add it "
                "to the hours formula, spelled the same way."
            )
        if not self._instrumented.endogenous:
            raise DataError(
                f"The instruments reproduce {wage!r} exactly. To treat it as exogenous, take its "
                "copy out of the wage formula and use the method 'ols'."
            )
        self._instrumented.check()
        if "selection" in self._designs:
            used = {*self._designs["selection"].terms, *self._encoders["selection"].variables}
            inside = used & set(self._instrumented.endogenous)
            if inside or wage in self._encoders["selection"].variables:
                raise DataError(
                    f"The selection formula uses {quoted(sorted(inside) or [wage])}, which the "
                    "hours equation treats as endogenous. Remove it there; or, if it is exogenous, "
                    "add it to the wage formula."
                )
        if self._spec.kind != "generalized" and (hours.response[hours.rows] <= 0).any():
            raise DataError(
                f"kind={self._spec.kind!r} needs {self._equations[-1].response!r} to be positive for "
                "every worker. Model hours themselves, or use kind='generalized'."
            )
        return ()

    def _define_likelihood(self) -> Likelihood:
        kind = self._spec.kind
        if extra := [term for term in self._instrumented.endogenous if term != self._wage_term]:
            raise OptionError(
                f"The likelihood allows one endogenous regressor, {self._wage_term!r}, but the "
                f"hours formula also has {quoted(extra)}, which the wage formula lacks. Use the "
                "method 'twostep' or '2sls'; or add to the wage formula whatever is exogenous."
            )
        if kind != "conditional":
            require_non_workers(self._problem, f"The likelihood of kind={kind!r}")
        if kind == "generalized":
            linear = self._wage_term in self._designs["hours"].terms
            form = Structural("hours", self._wage_term, "wage", "selection") if linear else None
            return replace(self._likelihood_on(self._designs, generalized), structural=form)
        if self._equations[-1].parsed.computed:
            raise OptionError(
                f"kind={kind!r} cuts the left side of hours off at zero, so that must be a "
                "column of hours, not an expression. Add it to the data, or use kind='generalized'."
            )
        designs, slope = tobit_designs(self._problem)
        plain = self._likelihood_on(designs, tobit)
        return replace(
            plain,
            scalars={"slope": slope, **plain.scalars},
            observed={**plain.observed, "selected": self._designs["hours"].rows},
            options={**plain.options, "truncated": kind == "conditional"},
        )

    def _report(self, free: Params) -> dict[Key, Any]:
        params = super()._report(free)
        if self._spec.kind == "generalized":
            return params
        # The wage's coefficient is a scalar, and would otherwise come after the wage equation.
        hours = {("hours", term): params["hours", term] for term in self._encoders["hours"].terms}
        errors = (params["error", term] for term in ("sigma", "sigma_wage", "rho_wage_hours"))
        spread = reduced_sd(params["hours", self._wage_term], *errors)
        return hours | params | {("error", "sigma_reduced"): spread}

    def _starts(self) -> Iterable[Params]:
        hours, wage = self._designs["hours"], self._designs["wage"]
        weights = self._sample.weights * hours.rows
        params = dict(self._instrumented.two_stage().params)
        if self._spec.kind == "generalized":
            params |= SELECTION.alone(self._designs, self._sample.weights)
        errors = [each.response - each.basis @ each.internal(params) for each in (hours, wage)]
        covariance = np.cov(errors, aweights=weights, ddof=0)
        sigma, sigma_wage = np.sqrt(np.diag(covariance))
        params["error", "sigma"], params["error", "sigma_wage"] = sigma, sigma_wage
        params["error", "rho_wage_hours"] = covariance[0, 1] / (sigma * sigma_wage)
        return [self._errors.start(params)]

    def _simulate(self, at: Point, rng: np.random.Generator) -> Sides:
        if self._spec.kind == "conditional":
            return responses.simulate_workers(self._errors, at, rng)
        drawn = super()._simulate(at, rng)
        return {"selection": drawn["hours"] > 0, **drawn}

    def _predictions(self) -> Predictions:
        return responses.predictions(self._spec.kind, self._errors)

    def _in_levels(self) -> InLevels:
        return {"wage": level_predictions(self._errors, "wage")["linear"]}

    def _conditional(self) -> Predictions:
        return responses.given_the_wage(self._errors, super()._conditional())

    def _remedies(self) -> Mapping[Key, str]:
        if self._spec.kind == "generalized":
            return super()._remedies()
        advice = "The Tobit needs normal errors: try kind='generalized', which takes errors=."
        return {(name, "shape"): advice for name in self._leading}

    def _effects(
        self,
        at: Point,
        weights: Array,
        *,
        wage: float = 4.5,
        hours: float = 1500.0,
        income: float = responses.TABLE_I_INCOME,
        income_column: str | None = None,
    ) -> Mapping[str, Any]:
        """The defaults are the point of Mroz's Table I."""
        return responses.effects(at, weights, wage, hours, income, income_column)

    def _classical(self) -> Mapping[str, Estimator]:
        return {"ols": least_squares("hours", "robust"), "2sls": two_stage, "twostep": multi_stage}

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        result, tests = result_of(fit), {}
        if fit.method in ("2sls", "twostep"):
            for term, test in self._instrumented.first_stages(result).items():
                tests["first_stage" if term == self._wage_term else f"first_stage_{term}"] = test
        if fit.method == "2sls":
            tests["overidentification"] = self._instrumented.overidentification(result)
        elif fit.method == "twostep":
            tests["selection"] = zero_test(result, NO_SELECTION, ["lambda"])
        elif fit.method == "map" and self._spec.kind == "generalized":
            tests = independence_tests(result, self._errors, [_HOURS, _WAGE])
        return tests

    def _review(self, fit: Fit) -> Sequence[str]:
        if fit.method == "ols":
            return ()
        doubts = list(super()._review(fit))
        corrects = fit.method == "twostep" or (
            fit.method != "2sls" and self._spec.kind == "generalized"
        )
        if (
            corrects
            and not self._instrumented.spare
            and not self._designs["selection"].outside(self._designs["wage"])
        ):
            doubts.append(
                "There is no exclusion restriction for selection: the instruments are all needed "
                "for the endogenous regressors. The estimates then rest on the error's assumed "
                "shape, and are fragile. Add an instrument, or a variable that moves only working."
            )
        return doubts + weak_instruments(self._instrumented.first_stages(result_of(fit)))


def _check_hours(hours: pd.Series) -> None:
    """Negative codes for "unknown" would pass for not working."""
    if hours.dtype == np.float64 and (negative := int((hours < 0).sum())):
        raise DataError(
            f"{hours.name!r} is negative on {negative:,} rows. Give non-workers zero hours, and "
            "set unknown hours to missing."
        )
