"""One set of draws from a posterior whose modes the chains don't cross.

Each point belongs to the mode whose normal approximation is highest there. Chains started at a
mode sample its part. The parts' masses come from bridge sampling (Meng and Wong 1996), which
unlike Laplace's approximation holds whatever their shapes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Layout
from selectivity.inference.optimize.newton import Optimum
from selectivity.inference.sampling.chains import Chains, whitening


@dataclass(frozen=True, eq=False)
class Modes:
    """A posterior's modes, the heaviest first by Laplace's approximation."""

    optima: Sequence[Optimum]
    roots: Sequence[Array]

    @classmethod
    def of(cls, optima: Sequence[Optimum], layout: Layout) -> "Modes":
        found = cls(optima, [whitening(each, layout) for each in optima])
        order = np.argsort(-found.masses)
        return cls([optima[k] for k in order], [found.roots[k] for k in order])

    @cached_property
    def masses(self) -> Array:
        """Laplace's."""
        heights = np.array([each.value for each in self.optima])
        return special.softmax(heights + [np.linalg.slogdet(each)[1] for each in self.roots])

    def nearest(self, theta: Array) -> Array:
        """The mode to which each internal vector belongs."""
        flat = theta.reshape(-1, theta.shape[-1])
        heights = [
            each.value - 0.5 * (np.linalg.solve(root, (flat - each.theta).T) ** 2).sum(axis=0)
            for each, root in zip(self.optima, self.roots, strict=True)
        ]
        return np.argmax(heights, axis=0).reshape(theta.shape[:-1])


def log_mass(
    log_density: Callable[[Array], float],
    modes: Modes,
    k: int,
    draws: Array,
    most: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log of the density's integral over mode k's part, and its Monte Carlo error.

    Half of the part's `draws` shape a normal proposal, and up to `most` of the rest meet it.
    """
    shaping, meeting = np.array_split(draws, 2)
    meeting, size = meeting[:: -(-len(meeting) // most)], draws.shape[1]
    spread = np.cov(shaping.T) if len(shaping) > 10 * size else modes.roots[k] @ modes.roots[k].T
    centre, root = shaping.mean(axis=0), np.linalg.cholesky(spread)
    proposed = centre + rng.standard_normal(meeting.shape) @ root.T

    def log_ratios(points: Array) -> Array:
        squares = (solve_triangular(root, (points - centre).T, lower=True) ** 2).sum(axis=0)
        normal = -0.5 * (squares + size * np.log(2 * np.pi)) - np.log(np.diag(root)).sum()
        own = np.nan_to_num([log_density(each) for each in points], nan=-np.inf, neginf=-np.inf)
        return np.where(modes.nearest(points) == k, own - normal, -np.inf)

    ours, theirs = log_ratios(meeting), log_ratios(proposed)
    value = float(np.median(ours))
    for _ in range(200):
        up, down = special.expit(theirs - value), special.expit(value - ours)
        value += np.log((up.mean() + 1e-300) / down.mean())
    variance = sum(each.var() / (each.mean() ** 2 + 1e-300) / len(each) for each in (up, down))
    return value, float(np.sqrt(variance))


def mixed(
    parts: Sequence[Chains], shares: Array, shape: Sequence[int], rng: np.random.Generator
) -> Chains:
    """Chains of this shape, which take their next draw from each flat part as often as its share."""
    total = int(np.prod(shape))
    counts = np.diff(np.round(np.cumsum([0, *shares]) * total).astype(int))
    source = rng.permutation(np.repeat(np.arange(len(parts)), counts))
    starts, order = np.cumsum([0, *(len(each.theta) for each in parts)]), np.empty(total, int)
    for k, (part, number) in enumerate(zip(parts, counts, strict=True)):
        order[source == k] = starts[k] + np.arange(number) * len(part.theta) // max(number, 1)
    order = order.reshape(shape)
    return Chains(
        np.concatenate([each.theta for each in parts])[order],
        {name: np.concatenate([p.stats[name] for p in parts])[order] for name in parts[0].stats},
    )
