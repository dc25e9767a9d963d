"""Wald tests of restrictions typed by name. The text is parsed, and never run as code."""

import ast
import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError
from selectivity.inference.core.display import number
from selectivity.inference.core.hypothesis import HypothesisTest, wald
from selectivity.inference.core.parameters import TRANSFORMS, Params, label, resolve
from selectivity.inference.core.result import Result

type Side = Callable[[Params], Any]

_NAME = "Wald test"
_BENT = (
    "the two-step's {} is far from normal here, so a function of it has no reliable test. Set it "
    "equal to a number, or test the lambdas."
)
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


class _Parser:
    """Replaces the parameters' names, which needn't be valid Python, and reads the arithmetic."""

    def __init__(self, text: str, keys: Sequence[Key]) -> None:
        self.text, self.keys = text, keys
        self.found: dict[str, Key] = {}

    def _stand_in(self, match: re.Match[str]) -> str:
        name = f"_{len(self.found)}"
        self.found[name] = resolve(match[0], self.keys, "wald_test")
        return name

    def _unreadable(self) -> OptionError:
        return OptionError(
            f"Can't read the restriction {self.text!r}. Write it like 'outcome:educ = 0.1, rho = 0', "
            "with + - * / ** and exp, log or sqrt."
        )

    def pairs(self) -> list[tuple[ast.expr, ast.expr]]:
        """The two sides of each restriction. A bare expression is set equal to zero."""
        text = self.text.replace("^", "**").replace("`", "")
        names = {name for key in self.keys for name in (key[1], ":".join(key))}
        plain = sorted((re.sub(r"[\s`]", "", name) for name in names), key=len, reverse=True)
        known = "|".join(r"\s*".join(map(re.escape, name)) for name in plain)
        # Any other name is looked up too, for the error that suggests the nearest.
        other = rf"(?!(?:{'|'.join(_FUNCTIONS)})\s*\()[^\W\d][\w.:]*(?:\[[^\]]*\])?"
        text = re.sub(rf"(?<![\w.])(?:(?:{known})(?![\w.:(\[])|{other})", self._stand_in, text)
        try:
            if "#" in text:
                raise SyntaxError
            body = ast.parse(f"[{re.sub('==?', '==', text)}]", mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._unreadable() from None
        if not (isinstance(body, ast.List) and body.elts):
            raise self._unreadable()
        pairs: list[tuple[ast.expr, ast.expr]] = []
        for node in body.elts:
            if not isinstance(node, ast.Compare):
                pairs.append((node, ast.Constant(0)))
            elif all(isinstance(each, ast.Eq) for each in node.ops):
                pairs += pairwise([node.left, *node.comparators])
            else:
                raise OptionError(f"{self.text!r} has an inequality. A Wald test takes only '='.")
        return pairs

    def reads(self, node: ast.expr) -> list[Key]:
        names = [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]
        return [self.found[name] for name in names if name in self.found]

    def side(self, node: ast.expr) -> Side:
        match node:
            case ast.Constant(value=int() | float() as value):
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
                raise self._unreadable()
        parts = [self.side(each) for each in operands]
        return lambda params: apply(*(part(params) for part in parts))


def wald_test(fit: Result, restrictions: str | Sequence[str]) -> HypothesisTest:
    texts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not (isinstance(texts, Sequence) and all(isinstance(each, str) for each in texts)):
        raise OptionError("wald_test takes text, such as 'outcome:educ = 0.1, rho = 0'.")
    null = ", ".join(each.strip() for each in texts)
    parser = _Parser(null, list(fit.params))
    gaps: list[Side] = []
    numbers: dict[int, tuple[Key, float]] = {}
    for pair in parser.pairs():
        left, right = map(parser.side, pair)
        if not any(map(parser.reads, pair)):
            raise OptionError(f"A restriction in {null!r} names no parameter.")
        to_line = TRANSFORMS["real"][0]
        lone, rest = pair if isinstance(pair[0], ast.Name) else pair[::-1]
        keys = [*parser.reads(lone), *parser.reads(rest)]
        fit.require_finite(keys)
        if not isinstance(lone, ast.Name) or parser.reads(rest):
            if bent := [label(key) for key in keys if _is_bent(fit, key)]:
                return HypothesisTest(_NAME, null, reason=_BENT.format(bent[0]))
        elif fit.draws is None:
            # As in `conf_int` and `tests`, so that the three agree.
            numbers[len(gaps)] = keys[0], parser.side(rest)({})
            support = fit.problem.support(keys[0]) if fit.on_likelihood else "real"
            to_line, _, _, (low, high) = TRANSFORMS[support]
            if not low < parser.side(rest)({}) < high:
                reason = f"that value of {label(keys[0])} is on or beyond the edge of its range."
                return HypothesisTest(_NAME, null, reason=reason)
        gaps.append(_gap(left, right, to_line))
    if fit.draws is not None and fit.converged:
        return HypothesisTest(_NAME, null, reason=_posterior_intervals(fit.named(fit.draws), gaps))
    return wald(fit, _NAME, null, lambda params: [gap(params) for gap in gaps], numbers)


def _is_bent(fit: Result, key: Key) -> bool:
    error = fit.errors[list(fit.params).index(key)]
    return key in fit.curves and not fit.curves[key].is_straight(error)


def _gap(left: Side, right: Side, to_line: Callable[[Any], Any]) -> Side:
    return lambda params: to_line(left(params)) - to_line(right(params))


def _posterior_intervals(draws: Params, gaps: Sequence[Side]) -> str:
    with np.errstate(all="ignore"):
        ends = [np.quantile(gap(draws), [0.025, 0.975]).tolist() for gap in gaps]
    listed = "; ".join(f"{number(low) or 'undefined'} to {number(high)}" for low, high in ends)
    return (
        "a posterior has no p-value; for one, use 'map'. The 95% posterior interval of each left "
        f"side less its right side is {listed}."
    )
