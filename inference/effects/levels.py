"""Predictions of an outcome whose log the model has."""

import re
from collections.abc import Callable

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError, quoted, warn
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result

_LOG = re.compile(r"(I\()?(np\.)?log\(.*\)")
# exp(50) is beyond any sum of money.
_LARGEST_LOG = 50.0
# Logs of real quantities seldom have a larger sd or skewness.
_WIDEST_LOG = 2.5
LEVELS_NOTE = "Levels are means of exp(y) under the fitted law of the errors; check it with ppc."


def is_log(fit: Result, kind: str) -> str:
    """The left side that this kind is a mean of, if it is written or named as a log."""
    name = fit.problem.in_levels().get(kind, ("", None))[0]
    sides = [each.response for each in fit.problem.equations if each.name == name]
    return next((x for x in sides if re.match(r"(np\.)?log\(|(ln|log)_|l(n|og)?wage$", x)), "")


def scale_notes(fit: Result, kind: str, levels: bool) -> list[str]:
    if levels:
        return [LEVELS_NOTE]
    if kind == "expected" and (side := is_log(fit, kind)):
        return [
            f"This counts {side!r} as zero where it isn't seen. For a log, that depends on its units: "
            "add levels=True."
        ]
    return []


def in_levels(fit: Result, kind: str) -> Callable[[Point], Array]:
    kinds = fit.problem.in_levels()
    if kind not in kinds:
        mend = f"Choose from {quoted(kinds)}." if kinds else "Leave levels= out."
        raise OptionError(f"This model has no levels=True for kind={kind!r}. {mend}")
    fit.require_on_model("levels=True")
    name, function = kinds[kind]
    equation = next(each for each in fit.problem.equations if each.name == name)
    _require_log(fit, equation, bool(is_log(fit, kind)))
    return function


def _require_log(fit: Result, equation: Equation, named: bool) -> None:
    """A bare column is taken at the user's word, unless its values tell against a log."""
    side = equation.response
    if _LOG.fullmatch(side):
        return
    design = None if fit.problem.data is None else fit.problem.designs[equation.name]
    values = np.zeros(1) if design is None else design.response[design.rows]
    if equation.parsed.computed or values.max() > _LARGEST_LOG:
        raise OptionError(
            f"levels=True undoes a natural log, which {side!r} isn't. Model log(y), or leave "
            "levels= out."
        )
    skewed = np.mean((values - values.mean()) ** 3) > _WIDEST_LOG * values.std() ** 3
    if not named and (skewed or values.std() > _WIDEST_LOG):
        warn(
            f"levels=True takes {side!r} to be a natural log, and it doesn't look like one. If it "
            "is in levels already, leave levels= out."
        )
