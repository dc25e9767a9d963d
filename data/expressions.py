"""The value of one Python term on a frame.

formulaic's own evaluation lets a column hide a function, confuses names that differ in punctuation
alone, and leaves conditions to NumPy, for which True + True is True.
"""

import ast
import builtins
import inspect
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from selectivity.data import syntax
from selectivity.data.errors import DataError, quoted
from selectivity.data.released import States

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: lambda values, among: pd.Series(values).isin(among),
    ast.NotIn: lambda values, among: ~pd.Series(values).isin(among),
}
_KEEP_CONDITIONS = (np.maximum, np.minimum, np.multiply, np.invert, np.bitwise_and, np.bitwise_or)
_ELSEWHERE = {
    "ln": "log(x)",
    "max": "np.maximum(x, y)",
    "min": "np.minimum(x, y)",
    "pmax": "np.maximum(x, y)",
    "pmin": "np.minimum(x, y)",
    "ifelse": "np.where(condition, yes, no)",
    "cond": "np.where(condition, yes, no)",
    "inlist": "I(x in [1, 2])",
    "inrange": "I(1 <= x <= 5)",
    "relevel": "C(x, contr.treatment(base=2))",
    "floor": "np.floor(x)",
    "ns": "cr(x, df=4, constraints='center')",
}


def _is_condition(value: Any) -> bool:
    return types.is_bool_dtype(getattr(value, "dtype", type(value)))


def _number(value: Any) -> Any:
    return value * 1.0 if _is_condition(value) else value


def _is_text(value: Any) -> bool:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return types.is_string_dtype(value.dtype.categories)
    return isinstance(value, str)


def _is_numeric(value: Any) -> bool:
    return types.is_numeric_dtype(getattr(value, "dtype", type(value)))


def _are_flags(values: list[Any]) -> bool:
    """Whether these are integers that the formula made, as in code.astype(int) & 4."""
    whole = all(types.is_integer_dtype(getattr(each, "dtype", type(each))) for each in values)
    return whole and len(values) == 2


def _masked(value: Any, undefined: Any) -> Any:
    """`value` with NaN on some rows, and as it is if there are none."""
    if np.ndim(undefined) != 1 or not undefined.any():
        return value
    return _number(pd.Series(value)).mask(np.asarray(undefined))


def _condition(values: Any) -> Any:
    """Booleans, unless some value is undefined or is the share that stands for a dummy."""
    return values == 1 if np.all((values == 0) | (values == 1)) else values


def _both(a: Any, b: Any) -> Any:
    """False and undefined is false."""
    a, b = _number(a), _number(b)
    return _condition(np.where((a == 0) | (b == 0), 0.0, a * b))


def _negation(a: Any) -> Any:
    return _condition(1.0 - _number(a))


