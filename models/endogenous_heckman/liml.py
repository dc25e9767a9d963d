"""Schwiebert's limited-information maximum likelihood, with Appendix A's covariance."""

from dataclasses import replace

import numpy as np

from selectivity.data.arrays import Array, Key, cross
from selectivity.data.errors import choose
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.of_problem import objective_of
from selectivity.inference.optimize.maximum import estimate_at
from selectivity.inference.optimize.modes import Surface, find_maxima
from selectivity.models.parts.first_stages import FirstStages


def liml(problem: Problem, *, search: bool = True) -> Estimate:
    """Equation (22): the full likelihood, with the first stages held at least squares.

    The covariance is (32), H^-1 + H^-1 J V J' H^-1. H and J are blocks of the full Hessian, and V
    is the joint covariance of the first stages' coefficients.
    """
    choose("search", search, [True, False])
    layout, first, weights = problem.layout, problem.once(FirstStages.of), problem.sample.weights
    held: dict[Key, float] = {}
    for design, step in zip(first.designs, first.steps, strict=True):
        held |= design.named(step.coef)
    surface = Surface(objective_of(problem), layout, fixed=held)
    optima = find_maxima(surface, problem.internal_starts(), search)
    best, positions = optima[0], [layout.keys.index(key) for key in held]
    inverse = surface.covariance(-best.hessian)
    # How every parameter moves with the first stages' coefficients.
    passed = inverse @ best.hessian[:, positions] + np.eye(len(inverse))[:, positions]

    def corrected() -> Array:
        shares = weights / weights.sum()
        blocks = [
            [
                (shares @ (a.residuals * b.residuals))
                * (a.bread @ cross(a.regressors, weights, b.regressors) @ b.bread)
                for b in first.steps
            ]
            for a in first.steps
        ]
        return inverse + passed @ np.block(blocks) @ passed.T

    def influence() -> Array:
        earlier = np.hstack([step.influence() for step in first.steps])
        return surface.objective.scores(best.theta) @ inverse + earlier @ passed.T

    return replace(
        estimate_at(problem, surface, optima),
        influence=influence,
        held=(),
        covariances={"oim": corrected},
        notes=["The first stages are least squares, and the standard errors allow for that."],
    )
