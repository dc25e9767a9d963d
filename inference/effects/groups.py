"""`fit.group_effects`: the varying intercepts."""

from contextlib import suppress
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, OptionError, choose, quoted, warn
from selectivity.data.groups import NEW, OFFSET, effects_name
from selectivity.inference.core.point import Rows
from selectivity.inference.core.result import Result
from selectivity.inference.effects.quantities import COLUMNS
from selectivity.inference.effects.results import Effects

_FEW_ROWS = 5


def group_effects(fit: Result, group: str | None, equation: str | None, alpha: float) -> Effects:
    pairs = [
        (each.name, column)
        for each in fit.problem.equations
        for column in each.parsed.groups
        if not column.startswith(OFFSET) and (effects_name(each.name, column), NEW) in fit.params
    ]
    if not pairs:
        raise OptionError(
            "This fit has no varying intercepts. Add a term such as (1 | region) to a formula, and "
            "use the method 'nuts'."
        )
    for place, (option, name) in enumerate([("equation", equation), ("group", group)]):
        if name is not None:
            choose(option, name, dict.fromkeys(pair[place] for pair in pairs))
            pairs = [pair for pair in pairs if pair[place] == name]
    table = fit.tidy(alpha).set_index("equation")
    parts = {pair: table.loc[[effects_name(*pair)]].set_index("term")[COLUMNS] for pair in pairs}
    for pair, part in parts.items() if fit.problem.data is not None else ():
        part["rows"] = _sizes(fit, *pair)
    frame = pd.concat(parts, names=["equation", "group", "level"])
    notes = [
        f"Posterior means, sds and {100 * (1 - alpha):g}% intervals of what each group adds to its "
        f"equation's index. {NEW} is one that the fit never saw."
    ]
    return Effects(f"Group effects: {fit.problem.name}", frame, notes, fit.caveats)


def _sizes(fit: Result, equation: str, column: str) -> list[int]:
    """How many of each group's observations the equation applies to."""
    sample = fit.problem.sample
    own = next(x for x in sample.groupings if (x.equation, x.column) == (equation, column))
    weights = sample.weights * sample.designs[equation].rows
    return np.bincount(own.codes, weights, len(own.levels)).round().astype(int).tolist()


def warn_of_respelled_groups(fit: Result, rows: Rows) -> list[str]:
    """An unseen group is no error, so a seen one under another spelling would pass for it.

    Gives the doubts that it has warned of.
    """
    known: dict[str, set[str]] = {}
    for each in rows.equations:
        for column in each.parsed.groups:
            name = effects_name(each.name, column)
            known.setdefault(column, set()).update(key[1] for key in fit.params if key[0] == name)
    doubts = []
    for column, levels in known.items():
        # Whatever needs a column that is absent says so itself.
        with suppress(DataError):
            doubts += _respelled(column, levels, *rows.groups(column))
    for doubt in doubts:
        warn(doubt)
    return doubts


def _respelled(column: str, known: set[str], codes: Array, levels: list[str]) -> list[str]:
    plain = {_plain(level): level for level in sorted(known)}
    unseen = [level for level in levels if level not in known]
    for level in unseen:
        if _plain(level) in plain:
            return [
                f"{column!r} has the level {level!r}, which counts as a new group, although the "
                f"fit knows {plain[_plain(level)]!r}. If they are one, spell them alike."
            ]
    if len(unseen) == len(levels) and (codes >= 0).sum() > _FEW_ROWS:
        return [
            f"Every row of data= is in a group of {column!r} that the fit never saw "
            f"({quoted(unseen, most=3)}); it knows {quoted(sorted(known - {NEW}), most=3)}. Code "
            f"them alike, or if you mean new groups, name them {NEW!r}."
        ]
    return []


def _plain(level: str) -> object:
    """A whole number exactly, any other in single precision, and text without case or spacing."""
    text = "".join(level.casefold().split())
    with suppress(InvalidOperation):
        if (number := Decimal(text)).is_finite():
            whole = number == number.to_integral_value()
            return number if whole else float(np.float32(float(number)))
    return text.lstrip("0")
