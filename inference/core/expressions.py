"""Arithmetic on parameters, typed by name. The text is parsed, and never run as code."""

import ast
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError
from selectivity.inference.core.parameters import Params, resolve

type Side = Callable[[Params], Any]

_DEEPEST = 200
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


class Parser:
    """Replaces the parameters' names, which needn't be valid Python, and reads the arithmetic."""

    def __init__(self, text: str, keys: Sequence[Key], role: str, example: str) -> None:
        self.text, self.keys, self.role, self.example = text, keys, role, example
        self.found: dict[str, Key] = {}

    def _stand_in(self, match: re.Match[str]) -> str:
        name = f"_{len(self.found)}"
        self.found[name] = resolve(match[0], self.keys, self.role)
        return name

    def unreadable(self) -> OptionError:
        return OptionError(
            f"Can't read {self.text[:200]!r} in {self.role}. Write it like {self.example!r}, with "
            "+ - * / ** and exp, log or sqrt."
        )

    def parts(self) -> list[ast.expr]:
        """What stands between the commas."""
        text = self.text.replace("^", "**").replace("`", "")
        names = {name for key in self.keys for name in (key[1], ":".join(key))}
        plain = sorted((re.sub(r"[\s`]", "", name) for name in names), key=len, reverse=True)
        known = "|".join(r"\s*".join(map(re.escape, name)) for name in plain)
        # Any other name is looked up too, for the error that suggests the nearest.
        other = (
            rf"(?!(?:and|or|not)\b|(?:{'|'.join(_FUNCTIONS)})\s*\()[^\W\d][\w.:]*(?:\[[^\]]*\])?"
        )
        text = re.sub(rf"(?<![\w.])(?:(?:{known})(?![\w.:(\[])|{other})", self._stand_in, text)
        try:
            if "#" in text:
                raise SyntaxError
            with warnings.catch_warnings(action="error"):
                body = ast.parse(f"[{re.sub('(?<![<>!=])==?', '==', text)}]", mode="eval").body
        except (SyntaxError, Warning, ValueError, RecursionError, MemoryError):
            raise self.unreadable() from None
        if not (isinstance(body, ast.List) and body.elts):
            raise self.unreadable()
        return body.elts

    def reads(self, node: ast.expr) -> list[Key]:
        names = [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]
        return [self.found[name] for name in names if name in self.found]

    def side(self, node: ast.expr, depth: int = 0) -> Side:
        if depth > _DEEPEST:
            raise OptionError(f"{self.role} takes {_DEEPEST} operations in a row. Add brackets.")
        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return lambda _: float(value)
            case ast.Name(id=name) if name in self.found:
                return lambda params: params[self.found[name]]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                apply, operands = _OPERATORS[type(op)], [operand]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                apply, operands = _OPERATORS[type(op)], [left, right]
            case ast.Call(func=ast.Name(id=name), args=[operand], keywords=[]) if (
                name in _FUNCTIONS
            ):
                apply, operands = _FUNCTIONS[name], [operand]
            case _:
                raise self.unreadable()
        parts = [self.side(each, depth + 1) for each in operands]
        return lambda params: apply(*(part(params) for part in parts))
