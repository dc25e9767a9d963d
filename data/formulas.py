"""Formulas as users type them, parsed by formulaic."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import lru_cache

import formulaic
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from selectivity.data.errors import DataError
from selectivity.data.expansion import check_expansion, too_many_terms
from selectivity.data.groups import split_groups
from selectivity.data.limits import MOST_CHARACTERS, MOST_TERMS
from selectivity.data.released import saved_states
from selectivity.data.syntax import QUOTED, masked, spelled, unmasked
from selectivity.data.syntax import quote as quote
from selectivity.data.syntax import syntax_tree as syntax_tree
from selectivity.data.syntax import variables as variables

_PATSY_QUOTE = re.compile(r"""`[^`]*`|\bQ\((["'])([^`]*?)\1\)""")
_NAME = re.compile(r"(?!\d)[\w.]+")


@dataclass(frozen=True)
class Formula:
    """`response ~ terms`. The response is a column's name, or an expression in `computed`.

    `groups` are the columns of the varying intercepts, which `right` leaves out.
    """

    response: str | None
    computed: bool
    right: str
    groups: tuple[str, ...] = ()


def _powers(text: str, role: str) -> str:
    """Turn R's ^ into ** inside calls, where Python would read it as XOR."""
    pieces = QUOTED.split(text)
    in_call: list[bool] = []
    done = ""
    for position, piece in enumerate(pieces):
        if position % 2:
            done += piece
            continue
        for char in piece.replace("**", "^"):
            if char in "({[":
                in_call.append(char != "(" or bool(re.match(r"\w", done.rstrip()[-1:])))
            elif char in ")}]" and in_call:
                in_call.pop()
            elif char == "^" and not any(in_call):
                base = re.search(r"([\w.]+(\([^()]*\))?|`[^`]*`|\(\s*\w+\s*\))\s*$", done[-500:])
                if base:
                    raise DataError(
                        f"In {role}, a power of {base[1]} on its own would be read as "
                        f"{base[1]} itself. Wrap it in I(), as in I({base[1]}**2)."
                    )
            done += "**" if char == "^" else char
    return done


def categories(right: str) -> list[str]:
    """The columns that a right side wraps in C()."""
    found = re.findall(r"\b(?:C|factor)\(\s*(`[^`]*`|[\w.]+)\s*[,)]", right)
    return [name.strip("`") for name in found]


