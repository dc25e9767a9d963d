"""Differentiate a row's log density with PyTensor, and print the result as one numba loop.

`pytensor.function` would serve, but it spends seconds in every process on importing and rewriting
the graph, and computes both sides of each switch. The printed loop is cached on disk, loads
without PyTensor, runs one branch a row, and computes what depends on no row before it starts.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort

from selectivity.data.errors import SelectivityError
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.kernel.op import Native

type Value = float | str
"""A constant, or the name of a variable in the printed code."""

CONSTRAIN = {
    "real": lambda u: u,
    "positive": pt.exp,
    "above_one": lambda u: 1 + pt.exp(u),
    "correlation": pt.tanh,
}
_FUNCTIONS = ["Exp", "Expm1", "Log", "Log1p", "Sqrt", "Tanh", "Sinh", "Cosh", "Erf", "Erfc"]
_COMPARISONS = {"LT": "<", "GT": ">", "LE": "<=", "GE": ">=", "EQ": "==", "NEQ": "!="}
_TEMPLATES = {
    **{name: f"math.{name.lower()}({{}})" for name in _FUNCTIONS},
    **{name: f"1.0 if {{}} {sign} {{}} else 0.0" for name, sign in _COMPARISONS.items()},
    "Abs": "abs({})",
    "ArcSinh": "math.asinh({})",
    "Sign": "math.copysign(1.0, {})",
    "Maximum": "max({}, {})",
    "Minimum": "min({}, {})",
    "AND": "min({}, {})",
    "OR": "max({}, {})",
    "Invert": "1.0 - {}",
    "GammaLn": "math.lgamma({})",
    "Sigmoid": "1.0 / (1.0 + math.exp(-{}))",
    "Softplus": "max({0}, 0.0) + math.log1p(math.exp(-abs({0})))",
    "IsNan": "1.0 if math.isnan({}) else 0.0",
    "IsInf": "1.0 if math.isinf({}) else 0.0",
}


def _text(value: Value) -> str:
    if isinstance(value, str):
        return value
    return "(" + re.sub("nan|inf", r"math.\g<0>", repr(value)) + ")"


class _Printer:
    """Straight-line code without repeated or trivial operations."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.lines: dict[str, tuple[str, list[str]]] = {}
        self.by_row: set[str] = set()
        self.imports: dict[str, str] = {}

    def emit(self, template: str, *arguments: Value, by_row: bool = False) -> str:
        text = template.format(*map(_text, arguments))
        if text not in self.names:
            name = self.names[text] = f"v{len(self.names)}"
            used = [each for each in arguments if isinstance(each, str)]
            self.lines[name] = (text, used)
            if by_row or self.by_row.intersection(used):
                self.by_row.add(name)
        return self.names[text]

    def combine(self, sign: str, arguments: Sequence[Value]) -> Value:
        constants = [each for each in arguments if not isinstance(each, str)]
        constant = math.prod(constants) if sign == "*" else math.fsum(constants)
        # Row-free operands go first, so that their part leaves the loop.
        names = sorted((a for a in arguments if isinstance(a, str)), key=self._order)
        if not names or (sign == "*" and constant == 0):
            return float(constant)
        operands: list[Value] = [*names] if constant == (sign == "*") else [float(constant), *names]
        result, *rest = operands
        for each in rest:
            result = self.emit(f"{{}} {sign} {{}}", result, each)
        return result

    def _order(self, name: str) -> tuple[bool, int]:
        return name in self.by_row, int(name[1:])

    def power(self, base: Value, exponent: Value) -> Value:
        if isinstance(exponent, str) or exponent not in (-1, 0, 1, 2, 3, 4):
            return self.emit("{} ** {}", base, exponent)
        if exponent >= 0:
            return self.combine("*", [base] * int(exponent))
        return self.emit("1.0 / {}", base) if isinstance(base, str) or not base else 1 / base

    def apply(self, op: Any, values: list[Value]) -> Value:
        scalar_op = getattr(op, "scalar_op", op)
        if isinstance(scalar_op, Native):
            function = scalar_op.function
            self.imports[function.__name__] = function.py_func.__module__
            slots = ", ".join("{}" for _ in values)
            call = self.emit(f"{function.__name__}({slots})", *values)
            return (
                call if scalar_op.output is None else self.emit(f"{{}}[{scalar_op.output}]", call)
            )
        match type(scalar_op).__name__, *values:
            case ("Identity" | "DimShuffle" | "Alloc", value, *_) | ("Second", _, value):
                return value
            case "Cast", value if scalar_op.o_type.dtype.startswith("float"):
                return value
            case "Add", *terms:
                return self.combine("+", terms)
            case "Mul", *factors:
                return self.combine("*", factors)
            case "Neg", value:
                return self.combine("*", [-1.0, value])
            case "Sub", left, right:
                return self.combine("+", [left, self.combine("*", [-1.0, right])])
            case "TrueDiv", above, below:
                return self.combine("*", [above, self.power(below, -1.0)])
            case "Reciprocal", value:
                return self.power(value, -1.0)
            case "Sqr", value:
                return self.power(value, 2.0)
            case "Pow", base, exponent:
                return self.power(base, exponent)
            case "Switch", condition, yes, no:
                if isinstance(condition, str) and yes != no:
                    return self.emit("{1} if {0} != 0.0 else {2}", condition, yes, no)
                return yes if condition else no
            case name, *_ if name in _TEMPLATES:
                return self.emit(_TEMPLATES[name], *values)
        raise SelectivityError(
            f"The likelihood uses {op}, which can't be compiled. Use elementwise arithmetic, "
            f"switch, comparisons, selectivity.log_normal_cdf and {', '.join(_FUNCTIONS).lower()}."
        )

    def needed(self, outputs: Sequence[Value]) -> list[str]:
        """The variables that `outputs` depend on, in order."""
        live = {each for each in outputs if isinstance(each, str)}
        for name in reversed(self.lines):
            if name in live:
                live.update(self.lines[name][1])
        return [name for name in self.lines if name in live]


