"""The "laplace" method: draws from a t at each mode, corrected by importance sampling.

The weights are Pareto-smoothed, and the draws are then resampled by them, so that all that takes a
posterior takes these. Where the first round is inefficient, the proposal is moved to its moments.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from tqdm import tqdm

from selectivity.data.arrays import Array, over_blocks
from selectivity.data.clusters import Cluster
from selectivity.data.errors import check_memory, count
from selectivity.inference.core import progress
from selectivity.inference.core.pareto import smoothed
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.objective import RowObjective
from selectivity.inference.sampling.chains import Chains
from selectivity.inference.sampling.convergence import LEAST_ESS
from selectivity.inference.sampling.mixture import Combined
from selectivity.inference.sampling.setting import Posterior, Setting

MOST_K = 0.7
_CHAINS, _FIRST, _BATCH = 4, 400, 50
_MOST_ROUNDS = 20
"""It gives up at this many times the draws that were asked for."""
_REAL_MASS = 1e-4
_GOOD_ENOUGH = 0.6


@dataclass(frozen=True, eq=False)
class _Proposal:
    """A mixture of Student's t's."""

    centres: Sequence[Array]
    roots: Sequence[Array]
    shares: Array
    degrees: float

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """In opposite pairs, whose errors cancel in a mean."""
        half = number // 2
        noise = rng.standard_normal((half, len(self.centres[0])))
        noise *= np.sqrt(self.degrees / rng.chisquare(self.degrees, (half, 1)))
        owners = rng.choice(len(self.shares), half, p=self.shares)
        parts = [
            centre + sign * noise[owners == k] @ root.T
            for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True))
            for sign in (1, -1)
        ]
        return np.vstack(parts)

    def log_density(self, thetas: Array) -> Array:
        """Up to a constant."""
        parts = []
        for centre, root, share in zip(self.centres, self.roots, self.shares, strict=True):
            squares = (np.linalg.solve(root, (thetas - centre).T) ** 2).sum(axis=0)
            fall = (self.degrees + len(centre)) / 2 * np.log1p(squares / self.degrees)
            parts.append(np.log(share) - np.linalg.slogdet(root)[1] - fall)
        return special.logsumexp(parts, axis=0)

    def matched(self, thetas: Array, weights: Array) -> "_Proposal":
        """Moved toward the weighted moments, by as much as they are known."""
        centre, root = self.centres[0], self.roots[0]
        white, known = np.linalg.solve(root, (thetas - centre).T).T, 1 / (weights @ weights)
        mean, size = weights @ white, len(centre)
        spread = ((white - mean).T * weights) @ (white - mean)
        trust = known / (known + 3 * size)
        stretch = np.linalg.cholesky(trust * spread + (1 - trust) * np.eye(size))
        return replace(
            self,
            centres=[centre + root @ mean * known / (known + size)],
            roots=[root @ stretch],
            degrees=min(self.degrees, 8.0 + size),
        )


@np.errstate(all="ignore")
def _log_posterior(setting: Setting, thetas: Array, bar: tqdm) -> Array:
    objective, log_prior = setting.surface.objective, setting.surface.log_prior
    assert log_prior is not None

    def total(draws: Array) -> Array:
        if isinstance(objective, RowObjective):
            weights = objective.weights
            parts = over_blocks(
                lambda at: objective.densities(draws, at) @ weights[at], len(weights)
            )
            return np.sum(parts, axis=0)
        units = 1.0 if setting.problem.random else setting.problem.sample.weights
        return np.array([np.sum(objective.pointwise(each) * units) for each in draws])

    values = []
    for start in range(0, len(thetas), _BATCH):
        draws = thetas[start : start + _BATCH]
        values.append(total(draws) + [log_prior(each).value for each in draws])
        bar.update(len(draws))
    return np.nan_to_num(np.concatenate(values), nan=-np.inf, neginf=-np.inf)


def _weighed(ratios: Array) -> tuple[Array, float, float]:
    """The weights, their tail's shape, and the effective number of draws."""
    (weights,), (shape,) = smoothed(ratios[None])
    return weights, float(np.nan_to_num(shape)), float(1 / (weights @ weights))


