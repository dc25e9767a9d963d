"""Wald tests of restrictions typed by name."""

import ast
import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError
from selectivity.inference.core.display import number
from selectivity.inference.core.expressions import Parser, Side
from selectivity.inference.core.hypothesis import HypothesisTest, wald
from selectivity.inference.core.parameters import TRANSFORMS, Params, label, resolve
from selectivity.inference.core.result import Result
from selectivity.inference.core.terms import block_named

_NAME = "Wald test"
_BENT = (
    "the estimate of {} is far from normal here, so a function of it has no reliable test. Set it "
    "equal to a number."
)


@np.errstate(all="ignore")
def wald_test(fit: Result, restrictions: str | Sequence[str]) -> HypothesisTest:
    texts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not (isinstance(texts, Sequence) and all(isinstance(each, str) for each in texts)):
        raise OptionError("wald_test takes text, such as 'outcome:educ = 0.1, rho = 0'.")
    null = ", ".join(each.strip() for each in texts)
    if blocks := _blocks(fit, texts):
        return _all_zero(fit, *blocks)
    parser = Parser(null, list(fit.params), "wald_test", "outcome:educ = 0.1, rho = 0")
    gaps: list[Side] = []
    numbers: dict[int, tuple[Key, float]] = {}
    for pair in _pairs(parser):
        left, right = map(parser.side, pair)
        if not any(map(parser.reads, pair)):
            raise OptionError(f"A restriction in {null!r} names no parameter.")
        to_line = TRANSFORMS["real"][0]
        lone, rest = pair if isinstance(pair[0], ast.Name) else pair[::-1]
        keys = [*parser.reads(lone), *parser.reads(rest)]
        fit.require_finite(keys)
        if not isinstance(lone, ast.Name) or parser.reads(rest):
            if bent := [label(key) for key in keys if fit.is_bent(key)]:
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


def _pairs(parser: Parser) -> list[tuple[ast.expr, ast.expr]]:
    """The two sides of each restriction. A bare expression is set equal to zero."""
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for node in parser.parts():
        if not isinstance(node, ast.Compare):
            pairs.append((node, ast.Constant(0)))
        elif all(isinstance(each, ast.Eq) for each in node.ops):
            pairs += pairwise([node.left, *node.comparators])
        else:
            raise OptionError(
                f"{parser.text!r} has an inequality. A Wald test takes only '='; a posterior has "
                "fit.probability."
            )
    return pairs


def _blocks(fit: Result, texts: Sequence[str]) -> tuple[str, list[Key]] | None:
    """The null in words and its parameters, if the texts are bare names of equations or factors."""
    names = [name.strip() for text in texts for name in re.split(r",(?![^()]*\))", text)]
    names = [re.sub(r"\s*=+\s*0$", "", name) for name in names]
    found = [block_named(fit, name, "wald_test") for name in names]
    if not any(found):
        return None
    words, keys = [], []
    for name, block in zip(names, found, strict=True):
        own = block or [resolve(name, fit.params, "wald_test")]
        whole = name.removesuffix(":*") == own[0][0]
        words.append(f"the slopes of {own[0][0]}" if whole else f"all of {name}" if block else name)
        keys += own
    return f"{' and '.join(words)} are zero", list(dict.fromkeys(keys))


def _all_zero(fit: Result, null: str, keys: Sequence[Key]) -> HypothesisTest:
    fit.require_finite(keys)
    if fit.draws is not None:
        return HypothesisTest(_NAME, null, reason="a posterior has no p-value; for one, use 'map'.")
    return wald(fit, _NAME, null, keys)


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
