"""The two-step estimators: the control-function Heckit, and Wooldridge's Mills-ratio 2SLS."""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, beside
from selectivity.data.errors import OptionError, choose, quoted
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.endogenous_heckman.panel import period_probits
from selectivity.models.parts.classical.by_period import by_period_heckit
from selectivity.models.parts.classical.links import probit
from selectivity.models.parts.classical.steps import (
    Indices,
    Step,
    indices_of,
    mean_of,
    regress,
    stacked,
    with_earlier_error,
)
from selectivity.models.parts.first_stages import FirstStages, instrument_blocks, widened
from selectivity.models.parts.latent.control import ControlErrors
from selectivity.models.parts.latent.gaussian import Gaussian
from selectivity.models.parts.special.mills import inverse_mills


def twostep(
    errors: ControlErrors,
    time: str | None,
    problem: Problem,
    *,
    second_step: str | None = None,
    by_period: bool = False,
) -> Estimate:
    """The errors of each estimator carry every earlier step's error.

    `by_period` is Semykina and Wooldridge's (2010) Procedure 5.2.1, whose second step is 2SLS.
    """
    first = problem.once(FirstStages.of)
    if second_step is not None:
        choose("second_step", second_step, ["control_function", "2sls"])
    if not choose("by_period", by_period, [True, False]):
        return mills_2sls(first) if second_step == "2sls" else control_function(first, errors)
    if second_step == "control_function":
        raise OptionError("Under by_period=True the second step is 2SLS. Leave second_step= out.")
    _require_reduced_form(first, "by_period=True")
    return by_period_heckit(
        first.sample, period_probits(first, time), beside(*instrument_blocks(first))
    )


def _require_reduced_form(first: FirstStages, option: str) -> None:
    if inside := first.inside("selection"):
        raise OptionError(
            f"{option} needs a selection equation without endogenous regressors, but it has "
            f"{quoted(inside)}. Use the default second_step, 'liml' or 'map'; or write the "
            "selection formula as a reduced form, with the instruments in their place."
        )


def _parts(first: FirstStages, side: str, *more: str) -> dict[str, Array]:
    """A step's indices: its equation's own, then one for each scalar. No column is named so."""
    ones = np.broadcast_to(1.0, (len(first.sample), 1))
    scalars = [*(f"`{side} {name}" for name in first.names), *more]
    return {side: first.sample.designs[side].basis} | dict.fromkeys(scalars, ones)


def controlled_index(first: FirstStages, side: str, at: Indices) -> Array:
    """An equation's index with its control function."""
    pairs = zip(first.names, first.residuals(at).T, strict=True)
    return at[side] + sum(at[f"`{side} {name}"] * column for name, column in pairs)


def probit_with_residuals(first: FirstStages) -> Step:
    """Rivers and Vuong's (1988) probit."""
    selection, weights = first.sample.designs["selection"], first.sample.weights
    names = [f"the residual of {name}" for name in first.names]
    choice = probit(widened(selection, first.residuals(indices_of(first.steps)), names), weights)
    coef, covariance, sign = choice.coef, choice.covariance, 2 * selection.response - 1

    def scores(at: Indices) -> Array:
        columns = beside(selection.basis, first.residuals(at))
        return columns * (sign * inverse_mills(sign * (columns @ coef)))[:, None]

    influence = cache(lambda: with_earlier_error(scores, first.steps, weights) @ covariance)
    return Step(coef, influence, _parts(first, "selection"), choice.units)


