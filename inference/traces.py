"""`model.from_pymc`: a trace of an extended PyMC model as a result."""

from dataclasses import replace
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError, quoted
from selectivity.data.group_doubts import group_doubts
from selectivity.inference.core.offsets import with_offsets
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.inference.fitting import posterior_fit
from selectivity.inference.pymc.variables import free_variables, named_values, safe
from selectivity.inference.sampling.chains import Chains, statistics
from selectivity.inference.sampling.convergence import complaints
from selectivity.inference.sampling.setting import Posterior

MOST_OFFSETS = 5000
_OFFSETS = (
    "Predictions, margins and checks include your offsets, and hold them fixed. If an offset reads a "
    "regressor, its margin leaves that part out."
)


def traced(problem: Problem, trace: Any, model: Any) -> Result:
    from selectivity.inference.pymc.following import following_doubts
    from selectivity.inference.pymc.observed import offsets_of

    _check(problem, trace, model)
    variables = free_variables(problem)
    offsets = offsets_of(model["observed"], problem)
    values = _evaluated([*(model[name] for name in variables), *offsets.values()], trace, model)
    free = named_values(variables, dict(zip(variables, values, strict=False)))
    _check_source(problem, trace, model)
    codes, effects, doubts = {}, {}, list(group_doubts(problem.sample))
    for name, drawn in zip(offsets, values[len(variables) :], strict=True):
        if np.isnan(drawn).any():
            raise OptionError(
                f"The offset of {name!r} is missing on some rows, where predictions and checks need "
                "it. Give it on every row, and build the PyMC model again."
            )
        if drawn.any():
            first, codes[name] = _alike(drawn.reshape(-1, drawn.shape[-1]))
            effects[name] = np.moveaxis(drawn[..., first], -1, 0)
            doubts += following_doubts(problem, name, offsets[name], drawn, model)
    if codes:
        problem = with_offsets(problem, codes)
        for each in [each for each in problem.sample.groupings if not each.pooled]:
            free |= dict(zip(each.keys, effects[each.equation], strict=True))
    with np.errstate(all="ignore"):
        theta = problem.layout.to_theta(free)
    if not np.isfinite(theta).all():
        raise OptionError(
            "Some draws put a scale or a correlation out of its range. Give it a prior that keeps "
            "it inside, and sample again."
        )
    posterior = Posterior.of(problem, Chains(theta, statistics(trace)))
    # What pm.do or pm.observe has set has nothing to converge to.
    moves = np.ptp(posterior.draws, axis=(0, 1)) > 1e-12 * np.abs(posterior.draws).max(axis=(0, 1))
    table = posterior.mixing.where(np.broadcast_to(moves[:, None], posterior.mixing.shape))
    if moves.any():
        keys = [key for key, each in zip(posterior.keys, moves, strict=True) if each]
        posterior = replace(posterior, faults=complaints(table[moves], keys, posterior.stats))
    posterior = replace(posterior, mixing=table, doubts=doubts, notes=[_OFFSETS] if codes else [])
    return posterior_fit(problem, posterior, 0, {}, "of your own PyMC model")


def _check(problem: Problem, trace: Any, model: Any) -> None:
    import pymc as pm
    from xarray import DataTree

    from selectivity.inference.pymc.observed import left_sides, observed_name

    if not (isinstance(trace, DataTree) and "posterior" in trace and isinstance(model, pm.Model)):
        raise OptionError(
            "from_pymc takes the DataTree that pm.sample gave, and then the pm.Model."
        )
    data = {safe(f"{each.name}_regressors"): each.columns() for each in problem.layout.designs}
    if lacking := [n for n in ["observed", *data, *free_variables(problem)] if n not in model]:
        raise OptionError(
            f"The PyMC model has no {quoted(lacking, most=4)}, so this model's to_pymc didn't build it."
        )
    pairs = [(model[name].get_value(), values) for name, values in data.items()]
    sides = np.column_stack(list(left_sides(problem).values()))
    pairs.append((model.rvs_to_values[model["observed"]].eval(mode="FAST_COMPILE"), sides))
    own = model["observed"].owner.op.name
    if own != observed_name(problem) or not all(
        a.shape == b.shape and np.allclose(a, b) for a, b in pairs
    ):
        raise OptionError(
            "The PyMC model has other data, or another likelihood, than this model. Call from_pymc "
            "on the model whose to_pymc built it."
        )


def _check_source(problem: Problem, trace: Any, model: Any) -> None:
    """Where the model sets a variable instead of sampling it, the trace must have the same values."""
    from pytensor.graph.traversal import ancestors

    sampled, parameters = set(model.free_RVs), free_variables(problem)
    held = {**trace.get("constant_data", {}), **trace["posterior"].data_vars}
    names = [
        name
        for name, each in model.named_vars.items()
        if name in held and each not in sampled
        if name in parameters or each in model.observed_RVs or sampled.isdisjoint(ancestors([each]))
    ]
    few = {"posterior": trace["posterior"].isel(draw=slice(10))}
    for name, ours in zip(names, _evaluated([model[n] for n in names], few, model), strict=True):
        theirs = held[name]
        if "draw" in theirs.dims:
            theirs = theirs.transpose("chain", "draw", ...)[:, :10]
        else:
            ours = ours[0, 0]
        if ours.size != theirs.size or not np.allclose(
            ours.ravel(), theirs.to_numpy().ravel(), rtol=1e-4, atol=1e-6, equal_nan=True
        ):
            raise OptionError(
                f"The PyMC model fixes {name!r}, but the trace holds other values of it, so this model "
                "didn't produce the trace. Sample the model after pm.do or pm.observe, and pass that "
                "trace."
            )


def _evaluated(outputs: list[Any], trace: Any, model: Any) -> list[Array]:
    """The graphs' values by chain and draw."""
    import pytensor
    from pytensor.graph.replace import graph_replace, vectorize_graph
    from pytensor.graph.traversal import ancestors

    posterior, sampled = trace["posterior"], model.free_RVs
    outputs = [
        model.rvs_to_values[each] if each in model.observed_RVs else each for each in outputs
    ]
    given = {each: model.rvs_to_values[each] for each in model.observed_RVs}
    outputs = graph_replace(outputs, given, strict=False)
    inputs = [each for each in ancestors(outputs, blockers=sampled) if each in sampled]
    if lacking := [each.name for each in inputs if each.name not in posterior]:
        raise OptionError(
            f"The trace has no draws of {quoted(lacking, most=4)}. Pass the trace of this very PyMC "
            "model, sampled without var_names=."
        )
    draws = {
        each: pytensor.shared(posterior[each.name].transpose("chain", "draw", ...).to_numpy())
        for each in inputs
    }
    values = pytensor.function([], vectorize_graph(outputs, draws), mode="FAST_COMPILE")()
    lead = (posterior.sizes["chain"], posterior.sizes["draw"])
    return [
        np.broadcast_to(value, (*lead, *value.shape[value.ndim - each.ndim :]))
        for value, each in zip(values, outputs, strict=True)
    ]


def _alike(draws: Array) -> tuple[Array, Array]:
    """Of each set of rows with one offset in all draws, the first; and each row's set."""
    _, first, codes = np.unique(draws.T, axis=0, return_index=True, return_inverse=True)
    if len(first) > MOST_OFFSETS:
        raise OptionError(
            f"An offset takes {len(first):,} different values, and a fit holds {MOST_OFFSETS:,} at "
            "most. Put its regressors in the formula, and give them your priors instead."
        )
    return first, codes.ravel()
