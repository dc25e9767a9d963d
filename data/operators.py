"""Operators between terms that look like arithmetic, and mean something else in a formula."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

from formulaic.parser.types import ASTNode, Factor, Term

from selectivity.data import formulas
from selectivity.data.errors import DataError
from selectivity.data.expansion import nodes


def _is_sum(node: Any) -> bool:
    return isinstance(node, ASTNode) and node.operator.symbol == "+"


def operator_doubts(right: str, role: str, is_quantity: Callable[[Factor], bool]) -> Iterator[str]:
    """Doubts about a / b, a - b and the like, which may be meant as R reads them, or as arithmetic.

    What can only be a slip, such as x * x, is refused. `is_quantity` tells a number from a
    category or a dummy, for which nesting and repeating are sound.
    """
    skeleton, factors = formulas.skeleton(right, role)

    def shown(term: Any) -> str:
        parts = (factors.get(each.expr, each) for each in term.factors)
        return ":".join(map(formulas.as_typed, parts))

    def quantities(terms: Any) -> list[Factor]:
        found = dict.fromkeys(each.expr for term in terms for each in term.factors)
        return [factors[name] for name in found if name in factors and is_quantity(factors[name])]

    for node in nodes(skeleton):
        sign = node.operator.symbol
        if sign not in ("*", ":", "/", "-", "**"):
            continue
        *before, after = (list(each.to_terms()) for each in node.args)
        left = before[0] if before else []
        if sign == "-":
            for term in (each for each in after if each not in left and str(each) != "1"):
                doubt = (
                    f"In {role}, '- {shown(term)}' has no effect: a minus removes a term, and "
                    "there is no such term before it. Write a difference as I(a - b), list a range "
                    "of columns in full, or leave it out."
                )
                if not term.degree:
                    raise DataError(doubt)
                yield doubt
        elif sign == "**":
            named = [term for term in left if term.degree]
            if len(named) == 1 and quantities(named):
                raise DataError(
                    f"In {role}, a power of {shown(named[0])} on its own would be read as "
                    f"{shown(named[0])} itself. Wrap it in I(), as in I(x**2)."
                )
        elif numbers := [x for x in (*left, *after) if not x.degree and str(x) != "1"]:
            yield (
                f"In {role}, a '{sign}' multiplies a term by {numbers[0]}. Write "
                f"a multiple as I({numbers[0]} * x), and a power as I(x**{numbers[0]})."
            )
        elif sign == "/":
            for factor in quantities(left)[:1]:
                a, b = formulas.as_typed(factor), shown(after[0])
                yield (
                    f"In {role}, {a} / {b} is read as {a} + {a}:{b}. Write that if you mean it, "
                    f"or I({a} / {b}) for the ratio."
                )
        else:
            again = {each.expr for term in after for each in term.factors}
            repeated = [[each] for term in left for each in term.factors if each.expr in again]
            for factor in quantities(map(Term, repeated)):
                x = formulas.as_typed(factor)
                square = f"Write the square as I({x}**2); Stata's c.x##c.x is x + I(x**2)."
                # (a + b) * (a + c) is a common way to ask for interactions alone.
                if not any(map(_is_sum, node.args)):
                    raise DataError(
                        f"In {role}, {x} times itself would be read as {x} alone. {square}"
                    )
                yield (
                    f"In {role}, {x} times itself is read as {x} alone. If you mean no square, "
                    f"keep {x} to one side of the '{sign}'. {square}"
                )


def rounding_doubts(right: str, role: str) -> Iterator[str]:
    """About round(x, 5), which is five decimals in Python and R, and multiples of five in Stata."""
    for factor in formulas.skeleton(right, role)[1].values():
        if factor.eval_method is not Factor.EvalMethod.PYTHON:
            continue
        for node in ast.walk(formulas.syntax_tree(factor.expr)[0]):
            match node:
                case ast.Call(func=ast.Name(id="round"), args=[_, ast.Constant(int(k))]) if k >= 5:
                    yield (
                        f"In {role}, {factor.expr} keeps {k} decimals. For Stata's multiples of "
                        f"{k}, write I({k} * np.round(x / {k})); for decimals, np.round(x, {k})."
                    )