def control_function(first: FirstStages, errors: ControlErrors) -> Estimate:
    """Heckman's two steps with the first-stage residuals among the regressors of both."""
    sample, count = first.sample, len(first.names)
    outcome, selection = sample.designs["outcome"], sample.designs["selection"]
    selected = sample.weights * outcome.rows
    choice = probit_with_residuals(first)

    def regressors(at: Indices) -> Array:
        mills = inverse_mills(controlled_index(first, "selection", at))
        return beside(outcome.basis, first.residuals(at), mills)

    second = regress(
        outcome.response,
        regressors,
        selected,
        "the second step (its regressors, the first-stage residuals and the inverse Mills ratio)",
        after=[*first.steps, choice],
        parts=_parts(first, "outcome", "`mills"),
    )

    def squares(at: Indices) -> Array:
        index, slope = controlled_index(first, "selection", at), at["`mills"]
        mills = inverse_mills(index)
        residuals = outcome.response - controlled_index(first, "outcome", at) - slope * mills
        return (residuals**2 + slope**2 * mills * (mills + index))[:, None]

    pairs = list(combinations_with_replacement(range(count), 2))

    def products(at: Indices) -> Array:
        residuals = first.residuals(at).T
        return beside(*(residuals[j] * residuals[k] for j, k in pairs))

    variance = mean_of(squares, selected, after=[*first.steps, choice, second])
    moments = mean_of(products, sample.weights, after=first.steps)
    units = [design.unit for design in first.designs]
    index = controlled_index(first, "selection", indices_of([*first.steps, choice]))
    mills = second.regressors[:, -1]
    delta = np.average(mills * (mills + index), weights=selected)

    def report(gamma: Array, beta: Array, square: Array, means: Array, *rest: Array) -> Any:
        # `square` follows lambda to the first order. This adds the quadratic term.
        sigma = np.sqrt(square[..., 0] + delta * (beta[..., -1] - second.coef[-1]) ** 2)
        own = {"rho_conditional": beta[..., -1] / sigma, "sigma_conditional": sigma}
        entries = {
            (first.names[j], first.names[k]): means[..., place] * units[j] * units[k]
            for place, (j, k) in enumerate(pairs)
        }
        own |= errors.first.free_terms(Gaussian.of_covariances(first.names, entries))
        free: dict[Key, Any] = {}
        for design, values in [(outcome, beta), (selection, gamma)]:
            width = len(design.terms)
            free |= design.named(values[..., :width])
            for j, term in enumerate(errors.psi(design.name)):
                own[term] = values[..., width + j] / units[j]
        for design, values in zip(first.designs, rest, strict=True):
            free |= design.named(values)
        return errors.report(free | {("error", term): value for term, value in own.items()})

    rho = second.coef[-1] / np.sqrt(variance.coef[0])
    doubt = (
        f"The two-step rho_conditional is {rho:.4f}, outside [-1, 1]: the model is misspecified, "
        "or its exclusion restriction is weak. It is reported as it is. 'map' keeps it in range."
    )
    steps = [choice, second, variance, moments, *first.steps]
    corrections: dict[Step, int] = {choice: count, second: count + 1}
    return stacked(steps, report, corrections, doubts=[doubt] if abs(rho) > 1 else [])


def mills_2sls(first: FirstStages) -> Estimate:
    """Wooldridge's (2010) Procedure 19.2.

    A probit on all exogenous variables gives the inverse Mills ratio, which is then a regressor
    and an instrument in 2SLS on the selected rows.
    """
    _require_reduced_form(first, "second_step='2sls'")
    outcome, choice = first.sample.designs["outcome"], first.reduced_probit
    exogenous = beside(*instrument_blocks(first))
    second = regress(
        outcome.response,
        lambda at: beside(outcome.basis, inverse_mills(at["selection"])),
        first.sample.weights * outcome.rows,
        "the second step (its fitted regressors and the inverse Mills ratio)",
        instruments=lambda at: beside(exogenous, inverse_mills(at["selection"])),
        after=[choice],
    )
    return stacked(
        [second],
        lambda beta: outcome.named(beta[..., :-1]) | {("error", "lambda"): beta[..., -1]},
        off_model="second_step='2sls' estimates the outcome equation alone.",
        notes=["The second step is 2SLS, after a probit on all exogenous variables."],
    )
