"""How many terms a right side expands to, found without expanding it."""

from collections.abc import Iterator
from math import comb
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from selectivity.data.errors import DataError
from selectivity.data.limits import MOST_PRODUCTS, MOST_TERMS


def nodes(skeleton: str) -> Iterator[ASTNode]:
    """The operators of a right side, each before those inside it."""
    pending = [DefaultFormulaParser().get_ast(skeleton)]
    while pending:
        if isinstance(node := pending.pop(), ASTNode):
            yield node
            pending += node.args


def too_many_terms(number: int, role: str) -> DataError:
    return DataError(
        f"There would be {number:,} terms or more in {role}, and the limit is {MOST_TERMS:,}. "
        "a * b * c asks for every interaction: for pairs alone write (a + b + c)**2, and for a set "
        "of dummies C(x). Otherwise leave variables out."
    )


def check_expansion(skeleton: str, role: str) -> None:
    """Refuse what would take long to multiply out. Repeated terms count, so the limit is lenient."""
    sizes: dict[int, int] = {}
    products = 0
    for node in reversed(list(nodes(skeleton))):
        parts = [sizes.get(id(each), 1) for each in node.args]
        size, work = _expanded(node, parts) if len(parts) == 2 else (sum(parts), 0)
        sizes[id(node)], products = size, products + work
        if size > 1.5 * MOST_TERMS:
            raise too_many_terms(size, role)
        if products > MOST_PRODUCTS:
            raise DataError(
                f"Multiplying out {role} takes more than {MOST_PRODUCTS:,} products, the limit. "
                "Lower the power after **, or write a * b * c for every interaction."
            )


def _expanded(node: ASTNode, parts: list[int]) -> tuple[int, int]:
    """The most terms that an operator gives, and the products that it takes to find them."""
    left, right = parts
    match node.operator.symbol:
        case "-":
            return left, right
        case ":":
            return left * right, left * right
        case "*":
            return left + right + left * right, left * right
        case "**" | "^":
            power = min(_power(node.args[1]), 64)
            size = sum(comb(left, k) for k in range(1, power + 1))
            return size, max(left, 2) ** power
    return left + right, 0


def _power(exponent: Any) -> int:
    if isinstance(exponent, ASTNode) or not exponent.token.replace("_", "").isdecimal():
        raise SyntaxError("The power after ** must be a whole number")
    return int(exponent.token.replace("_", "")[:20])
