"""PyTensor's elementwise operations as lines of Python, in which every value is a float."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from selectivity.data.errors import SelectivityError
from selectivity.inference.kernel.op import Native
from selectivity.inference.kernel.pick import pick
from selectivity.inference.kernel.stabilise import kind

type Value = float | str
"""A constant, or the name of a variable in the printed code."""

type Gates = frozenset[str]
"""Conditions, as printed. A value is zero unless all of its gates hold."""

_FUNCTIONS = ["Exp", "Expm1", "Log", "Log1p", "Sqrt", "Tanh", "Sinh", "Cosh", "Erf", "Erfc"]
_COMPARISONS = {"LT": "<", "GT": ">", "LE": "<=", "GE": ">=", "EQ": "==", "NEQ": "!="}
_TEMPLATES = {
    **{name: f"math.{name.lower()}({{}})" for name in _FUNCTIONS},
    **{name: f"pick({{}} {sign} {{}}, 1.0, 0.0)" for name, sign in _COMPARISONS.items()},
    "ArcSinh": "math.asinh({})",
    "ArcTanh": "math.atanh({})",
    "Abs": "abs({})",
    "Sign": "pick({0} > 0.0, 1.0, pick({0} < 0.0, -1.0, abs({0})))",
    "Floor": "np.floor({})",
    "Ceil": "np.ceil({})",
    "IntDiv": "np.floor_divide({}, {})",
    "Mod": "np.remainder({}, {})",
    "Maximum": "pick(({0} >= {1}) | ({0} != {0}), {0}, {1})",
    "Minimum": "pick(({0} <= {1}) | ({0} != {0}), {0}, {1})",
    "Clip": "pick({0} < {1}, {1}, pick({0} > {2}, {2}, {0}))",
    "GammaLn": "math.lgamma({})",
    "Sigmoid": "1.0 / (1.0 + math.exp(-{}))",
    "Softplus": "max({0}, 0.0) + math.log1p(math.exp(-abs({0})))",
    "IsNan": "pick(math.isnan({}), 1.0, 0.0)",
    "IsInf": "pick(math.isinf({}), 1.0, 0.0)",
}
_LOGIC = {"AND": "min({}, {})", "OR": "max({}, {})", "XOR": "abs({} - {})", "Invert": "1.0 - {}"}
_ARITHMETIC = {"Add", "Sub", "Mul", "Neg", "Abs", "Sqr", "Pow", "IntDiv", "Mod", "Cast"}
JUMPS = {*_COMPARISONS, "Sign", "Floor", "Ceil", "IntDiv", "Mod"}


def refusal(what: object) -> SelectivityError:
    return SelectivityError(
        f"The likelihood uses {what} can't be compiled. Use elementwise arithmetic, switch, "
        f"comparisons, selectivity.log_normal_cdf, {', '.join(_FUNCTIONS).lower()}, arcsinh, "
        "arctanh, sigmoid, softplus, log1mexp and logaddexp."
    )


def text_of(value: Value) -> str:
    if isinstance(value, str):
        return value
    return "(" + re.sub("nan|inf", r"math.\g<0>", repr(value)) + ")"


def _folded(node: Any, values: Sequence[Value]) -> float:
    """PyTensor's own result for constants, in its own types."""
    given = [np.asarray(v).astype(x.dtype) for v, x in zip(values, node.inputs, strict=True)]
    cells: list[list[Any]] = [[None]]
    with np.errstate(all="ignore"):
        node.op.perform(node, given, cells)
    return float(np.asarray(cells[0][0]).item())


