"""Differentiate a row's log density with PyTensor, and print the result as a numba function.

`pytensor.function` would serve, but it spends seconds in every process on importing and rewriting
the graph, and calls the special functions on both sides of each switch. The printed function is
cached on disk, loads without PyTensor, and makes only the calls of each row's own branch.
"""

from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort

from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.kernel.loops import Branch, Fork, module_source
from selectivity.inference.kernel.printer import JUMPS, Printer, Value, refusal
from selectivity.inference.kernel.stabilise import kind, stabilised

CONSTRAIN = {
    "real": lambda u: u,
    "positive": pt.exp,
    "above_one": lambda u: 1 + pt.exp(u),
    "correlation": pt.tanh,
}


def _derivatives(value: Any, inputs: list[Any], order: int) -> list[Any]:
    """The value, from order 1 its gradient, and for order 2 the upper triangle of its Hessian by rows."""

    def gradient(of: Any, by: list[Any]) -> list[Any]:
        return pytensor.grad(of, by, disconnected_inputs="ignore", return_disconnected="zero")

    slopes = gradient(value, inputs) if order else []
    rows = [gradient(slope, inputs[k:]) for k, slope in enumerate(slopes)] if order == 2 else []
    return [value, *slopes, *(entry for row in rows for entry in row)]


def _exact(nodes: list[Any], parameters: list[Any]) -> set[Any]:
    """The variables whose last digit can matter: those of the data alone, or just before a jump."""
    moving = set(parameters)
    for node in nodes:
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
    tested = [x for node in nodes if kind(node.outputs[0]) in JUMPS for x in node.inputs]
    return {node.outputs[0] for node in nodes} - moving | set(ancestors(tested))


def _live(density: Any, settled: dict[Any, Value]) -> set[Any]:
    """The variables that the density reads once these conditions are settled."""
    live, pending = set(), [density]
    while pending:
        if (variable := pending.pop()) not in live:
            live.add(variable)
            inputs = variable.owner.inputs if variable.owner else []
            if inputs and kind(variable) == "Switch" and inputs[0] in settled:
                inputs = [inputs[1 if settled[inputs[0]] else 2]]
            pending += inputs
    return live


def _constant(variable: Any) -> float:
    if not isinstance(variable, Constant) or variable.data.size != 1:
        raise refusal(f"{variable}, which is neither a number nor an attribute of the row, and")
    return float(variable.data.item())


def kernel_source(likelihood: Likelihood, order: int) -> str:
    """The source of a module that defines `kernel`."""
    indices = {name: pt.dscalar(name) for name in likelihood.indices}
    scalars = {name: pt.dscalar(name) for name in likelihood.scalars}
    observed = {
        name: pt.scalar(name, dtype="bool" if values.dtype == bool else "float64")
        for name, values in likelihood.observed.items()
    }
    natural = {name: CONSTRAIN[s.support](scalars[name]) for name, s in likelihood.scalars.items()}
    row, parameters = indices | natural | observed, [*indices.values(), *scalars.values()]
    density = stabilised(pt.as_tensor(likelihood.graph(row)), list(row.values()))
    outputs = _derivatives(density, parameters, order)
    nodes = list(toposort(outputs))
    exact, in_density = _exact(nodes, parameters), set(ancestors([density]))

    printer = Printer()
    roots = {each for each in ancestors(outputs) if each.owner is None}
    known: dict[Any, Value] = {
        each: _constant(each) for each in roots - {*parameters, *observed.values()}
    }
    for position, variable in enumerate([*indices.values(), *observed.values()]):
        known[variable] = printer.emit(f"rows[{position} * n + start + i]", by_row=True)
    for position, variable in enumerate(scalars.values()):
        known[variable] = printer.emit(f"scalars[{position}]")
    switches = [n for n in nodes if kind(n.outputs[0]) == "Switch"]
    conditions = {node.inputs[0] for node in switches}
    flags = [each for each in observed.values() if each in conditions and each.dtype == "bool"]

    def branch(settled: dict[Any, Value]) -> Branch:
        live = _live(density, settled)
        flag = next((each for each in flags if each in live and each not in settled), None)
        if flag is not None:
            return Fork(str(known[flag]), *(branch(settled | {flag: x}) for x in (1.0, 0.0)))
        values = known | dict.fromkeys(flags, 0.0) | settled
        for node in nodes:
            result, given = node.outputs[0], [values[each] for each in node.inputs]
            values[result] = printer.apply(node, given, result in exact, result not in in_density)
        return [values[each] for each in outputs]

    return module_source(printer, branch({}))