def _derivatives(value: Any, inputs: list[Any], order: int) -> list[Any]:
    """The value, its gradient, and for order 2 the upper triangle of its Hessian by rows."""

    def gradient(of: Any, by: list[Any]) -> list[Any]:
        return pytensor.grad(of, by, disconnected_inputs="ignore", return_disconnected="zero")

    slopes = gradient(value, inputs)
    rows = [gradient(slope, inputs[k:]) for k, slope in enumerate(slopes)] if order == 2 else []
    return [value, *slopes, *(entry for row in rows for entry in row)]


def kernel_source(likelihood: Likelihood, order: int) -> tuple[str, list[str]]:
    """The source of a module that defines `kernel`, and the modules it calls into."""
    indices = {name: pt.dscalar(name) for name in likelihood.indices}
    scalars = {name: pt.dscalar(name) for name in likelihood.scalars}
    observed = {
        name: pt.scalar(name, dtype="bool" if values.dtype == bool else "float64")
        for name, values in likelihood.observed.items()
    }
    natural = {name: CONSTRAIN[s.support](scalars[name]) for name, s in likelihood.scalars.items()}
    density = likelihood.graph(indices | natural | observed)
    outputs = _derivatives(density, [*indices.values(), *scalars.values()], order)
    nodes = list(toposort(outputs))

    printer = _Printer()
    known: dict[Any, Value] = {
        each: float(each.data) for each in ancestors(outputs) if isinstance(each, Constant)
    }
    for position, variable in enumerate([*indices.values(), *observed.values()]):
        known[variable] = printer.emit(f"rows[{position} * n + i]", by_row=True)
    for position, variable in enumerate(scalars.values()):
        known[variable] = printer.emit(f"scalars[{position}]")
    switches = [n for n in nodes if type(getattr(n.op, "scalar_op", None)).__name__ == "Switch"]
    conditions = {node.inputs[0] for node in switches}
    flags = [each for each in observed.values() if each in conditions and each.dtype == "bool"]

    before: dict[str, None] = {}

    def branch(settled: dict[Any, Value], indent: str) -> list[str]:
        if len(settled) < len(flags):
            flag = flags[len(settled)]
            return [
                f"{indent}if {printer.lines[str(known[flag])][0]} != 0.0:",
                *branch(settled | {flag: 1.0}, indent + "    "),
                f"{indent}else:",
                *branch(settled | {flag: 0.0}, indent + "    "),
            ]
        values = known | settled
        for node in nodes:
            values[node.outputs[0]] = printer.apply(node.op, [values[x] for x in node.inputs])
        results = [values[each] for each in outputs]
        names = printer.needed(results)
        before.update((name, None) for name in names if name not in printer.by_row)
        # Branches get names of their own: numba is slow to untangle reassigned variables.
        suffix = "".join(f"_{int(state)}" for state in settled.values())
        lines = [f"{name} = {printer.lines[name][0]}" for name in names if name in printer.by_row]
        lines += [f"out[{k} * n + i] = {_text(result)}" for k, result in enumerate(results)]
        return [indent + _renamed(line, printer.by_row, suffix) for line in lines]

    loop = branch({}, " " * 8)
    lines = [
        "import math",
        "from numba import cfunc, types",
        *(f"from {module} import {name}" for name, module in sorted(printer.imports.items())),
        "doubles = types.CPointer(types.float64)",
        "signature = types.void(types.int64, doubles, doubles, doubles)",
        '@cfunc(signature, cache=True, error_model="numpy", fastmath={"contract"})',
        "def kernel(n, rows, scalars, out):",
        *(f"    {name} = {printer.lines[name][0]}" for name in printer.lines if name in before),
        "    for i in range(n):",
        *loop,
    ]
    return "\n".join(lines) + "\n", sorted(set(printer.imports.values()))


def _renamed(line: str, names: set[str], suffix: str) -> str:
    return re.sub(r"\bv\d+\b", lambda name: name[0] + suffix * (name[0] in names), line)
