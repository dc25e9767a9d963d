"""The "map" method: maximum likelihood, or with priors the posterior mode."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key, cross
from selectivity.data.errors import OptionError, choose
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.parameters import Layout, label, resolve
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.of_problem import objective_of
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.optimize import advice
from selectivity.inference.optimize.covariance import root_of
from selectivity.inference.optimize.flatness import profile_curves
from selectivity.inference.optimize.modes import (
    Surface,
    above_the_best,
    find_maxima,
    several_maxima,
    why_not_converged,
)
from selectivity.inference.optimize.newton import Optimum

LOCAL = "This fit is a local maximum"


def estimate_mode(
    problem: Problem,
    *,
    search: bool = True,
    priors: Any = None,
    fixed: Mapping[Any, float] | None = None,
) -> Estimate:
    """Climb from the model's starting values. No Jacobian enters, with or without priors."""
    choose("search", search, [True, False])
    surface, prior = surface_of(problem, priors, fixed)
    optima = find_maxima(surface, problem.internal_starts(), search)
    estimate = estimate_at(problem, surface, optima, prior)
    if prior or not search:
        return estimate
    return replace(estimate, profiled=partial(profile_curves, surface, optima))


def surface_of(
    problem: Problem, priors: Any = None, fixed: Mapping[Any, float] | None = None
) -> tuple[Surface, Priors | None]:
    """The function that "map" maximises under these options, and its priors."""
    problem.require_no_groups("Maximum likelihood")
    layout = problem.layout
    prior = None if priors is None else Priors.build(problem, priors)
    log_prior = None if prior is None else partial(prior, jacobian=False)
    return Surface(objective_of(problem), layout, log_prior, _held(fixed, layout)), prior


def _held(fixed: Mapping[Any, float] | None, layout: Layout) -> dict[Key, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise OptionError("fixed= must be a dictionary from names to values, such as {'rho': 0}.")
    role = "fixed= (which takes the estimated parameters, not those derived from them)"
    keys = [resolve(name, layout.keys, role) for name in fixed]
    if len(set(keys)) == len(layout.keys):
        raise OptionError("fixed= holds every parameter. Leave at least one free.")
    return {k: layout.checked(k, v, "fixed=") for k, v in zip(keys, fixed.values(), strict=True)}


def estimate_at(
    problem: Problem, surface: Surface, optima: Sequence[Optimum], prior: Priors | None = None
) -> Estimate:
    """The estimate at the first of `optima`."""
    best, sample = optima[0], problem.sample
    sunk, inner = surface.at_floor(best), surface.resting(best)
    inverse = inner.covariance(-best.hessian)

    def log_likelihood(optimum: Optimum) -> float:
        penalty = surface.log_prior(optimum.theta).value if surface.log_prior else 0.0
        return (optimum.value - penalty) * sample.weighting.divisor

    def influence() -> Array:
        scores = surface.objective.scores(best.theta)
        if prior:
            # At a posterior mode the scores balance the prior's pull, so their mean isn't zero.
            scores -= np.average(scores, axis=0, weights=sample.weights)
        return scores @ inverse

    def from_priors() -> Array:
        assert surface.log_prior is not None
        return _prior_part(inverse, -surface.log_prior(best.theta).hessian)

    def outer_product() -> Array:
        scores = surface.objective.scores(best.theta)
        return inner.covariance(cross(scores, sample.weights, scores))

    def modes() -> pd.DataFrame:
        rows = []
        for each in [each for each in optima if each.converged]:
            params = sorted(problem.reported(each.theta).items(), key=lambda p: p[0][0] != "error")
            rows.append({"llf": log_likelihood(each)} | {label(k): float(v) for k, v in params})
        return pd.DataFrame(rows).rename_axis("mode")

    reported = problem.reported(best.theta)
    within = {
        key: ", on the scale within a person"
        for key, value in surface.fixed.items()
        if problem.random and not np.isclose(reported.get(key, value), value, rtol=1e-6, atol=1e-9)
    }

    return Estimate(
        best.theta,
        problem.reported,
        influence,
        {"oim": lambda: inverse} | ({} if prior else {"opg": outer_product}),
        default_cov="oim" if prior else problem.likelihood.default_cov,
        llf=log_likelihood(best),
        converged=best.converged,
        on_likelihood=True,
        local=above_the_best(optima) is not None,
        doubts=_doubts(optima, problem, prior is not None) + [each.at_floor for each in sunk],
        undefined=[key for each in sunk for key in _moved_with(problem, best, each.key)],
        notes=[
            f"{label(k)} is held at {v:g}{within.get(k, '')}." for k, v in surface.fixed.items()
        ],
        held=[key for key in surface.fixed if key in reported and key not in within],
        modes=modes,
        priors=prior.described() if prior else None,
        from_priors=from_priors if prior else None,
    )


def _moved_with(problem: Problem, optimum: Optimum, key: Key) -> list[Key]:
    """The reported parameters that depend on a free one."""
    moved = np.where([each == key for each in problem.layout.keys], 0.0, optimum.theta)
    before, after = problem.reported(optimum.theta), problem.reported(moved)
    return [each for each in before if not np.isclose(before[each], after[each])]


def _prior_part(inverse: Array, curvature: Array) -> Array:
    """A^-1 P A^-1, with A the posterior's curvature and P the prior's.

    The prior counts as one more independent observation, whose score has variance P. If the scores'
    variance is the likelihood's curvature, this and the sandwich then add up to A^-1.
    """
    root = root_of(inverse)
    if np.isnan(root).any():
        return root
    shares, axes = np.linalg.eigh(root.T @ curvature @ root)
    # In its tails a Student prior curves the other way, and says nothing of the spread.
    part = root @ axes * np.sqrt(np.maximum(shares, 0.0))
    return part @ part.T


def _doubts(optima: Sequence[Optimum], problem: Problem, has_priors: bool) -> list[str]:
    best, layout = optima[0], problem.layout
    what = "log posterior" if has_priors else "log likelihood"

    def why(optimum: Optimum) -> str:
        return why_not_converged(optimum, layout, advice.for_boundary(problem, has_priors))

    if not best.converged:
        return [
            f"The fit did not converge, so don't report its estimates or standard errors. {why(best)}"
        ]
    doubts = []
    maxima = [each for each in optima if each.converged]
    if len(maxima) > 1:
        doubts.append(
            several_maxima(maxima, problem, what, "this fit is at the first")
            + " fit.modes lists them; search=False stops at the nearest, as Stata and R do."
        )
    if higher := above_the_best(optima):
        rise = (higher.value - best.value) * problem.sample.weighting.divisor
        doubts.append(f"{LOCAL}: the {what} is higher by {rise:,.2f} elsewhere. {why(higher)}")
    return doubts
