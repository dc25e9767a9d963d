"""The recursive bivariate probit of treatment and selection: Arnold and Joshi's (22) to (26)."""

from functools import cache

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError
from selectivity.inference.core.parameters import Layout, Scalar
from selectivity.inference.kernel.objective import RowObjective
from selectivity.inference.optimize.modes import Surface, why_not_converged
from selectivity.models.parts.classical.links import probit
from selectivity.models.parts.classical.steps import Step
from selectivity.models.parts.special.bivariate_hessian import second_derivatives

RHO = "rho_treatment_selection"


def cell_terms(treatment: Array, selection: Array, angle: Array, d: Array, s: Array) -> Array:
    """Lines of log P(d, s), its three slopes, and the upper triangle of its Hessian.

    The arguments are the two indices and the inverse tanh of their errors' correlation.
    """
    from selectivity.models.parts.special.bivariate import log_cdf_and_slopes

    p, q = 2 * d - 1, 2 * s - 1
    a, b, rho = p * treatment, q * selection, p * q * np.tanh(angle)
    value, *slopes = log_cdf_and_slopes(a, b, rho)
    curve = second_derivatives(a, b, rho, slopes)
    chain = [p, q, p * q * (1 - rho**2)]
    first = [slope * factor for slope, factor in zip(slopes, chain, strict=True)]
    second = [curve[j][k] * chain[j] * chain[k] for j in range(3) for k in range(j, 3)]
    second[-1] -= 2 * np.tanh(angle) * first[-1]
    return np.array([value, *first, *second])


def bivariate_probit(treatment: Design, selection: Design, weights: Array) -> Step:
    """Climb from the two separate probits. The last coefficient, "angle", is artanh(rho)."""

    def lines(inputs: Array, angle: Array) -> Array:
        return cell_terms(inputs[0], inputs[1], angle, inputs[2], inputs[3])

    designs = [treatment, selection]
    objective = RowObjective(
        {1: lambda inputs, angle: lines(inputs, angle)[:4], 2: lines}.__getitem__,
        [design.basis for design in designs],
        [design.response for design in designs],
        weights,
    )
    surface = Surface(objective, Layout(designs, [Scalar(RHO)]))
    top = surface.climb(np.concatenate([*(probit(each, weights).coef for each in designs), [0.0]]))
    if not top.converged:
        reason = why_not_converged(top, surface.layout)
        if abs(np.tanh(top.theta[-1])) > 0.99:
            reason = (
                f"Its likelihood keeps rising as {RHO} goes to the boundary. Add an instrument "
                "that moves the treatment but not selection, or use 'map' with priors='default'."
            )
        raise EstimationError(
            f"The first step, the bivariate probit of treatment and selection, failed. {reason}"
        )
    parts = {design.name: design.basis for design in designs}
    return Step(
        top.theta,
        cache(lambda: objective.scores(top.theta) @ surface.covariance(-top.hessian)),
        parts | {"angle": np.ones((len(weights), 1))},
        dict.fromkeys(parts, 1.0),
    )
