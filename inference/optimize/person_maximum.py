"""The "map" method when person effects must be integrated out."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import choose, count, quoted
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.person_effects import LADDER, PersonObjective
from selectivity.inference.optimize.advice import can_sample
from selectivity.inference.optimize.maximum import estimate_at, surface_of
from selectivity.inference.optimize.modes import Surface, find_maxima, near_edge
from selectivity.inference.optimize.newton import Optimum

# More nodes may move an estimate by this share of its standard error.
TOLERANCE = 0.05
_NEAR_ZERO = 0.02


def estimate_integrated_mode(
    problem: Problem,
    *,
    search: bool = True,
    priors: Any = None,
    fixed: Mapping[Any, float] | None = None,
    nodes: int | None = None,
) -> Estimate:
    """Maximise with more and more nodes, or with `nodes`, and check against a finer rule."""
    choose("search", search, [True, False])
    ladder = LADDER if nodes is None else (count("nodes", nodes, 3), nodes + max(2, nodes // 2))
    base, prior = surface_of(problem, priors, fixed)
    objective = base.objective
    assert isinstance(objective, PersonObjective)
    surfaces = [replace(base, objective=objective.with_nodes(each)) for each in ladder]
    optima = find_maxima(surfaces[0], problem.internal_starts(), search)
    for rung in range(len(ladder) - 1):
        if rung:
            # A rule that is too coarse tends to lead toward a boundary, so a failed climb restarts.
            start = optima[0].theta if optima[0].converged else next(problem.internal_starts())
            optima = [surfaces[rung].climb(start), *optima[1:]]
        shift, _ = _movement(surfaces[rung + 1], optima[0])
        hopeless = optima[0].status == "flat" or near_edge(optima[0], base.layout)
        if shift < TOLERANCE or (rung > 1 and hopeless and not optima[0].converged):
            break
    estimate = estimate_at(problem, surfaces[rung], optima, prior)
    check = (
        f"{ladder[rung + 1]} nodes would move no estimate by more than {shift:.3f} standard errors"
    )
    doubts, undefined = _at_zero(estimate.params, estimate.point, problem)
    if not shift < TOLERANCE and estimate.converged:
        mend = f"Try nodes={ladder[rung + 1]} or more" + (
            ", or NUTS" if can_sample(problem) else ""
        )
        doubts.append(
            f"The quadrature hasn't settled: going from {ladder[rung]} to {ladder[rung + 1]} nodes "
            f"moves an estimate by {shift:.2f} standard errors. A person effect that nearly "
            f"decides a binary equation is the usual cause. {mend}."
        )
    note = f"Person effects are integrated out with {ladder[rung]} adaptive nodes each"
    return replace(
        estimate,
        by_person=True,
        undefined=undefined,
        doubts=[*estimate.doubts, *doubts],
        notes=[*estimate.notes, f"{note}; {check}." if shift < TOLERANCE else f"{note}."],
    )


def climb_until_settled(surface: Surface, start: Array) -> tuple[Surface, Optimum]:
    """The nearest maximum under the coarsest rule that a finer one confirms, and that rule."""
    objective = surface.objective
    assert isinstance(objective, PersonObjective)
    rungs = [replace(surface, objective=objective.with_nodes(each)) for each in LADDER]
    for coarse, finer in pairwise(rungs):
        found = coarse.climb(start)
        shift, rise = _movement(finer, found)
        # Heights are compared along a profile, so they must settle as the estimates do.
        if shift < TOLERANCE and abs(rise) < max(0.05, coarse.objective.noise):
            return coarse, found
        start = found.theta if found.converged else start
    return coarse, replace(found, status="stalled")


def _movement(finer: Surface, optimum: Optimum) -> tuple[float, float]:
    """How far the finer rule moves the maximum, and its height.

    The first is the Newton step, in standard errors of any combination of parameters.
    """
    if not optimum.converged:
        return np.inf, np.inf
    at = finer(optimum.theta)
    shift = np.sqrt(at.gradient @ finer.covariance(-at.hessian) @ at.gradient)
    return float(shift) if np.isfinite(shift) else np.inf, at.value - optimum.value


def _at_zero(
    params: Mapping[Key, float], theta: Any, problem: Problem
) -> tuple[list[str], list[Key]]:
    """What to say when the effects' covariance is on the edge, and which errors are undefined."""
    shares = {
        key: value
        for key, value in params.items()
        if key[1].startswith("share_") and key[0] == "error"
    }
    correlations = [key for key in params if key[0] == "error" and key[1].endswith("_person")]
    # The last loading of each index is on the diagonal of the Cholesky factor.
    diagonal = {name: scalar for (name, _), scalar in problem.likelihood.loadings.items()}
    keys = problem.layout.keys
    singular = any(
        abs(theta[keys.index(each.key)]) < 1e-3 * each.unit for each in diagonal.values()
    )
    small = [key[1].removeprefix("share_") for key, value in shares.items() if value < _NEAR_ZERO]
    undefined = [key for key, value in shares.items() if value < 1e-6] + (
        correlations if singular else []
    )
    if small:
        return [
            f"The variance of the person effect is at or near zero in the {quoted(small)} "
            "equation. Its share and the correlations of the person effects have no reliable "
            "standard errors; the coefficients are unaffected. effects='pooled' is simpler here."
        ], undefined
    edge = (
        "The person effects are perfectly correlated at the maximum, so their correlations have no "
        "standard errors. "
    )
    if can_sample(problem):
        edge += "NUTS shows how uncertain they are."
    else:
        edge += "Don't report them."
    return ([edge] if singular else []), undefined
