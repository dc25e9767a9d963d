"""Functions of the parameters, typed by name: their estimates, and their posterior chances."""

import ast
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError, warn
from selectivity.inference.core.expressions import Parser, Side
from selectivity.inference.core.parameters import Params, label
from selectivity.inference.core.result import Result
from selectivity.inference.effects.results import Effects
from selectivity.inference.effects.uncertainty import Uncertainty

_COMPARISONS = {
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
}


def _parsed(fit: Result, text: Any, role: str, example: str) -> tuple[Parser, ast.expr]:
    if not isinstance(text, str):
        raise OptionError(f"{role} takes text, such as {example!r}.")
    parser = Parser(text, list(fit.params), role, example)
    node, *more = parser.parts()
    if more:
        raise parser.unreadable()
    if not parser.reads(node):
        raise OptionError(f"{text!r} names no parameter.")
    fit.require_finite(parser.reads(node))
    return parser, node


@np.errstate(all="ignore")
def combine(fit: Result, expressions: Any, alpha: float, uncertainty: str | None) -> Effects:
    errors = Uncertainty.of(fit, uncertainty, alpha)
    texts = expressions if isinstance(expressions, list | tuple) else [expressions]
    named = expressions if isinstance(expressions, Mapping) else {str(x): x for x in texts}
    if not named:
        raise OptionError("combine needs an expression, such as '4 * outcome:educ'.")
    sides = [_side(fit, text) for text in named.values()]

    def values(params: Params) -> Array:
        return np.hstack(np.broadcast_arrays(*(np.atleast_1d(each(params)) for each in sides)))

    found = errors(values, len(errors.draws) if errors.by_draws else None)
    for text, value, spread in zip(named.values(), found.values, found.spread, strict=True):
        if not np.isfinite(value) or (found.sampled and not np.isfinite(spread).all()):
            where = "some draws" if found.sampled else "the estimates"
            raise OptionError(f"{text!r} is undefined at {where}, as the log of a negative is.")
    index = pd.Index([str(name) for name in named])
    return errors.derived(found, index, "combinations").table("Combinations", errors.tail, [])


def _side(fit: Result, text: Any) -> Side:
    parser, node = _parsed(fit, text, "combine", "4 * outcome:educ")
    for key in filter(fit.is_bent, parser.reads(node)):
        raise OptionError(
            f"The estimate of {label(key)} is far from normal here, so a function of it has no "
            "reliable error. Transform the ends of fit.conf_int(), or use the method 'nuts'."
        )
    return parser.side(node)


@np.errstate(all="ignore")
def probability(fit: Result, statement: Any) -> float:
    parser, node = _parsed(fit, statement, "probability", "rho > 0 and outcome:educ < 0.1")
    if fit.draws is None:
        raise OptionError(
            f"A {fit.method!r} fit has no posterior. Use the method 'nuts', or wald_test for a p-value."
        )
    for each in fit.caveats:
        warn(each)
    return float(np.mean(_holds(parser, node, fit.named(fit.draws))))


def _holds(parser: Parser, node: ast.expr, draws: Params) -> Array:
    match node:
        case ast.BoolOp(op=op, values=parts):
            join = np.logical_and if isinstance(op, ast.And) else np.logical_or
            return reduce(join, (_holds(parser, each, draws) for each in parts))
        case ast.Compare(left=left, ops=ops, comparators=rest):
            if not all(type(each) in _COMPARISONS for each in ops):
                raise OptionError("A posterior gives an equality no probability. Use < or >.")
            values = [parser.side(each)(draws) for each in (left, *rest)]
            if any(np.isnan(each).any() for each in values):
                raise OptionError(f"{parser.text!r} is undefined at some draws.")
            steps: Sequence[Any] = list(zip(ops, pairwise(values), strict=True))
            return reduce(np.logical_and, (_COMPARISONS[type(op)](*pair) for op, pair in steps))
    raise parser.unreadable()
