"""Operators between terms that look like arithmetic, and mean something else in a formula."""

from collections.abc import Callable, Iterator
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from selectivity.data import formulas
from selectivity.data.errors import DataError


def _nodes(root: Any) -> Iterator[ASTNode]:
    pending = [root]
    while pending:
        if isinstance(node := pending.pop(), ASTNode):
            yield node
            pending += node.args


def check_operators(right: str, role: str, is_quantity: Callable[[Factor], bool]) -> None:
    """Refuse x * x, a / b, a - b and the like, where they would drop or change a regressor.

    `is_quantity` tells a number from a category or a dummy, for which the first two are sound.
    """
    skeleton, factors = formulas.skeleton(right, role)

    def shown(term: Any) -> str:
        parts = (factors.get(each.expr, each) for each in term.factors)
        return ":".join(map(formulas.as_typed, parts))

    def quantities(terms: Any) -> list[Factor]:
        found = dict.fromkeys(each.expr for term in terms for each in term.factors)
        return [factors[name] for name in found if name in factors and is_quantity(factors[name])]

    for node in _nodes(DefaultFormulaParser().get_ast(skeleton)):
        sign = node.operator.symbol
        if sign not in ("*", ":", "/", "-", "**"):
            continue
        *before, after = (list(each.to_terms()) for each in node.args)
        left = before[0] if before else []
        if sign == "-":
            for term in (each for each in after if each not in left and str(each) != "1"):
                raise DataError(
                    f"In {role}, '- {shown(term)}' would be ignored: a minus removes a term, and "
                    "there is no such term before it. Write a difference as I(a - b), and list "
                    "a range of columns in full."
                )
        elif sign == "**":
            named = [term for term in left if term.degree]
            if len(named) == 1 and quantities(named):
                raise DataError(
                    f"In {role}, a power of {shown(named[0])} on its own would be read as "
                    f"{shown(named[0])} itself. Wrap it in I(), as in I(x**2)."
                )
        elif numbers := [x for x in (*left, *after) if not x.degree and str(x) != "1"]:
            raise DataError(
                f"In {role}, '{sign} {numbers[0]}' would rescale a term and keep its name. Write "
                f"a multiple as I({numbers[0]} * x), and a power as I(x**{numbers[0]})."
            )
        elif sign == "/":
            for factor in quantities(left):
                a, b = formulas.as_typed(factor), shown(after[0])
                raise DataError(
                    f"In {role}, {a} / {b} would be read as {a} + {a}:{b}. Write that if you mean "
                    f"it, or I({a} / {b}) for the ratio."
                )
        else:
            again = {each.expr for term in after for each in term.factors}
            repeated = [[each] for term in left for each in term.factors if each.expr in again]
            for factor in quantities(map(Term, repeated)):
                x = formulas.as_typed(factor)
                raise DataError(
                    f"In {role}, {x} times itself would be read as {x} alone. Write the square as "
                    f"I({x}**2); Stata's c.x##c.x is x + I(x**2)."
                )
