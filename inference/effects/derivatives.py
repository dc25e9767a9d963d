"""Derivatives by row: exact for a formula's arithmetic, and from a checked step for the rest."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from selectivity.data import formulas
from selectivity.data.arrays import Array

type Dual = tuple[Any, Any]
"""A value and its derivative."""

_FUNCTIONS: dict[str, Callable[[Any], Dual]] = {
    "I": lambda x: (x, 1.0),
    "log": lambda x: (np.log(x), 1 / x),
    "log2": lambda x: (np.log2(x), 1 / (x * np.log(2))),
    "log10": lambda x: (np.log10(x), 1 / (x * np.log(10))),
    "log1p": lambda x: (np.log1p(x), 1 / (1 + x)),
    "exp": lambda x: (np.exp(x), np.exp(x)),
    "expm1": lambda x: (np.expm1(x), np.exp(x)),
    "sqrt": lambda x: (np.sqrt(x), 0.5 / np.sqrt(x)),
    "cbrt": lambda x: (np.cbrt(x), 1 / (3 * np.cbrt(x) ** 2)),
    "square": lambda x: (x**2, 2 * x),
    "asinh": lambda x: (np.arcsinh(x), 1 / np.hypot(1, x)),
    "arcsinh": lambda x: (np.arcsinh(x), 1 / np.hypot(1, x)),
    "tanh": lambda x: (np.tanh(x), 1 - np.tanh(x) ** 2),
    "arctan": lambda x: (np.arctan(x), 1 / (1 + x**2)),
}
_OPERATORS: dict[type, Callable[..., Dual]] = {
    ast.Add: lambda a, da, b, db: (a + b, da + db),
    ast.Sub: lambda a, da, b, db: (a - b, da - db),
    ast.Mult: lambda a, da, b, db: (a * b, da * b + a * db),
    ast.Div: lambda a, da, b, db: (a / b, (da - a / b * db) / b),
    ast.Pow: lambda a, da, b, db: (
        a**b,
        _chain(b * a ** (b - 1), da) + _chain(a**b * np.log(a), db),
    ),
}
# Not a whole number, or the rounding errors of two steps could agree.
_SHRINK, _ROUNDS = 7.3, 18
_SETTLED, _USABLE = 1e-4, 1e-2


def _chain(outer: Any, inner: Any) -> Any:
    """Their product, which is zero where the argument doesn't move, even if `outer` is infinite."""
    return np.where(inner == 0, 0.0, outer * inner)


def exact(expression: str, name: str, columns: Mapping[str, Array]) -> Dual | None:
    """A term's values and its derivative in one column; None if no rule here covers it."""
    tree, quoted = formulas.syntax_tree(expression)

    def walk(node: ast.expr) -> Dual:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number), np.float64(0)
            case ast.Name(id=found):
                column = quoted.get(found, found)
                return columns[column], np.float64(column == name)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                value, slope = walk(operand)
                return -value, -slope
            case ast.BinOp(left=left, op=operator, right=right):
                return _OPERATORS[type(operator)](*walk(left), *walk(right))
            case ast.Call(func=function, args=[argument], keywords=[]):
                rule = _FUNCTIONS[ast.unparse(function).removeprefix("np.")]
                inner, slope = walk(argument)
                value, outer = rule(inner)
                return value, _chain(outer, slope)
        raise KeyError(node)

    try:
        return walk(tree.body)
    except KeyError:
        return None


def checked_steps(slopes: Callable[[Array], Array], steps: Array, size: Array) -> Array:
    """For each row, a step at which the central difference agrees with that of a longer one.

    It is NaN where there is none, as at a jump or a vertical tangent. `slopes` gives the
    differences at some steps, and `size` is that of the function's values, for their rounding.
    """
    best, least = steps, np.full(len(steps), np.inf)
    earlier, searching = slopes(steps), np.ones(len(steps), dtype=bool)
    for _ in range(_ROUNDS):
        steps = np.where(searching, steps / _SHRINK, steps)
        found = slopes(steps)
        typical = np.median(np.abs(np.nan_to_num(found)))
        gap = np.maximum(np.abs(found - earlier) - 1e-15 * size / steps, 0.0)
        error = np.where(gap == 0, 0.0, gap / (np.abs(found) + typical))
        better = searching & (error < least)
        # Once a fair step is known, a worse one means that rounding has taken over.
        searching &= better | (least > _USABLE)
        best, least = np.where(better, steps, best), np.where(better, error, least)
        searching &= least > _SETTLED
        if not searching.any():
            break
        earlier = found
    return np.where(least <= _USABLE, best, np.nan)
