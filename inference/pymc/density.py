"""The log density of every row as one PyTensor vector, in which a row runs only its own branch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort

import selectivity.inference.kernel.shared_calls  # noqa: F401
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.kernel.stabilise import kind


def row_log_densities(
    likelihood: Likelihood, arguments: Mapping[str, Any], observed: Mapping[str, Any]
) -> Any:
    """A vector with one entry a row, before weights.

    Args:
        arguments: A vector for each index, and for each scalar its value, which may have
            dimensions of length one.
        observed: A NumPy array or a PyTensor vector for each observed name. A flag is set where it
            isn't zero. Only those in NumPy can split the rows: on the others both branches run.
    """
    scalars = {name: pt.as_tensor(arguments[name]).flatten()[0] for name in likelihood.scalars}
    columns = {name: pt.as_tensor(arguments[name]) for name in likelihood.indices}
    known = {}
    for name, usual in likelihood.observed.items():
        values, is_flag = observed[name], usual.dtype == bool
        if isinstance(values, np.ndarray):
            columns[name] = values.astype(bool if is_flag else float)
            if is_flag:
                known[name] = columns[name]
        else:
            columns[name] = pt.neq(values, 0) if is_flag else values
    row = {name: pt.scalar(name, dtype=str(x.dtype)) for name, x in (columns | scalars).items()}
    density = pt.as_tensor(likelihood.graph(row))

    def applied(graph: Any, rows: Any) -> Any:
        values = scalars | {name: pt.as_tensor(each[rows]) for name, each in columns.items()}
        result = vectorize_graph(graph, {row[name]: each for name, each in values.items()})
        # A branch may be the same on all of its rows.
        like = values[next(iter(likelihood.indices))]
        return result if result.ndim else pt.full_like(like, result, dtype=result.dtype)

    # A flag that only enters the arithmetic would double the graph and save nothing.
    switches = [node for node in toposort([density]) if kind(node.outputs[0]) == "Switch"]
    tested = set(ancestors([node.inputs[0] for node in switches]))
    flags = {row[name]: values for name, values in known.items() if row[name] in tested}
    if not flags:
        return applied(density, slice(None))

    patterns, group = np.unique(np.column_stack([*flags.values()]), axis=0, return_inverse=True)
    result = pt.zeros(len(group), dtype=density.dtype)
    for number, pattern in enumerate(patterns):
        branch = _branch(density, dict(zip(flags, pattern, strict=True)))
        rows = np.flatnonzero(group == number)
        result = result[rows].set(applied(branch, rows))
    return result


def _branch(density: Any, states: Mapping[Any, bool]) -> Any:
    """One row's density with these flags settled, and without the sides that they rule out."""
    new = {flag: pt.constant(state) for flag, state in states.items()}
    for node in toposort([density]):
        inputs = [new.get(each, each) for each in node.inputs]
        if kind(node.outputs[0]) == "Switch" and isinstance(inputs[0], Constant):
            taken = inputs[1] if inputs[0].data else inputs[2]
            new[node.outputs[0]] = pt.cast(taken, node.outputs[0].dtype)
        else:
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return new[density]
