"""Endogenous switching regression: the Roy model, or Amemiya's (1985) Tobit of type 5."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, OptionError
from selectivity.inference.core.average import Average
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Estimator, InLevels
from selectivity.inference.fit import Fit
from selectivity.models.parts.fragility import Headlines
from selectivity.models.parts.independence import NO_SELECTION, independence_tests, zero_test
from selectivity.models.parts.kinds.binary import SELECTION
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.levels import level_predictions
from selectivity.models.parts.model import LatentModel, Specification
from selectivity.models.parts.selection import Predictions, selection_predictions
from selectivity.models.parts.shapes.choice import Shapes
from selectivity.models.switching.classical import REGIMES, regime_ols, regime_twostep
from selectivity.models.switching.likelihood import log_density


@dataclass(frozen=True, kw_only=True)
class Spec(Specification):
    outcome: str | list[str]
    selection: str


class Switching(LatentModel[Spec]):
    """y is x'b1 + u1 if z'g + v > 0, and x'b0 + u0 if not. Each u is correlated with v.

    Args:
        outcome: The formula of y in both regimes, or a pair: regime 0's, then regime 1's.
        selection: The formula of the regime, which may be 0/1, boolean or yes/no.
        data: A pandas or polars DataFrame.
        errors: The shape of both regimes' errors: "normal", "sinh_arcsinh", "johnson_su" or
            "spline". A dictionary gives one by equation.
        copula: "gaussian", "frank", or "clayton", "gumbel" or "joe" with any of "90", "180" and
            "270" appended.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
        collinear: "raise", or "drop" to leave out the terms that those before them reproduce.
    """

    _specification = Spec
    _log_density = staticmethod(log_density)
    _leading = ("outcome0", "outcome1")

    def __init__(
        self,
        outcome: str | Sequence[str],
        selection: str,
        data: Any,
        *,
        errors: Shapes = "normal",
        copula: str = "gaussian",
        weights: str | None = None,
        weight_type: str | None = None,
        collinear: str = "raise",
    ) -> None:
        super().__init__(
            data,
            outcome=list(outcome) if isinstance(outcome, list | tuple) else outcome,
            selection=selection,
            errors=errors,
            copula=copula,
            weights=weights,
            weight_type=weight_type,
            collinear=collinear,
        )

    @property
    def _outcomes(self) -> Sequence[str]:
        return self._leading

    def _define_equations(self) -> Sequence[Equation]:
        given = self._spec.outcome
        formulas = given if isinstance(given, list) else [given]
        if len(formulas) not in (1, 2):
            raise OptionError(
                f"outcome= has {len(formulas)} formulas. Give one for both regimes, or a pair: "
                "regime 0's, then regime 1's."
            )
        zero, one = (Equation(f"outcome{j}", formulas[-j], seen=("selection", j)) for j in REGIMES)
        if zero.response != one.response:
            raise DataError(
                f"The regimes have different left sides, {zero.response!r} and {one.response!r}. "
                "Put each row's outcome in one column, and use it in both formulas."
            )
        return [Equation("selection", self._spec.selection, "binary"), zero, one]

    def _define_errors(self) -> Errors:
        # No row shows both outcomes, so what u0 and u1 share beyond v never reaches the data.
        return Errors(
            (SELECTION, *(Continuous(f"outcome{j}", f"y{j}", f"sigma_{j}") for j in REGIMES)),
            rhos={("selection", f"outcome{j}"): f"rho_{j}" for j in REGIMES},
            lambdas={("selection", f"outcome{j}"): f"lambda_{j}" for j in REGIMES},
        )

    def _starts(self) -> Iterable[Params]:
        return [self._errors.start(self._twostep)]

    def _headlines(self) -> Headlines:
        """The ATE, over the rows that have both regimes' regressors."""
        rows = self._problem.rows()
        zero, one = (rows.matrix(name) for name in self._leading)
        both = np.isfinite(zero @ np.ones(zero.shape[1]) + one @ np.ones(one.shape[1]))
        if not both.any():
            return {}
        shares = self._sample.weights[both] / self._sample.weights[both].sum()
        keys = [key for name in self._leading for key in self._designs[name].keys]
        return {
            "ATE": dict(zip(keys, [*(-shares @ zero[both]), *(shares @ one[both])], strict=True))
        }

    def _regimes(self) -> list[Predictions]:
        return [selection_predictions(self._errors, name) for name in self._leading]

    def _gain(self, kind: str, at: Point) -> Array:
        """Regime 1's prediction less regime 0's."""
        zero, one = self._regimes()
        return one[kind](at) - zero[kind](at)

    def _predictions(self) -> Predictions:
        return self._kinds(*self._regimes())

    def _in_levels(self) -> InLevels:
        zero, one = (
            plain
            | {kind: each for kind, (_, each) in level_predictions(self._errors, name).items()}
            for name, plain in zip(self._leading, self._regimes(), strict=True)
        )
        kinds = self._kinds(zero, one).items()
        return {k: ("outcome1", v) for k, v in kinds if k not in ("selection_index", "probability")}

    @staticmethod
    def _kinds(zero: Predictions, one: Predictions) -> Predictions:
        def expected(at: Point) -> Array:
            return one["expected"](at) + (1 - one["probability"](at)) * zero["unselected"](at)

        return {
            "linear": lambda at: _by_regime(at, zero["linear"](at), one["linear"](at)),
            "outcome0": zero["linear"],
            "outcome1": one["linear"],
            "effect": lambda at: one["linear"](at) - zero["linear"](at),
            "selection_index": one["selection_index"],
            "probability": one["probability"],
            "outcome0_untreated": zero["unselected"],
            "outcome0_treated": zero["selected"],
            "outcome1_untreated": one["unselected"],
            "outcome1_treated": one["selected"],
            "expected": expected,
        }

    def _conditional(self) -> Predictions:
        """Given the regime that each row is in."""

        def mean(kinds: Predictions, at: Point) -> Array:
            return _by_regime(at, kinds["unselected"](at), kinds["selected"](at))

        zero, one = (partial(mean, kinds) for kinds in self._regimes())
        kinds: Predictions = {
            "outcome0": zero,
            "outcome1": one,
            "effect": lambda at: one(at) - zero(at),
        }
        return kinds | dict.fromkeys(
            ["linear", "expected"], lambda at: _by_regime(at, zero(at), one(at))
        )

    def _effects(self, at: Point, weights: Array) -> Mapping[str, Any]:
        """Means of y1 - y0. Among the treated a row counts by its chance of being treated."""
        gain = self._gain("linear", at)
        if lacking := int(np.isnan(np.atleast_2d(gain)[0]).sum()):
            raise DataError(
                f"An effect needs both regimes' regressors, but on {lacking:,} rows one is missing, "
                "or a level that the other regime never saw. Pass data= without those rows."
            )
        # OLS estimates no errors, and so no selection.
        if not any(equation == "error" for equation, _ in at.params):
            return {"ATE": Average.of(gain, weights)}
        chance = self._regimes()[1]["probability"](at)
        return {
            "ATE": Average.of(gain, weights),
            "ATT": Average.of(self._gain("selected", at), weights, among=chance),
            "ATU": Average.of(self._gain("unselected", at), weights, among=1 - chance),
        }

    def _classical(self) -> Mapping[str, Estimator]:
        return {"ols": regime_ols, "twostep": regime_twostep}

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        result, errors = result_of(fit), self._errors
        if fit.method == "twostep":
            return {"selection": zero_test(result, NO_SELECTION, [*errors.lambdas.values()])}
        return independence_tests(result, errors, errors.pairs) if fit.method == "map" else {}


def _by_regime(at: Point, zero: Array, one: Array) -> Array:
    regime = at.observed("selection")
    return np.select([regime == 0, regime == 1], [zero, one], np.nan)
