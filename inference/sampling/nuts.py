"""The "nuts" method: find the posterior's modes, and sample in coordinates whitened at each."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from selectivity.data.clusters import Cluster
from selectivity.data.errors import OptionError, check_memory, choose, count, warn
from selectivity.inference.core.problem import Problem
from selectivity.inference.sampling import native, through_pymc
from selectivity.inference.sampling.chains import Chains, Request
from selectivity.inference.sampling.mixture import Modes, alone, combined
from selectivity.inference.sampling.setting import Posterior, Setting

_SEEDS = 2**64
# The warm-up, and that of a posterior which whitening leaves all but standard normal.
_TUNE = (400, 100)
# Unless the user sets target_accept, a run that diverges is repeated with smaller steps.
_ACCEPTANCE = (0.8, 0.95, 0.99)
# A mode is sampled from this share of the mass by Laplace's approximation, which may be far off.
_REAL_MASS = 0.002
# With group effects it may be off tenfold, so a mode within this of the first's height is sampled too.
_NEAR_HEIGHT = 3.0
_TAKES_OVER = (
    "This version of nutpie isn't built as selectivity expects, so PyMC's own sampler takes over: the "
    "same posterior, more slowly. Upgrade selectivity, or install 'nutpie<0.17'."
)


def sample_posterior(
    problem: Problem,
    *,
    seed: int,
    priors: Any = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    target_accept: float | None = None,
    search: bool = True,
    backend: str = "nutpie",
    cluster: Cluster | None = None,
    strata: str | None = None,
    **options: Any,
) -> Posterior:
    """`options` are those of `pm.sample`."""
    usual, short = _TUNE if tune is None else (count("tune", tune, 10), None)
    sizes = count("draws", draws, 10), usual, count("chains", chains)
    _check_size(problem, seed, *sizes)
    _check_sampler(backend, target_accept, options)
    setting = Setting.of(problem, priors, search, cluster, strata)
    modes, surface = setting.modes, setting.surface
    target_accept = target_accept or options.get("nuts", {}).get("target_accept")
    request = Request(seed, *sizes, target_accept or _ACCEPTANCE[0], priors, options, short)
    sampler = _Sampler(problem, modes, request, backend, retries=target_accept is None)
    sampled = _worth_sampling(modes, problem)
    runs, rng = [sampler.at(k) for k in sampled], np.random.default_rng(seed)
    found = combined(runs, modes, problem, surface, rng) if runs[1:] else alone(runs[0], modes)
    return setting.finished(found, sampled, sampler.notes)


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
