"""What all models with a selection rule share: predictions and checks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.inference.core.point import Point
from selectivity.models.parts.kinds.binary import Binary
from selectivity.models.parts.latent.errors import Errors

type Predictions = dict[str, Callable[[Point], Array]]


def selection_predictions(errors: Errors, outcome: str = "outcome") -> Predictions:
    """The kinds of prediction when the outcome is seen if the selection's index + v > 0.

    Endogenous regressors count as set from outside, so that a change in one is causal.
    """
    pair, binary = ("selection", outcome), isinstance(errors[outcome], Binary)

    def index(at: Point) -> Array:
        return errors.index(at, "selection")

    def given(sign: float, at: Point) -> Array:
        if binary:
            return _chance_given(at.index(outcome), sign * index(at), sign * at[errors.rhos[pair]])
        return at.index(outcome) + errors.error_given(at, pair, sign)

    kinds: Predictions = {
        "linear": lambda at: at.index(outcome),
        "selection_index": index,
        "probability": lambda at: errors.cdf(at, index(at)),
        "selected": partial(given, 1.0),
        "unselected": partial(given, -1.0),
        "expected": lambda at: errors.cdf(at, index(at)) * given(1.0, at),
        "inverse_mills": lambda at: errors.mills(at, index(at)),
    }
    if binary:
        return {"outcome_probability": lambda at: errors.cdf(at, at.index(outcome)), **kinds}
    if errors[outcome].variance:
        kinds["outcome_sd"] = lambda at: errors.spread(at, outcome)
    return kinds


def _chance_given(index: Array, other: Array, rho: Any) -> Array:
    """The chance that one probit is 1, given that the other is."""
    from selectivity.models.parts.special.bivariate import log_cdf_and_slopes

    return np.exp(np.minimum(log_cdf_and_slopes(index, other, rho)[0] - special.log_ndtr(other), 0))


def exclusion_doubts(outcome: Design, selection: Design) -> list[str]:
    """Warn when only the normal distribution's shape separates selection from the regressors."""
    if selection.outside(outcome):
        return []
    return [
        f"There is no exclusion restriction: every regressor of the {selection.name} equation is "
        f"also in the {outcome.name} equation. The estimates then rest on normality alone, and are "
        f"fragile. Add a variable that moves only the {selection.name}."
    ]


def binary_outcome_doubts(outcome: Design, mend: str) -> list[str]:
    """Warn when a model of a continuous outcome is given a 0/1 one."""
    values = outcome.response.compress(outcome.rows)
    if not np.all((values == 0) | (values == 1)):
        return []
    return [
        f"The {outcome.name} equation's left side is 0/1, but this model takes it to be "
        f"continuous, so its likelihood is wrong. For a binary outcome use {mend}."
    ]
