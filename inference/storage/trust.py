"""Which formulas from a file may be evaluated. Formula terms are Python, so the rest need trust."""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

from formulaic.parser.types import Factor

from selectivity.data import formulas, syntax
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError

_FUNCTIONS = syntax.CONTRASTS | {
    *("I", "C", "factor", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"),
    *("log", "log2", "log10", "log1p", "exp", "exp2", "exp10", "sqrt", "abs", "asinh", "notna"),
    "interval",
}
_MEMBERS = {
    "np": {
        *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square"),
        *("power", "abs", "absolute", "sign", "floor", "ceil", "round", "minimum", "maximum"),
        *("clip", "where", "sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "arcsinh"),
        *("arctanh", "logical_and", "logical_or", "logical_not", "isin", "isnan", "pi", "e", "inf"),
    },
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS"},
}
_PLAIN = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_SYMBOLS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
# With these, two parsers could disagree on where a string or a quoted name ends.
_DELIMITERS = re.compile(r"""["'`\\{}]""")
# Arguments that hold a choice, a column's name, or parameters' names. None is a formula.
CHOICES = (
    *("weight_type", "family", "kind", "effects", "errors", "copula", "uncorrelated"),
    "collinear",
)
COLUMNS = ("weights", "entity", "time", "cluster", "strata", "exposure")
BY_PARAMETER = ("priors", "fixed", "start", "uncorrelated")


def strings(value: Any) -> Iterator[str]:
    """Every string in nested lists and dictionaries."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Equation):
        yield value.formula
    elif isinstance(value, list | tuple | Mapping):
        for each in value.items() if isinstance(value, Mapping) else value:
            yield from strings(each)


def factors(text: str) -> list[Factor]:
    """The factors on both sides of a formula."""
    parsed = formulas.parse(text, "a formula")
    found = [each for term in formulas.terms(parsed.right, "a formula") for each in term.factors]
    found += [Factor(column, eval_method="lookup") for column in parsed.groups]
    if parsed.response is not None:
        found.append(Factor(parsed.response, eval_method="python" if parsed.computed else "lookup"))
    return found


def doubtful_arguments(arguments: Mapping[str, Any]) -> list[str]:
    """What needs trust. Any string might be a formula, whatever the argument is called."""
    found = []
    for name, value in arguments.items():
        for text in () if name in BY_PARAMETER else strings(value):
            if name == "time":
                found += doubtful_terms(f"C({formulas.quote(text)})")
            elif name in COLUMNS:
                found += [] if _is_plain_name(text) else [text]
            else:
                found += doubtful_terms(text)
    return found


def doubtful_terms(text: str) -> list[str]:
    """The parts of a formula that need trust."""
    if re.fullmatch(r"[\w +-]*", text):
        return []
    try:
        parts = factors(text)
    except (DataError, RecursionError):
        return [text]
    return [
        each.expr
        for each in parts
        if not (_is_plain_name if each.eval_method.value == "lookup" else is_known)(each.expr)
    ]


def _is_plain_name(name: str) -> bool:
    return not _DELIMITERS.search(name.replace("'", ""))


def is_known(expression: str) -> bool:
    """Whether a Python term is only arithmetic on columns and calls of known functions."""
    try:
        tree, quoted = formulas.syntax_tree(expression)
        hidden = "\\" in expression or any(map(_DELIMITERS.search, quoted.values()))
        return not hidden and _allowed(tree)
    except (SyntaxError, ValueError, IndexError, RecursionError):
        return False


def _allowed(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return name in _FUNCTIONS and all(map(_allowed, [*node.args, *node.keywords]))
        case ast.Call(func=ast.Attribute()):
            return all(map(_allowed, ast.iter_child_nodes(node)))
        case ast.Attribute(value=ast.Name(id=module), attr=member):
            return member in _MEMBERS.get(module, ())
        case ast.keyword(arg=str(name)):
            return not name.startswith("_") and _allowed(node.value)
        case ast.Name(id=name):
            # Any other name must be a column, which is looked for before anything is evaluated.
            return not name.startswith("__") and name not in _MEMBERS
        case ast.Constant(value=value):
            return not (isinstance(value, str | bytes) and _DELIMITERS.search(str(value)))
    if isinstance(node, _PLAIN):
        return all(map(_allowed, ast.iter_child_nodes(node)))
    return isinstance(node, _SYMBOLS)
