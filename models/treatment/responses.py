"""What follows from the parameters: predictions and the treatment's effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError
from selectivity.inference.core.average import Average
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.core.problem import InLevels
from selectivity.models.parts.contrasts import contrast, treatment_terms
from selectivity.models.parts.latent.errors import PAIR, Errors
from selectivity.models.parts.selection import Predictions, selection_predictions

_REGIMES = {0: "untreated", 1: "treated"}


def _interacted(rows: Rows) -> bool:
    sources = rows.sources("outcome")
    return any(len(sources[term]) > 1 for term in treatment_terms(rows, "outcome"))


def _gain(at: Point) -> Array:
    """y1 - y0. It needs no coefficient but the treatment's, so fixed effects have it too."""
    columns = contrast(at.rows, "outcome")
    known = np.isfinite(columns).all(axis=1)
    if not _interacted(at.rows) and known.any():
        # The other regressors may be missing where the outcome is, and don't matter here.
        columns[:] = columns[known.argmax()]
    terms = treatment_terms(at.rows, "outcome")
    return np.sum([at["outcome", t] * c for t, c in zip(terms, columns.T, strict=True)], axis=0)


def _index_if(equation: str, regime: int, at: Point) -> Array:
    return at.given({"treatment": regime}).index(equation)


def _by_regime(predict: Callable[[Point], Array], at: Point) -> Array:
    """Procedure 2.1 estimates the covariances for each regime."""
    if ("error", "lambda_selection_1") not in at.params:
        return predict(at)
    d = at.observed("treatment")
    covariances = {
        ("error", name): d * at[f"{name}_1"] + (1 - d) * at[f"{name}_0"]
        for name in ("lambda_treatment", "lambda_selection")
    }
    return predict(replace(at, params={**at.params, **covariances}))


def predictions(errors: Errors, means: Sequence[str]) -> Predictions:
    """The treatment counts as set from outside, at its value in the data."""

    def linear(at: Point) -> Array:
        # Under fixed effects the intercept stands in for the person means.
        absent = {("outcome", name): 0.0 for name in means}
        return replace(at, params={**absent, **at.params}).index("outcome")

    kinds = selection_predictions(errors) if PAIR in errors.rhos else {}
    for name in {"selected", "unselected", "expected"} & kinds.keys():
        kinds[name] = partial(_by_regime, kinds[name])
    return kinds | {
        "linear": linear,
        "outcome0": partial(_index_if, "outcome", 0),
        "outcome1": partial(_index_if, "outcome", 1),
        "effect": _gain,
        "treatment_probability": lambda at: special.ndtr(at.index("treatment")),
    }


def in_levels(shared: InLevels) -> InLevels:
    """The shared kinds, and the potential outcomes."""
    kinds = {name: partial(_by_regime, each) for name, (_, each) in shared.items()}

    def potential(regime: int, at: Point) -> Array:
        return shared["linear"][1](at.given({"treatment": regime}))

    kinds |= {f"outcome{regime}": partial(potential, regime) for regime in _REGIMES}
    effect = {"effect": lambda at: potential(1, at) - potential(0, at)}
    return {name: ("outcome", each) for name, each in (kinds | effect).items()}


def given_the_treatment(kinds: Predictions) -> Predictions:
    """The shared conditional `kinds`, and both potential outcomes given the treatment taken."""
    kinds = {name: partial(_by_regime, each) for name, each in kinds.items()}

    def potential(regime: int, at: Point) -> Array:
        return kinds["linear"](at) + (regime - at.observed("treatment")) * _gain(at)

    return kinds | {f"outcome{regime}": partial(potential, regime) for regime in _REGIMES}


def effects(at: Point, weights: Array) -> dict[str, Any]:
    """Means over all rows, selected or not, of each effect that the parameters determine."""
    estimated = {equation for equation, _ in at.params}

    def complete(values: Array) -> Array:
        if lacking := int(np.isnan(np.atleast_2d(values)[0]).sum()):
            raise DataError(
                f"The treatment's effects depend on regressors that are missing on {lacking:,} "
                "rows, or have a level there that the fit never saw. Pass data= "
                "without those rows."
            )
        return values

    gain = complete(_gain(at))
    result = {"ATE": Average.of(gain, weights)}
    if _interacted(at.rows) and "treatment" in estimated:
        chance = complete(special.ndtr(at.index("treatment")))
        result["ATT"] = Average.of(gain, weights, among=chance)
    if "selection" in estimated and treatment_terms(at.rows, "selection"):
        untreated, treated = (special.ndtr(_index_if("selection", d, at)) for d in _REGIMES)
        result["ATE on selection"] = Average.of(complete(treated - untreated), weights)
    return result
