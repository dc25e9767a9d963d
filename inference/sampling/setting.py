"""What every way to a posterior starts from and ends with: its modes, and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.clusters import Cluster
from selectivity.data.errors import EstimationError, choose
from selectivity.data.group_doubts import group_doubts
from selectivity.inference.core.problem import Problem, check_weights
from selectivity.inference.kernel.of_problem import objective_of
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.optimize.modes import (
    Surface,
    find_maxima,
    is_far,
    several_maxima,
    why_not_converged,
)
from selectivity.inference.sampling.chains import Chains
from selectivity.inference.sampling.convergence import complaints, mixing
from selectivity.inference.sampling.mixture import Combined, Modes
from selectivity.inference.sampling.pull import pull_doubts
from selectivity.inference.sampling.rescaling import Rescaling
from selectivity.inference.sampling.shares import Shares

_NO_MASS = 1e-6


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the reported parameters, shaped (chain, draw, parameter).

    `faults` are the doubts that make the draws unfit to report.
    """

    keys: list[Key]
    draws: Array
    stats: dict[str, Array]
    mixing: pd.DataFrame
    llf: float
    faults: list[str]
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    priors: pd.Series | None = None
    rescaled: bool = False

    @classmethod
    def of(cls, problem: Problem, chains: Chains, shares: Shares | None = None) -> "Posterior":
        reported, objective = problem.reported(chains.theta), objective_of(problem)
        values = np.stack(list(reported.values()), axis=-1)
        table = mixing(values) if shares is None else shares.limited(mixing(values), values)
        # By way of the reported draws, because the signs of a panel's loadings are arbitrary.
        mean = problem.internal(reported).mean(axis=(0, 1))
        if problem.layout.groups:
            effects = {k: reported[k].mean() for each in problem.layout.groups for k in each.keys}
            mean = problem.layout.to_theta(problem.layout.to_free(mean) | effects)
            llf = float(objective.pointwise(mean) @ problem.sample.weights)
        else:
            llf = objective(mean).value * problem.sample.weighting.divisor
        faults = complaints(table, list(reported), chains.stats)
        return cls(list(reported), values, chains.stats, table, llf, faults)


@dataclass(frozen=True, eq=False)
class Setting:
    """A posterior's density and modes. `priors` are as the user gave them."""

    problem: Problem
    priors: Any
    prior: Priors
    surface: Surface
    modes: Modes
    rescaling: Rescaling | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        priors: Any,
        search: bool,
        cluster: Cluster | None,
        strata: str | None,
    ) -> "Setting":
        choose("search", search, [True, False])
        check_weights(problem)
        rescaling, prior = Rescaling.of(problem, cluster, strata), Priors.build(problem, priors)
        surface = _surface(problem, prior)
        return cls(problem, priors, prior, surface, _modes(problem, surface, search), rescaling)

    def finished(self, found: Combined, sampled: Sequence[int], notes: Sequence[str]) -> Posterior:
        """From the draws at the `sampled` modes."""
        problem, modes, rescaling, drawn = self.problem, self.modes, self.rescaling, found.chains
        if rescaling:
            drawn = Chains(rescaling(drawn.theta, modes, self.surface), drawn.stats)
        posterior = Posterior.of(problem, drawn, found.shares)
        # A mode without mass changes nothing, unless it shows that a far correlation is an artefact.
        suspect = is_far(modes.optima[0], problem.layout)
        told = [
            each
            for k, each in enumerate(modes.optima)
            if suspect or k in sampled or modes.masses[k] > _NO_MASS
        ]
        doubts = [several_maxima(told, problem, "log posterior", found.how)] if told[1:] else []
        return replace(
            posterior,
            faults=[*posterior.faults, *found.faults],
            doubts=[
                *doubts,
                *pull_doubts(problem, self.priors, found.chains.theta),
                *group_doubts(problem.sample),
                *(rescaling.doubts if rescaling else ()),
            ],
            notes=[*dict.fromkeys(notes), *(rescaling.notes if rescaling else ())],
            rescaled=rescaling is not None,
            priors=self.prior.described(),
        )


def _surface(problem: Problem, prior: Priors) -> Surface:
    return Surface(objective_of(problem), problem.layout, partial(prior, jacobian=True))


def _modes(problem: Problem, surface: Surface, search: bool) -> Modes:
    starts = problem.internal_starts()
    if problem.layout.groups and search:
        plain = problem.without_groups()
        rivals = find_maxima(_surface(plain, Priors.build(plain)), plain.internal_starts(), True)
        others = [plain.layout.to_free(each.theta) for each in rivals if each.converged]
        starts = chain([next(starts)], map(problem.completed, others))
    optima = find_maxima(surface, starts, search)
    if not np.isfinite(optima[0].hessian).all():
        raise EstimationError(why_not_converged(optima[0], problem.layout))
    return Modes.of([each for each in optima if each.converged] or optima[:1], problem.layout)
