"""Least squares and Lee's (1978) two-step in each regime, with one covariance for both."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from selectivity.data.arrays import Array, Key
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.parts.classical.heckit import heckit, rho_doubts
from selectivity.models.parts.classical.least_squares import ols
from selectivity.models.parts.classical.steps import Step, stacked

REGIMES = (0, 1)


def _as_step(estimate: Estimate) -> Step:
    assert estimate.influence is not None
    return Step(estimate.point, estimate.influence)


def regime_ols(problem: Problem) -> Estimate:
    """OLS on each regime's own rows: the benchmark that ignores selection."""
    zero, one = (ols(problem.designs[f"outcome{j}"], problem.sample) for j in REGIMES)
    return stacked(
        [_as_step(zero), _as_step(one)],
        lambda first, second: {**zero.report(first), **one.report(second)},
        covariances={"oim": lambda: block_diag(*(e.covariances["oim"]() for e in (zero, one)))},
        default_cov="oim",
    )


def regime_twostep(problem: Problem) -> Estimate:
    """Heckman's two-step in each regime. Regime 0 is selected by -z'g - v > 0."""
    sample, designs, selection = problem.sample, problem.designs, problem.designs["selection"]
    zero = heckit(designs["outcome0"], selection.complement(), sample.weights)
    one = heckit(designs["outcome1"], selection, sample.weights)
    # Each point starts with the probit's coefficients. Regime 1's copy serves for both.
    p, whole = len(selection.terms), _as_step(zero)
    rest = Step(whole.coef[p:], lambda: whole.influence()[:, p:])

    def report(own: Array, other: Array) -> dict[Key, Any]:
        regimes = zero.report(np.concatenate([-other[..., :p], own], axis=-1)), one.report(other)
        params = {key: regimes[j][key] for j in REGIMES for key in designs[f"outcome{j}"].keys}
        params |= {key: regimes[1][key] for key in selection.keys}
        for name in ("rho", "sigma", "lambda"):
            params["error", f"{name}_0"] = regimes[0]["error", name] * (
                1 if name == "sigma" else -1
            )
            params["error", f"{name}_1"] = regimes[1]["error", name]
        return params

    def corrected() -> Array:
        # The regimes share no rows, so they covary through the probit alone.
        first, second = zero.covariances["oim"](), one.covariances["oim"]()
        shared = -first[p:, :p] @ np.linalg.lstsq(second[:p, :p], second[:p], rcond=1e-13)[0]
        return np.block([[first[p:, p:], shared], [shared.T, second]])

    rhos = -zero.params["error", "rho"], one.params["error", "rho"]
    return stacked(
        [rest, _as_step(one)],
        report,
        drivers=[zero.drivers[0] - p, len(rest.coef) + one.drivers[0]],
        covariances={"oim": corrected},
        default_cov="oim",
        doubts=[f"{doubt} This is rho_{j}." for j in REGIMES for doubt in rho_doubts(rhos[j])],
    )
