"""The default back end: nutpie on our compiled posterior."""

from contextlib import ExitStack
from dataclasses import fields, is_dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, cores
from selectivity.data.errors import EstimationError
from selectivity.inference.core import progress
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.sampling.chains import Chains, Request, statistics
from selectivity.inference.sampling.interrupts import uninterrupted
from selectivity.inference.sampling.target import Target


class UnknownNutpieError(Exception):
    """nutpie's inside is not as this module expects."""


def _as_compiled(target: Target) -> Any:
    """The class that nutpie makes of a PyMC model takes any pair of C functions.

    It is not public. But the public route for other densities calls Python at every step, and the
    chains then queue for the GIL.
    """
    from selectivity.inference.sampling.posterior import density_callback, keep_callback

    kept = len(target.centre)
    parts = {
        "dims": {},
        "compiled_logp_func": density_callback,
        "compiled_expand_func": keep_callback,
        # Wider than the posterior, so that R-hat can tell chains that haven't mixed.
        "initial_point_func": lambda seed: np.random.default_rng(seed).uniform(-2, 2, target.size),
        "shared_data": {"target": target},
        "shared_var_keys": {},
        "user_data": target.directory,
        "n_expanded": kept,
        "shape_info": (["position"], [slice(0, kept)], [(kept,)]),
        "logp_func": None,
        "expand_func": None,
        "_n_dim": target.size,
        "_shapes": {"position": (kept,)},
        "_coords": {},
    }
    try:
        cls = import_module("nutpie.compile_pymc").CompiledPyMCModel
        if not is_dataclass(cls) or not parts.keys() <= {each.name for each in fields(cls)}:
            raise UnknownNutpieError
        return cls(**parts)  # type: ignore[operator]
    except (ImportError, AttributeError, TypeError) as error:
        raise UnknownNutpieError from error


def _trace(compiled: Any, request: Request) -> Any:
    import nutpie

    with ExitStack() as stack:
        # The chains' threads start before nutpie hands over the means to stop them. Ctrl-C in
        # between would leave them running, on memory that is then freed.
        with uninterrupted():
            sampler = nutpie.sample(
                compiled,
                draws=request.draws,
                tune=request.tune,
                chains=request.chains,
                cores=min(request.chains, cores()),
                seed=request.seed,
                target_accept=request.acceptance,
                save_warmup=False,
                progress_bar=progress.bars(),
                # A blocking call would answer Ctrl-C with a short trace, as if it had finished.
                blocking=False,
            )
            stack.callback(sampler.cancel)
        trace = sampler.wait()
        stack.pop_all()
    return trace


def run(problem: Problem, centre: Array, root: Array, request: Request) -> Chains:
    """Sample in the coordinates u of theta = centre + root @ u."""
    target = Target.of(problem, Priors.build(problem, request.priors), centre, root)
    if not np.isfinite(target(np.zeros(target.size))[0]):
        raise EstimationError("The posterior can't be evaluated at its mode. Look for outliers.")
    if request.tune_if_normal and target.is_normal:
        request = replace(request, tune=request.tune_if_normal)
    compiled = _as_compiled(target)
    try:
        trace = _trace(compiled, request)
        positions, stats = trace["posterior"]["position"].to_numpy(), statistics(trace)
        last, height = positions[0, -1], stats["lp"][0, -1]
    except (AttributeError, KeyError, TypeError) as error:
        raise UnknownNutpieError from error
    # The sampler must have seen our density. A panel's person effects aren't kept to show it.
    if len(last) == target.size and not np.isclose(target(last)[0], height):
        raise UnknownNutpieError
    return Chains(target.internal(positions), stats)
