"""The Python inside a term, such as log(`hourly wage`): its tree, its spelling and its columns."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from selectivity.data.errors import DataError

QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_MODULES = {"np", "contr"}
_TYPES = {"int", "float", "str", "bool"}
_ACCESSORS = {"str", "cat", "values", "array"}
_IN_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_WORD = re.compile(QUOTED.pattern + r"|(?<![\w.])[^\W\d]\w*(?:\.\w+)*")
_LOGIC = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": "~", "~=": "!="}


def quote(name: str) -> str:
    """A column's name as it must be typed in a formula."""
    plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if plain and not keyword.iskeyword(name) else f"`{name}`"


def _is_awkward(word: str, rest: str) -> bool:
    """Whether a word, followed by `rest`, is a column's name that Python would misread."""
    if word[0] in "`\"'":
        return word[0] == "`"
    if rest.lstrip().startswith("("):
        return False
    if "." in word:
        # R's hh.size is one name, and not the length of the column hh.
        root, member, *_ = word.split(".")
        return root not in _MODULES and member not in _ACCESSORS
    if word == "lambda":
        return not re.match(r"[\w\s,]*:", rest)
    return quote(word) != word and word not in _IN_EXPRESSIONS


def masked(text: str) -> tuple[str, dict[str, str]]:
    """`text` with a stand-in for each awkward name, and what was typed in each one's place."""
    prefix = "quoted_"
    while prefix in text:
        prefix += "_"
    stand_ins: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not _is_awkward(match[0], text[match.end() :]):
            return match[0]
        return " " + stand_ins.setdefault(match[0], f"{prefix}{len(stand_ins)}_") + " "

    return _WORD.sub(stand_in, text).strip(), {name: word for word, name in stand_ins.items()}


def unmasked(text: str, typed: Mapping[str, str]) -> str:
    """The inverse of `masked`."""
    return re.sub(r"\w+", lambda word: typed.get(word[0], word[0]), text)


def syntax_tree(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """Parse a Python term. The dictionary maps stand-ins to the columns that they replace."""
    text, typed = masked(expression)
    return ast.parse(text, mode="eval"), {name: word.strip("`") for name, word in typed.items()}


class _Elementwise(ast.NodeTransformer):
    """`and`, `or` and `not` as &, | and ~, bracketed so that every language reads them alike."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        result, *rest = map(self.visit, node.values)
        for each in rest:
            sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            result = ast.BinOp(result, sign, each)
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        def side(part: ast.expr) -> ast.expr:
            new = self.visit(part)
            return ast.Name(f"({ast.unparse(new)})") if isinstance(part, ast.BoolOp) else new

        return ast.Compare(side(node.left), node.ops, [side(each) for each in node.comparators])

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node


def spelled(expression: str, as_python: bool = False) -> str:
    """The one spelling of an expression, which names its term.

    As in R and Stata, `a > 0 & b > 0` compares first. Python would take `0 & b` first.
    """
    text, typed = masked(expression)
    if as_python:
        return unmasked(ast.unparse(ast.parse(text, mode="eval")), typed)
    pieces = QUOTED.split(text)
    for position in range(0, len(pieces), 2):
        if "#" in pieces[position]:
            raise SyntaxError("Stata's a#b is written a:b, and a##b is written a * b.")
        pieces[position] = re.sub(
            r"&&?|\|\|?|!(?!=)|~=", lambda sign: _LOGIC[sign[0]], pieces[position]
        )
    tree = ast.parse("".join(pieces).strip(), mode="eval")
    return unmasked(ast.unparse(_Elementwise().visit(tree)), typed)


def column_nodes(tree: ast.AST) -> list[ast.Name]:
    """The names that stand for columns. Their place tells, so a column may be called log or np."""
    others: list[ast.expr] = []
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Name(id=name)) if name in _MODULES:
                others.append(node.value)
            case ast.Call(func=function):
                is_category = isinstance(function, ast.Name) and function.id in ("C", "factor")
                is_method = isinstance(function, ast.Attribute)
                options = [*node.args[1:], *(each.value for each in node.keywords)]
                if is_method and getattr(function, "attr", "") in ("astype", "map", "apply"):
                    options += node.args[:1]
                known = CONTRASTS if is_category else _TYPES if is_method else set()
                others += [function, *(x for x in options if getattr(x, "id", "") in known)]
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in others]


@lru_cache(maxsize=4096)
def variables(expression: str) -> tuple[str, ...]:
    """The columns that a Python term reads."""
    tree, quoted = syntax_tree(expression)
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    if any(isinstance(each, ast.Name) and each.id == "lag" for each in called):
        raise DataError(
            f"{expression} would lag over the rows in use, across people and gaps. "
            "Add the lag as a column, with data.groupby(person)[column].shift()."
        )
    return tuple(dict.fromkeys(quoted.get(node.id, node.id) for node in column_nodes(tree)))


def source(node: ast.AST, quoted: Mapping[str, str]) -> str:
    """A part of a `syntax_tree` as text."""
    return unmasked(ast.unparse(node), {name: quote(column) for name, column in quoted.items()})
