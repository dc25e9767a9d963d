"""One set of draws from a posterior with several modes.

Each point belongs to the mode whose normal approximation is highest there. Chains started at a
mode sample its part. The parts' masses come from the chains themselves if they cross, or from bridge
sampling (Meng and Wong 1996), which unlike Laplace's approximation holds whatever their shapes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Layout
from selectivity.inference.core.problem import Problem
from selectivity.inference.optimize.modes import Surface, describe
from selectivity.inference.optimize.newton import Optimum
from selectivity.inference.sampling.chains import Chains, whitening
from selectivity.inference.sampling.convergence import ess_of_mean, mixing
from selectivity.inference.sampling.shares import Shares

_LEAST_IN_A_PART, _MOST_ERROR, _LEAST_CROSSINGS = 50, 0.05, 4
# A part may have a tenth of the draws, too few for the limit that the whole is held to.
MOST_R_HAT_IN_A_PART = 1.05
# With more parameters a normal proposal seldom meets the posterior.
_MOST_BRIDGED = 100
_LOOK = "A mean may fall between them, so look at plot_posterior(fit)"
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


class Combined(NamedTuple):
    """Draws that give each mode its mass, what is wrong with them, and how they were got."""

    chains: Chains
    faults: list[str]
    how: str
    error: float = 0.0
    shares: Shares | None = None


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
    sizes = [(up, len(up)), (down, ess_of_mean(down[None, :, None])[0])]
    variance = sum(each.var() / (each.mean() ** 2 + 1e-300) / size for each, size in sizes)
    return value, float(np.sqrt(variance))


def _mixed(
    parts: Sequence[Chains], shares: Array, shape: Sequence[int], rng: np.random.Generator
) -> tuple[Chains, Array]:
    """Chains of this shape, which take their next draw from each flat part as often as its share.

    Also gives each draw's part.
    """
    total = int(np.prod(shape))
    counts = np.diff(np.round(np.cumsum([0, *shares]) * total).astype(int))
    source = rng.permutation(np.repeat(np.arange(len(parts)), counts))
    starts, order = np.cumsum([0, *(len(each.theta) for each in parts)]), np.empty(total, int)
    for k, (part, number) in enumerate(zip(parts, counts, strict=True)):
        order[source == k] = starts[k] + np.arange(number) * len(part.theta) // max(number, 1)
    order = order.reshape(shape)
    chains = Chains(
        np.concatenate([each.theta for each in parts])[order],
        {name: np.concatenate([p.stats[name] for p in parts])[order] for name in parts[0].stats},
    )
    return chains, source.reshape(shape)


def _settled(part: Chains, problem: Problem) -> bool:
    """Once the parts are mixed, the gap between them would hide chains that disagree within one."""
    values = np.stack(list(problem.reported(part.theta).values()), axis=-1)
    quarters = values[: len(values) // 4 * 4].reshape(4, -1, values.shape[-1])
    return len(values) < 400 or not mixing(quarters)["r_hat"].max() > MOST_R_HAT_IN_A_PART


def combined(
    runs: Sequence[Chains],
    modes: Modes,
    problem: Problem,
    surface: Surface,
    rng: np.random.Generator,
) -> Combined:
    """From runs that started at different modes."""
    homes = [modes.nearest(each.theta) for each in runs]
    places = [describe(each, problem.layout) for each in modes.optima]
    pooled = _pooled(runs, homes, places)
    if pooled is not None and len(problem.layout.keys) > _MOST_BRIDGED:
        return pooled
    bridged = _bridged(runs, homes, modes, problem, surface, rng)
    return pooled if pooled is not None and pooled.error < bridged.error else bridged


def _time_spent(homes: Array, count: int) -> tuple[Array, Array]:
    """The share of the draws at each mode, and its Monte Carlo error."""
    inside = homes[..., None] == np.arange(count)
    shares = inside.mean(axis=(0, 1))
    return shares, np.sqrt(shares * (1 - shares) / ess_of_mean(inside))


def _listed(shares: Array, places: Sequence[str], error: float) -> str:
    listed = "; ".join(f"{x:.1%} at {place}" for x, place in zip(shares, places, strict=True))
    return f"{listed}; Monte Carlo error {error:.1%}"


def _pooled(
    runs: Sequence[Chains], homes: Sequence[Array], places: Sequence[str]
) -> Combined | None:
    """If all the runs cross between the modes and agree on their shares, each is a valid sample."""
    if any(np.count_nonzero(np.diff(each)) < _LEAST_CROSSINGS for each in homes):
        return None
    spent = [_time_spent(each, len(places)) for each in homes]
    for (one, first), (other, second) in combinations(spent, 2):
        if (np.abs(one - other) > 3 * np.hypot(first, second)).any():
            return None

    def joined(values: Sequence[Array]) -> Array:
        """End to end and thinned to one run's length, so that R-hat compares the runs too."""
        return np.concatenate(values, axis=1)[:, :: len(runs)]

    stats = {name: joined([each.stats[name] for each in runs]) for name in runs[0].stats}
    # Thinning must not hide a divergence.
    diverging = np.concatenate([each.stats["diverging"] for each in runs], axis=1)
    stats["diverging"] = diverging.reshape(len(diverging), -1, len(runs)).any(axis=-1)
    shares, errors = _time_spent(joined(homes), len(places))
    error = float(errors.max())
    how = f"chains from each cross between them, and are pooled ({_listed(shares, places, error)})"
    chains = Chains(joined([each.theta for each in runs]), stats)
    return Combined(chains, _too_rough(error), f"{how}. {_LOOK}", error)