class Evaluation:
    """One term on some rows, which are numbered from zero.

    Attributes:
        states: What each transform has learnt. One that isn't there learns from these rows.
        learning: Whether these are the rows of the fit.
        first_reading: Leave operators and arguments to NumPy, as the first release did.
        strict: A comparison of an undefined value is undefined, instead of false.
    """

    def __init__(
        self,
        expression: str,
        columns: pd.DataFrame,
        functions: Mapping[str, Any],
        states: States,
        role: str,
        learning: bool = False,
        first_reading: bool = False,
        strict: bool = False,
    ) -> None:
        self.columns, self.functions, self.states, self.role = columns, functions, states, role
        self.learning, self.first_reading, self.strict = learning, first_reading, strict
        self.tree, self.quoted = syntax.syntax_tree(expression)
        self.reads = syntax.column_nodes(self.tree)

    def result(self) -> Any:
        value = self._value(self.tree.body)
        if np.isscalar(value) or (type(value) is np.ndarray and value.ndim == 1):
            return pd.Series(value, index=self.columns.index)
        return value

    def _refusal(self, node: ast.AST, problem: str) -> DataError:
        return DataError(f"In {self.role}, {syntax.source(node, self.quoted)} {problem}")

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name) if node in self.reads:
                return self.columns[self.quoted.get(name, name)]
            case ast.Name(id=name) if name in self.functions or hasattr(builtins, name):
                return self.functions.get(name) or getattr(builtins, name)
            case ast.Name(id=name):
                advice = f" Write {_ELSEWHERE[name]}." if name in _ELSEWHERE else ""
                raise NameError(f"There is no function {self.quoted.get(name, name)!r}.{advice}")
            case ast.Attribute(value=owner, attr=name):
                return getattr(self._value(owner), name)
            case ast.List(elts=items) | ast.Tuple(elts=items) if _unstarred(items):
                return (list if isinstance(node, ast.List) else tuple)(map(self._value, items))
            case ast.Subscript(value=owner, slice=index):
                return self._value(owner)[self._value(index)]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return self._operate(sign, [operand])
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                return self._operate(sign, [left, right])
            case ast.Compare(ops=signs) if all(type(each) in _OPERATORS for each in signs):
                return self._compare(node)
            case ast.Call(args=given, keywords=named) if _unstarred([*given, *named]):
                return self._call(node)
        scope = {**self.functions, **{each.id: self._value(each) for each in self._reads(node)}}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)

    def _reads(self, node: ast.AST) -> list[ast.Name]:
        return [
            each for each in ast.walk(node) if isinstance(each, ast.Name) and each in self.reads
        ]

    def _operate(self, sign: ast.AST, nodes: list[ast.expr]) -> Any:
        values = [self._value(each) for each in nodes]
        if self.first_reading or _are_flags(values):
            return _OPERATORS[type(sign)](*values)
        if isinstance(sign, ast.BitAnd | ast.BitOr | ast.Invert):
            values = [self._truth(*each) for each in zip(nodes, values, strict=True)]
            if isinstance(sign, ast.BitOr):
                return self._on_rows(_negation(_both(*map(_negation, values))))
            return self._on_rows(_both(*values) if len(values) == 2 else _negation(*values))
        if isinstance(sign, ast.Mult):
            # A product of conditions is a condition, and a false one guards an undefined one.
            pairs = zip(nodes, values, strict=True)
            if all(isinstance(node, ast.Compare) or _is_condition(each) for node, each in pairs):
                return self._on_rows(_both(*values))
        return _OPERATORS[type(sign)](*map(_number, values))

    def _on_rows(self, value: Any) -> Any:
        return pd.Series(value, index=self.columns.index) if np.ndim(value) else value

    def _truth(self, node: ast.expr, value: Any) -> Any:
        if _is_condition(value):
            return value
        values = pd.Series(np.asarray(value).ravel()).dropna()
        # Margins may hold a dummy at its mean.
        shares = not self.learning and _is_numeric(values)
        wrong = values[~(values.between(0, 1) if shares else values.isin([0, 1]))]
        if len(wrong):
            raise self._refusal(
                node,
                f"is used with &, | or ~, so it must be true or false, but it holds "
                f"{quoted(wrong.drop_duplicates().head(3).tolist())}. Write a comparison, such as "
                "(x > 0) or (x == 'yes').",
            )
        return np.asarray(value, dtype=np.float64)

    def _compare(self, node: ast.Compare) -> Any:
        sides = [self._value(each) for each in (node.left, *node.comparators)]
        results = []
        for sign, left, right in zip(node.ops, sides, sides[1:], strict=False):
            result = _OPERATORS[type(sign)](left, right)
            if self.first_reading:
                return result
            if any(_is_text(a) and _is_numeric(b) for a, b in [(left, right), (right, left)]):
                raise self._refusal(
                    node,
                    "compares text with numbers, which never match. Quote the levels of a text "
                    "column, and leave the codes of a numeric one unquoted.",
                )
            # log(x) > 0 says nothing where x is negative.
            for side in [left] if isinstance(sign, ast.In | ast.NotIn) else [left, right]:
                result = _masked(result, pd.isna(side)) if self.strict else result
            results.append(result)
        return reduce(lambda a, b: self._on_rows(_both(a, b)), results)

    def _call(self, node: ast.Call) -> Any:
        function = self._value(node.func)
        given = [self._value(each) for each in node.args]
        named = {str(each.arg): self._value(each.value) for each in node.keywords}
        stateful = getattr(function, "__is_stateful_transform__", False)
        if not self.first_reading:
            if problem := self._surplus(function, given, named, stateful):
                raise self._refusal(node, problem)
            if stateful or (isinstance(function, np.ufunc) and function not in _KEEP_CONDITIONS):
                given[:1] = map(_number, given[:1])
                given[1:] = given[1:] if stateful else map(_number, given[1:])
        if stateful:
            named["_state"] = self.states.setdefault(syntax.source(node, self.quoted), {})
        result = function(*given, **named)
        if function is np.where and len(given) == 3 and not self.first_reading:
            return _masked(result, pd.isna(given[0]))
        return result

    def _surplus(
        self, function: Any, given: list[Any], named: dict[str, Any], stateful: bool
    ) -> str | None:
        """What is wrong with arguments that the function would accept, and ignore or misread."""
        if isinstance(function, np.ufunc):
            if len(given) <= function.nin and not named.keys() & {"out", "where", "base"}:
                return None
            advice = "Remove the rest, or nest one call in another."
            if function is np.log:
                advice = "For another base write log10(x), log2(x) or I(log(x) / log(5))."
            takes = "one argument" if function.nin == 1 else f"{function.nin} arguments"
            return f"has too many arguments: {function.__name__} takes {takes}. {advice}"
        if function in (max, min) and len(given) > 1 and any(map(np.ndim, given)):
            return f"doesn't go row by row. Write {_ELSEWHERE[function.__name__]}."
        if stateful or function is self.functions["C"]:
            options = [*given[1:], *named.values()] if given else []
            if any(
                isinstance(x, pd.Series) and x.index.equals(self.columns.index) for x in options
            ):
                return (
                    "has a second column, and takes only one. Give each column a term of its own."
                )
        bound: Mapping[str, Any] = {}
        with suppress(TypeError, ValueError):
            bound = inspect.signature(function).bind(*given, **named).arguments
        if bound.get("out") is not None or bound.get("raw", False) not in (True, False):
            return "has an argument too many. Remove the last one."
        return None


def _unstarred(parts: list[Any]) -> bool:
    return not any(isinstance(x, ast.Starred) or getattr(x, "arg", "") is None for x in parts)
