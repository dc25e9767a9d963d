"""Predictions of an outcome whose log the model has."""

import re
from collections.abc import Callable

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError, quoted
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result

_LOG = re.compile(r"(np\.)?log\(.*\)")
_OTHER_TRANSFORM = re.compile(r"(np\.)?(log(2|10|1p)|a(rc)?sinh|sqrt)\(")
# exp(50) is beyond any sum of money.
_LARGEST_LOG = 50.0
LEVELS_NOTE = "Levels are means of exp(y) under the fitted law of the errors; check it with ppc."


def is_log(fit: Result, kind: str) -> str:
    """The left side that this kind is a mean of, if it is written or named as a log."""
    name = fit.problem.in_levels().get(kind, ("", None))[0]
    sides = [each.response for each in fit.problem.equations if each.name == name]
    return next((x for x in sides if re.match(r"(np\.)?log\(|(ln|log)_|l(n|og)?wage$", x)), "")


def in_levels(fit: Result, kind: str) -> Callable[[Point], Array]:
    kinds = fit.problem.in_levels()
    if kind not in kinds:
        mend = f"Choose from {quoted(kinds)}." if kinds else "Leave levels= out."
        raise OptionError(f"This model has no levels=True for kind={kind!r}. {mend}")
    fit.require_on_model("levels=True")
    name, function = kinds[kind]
    _require_log(fit, next(each for each in fit.problem.equations if each.name == name))
    return function


def _require_log(fit: Result, equation: Equation) -> None:
    """A bare column is taken at the user's word, unless its values rule a log out."""
    side = equation.response
    if _LOG.fullmatch(side):
        return
    other = equation.parsed.computed and _OTHER_TRANSFORM.match(side)
    values = [0.0] if fit.problem.data is None else fit.problem.designs[equation.name].response
    if other or np.nanmax(values) > _LARGEST_LOG:
        raise OptionError(
            f"levels=True undoes a natural log, which {side!r} isn't. Model log(y), or leave "
            "levels= out."
        )