def approximate_posterior(
    problem: Problem,
    *,
    seed: int,
    priors: Any = None,
    draws: int = 1000,
    search: bool = True,
    cluster: Cluster | None = None,
    strata: str | None = None,
) -> Posterior:
    """It draws until the weighted draws are worth `draws` independent ones."""
    wanted, size = count("draws", draws, 100), len(problem.layout.keys)
    check_memory(48.0 * _MOST_ROUNDS * wanted * size, f"draws={wanted:,}", "Ask for fewer.")
    setting, rng = Setting.of(problem, priors, search, cluster, strata), np.random.default_rng(seed)
    modes = setting.modes
    used = [k for k, mass in enumerate(modes.masses) if k == 0 or mass > _REAL_MASS]
    shares = np.sqrt(modes.masses[used])
    proposal = _Proposal(
        [modes.optima[k].theta for k in used],
        [modes.roots[k] for k in used],
        shares / shares.sum(),
        degrees=20.0 + 4 * size,
    )
    with tqdm(desc="Importance draws", disable=not progress.bars(), delay=2, leave=False) as bar:

        def sample(number: int) -> tuple[Array, Array]:
            thetas = proposal.draw(number, rng)
            return thetas, _log_posterior(setting, thetas, bar) - proposal.log_density(thetas)

        thetas, ratios = sample(_FIRST)
        for number in (3 * wanted, 3 * wanted, _FIRST) if len(used) == 1 else ():
            weights, _, effective = _weighed(ratios)
            if effective > _GOOD_ENOUGH * len(ratios):
                break
            proposal = proposal.matched(thetas, weights)
            thetas, ratios = sample(number)
        weights, shape, effective = _weighed(ratios)
        # A low first k may be luck, and a high one falls only if the tail is short after all.
        while (effective < wanted or shape > MOST_K) and len(ratios) < _MOST_ROUNDS * wanted:
            lacking = (
                len(ratios) * (1.05 * wanted / effective - 1) if effective < wanted else wanted
            )
            more = sample(int(np.clip(lacking, 100, _MOST_ROUNDS * wanted + 100 - len(ratios))))
            thetas, ratios = np.vstack([thetas, more[0]]), np.append(ratios, more[1])
            weights, shape, effective = _weighed(ratios)

    kept = _CHAINS * (min(len(thetas), 4 * wanted) // _CHAINS)
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(kept) + rng.random()) / kept)
    chains = Chains(thetas[rng.permutation(chosen)].reshape(_CHAINS, -1, size), {})
    note = (
        f"{len(thetas):,} draws of the Laplace approximation from seed {seed}, reweighted and "
        f"resampled: Pareto k {shape:.2f}, effective size {effective:,.0f}."
    )
    how = "the importance weights give each its share"
    posterior = setting.finished(Combined(chains, [], how), used, [note])
    table = posterior.mixing.assign(r_hat=np.nan, ess_bulk=effective, ess_tail=np.nan)
    return replace(posterior, mixing=table, faults=_faults(shape, effective, wanted))


def _faults(shape: float, effective: float, wanted: int) -> list[str]:
    if shape <= MOST_K and effective >= max(wanted, LEAST_ESS):
        return []
    if shape <= MOST_K and effective >= wanted:
        return [f"The draws are worth only {effective:,.0f} independent ones. Raise draws=."]
    return [
        f"The Laplace approximation is poor here: Pareto k is {shape:.2f}, where at most {MOST_K} is "
        f"wanted, and the effective size {effective:,.0f} of {wanted:,}. The posterior is far from "
        "normal, so don't report these numbers. Use the method 'nuts'."
    ]
