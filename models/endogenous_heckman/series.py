"""The method "series": a polynomial in the inverse Mills ratio and the first-stage residuals."""

from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, beside
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.endogenous_heckman.twostep import controlled_index, probit_with_residuals
from selectivity.models.parts.classical.series import Controls, fit_series, no_exclusion
from selectivity.models.parts.classical.steps import Indices, indices_of
from selectivity.models.parts.first_stages import FirstStages
from selectivity.models.parts.instruments import beyond
from selectivity.models.parts.latent.control import ControlErrors
from selectivity.models.parts.special.mills import inverse_mills

_ASSUMPTION = (
    "Selection is a probit given the first-stage errors. Those and the outcome's error may have "
    "any distribution that is independent of the exogenous variables."
)


def series(errors: ControlErrors, problem: Problem, *, order: int | None = None) -> Estimate:
    """Das, Newey and Vella's (2003) estimator. At order 1 it is the control-function two-step.

    If all errors are independent of the exogenous variables, the mean of the outcome's error on
    the selected rows depends on the selection index and the first-stage errors alone.
    """
    return fit_series(problem, series_controls(errors, problem), order)


def series_controls(errors: ControlErrors, problem: Problem) -> Controls:
    first, sample = problem.once(FirstStages.of), problem.sample
    outcome, selection = sample.designs["outcome"], sample.designs["selection"]
    held = beside(outcome.basis, first.residuals(indices_of(first.steps)))
    if not beyond(held, selection.basis, sample.weights * outcome.rows).shape[1]:
        raise no_exclusion(
            "once the instruments have served the endogenous regressors, no variable is left that "
            "moves selection and not the outcome"
        )
    units, width = np.array([each.unit for each in first.designs]), len(selection.terms)

    def values(at: Indices) -> Array:
        mills = inverse_mills(controlled_index(first, "selection", at))
        return beside(mills, first.residuals(at) * units)

    def report(gamma: Array, *stages: Array) -> dict[Key, Any]:
        params = selection.named(gamma[..., :width])
        for design, coefficients in zip(first.designs, stages, strict=True):
            params |= design.named(coefficients)
        psi = enumerate(errors.psi("selection"))
        return params | {("error", term): gamma[..., width + j] / units[j] for j, term in psi}

    steps = [probit_with_residuals(first), *first.steps]
    return Controls(first.names, values, steps, report, _ASSUMPTION)