def _too_rough(error: float) -> list[str]:
    if error < _MOST_ERROR:
        return []
    return [f"The modes' shares of the posterior are known only to {error:.0%}. {_MEND}"]


def _bridged(
    runs: Sequence[Chains],
    homes: Sequence[Array],
    modes: Modes,
    problem: Problem,
    surface: Surface,
    rng: np.random.Generator,
) -> Combined:
    places = [describe(each, problem.layout) for each in modes.optima]
    parts, faults = {}, []
    for k, place in enumerate(places):
        run, home = max(zip(runs, homes, strict=True), key=lambda pair: (pair[1] == k).sum())
        if (inside := home == k).sum() >= min(_LEAST_IN_A_PART, inside.size / len(places)):
            parts[k] = Chains(run.theta[inside], {n: v[inside] for n, v in run.stats.items()})
            if not _settled(parts[k], problem):
                faults.append(
                    f"The chains disagree around the mode at {place}: an R-hat there is over "
                    f"{MOST_R_HAT_IN_A_PART}. {_MEND}"
                )
        elif modes.masses[k] > 0.01:
            faults.append(
                f"The draws don't cover the mode at {place}, to which a normal approximation gives "
                f"{modes.masses[k]:.0%} of the posterior. The intervals may be too narrow. {_MEND}"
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
    root = shares[:, None] * (np.eye(len(shares)) - shares) * errors
    error = float(np.linalg.norm(root, axis=1).max())
    listed = _listed(shares, [places[k] for k in parts], error)
    how = f"the draws are shared out by their mass ({listed}). {_LOOK}"
    if len(parts) == 1:
        how = f"the draws are all from the one at {places[next(iter(parts))]}, as chains leave the rest"
    chains, source = _mixed(list(parts.values()), shares, runs[0].theta.shape[:2], rng)
    return Combined(chains, [*faults, *_too_rough(error)], how, error, Shares(source, root))


def alone(run: Chains, modes: Modes) -> Combined:
    """From one run, which started at the first mode."""
    away = np.mean(modes.nearest(run.theta) != 0) if modes.optima[1:] else 0.0
    how = "which holds nearly all the mass" if away < 0.02 else f"and spent {away:.0%} elsewhere"
    return Combined(run, [], f"the chains started at the first, {how}")
