"""The "nuts" method: find the posterior's modes, and sample in coordinates whitened at each."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.clusters import Cluster
from selectivity.data.errors import EstimationError, OptionError, check_memory, choose, count, warn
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
from selectivity.inference.sampling import native, through_pymc
from selectivity.inference.sampling.chains import Chains, Request
from selectivity.inference.sampling.convergence import complaints, mixing
from selectivity.inference.sampling.mixture import Modes, alone, combined
from selectivity.inference.sampling.pull import pull_doubts
from selectivity.inference.sampling.rescaling import Rescaling
from selectivity.inference.sampling.shares import Shares

# Unless the user sets target_accept, a run that diverges is repeated with smaller steps.
_SEEDS = 2**64
_ACCEPTANCE = (0.8, 0.95, 0.99)
# A mode is sampled from this share of the mass by Laplace's approximation, which may be far off.
_REAL_MASS, _NO_MASS = 0.002, 1e-6
# With group effects it may be off tenfold, so a mode within this of the first's height is sampled too.
_NEAR_HEIGHT = 3.0
_TAKES_OVER = (
    "This version of nutpie isn't built as selectivity expects, so PyMC's own sampler takes over: the "
    "same posterior, more slowly. Upgrade selectivity, or install 'nutpie<0.17'."
)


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


def sample_posterior(
    problem: Problem,
    *,
    seed: int,
    priors: Any = None,
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    target_accept: float | None = None,
    search: bool = True,
    backend: str = "nutpie",
    cluster: Cluster | None = None,
    strata: str | None = None,
    **options: Any,
) -> Posterior:
    """`options` are those of `pm.sample`."""
    sizes = count("draws", draws, 10), count("tune", tune, 10), count("chains", chains)
    _check_size(problem, seed, *sizes)
    choose("search", search, [True, False])
    _check_sampler(backend, target_accept, options)
    check_weights(problem)
    rescaling = Rescaling.of(problem, cluster, strata)
    prior = Priors.build(problem, priors)
    surface = _surface(problem, prior)
    modes = _modes(problem, surface, search)
    target_accept = target_accept or options.get("nuts", {}).get("target_accept")
    request = Request(seed, *sizes, target_accept or _ACCEPTANCE[0], priors, options)
    sampler = _Sampler(problem, modes, request, backend, retries=target_accept is None)
    sampled = _worth_sampling(modes, problem)
    runs, rng = [sampler.at(k) for k in sampled], np.random.default_rng(seed)
    found = combined(runs, modes, problem, surface, rng) if runs[1:] else alone(runs[0], modes)
    drawn = found.chains
    if rescaling:
        drawn = Chains(rescaling(drawn.theta, modes, surface), drawn.stats)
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
            *pull_doubts(problem, priors, found.chains.theta),
            *group_doubts(problem.sample),
            *(rescaling.doubts if rescaling else ()),
        ],
        notes=[*dict.fromkeys(sampler.notes), *(rescaling.notes if rescaling else ())],
        rescaled=rescaling is not None,
        priors=prior.described(),
    )


def _worth_sampling(modes: Modes, problem: Problem) -> list[int]:
    floor = modes.optima[0].value - _NEAR_HEIGHT if problem.layout.groups else np.inf
    return [
        k
        for k, each in enumerate(modes.optima)
        if k == 0 or modes.masses[k] > _REAL_MASS or each.value > floor
    ]


def _check_size(problem: Problem, seed: int, draws: int, tune: int, chains: int) -> None:
    if seed >= _SEEDS:
        raise OptionError(f"seed={seed} is too large for the sampler. Choose one below 2**64.")
    # The sampler keeps about twenty statistics a draw, and the draws are copied a few times.
    size = 8.0 * chains * (draws + tune) * (6 * len(problem.layout.keys) + 20)
    check_memory(size, f"chains={chains} of draws={draws:,}", "Ask for fewer draws or chains.")


def _check_sampler(backend: str, target_accept: Any, options: Mapping[str, Any]) -> None:
    if choose("backend", backend, ["nutpie", "pymc"]) != "pymc" and options:
        raise OptionError(f"{next(iter(options))}= is for pm.sample. Add backend='pymc'.")
    if target_accept is not None and not (
        isinstance(target_accept, float) and 0 < target_accept < 1
    ):
        raise OptionError(f"target_accept={target_accept!r} must lie between 0 and 1.")
    nuts = options.get("nuts", {})
    if not isinstance(nuts, Mapping):
        raise OptionError("nuts= must be a dictionary of the sampler's options.")
    for name, value in [
        ("target_accept", target_accept),
        ("max_treedepth", options.get("max_treedepth")),
    ]:
        if name in nuts and value is not None:
            raise OptionError(f"{name} is given twice. Take it out of nuts=.")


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


@dataclass
class _Sampler:
    problem: Problem
    modes: Modes
    request: Request
    backend: str
    retries: bool
    notes: list[str] = field(default_factory=list)

    def _once(self, k: int, request: Request) -> Chains:
        place = self.problem, self.modes.optima[k].theta, self.modes.roots[k]
        if self.backend == "nutpie":
            try:
                return native.run(*place, request)
            except native.UnknownNutpieError:
                warn(_TAKES_OVER)
                self.backend = "fallback"
        if self.backend == "fallback":
            request = replace(request, options={"nuts_sampler": "pymc"})
        self.notes.append("Sampled by pm.sample.")
        return through_pymc.run(*place, request)

    def at(self, k: int) -> Chains:
        """Chains started at the k-th mode."""
        request = replace(self.request, seed=(self.request.seed + k) % _SEEDS)
        run, again = self._once(k, request), []
        for acceptance in _ACCEPTANCE[1:] if self.retries else ():
            if run.stats["diverging"].any():
                run = self._once(k, replace(request, acceptance=acceptance))
                again = [f"Sampled again with target_accept={acceptance}, after divergences."]
        self.notes += again
        return run
