"""Two-step estimators: a probit or a bivariate probit, then least squares with corrections."""

from dataclasses import replace
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import OptionError, choose
from selectivity.data.sample import Sample
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.parts.classical.bivariate_probit import RHO, bivariate_probit, cell_terms
from selectivity.models.parts.classical.heckit import heckit
from selectivity.models.parts.classical.steps import Indices, mean_of, regress, stacked

SIDES = ("treatment", "selection")
LAMBDAS = tuple(f"lambda_{side}" for side in SIDES)
REGIME_LAMBDAS = tuple(f"{name}_{regime}" for name in LAMBDAS for regime in (0, 1))


def twostep(problem: Problem, *, by_regime: bool | None = None) -> Estimate:
    choose("by_regime", by_regime, [True, False, None])
    if "selection" in problem.designs:
        return bivariate_twostep(problem.sample, by_regime is None or by_regime)
    if by_regime:
        raise OptionError(
            "by_regime=True needs a selection equation. Without one, Switching is the model "
            "in which each regime has its own error."
        )
    return control_function(problem.sample)


def control_function(sample: Sample) -> Estimate:
    """Maddala's (1983) two-step without selection: least squares with the probit's hazard.

    Changing the sign of every untreated row, in both equations, turns the hazard into the inverse
    Mills ratio of a row that is selected. So this is Heckman's estimator, covariance included.
    """
    outcome, treatment = sample.designs["outcome"], sample.designs["treatment"]
    sign = 2 * treatment.response - 1

    def mirrored(design: Design, response: Array) -> Design:
        return replace(design, basis=design.basis * sign[:, None], response=response)

    return heckit(
        mirrored(outcome, sign * outcome.response),
        mirrored(treatment, np.ones(len(sign))),
        sample.weights,
    )


def selection_only(problem: Problem) -> Estimate:
    """Heckman's two-step, which takes the treatment as exogenous, under this model's names."""
    sample = problem.sample
    estimate = heckit(sample.designs["outcome"], sample.designs["selection"], sample.weights)
    names = {
        ("error", "rho"): ("error", "rho_selection_outcome"),
        ("error", "lambda"): ("error", "lambda_selection"),
    }
    return replace(
        estimate,
        report=lambda point: {names.get(k, k): v for k, v in estimate.report(point).items()},
    )


def bivariate_twostep(sample: Sample, by_regime: bool) -> Estimate:
    """Arnold and Joshi's Procedure 2.1.

    Let L be log P(d, s = 1) as a function of the two indices, and lambda hold the covariances of
    the outcome's error u with their errors. Then E[u | d, s = 1] = lambda' L', which is the paper's
    (18) and (20), and Var(u | d, s = 1) = sigma^2 + lambda' L'' lambda. With `by_regime` the
    treated and the untreated each have their own lambda, as in (27), and there is no one sigma.
    """
    outcome, treatment, selection = (sample.designs[name] for name in ("outcome", *SIDES))
    d, selected = treatment.response, sample.weights * outcome.rows
    first = bivariate_probit(treatment, selection, sample.weights)
    names, width = REGIME_LAMBDAS if by_regime else LAMBDAS, len(outcome.terms)
    regimes = [1 - d, d] if by_regime else [np.ones(len(d))]

    def terms(at: Indices) -> Array:
        return cell_terms(at["treatment"], at["selection"], at["angle"], d, selection.response)

    def regressors(at: Indices) -> Array:
        corrections = [slope * regime for slope in terms(at)[1:3] for regime in regimes]
        return np.vstack([outcome.basis.T, *corrections]).T

    what = "the second step (its regressors and the correction terms)"
    parts = {"mean": outcome.basis} | dict.fromkeys(names, np.ones((len(d), 1)))
    second = regress(outcome.response, regressors, selected, what, after=[first], parts=parts)

    def squares(at: Indices) -> Array:
        _, by_d, by_s, _, dd, ds, _, ss, *_ = terms(at)
        t, s = (at[name] for name in LAMBDAS)
        residuals = outcome.response - at["mean"] - t * by_d - s * by_s
        return (residuals**2 - (t * t * dd + 2 * t * s * ds + s * s * ss))[:, None]

    dd, ds, _, ss = terms(first.indices)[4:8] @ selected / selected.sum()

    def report(gamma: Array, beta: Array, square: Array | None = None) -> dict[Key, Any]:
        slopes = {name: beta[..., k] for k, name in enumerate(names, start=width)}
        error = {RHO: np.tanh(gamma[..., -1])}
        if square is not None:
            # `square` follows the lambdas to the first order. This adds the quadratic term.
            t, s = np.moveaxis(beta[..., width:] - second.coef[width:], -1, 0)
            sigma = np.sqrt(square[..., 0] - (t * t * dd + 2 * t * s * ds + s * s * ss))
            error |= {f"rho_{side}_outcome": slopes[f"lambda_{side}"] / sigma for side in SIDES}
            error["sigma"] = sigma
        cut = len(treatment.terms)
        return (
            outcome.named(beta[..., :width])
            | treatment.named(gamma[..., :cut])
            | selection.named(gamma[..., cut:-1])
            | {("error", name): value for name, value in (error | slopes).items()}
        )

    if by_regime:
        return stacked([first, second], report)
    variance = mean_of(squares, selected, after=[first, second])
    estimate = stacked([first, second, variance], report, {second: 2})
    rhos = [value for key, value in estimate.params.items() if _is_correlation(key)]
    return replace(estimate, doubts=_correlation_doubts(np.array(rhos)))


def _is_correlation(key: Key) -> bool:
    return key[0] == "error" and key[1].startswith("rho_")


def _correlation_doubts(rhos: Array) -> list[str]:
    if np.abs(rhos).max() <= 1 and 1 + 2 * rhos.prod() - rhos @ rhos >= 0:
        return []
    return [
        f"The two-step correlations ({', '.join(f'{rho:.3f}' for rho in rhos)}) are not those of "
        "any three errors: the model is misspecified, or an exclusion restriction is weak. They "
        "are reported as they are, and the standard errors don't rely on them."
    ]
