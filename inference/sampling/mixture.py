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
from selectivity.inference.core.problem import Problem
from selectivity.inference.optimize.modes import Surface, describe
from selectivity.inference.optimize.newton import Optimum
from selectivity.inference.sampling.chains import Chains, whitening
from selectivity.inference.sampling.convergence import mixing

_LEAST_IN_A_PART, _MOST_ERROR, _MOST_R_HAT = 50, 0.05, 1.05
_MEND = "Raise draws=, or choose between the modes with priors= and say so."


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


def _log_mass(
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


def _mixed(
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


def _settled(part: Chains, problem: Problem) -> bool:
    """Once the parts are mixed, the gap between them would hide chains that disagree within one."""
    values = np.stack(list(problem.reported(part.theta).values()), axis=-1)
    quarters = values[: len(values) // 4 * 4].reshape(4, -1, values.shape[-1])
    return len(values) < 400 or not mixing(quarters)["r_hat"].max() > _MOST_R_HAT


def combined(
    runs: Sequence[Chains],
    modes: Modes,
    problem: Problem,
    surface: Surface,
    rng: np.random.Generator,
) -> tuple[Chains, list[str], str]:
    """Draws that give each mode its mass, what is wrong with them, and how they were got."""
    homes = [modes.nearest(each.theta) for each in runs]
    places = [describe(each, problem.layout) for each in modes.optima]
    parts, faults = {}, []
    for k, place in enumerate(places):
        run, home = max(zip(runs, homes, strict=True), key=lambda pair: (pair[1] == k).sum())
        if (inside := home == k).sum() >= min(_LEAST_IN_A_PART, inside.size / len(places)):
            parts[k] = Chains(run.theta[inside], {n: v[inside] for n, v in run.stats.items()})
            if not _settled(parts[k], problem):
                faults.append(f"The chains disagree around the mode at {place}. {_MEND}")
        elif modes.masses[k] > 0.01:
            faults.append(
                f"The draws don't cover the mode at {place}, which holds about {modes.masses[k]:.0%} "
                f"of the posterior. The intervals are too narrow. {_MEND}"
            )
    # Integrating person effects out is slow.
    most = 250 if surface.objective.noise else 1000
    logs, errors = np.transpose(
        [
            _log_mass(lambda x: surface(x).value, modes, k, x.theta, most, rng)
            for k, x in parts.items()
        ]
    )
    shares = special.softmax(logs)
    error = np.linalg.norm(shares[:, None] * (np.eye(len(shares)) - shares) * errors, axis=1).max()
    if not error < _MOST_ERROR:
        faults.append(f"The modes' shares of the posterior are known only to {error:.0%}. {_MEND}")
    listed = "; ".join(f"{x:.1%} at {places[k]}" for k, x in zip(parts, shares, strict=True))
    how = (
        f"the draws are shared out by their mass ({listed}; Monte Carlo error {error:.1%}). A mean may "
        "fall between them, so look at plot_posterior(fit)"
    )
    return _mixed(list(parts.values()), shares, runs[0].theta.shape[:2], rng), faults, how
