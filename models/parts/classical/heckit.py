"""Heckman's (1979, section 2) two-step estimator."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from selectivity.data.arrays import Array, Key, beside, by_blocks, cross, product
from selectivity.data.design import Design
from selectivity.inference.core.estimate import Estimate
from selectivity.models.parts.classical.links import Choice, binary_choice
from selectivity.models.parts.classical.steps import (
    Indices,
    Regression,
    Step,
    mean_of,
    regress,
    stacked,
)
from selectivity.models.parts.special.mills import inverse_mills


def heckit(
    outcome: Design, selection: Design, weights: Array, link: str = "normal", gls: bool = False
) -> Estimate:
    """A probit, then least squares with the inverse Mills ratio, whose coefficient is lambda.

    sigma^2 is the mean of e^2 + lambda^2 delta over the selected rows, where
    delta = mills (mills + index). The paper prints lambda there without its square.

    Under another `link` the ratio gives way to that error's own conditional mean. The formula for
    sigma, and so rho and Heckman's covariance, hold for the normal alone and are left out.
    With `gls`, which is for the normal too, the second step is repeated with its errors' covariance.
    """
    selected = weights * outcome.rows
    choice = binary_choice(selection, weights, link)

    def regressors(at: Indices) -> Array:
        return beside(outcome.basis, choice.correction(at))

    what = "the second step (its regressors and the inverse Mills ratio)"
    parts = {"mean": outcome.basis, "lambda": np.ones((len(weights), 1))}
    second = regress(outcome.response, regressors, selected, what, after=[choice], parts=parts)
    if choice.off_model:
        return stacked(
            [choice, second],
            lambda gamma, beta: (
                outcome.named(beta[..., :-1])
                | choice.named(selection, gamma)
                | {("error", "lambda"): beta[..., -1]}
            ),
            off_model=choice.off_model,
            notes=[f"The selection error is {link}."],
        )

    fitted = second.regressors[:, -1]

    def squares(at: Indices) -> Array:
        def on(rows: slice) -> Array:
            index, slope = at[selection.name][rows], at["lambda"][rows]
            mills = inverse_mills(index) if moved else fitted[rows]
            residuals = outcome.response[rows] - at["mean"][rows] - slope * mills
            return residuals**2 + slope**2 * mills * (mills + index)

        moved = at[selection.name] is not choice.indices[selection.name]
        return by_blocks(on, len(weights))[:, None]

    variance, instruments = mean_of(squares, selected, after=[choice, second]), second.regressors
    if gls:
        instruments = _over_covariance(choice, second, variance, selected)
        second = regress(outcome.response, regressors, selected, what, instruments, [choice], parts)
        variance = mean_of(squares, selected, after=[choice, second])

    delta = np.average(fitted * (fitted + choice.indices[selection.name]), weights=selected)

    def report(gamma: Array, beta: Array, square: Array) -> dict[Key, Any]:
        slope = beta[..., -1]
        # `square` follows lambda to the first order. This adds the quadratic term.
        sigma = np.sqrt(square[..., 0] + delta * (slope - second.coef[-1]) ** 2)
        error = {
            ("error", "rho"): slope / sigma,
            ("error", "sigma"): sigma,
            ("error", "lambda"): slope,
        }
        return outcome.named(beta[..., :-1]) | selection.named(gamma) | error

    return stacked(
        [choice, second, variance],
        report,
        {second: 1},
        covariances={"oim": lambda: _corrected(choice, second, variance, selected, instruments)},
        default_cov="oim",
        notes=["The second step is generalised least squares."] if gls else [],
        doubts=rho_doubts(second.coef[-1] / np.sqrt(variance.coef[0])),
    )


def rho_doubts(rho: float) -> list[str]:
    """Warn of a two-step correlation that no model has."""
    if abs(rho) <= 1:
        return []
    return [
        f"The two-step rho is {rho:.4f}, outside [-1, 1]: the model is misspecified, or its "
        "exclusion restriction is weak. It is reported as it is. To stay valid, the model-based "
        f"covariance uses rho = {np.sign(rho):.0f} and sigma = |lambda|, as Stata does."
    ]


def _spread(choice: Choice, second: Regression, variance: Step) -> tuple[Array, Array]:
    """delta, and the second step's variance (4f), which a floor keeps positive when |rho| > 1."""
    (index,), mills, slope = choice.indices.values(), second.regressors[:, -1], second.coef[-1]
    delta = mills * (mills + index)
    return delta, max(variance.coef[0], slope**2) - slope**2 * delta


def _over_covariance(choice: Choice, second: Regression, variance: Step, weights: Array) -> Array:
    """The regressors times the inverse of their errors' covariance, by Woodbury's identity.

    That is a diagonal, plus what the probit's error puts into every row's Mills ratio.
    """
    (basis,), (delta, spread) = choice.parts.values(), _spread(choice, second, variance)
    shared, scaled = second.coef[-1] * delta[:, None] * basis, second.regressors / spread[:, None]
    inner = np.eye(basis.shape[1]) + choice.covariance @ cross(shared, weights / spread, shared)
    common = np.linalg.solve(inner, choice.covariance @ cross(shared, weights, scaled))
    return scaled - shared @ common / spread[:, None]


def _corrected(
    choice: Choice, second: Regression, variance: Step, weights: Array, instruments: Array
) -> Array:
    """Heckman's covariance, extended to the probit's coefficients and to sigma^2."""
    (basis,), (index,) = choice.parts.values(), choice.indices.values()
    mills, residuals, slope = second.regressors[:, -1], second.residuals, second.coef[-1]
    delta, spread = _spread(choice, second, variance)
    bread = second.bread
    if instruments is not second.regressors:
        bread = np.linalg.inv(cross(instruments, weights, second.regressors))
    own = bread @ cross(instruments, weights * spread, instruments) @ bread.T

    # The paper gives sigma no error. Its own noise is taken from the sample's moments.
    shares = weights / weights.sum()
    noise = residuals**2 + slope**2 * delta - variance.coef[0]
    with_beta = bread @ ((shares * residuals * noise) @ instruments)
    alone = max(shares @ noise**2 / weights.sum(), with_beta @ np.linalg.solve(own, with_beta))
    independent = block_diag(
        choice.covariance, np.block([[own, with_beta[:, None]], [with_beta, alone]])
    )

    # Each step also inherits the errors of those before it.
    p = basis.shape[1]
    passed = np.eye(len(independent))
    passed[p:-1, :p] = slope * bread @ cross(instruments, weights * delta, basis)
    passed[-1, :p] = slope**2 * (shares * (mills - delta * (2 * mills + index))) @ basis
    passed[-1] += 2 * slope * (shares @ delta) * passed[-2]
    # The probit's own lines of `passed` are the identity's.
    later = product(passed[p:], independent)
    independent[p:, :p], independent[:p, p:] = later[:, :p], later[:, :p].T
    independent[p:, p:] = product(later, passed[p:].T)
    return independent
