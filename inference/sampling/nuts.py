"""The "nuts" method: nutpie on the exact posterior, in coordinates whitened at its mode."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from selectivity.data.arrays import Array, Key, cores
from selectivity.data.errors import EstimationError, OptionError, choose, count
from selectivity.inference.core import progress
from selectivity.inference.core.parameters import Layout
from selectivity.inference.core.problem import Problem, check_weights
from selectivity.inference.kernel.of_problem import objective_of
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.optimize.modes import (
    Surface,
    describe,
    find_maxima,
    several_maxima,
    why_not_converged,
)
from selectivity.inference.optimize.newton import Optimum
from selectivity.inference.sampling.convergence import complaints, mixing
from selectivity.inference.sampling.interrupts import uninterrupted
from selectivity.inference.sampling.target import Target

# nutpie's names for the statistics we keep, and ArviZ's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}
# Unless the user sets target_accept, a run that diverges is repeated with smaller steps.
_ACCEPTANCE = (0.8, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the reported parameters, shaped (chain, draw, parameter)."""

    keys: list[Key]
    draws: Array
    stats: dict[str, Array]
    mixing: pd.DataFrame
    llf: float
    converged: bool
    doubts: list[str]
    notes: list[str]
    priors: pd.Series


def whitening(optimum: Optimum, layout: Layout) -> Array:
    """A root of the covariance of the normal approximation, kept finite where that is flat."""
    curvatures, axes = np.linalg.eigh(-optimum.hessian * np.outer(layout.scales, layout.scales))
    return layout.scales[:, None] * (axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))) @ axes.T


def run_chains(
    target: Target, seed: int, draws: int, tune: int, chains: int, acceptance: float
) -> tuple[Array, dict[str, Array]]:
    """The parameters' coordinates in each draw, and the sampler's statistics."""
    import nutpie
    from nutpie.compile_pymc import CompiledPyMCModel

    from selectivity.inference.sampling.posterior import density_callback, keep_callback

    kept = len(target.centre)
    if not np.isfinite(target(np.zeros(target.size))[0]):
        raise EstimationError("The posterior can't be evaluated at its mode. Look for outliers.")
    # The class that nutpie makes of a PyMC model takes any pair of C functions. Its public route
    # for other densities calls Python at every step, and the chains then queue for the GIL.
    compiled = CompiledPyMCModel(
        dims={},
        compiled_logp_func=density_callback,
        compiled_expand_func=keep_callback,
        # Wider than the posterior, so that R-hat can tell chains that haven't mixed.
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-2, 2, target.size),
        shared_data={"target": target},
        shared_var_keys={},
        user_data=target.directory,
        n_expanded=kept,
        shape_info=(["position"], [slice(0, kept)], [(kept,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=target.size,
        _shapes={"position": (kept,)},
        _coords={},
    )
    with ExitStack() as stack:
        # The chains' threads start before nutpie hands over the means to stop them. Ctrl-C in
        # between would leave them running, on memory that is then freed.
        with uninterrupted():
            sampler = nutpie.sample(
                compiled,
                draws=draws,
                tune=tune,
                chains=chains,
                cores=min(chains, cores()),
                seed=seed,
                target_accept=acceptance,
                save_warmup=False,
                progress_bar=progress.bars(),
                # A blocking call would answer Ctrl-C with a short trace, as if it had finished.
                blocking=False,
            )
            stack.callback(sampler.cancel)
        trace = sampler.wait()
        stack.pop_all()
    stats = {ours: trace["sample_stats"][theirs].to_numpy() for theirs, ours in _STATS.items()}
    return trace["posterior"]["position"].to_numpy(), stats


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
) -> Posterior:
    """Find the posterior's modes, and sample around the one that holds the most mass."""
    sizes = count("draws", draws, 10), count("tune", tune, 10), count("chains", chains)
    choose("search", search, [True, False])
    if target_accept is not None and not (
        isinstance(target_accept, float) and 0 < target_accept < 1
    ):
        raise OptionError(f"target_accept={target_accept!r} must lie between 0 and 1.")
    check_weights(problem)
    layout, objective = problem.layout, objective_of(problem)
    prior = Priors.build(layout, priors)
    surface = Surface(objective, layout, partial(prior, jacobian=True))
    optima = find_maxima(surface, problem.internal_starts(), search)
    if not np.isfinite(optima[0].hessian).all():
        raise EstimationError(why_not_converged(optima[0], layout))
    modes, masses = _by_mass([each for each in optima if each.converged] or optima[:1], layout)
    centre, root = modes[0].theta, whitening(modes[0], layout)
    target = Target.of(problem, prior, centre, root)

    notes: list[str] = []
    for acceptance in _ACCEPTANCE if target_accept is None else [target_accept]:
        positions, stats = run_chains(target, seed, *sizes, acceptance)
        if acceptance != _ACCEPTANCE[0] and target_accept is None:
            notes = [f"Sampled again with target_accept={acceptance}, after divergences."]
        if not stats["diverging"].any():
            break
    theta = centre + positions @ root.T
    reported = problem.reported(theta)
    values = np.stack(list(reported.values()), axis=-1)
    table = mixing(values)
    faults = complaints(table, list(reported), stats) + _uncovered(modes, masses, theta, layout)
    first = "the chains started at the first, which holds the most mass"
    doubts = [several_maxima(modes, problem, "log posterior", first)] if len(modes) > 1 else []
    # By way of the reported draws, because the signs of a panel's loadings are arbitrary.
    llf = objective(layout.to_theta(problem.free(reported)).mean(axis=(0, 1))).value
    return Posterior(
        list(reported),
        values,
        stats,
        table,
        llf,
        not faults,
        faults + doubts,
        notes,
        prior.described(),
    )


def _by_mass(modes: Sequence[Optimum], layout: Layout) -> tuple[list[Optimum], Array]:
    """The modes, heaviest first, and their shares of the mass by Laplace's approximation."""
    logs = np.array([each.value + np.linalg.slogdet(whitening(each, layout))[1] for each in modes])
    order = np.argsort(-logs)
    return [modes[k] for k in order], softmax(logs[order])


def _uncovered(modes: Sequence[Optimum], masses: Array, theta: Array, layout: Layout) -> list[str]:
    """Say which modes with over 1% of the mass the draws miss."""
    flat = theta.reshape(-1, theta.shape[-1])
    heights = [
        each.value
        - 0.5 * (np.linalg.solve(whitening(each, layout), (flat - each.theta).T) ** 2).sum(0)
        for each in modes
    ]
    shares = np.bincount(np.argmax(heights, axis=0), minlength=len(modes)) / len(flat)
    return [
        f"The draws don't cover the mode at {describe(each, layout)}, which holds about "
        f"{mass:.0%} of the posterior but {share:.1%} of the draws. The intervals are too narrow. "
        "Mend the specification, or choose between the modes with priors= and say so."
        for each, mass, share in zip(modes, masses, shares, strict=True)
        if mass > 0.01 and share < mass / 3
    ]