class Printer:
    """Straight-line code without repeated or trivial operations."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.lines: dict[str, tuple[str, list[str]]] = {}
        self.by_row: set[str] = set()
        self.imports = {pick.__name__: pick.__module__}
        self.gates: dict[Value, Gates] = {}

    def emit(self, template: str, *arguments: Value, by_row: bool = False) -> str:
        text = template.format(*map(text_of, arguments))
        if text not in self.names:
            name = self.names[text] = f"v{len(self.names)}"
            used = [each for each in arguments if isinstance(each, str)]
            self.lines[name] = (text, used)
            if by_row or self.by_row.intersection(used):
                self.by_row.add(name)
        return self.names[text]

    def combine(self, sign: str, arguments: Sequence[Value]) -> Value:
        constants = [each for each in arguments if not isinstance(each, str)]
        constant = math.prod(constants) if sign == "*" else sum(constants)
        # Row-free operands go first, so that their part leaves the loop.
        names = sorted((a for a in arguments if isinstance(a, str)), key=self._order)
        if not names:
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
        if isinstance(base, str):
            return self.emit("1.0 / {}", base)
        return 1 / base if base else math.copysign(math.inf, base)

    def apply(self, node: Any, values: list[Value], exact: bool, derivative: bool) -> Value:
        """Print one node.

        Args:
            exact: Divide, where a product with the reciprocal would be quicker.
            derivative: The node is no part of the density. A zero then stands for a path that the
                row doesn't take, so it stays zero whatever multiplies it.
        """
        name = kind(node.outputs[0])
        if name in ("Identity", "DimShuffle", "Alloc", "Second"):
            return values[1] if name == "Second" else values[0]
        if name and name != "Native" and not any(isinstance(each, str) for each in values):
            return _folded(node, values)
        factors = {"Mul": values, "Neg": values, "TrueDiv": values[:1]}.get(name, [])
        # PyTensor too drops a product with a zero that is written out.
        written = [x.data for x in node.inputs[: len(factors)] if isinstance(x, Constant)]
        if 0 in (factors if derivative else written):
            return 0.0
        result = self._typed(node, self._operation(node, name, values, exact))
        if name in ("Add", "Sub"):
            self._note_shared_gates(result, values)
        elif derivative and factors:
            return self._gated(result, factors)
        return result

    def _operation(self, node: Any, name: str, values: list[Value], exact: bool) -> Value:
        dtype = node.outputs[0].dtype
        match name, *values:
            case "Native", *_:
                return self._call(node.op.scalar_op, values)
            case "Cast", value if "int" not in dtype or "float" not in node.inputs[0].dtype:
                return value
            case "Add", *terms:
                return self.combine("+", terms)
            case "Mul", *factors:
                return self.combine("*", factors)
            case "Neg", value:
                return self.combine("*", [-1.0, value])
            case "Sub", left, right:
                return self.combine("+", [left, self.combine("*", [-1.0, right])])
            case "TrueDiv", above, below if exact:
                return self.emit("{} / {}", above, below)
            case "TrueDiv", above, below:
                return self.combine("*", [above, self.power(below, -1.0)])
            case "IntDiv" | "Mod", above, below if "float" not in dtype:
                result = self.emit(_TEMPLATES[name], above, below)
                return self.switch(below, result, 0.0)
            case "Reciprocal", value:
                return self.power(value, -1.0)
            case "Sqr", value:
                return self.power(value, 2.0)
            case "Pow", base, exponent:
                return self.power(base, exponent)
            case "Switch", condition, yes, no:
                return self.switch(condition, yes, no)
            case "Maximum" | "Minimum" | "AND" | "OR" | "XOR", first, second, _, *_:
                joined = self._operation(node, name, [first, second], exact)
                return self._operation(node, name, [joined, *values[2:]], exact)
            case _ if name in _LOGIC and dtype == "bool":
                return self.emit(_LOGIC[name], *values)
            case _ if name in _TEMPLATES:
                return self.emit(_TEMPLATES[name], *values)
        of = f" of {node.inputs[0].dtype}" if name in (*_LOGIC, "Cast") else ""
        raise refusal(f"{node.op}{of}, which")

    def _call(self, op: Native, values: list[Value]) -> Value:
        self.imports[op.function.__name__] = op.function.py_func.__module__
        call = self.emit(f"{op.function.__name__}({', '.join('{}' for _ in values)})", *values)
        return call if op.output is None else self.emit(f"{{}}[{op.output}]", call)

    def _typed(self, node: Any, value: Value) -> Value:
        """The value as the node's type holds it: True + True is True, and a small integer wraps."""
        name, dtype = kind(node.outputs[0]), np.dtype(node.outputs[0].dtype)
        if dtype == np.float32 and name != "Switch":
            return self.emit("np.float64(np.float32({}))", value)
        if dtype.kind in "fc" and dtype not in (np.float32, np.float64):
            raise refusal(f"{node.op} in {dtype}, which")
        if dtype.kind == "b" and name in ("Add", "Cast"):
            return self.emit("pick({} != 0.0, 1.0, 0.0)", value)
        if dtype.kind not in "iu" or name not in _ARITHMETIC:
            return value
        if dtype == np.int64:
            # An integer has no negative zero, whose reciprocal would be -inf.
            return self.emit("{} + 0.0", value)
        least, size = float(np.iinfo(dtype).min), 2.0 ** (8 * dtype.itemsize)
        return self.emit("({0} - {1}) % {2} + {1}", value, least, size)

    def switch(self, condition: Value, yes: Value, no: Value) -> Value:
        if not isinstance(condition, str) or yes == no:
            return yes if condition else no
        result = self.emit("pick({} != 0.0, {}, {})", condition, yes, no)
        self._note_shared_gates(result, [yes, no])
        if 0 in (yes, no):
            gate = f"{condition} {'!=' if no == 0 else '=='} 0.0"
            self.gates[result] = self.gates.get(result, frozenset()) | {gate}
        return result

    def _note_shared_gates(self, result: Value, parts: Sequence[Value]) -> None:
        each = [self.gates.get(part, frozenset()) for part in parts if part != 0]
        if each and (shared := frozenset.intersection(*each)):
            self.gates[result] = shared

    def _gated(self, product: Value, factors: Sequence[Value]) -> Value:
        """Zero where a factor comes from the branch not taken, even if the others are NaN there."""
        gates = frozenset().union(*(self.gates.get(each, frozenset()) for each in factors))
        if not gates or product in factors:
            return product
        conditions, tests = zip(*(gate.split(" ", 1) for gate in sorted(gates)), strict=True)
        holds = " & ".join(f"({{}} {test})" for test in tests)
        result = self.emit(f"pick({holds}, {{}}, 0.0)", *conditions, product)
        self.gates[result] = gates
        return result

    def needed(self, outputs: Sequence[Value]) -> list[str]:
        """The variables that `outputs` depend on, in order."""
        live = {each for each in outputs if isinstance(each, str)}
        for name in reversed(self.lines):
            if name in live:
                live.update(self.lines[name][1])
        return [name for name in self.lines if name in live]