def factor_variables(factor: Factor) -> tuple[str, ...]:
    """The columns that one factor of a term reads."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return (factor.expr,)
    return variables(factor.expr) if factor.eval_method is Factor.EvalMethod.PYTHON else ()


def _response(text: str, role: str) -> tuple[str, bool]:
    if _NAME.fullmatch(text) or re.fullmatch("`[^`]*`", text):
        return text.strip("`"), False
    try:
        return spelled(_powers(f"I({text})", role)[2:-1], saved_states() is not None), True
    except SyntaxError:
        raise DataError(
            f"Can't read {text!r}, the left side of {role}. "
            "Put a name with spaces between backticks: `hourly wage`."
        ) from None


def _tilde(text: str) -> int:
    """The position of the tilde between the sides, or -1. Any other one negates a condition."""
    bare = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    for match in re.finditer(r"[\w)\]}.]\s*~(?!=)", bare):
        before = bare[: match.end()]
        if sum(map(before.count, "([{")) <= sum(map(before.count, ")]}")):
            return match.end() - 1
    return bare.find("~") if bare.lstrip().startswith("~") else -1


def parse(text: str, role: str) -> Formula:
    """Split a formula at its tilde. Without one, it is all right side."""
    if not isinstance(text, str):
        raise DataError(f"Give {role} as a string such as 'y ~ x + z', not {text!r}.")
    if len(text) > MOST_CHARACTERS:
        raise DataError(
            f"There are {len(text):,} characters in {role}, and the limit is {MOST_CHARACTERS:,}. "
            "Write a set of dummies as C(x), and add a long expression to the data as a column."
        )
    # patsy's Q("a name"). Text between backticks may come from the data, and is left alone.
    text = _PATSY_QUOTE.sub(lambda match: match[0] if match[1] is None else f"`{match[2]}`", text)
    cut = _tilde(text)
    left, right = text[: max(cut, 0)].strip(), _powers(text[cut + 1 :].strip(), role)
    response, computed = _response(left, role) if left else (None, False)
    return Formula(response, computed, *split_groups(right, role))


def _unreadable(right: str, role: str, reason: str) -> DataError:
    # formulaic's tip is to write x:2, which we refuse.
    reason = reason.split(" (tip:")[0]
    advice = "Join terms with +, and put a name with spaces between backticks."
    if "#" in right:
        advice = "Stata's a#b is written a:b, and a##b is written a * b."
    elif "as.factor(" in right:
        advice = "R's as.factor(x) is written C(x)."
    elif re.search(r"[<>=!&]|[*/]\s*\d|\d\s*[*/]", right):
        advice += " Wrap arithmetic and comparisons in I(), as in I(x / 100) or I(x > 0)."
    return DataError(f"Can't read {right!r} in {role}: {reason.rstrip('.')}. {advice}")


def skeleton(right: str, role: str) -> tuple[str, dict[str, Factor]]:
    """A right side with a plain name for each factor, and the factors by those names.

    formulaic is left the algebra of terms alone, since it garbles some names inside calls.
    """
    return _skeleton(right, role, saved_states() is not None)


@lru_cache(maxsize=256)
def _skeleton(right: str, role: str, as_python: bool) -> tuple[str, dict[str, Factor]]:
    text, typed = masked(right)
    names: dict[Factor, str] = {}
    words = []
    try:
        for token in tokenize(text):
            word = unmasked(token.token, typed)
            if token.kind is Token.Kind.PYTHON:
                factor = Factor(spelled(word, as_python), eval_method="python")
            elif token.kind is Token.Kind.NAME:
                factor = Factor(word.strip("`"), eval_method="lookup")
            elif word == ".":
                raise SyntaxError("A dot doesn't stand for the other columns here")
            else:
                words.append("%in%" if word == "in" else word)
                continue
            words.append(names.setdefault(factor, f"factor_{len(names)}_"))
    except (FormulaicError, SyntaxError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).split("\n")[0]
        raise _unreadable(right, role, unmasked(reason, typed)) from None
    return " ".join(words), {name: factor for factor, name in names.items()}


@lru_cache(maxsize=256)
def _algebra(text: str, role: str) -> formulaic.Formula:
    check_expansion(text, role)
    return formulaic.Formula(text)


def terms(right: str, role: str, stored: Collection[str] = ()) -> SimpleFormula:
    """The terms of a right side. Expressions in `stored` are read from columns of that name."""
    text, factors = skeleton(right, role)
    try:
        parsed = _algebra(text, role)
    except DataError:
        raise
    except (FormulaicError, SyntaxError, ValueError) as error:
        names = {name: factor.expr for name, factor in factors.items()}
        raise _unreadable(right, role, unmasked(str(error).split("\n")[0], names)) from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(
            f"In {role}, {right!r} must be one list of terms, without | or a second ~. For "
            "varying intercepts, add (1 | group)."
        )
    if not len(parsed):
        raise DataError(f"There are no terms in {role}. For a constant alone, write '~ 1'.")
    if len(parsed) > MOST_TERMS:
        raise too_many_terms(len(parsed), role)
    whole = [Term(factors.get(each.expr, each) for each in term.factors) for term in parsed]
    return looked_up(whole, stored)


def looked_up(whole: Iterable[Term], stored: Collection[str]) -> SimpleFormula:
    """These terms, with the expressions in `stored` read as if they were columns."""
    return SimpleFormula(
        [
            Term(
                Factor(factor.expr, eval_method="lookup") if factor.expr in stored else factor
                for factor in term.factors
            )
            for term in whole
        ]
    )


def as_typed(factor: Factor) -> str:
    """A factor as it would be typed inside I()."""
    return quote(factor.expr) if factor.eval_method is Factor.EvalMethod.LOOKUP else factor.expr


def typed(term: Term) -> str:
    """A term as it would be typed, so that right sides can be assembled from terms."""
    return ":".join(
        {"lookup": quote(factor.expr), "python": f"{{{factor.expr}}}"}.get(
            factor.eval_method.value, factor.expr
        )
        for factor in term.factors
    )
