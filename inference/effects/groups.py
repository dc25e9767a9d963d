"""`fit.group_effects`: the varying intercepts."""

import numpy as np
import pandas as pd

from selectivity.data.errors import OptionError, choose, warn
from selectivity.data.groups import NEW, OFFSET, effects_name
from selectivity.inference.core.point import Rows
from selectivity.inference.core.result import Result
from selectivity.inference.effects.uncertainty import COLUMNS, Effects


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


def warn_of_respelled_groups(fit: Result, rows: Rows) -> None:
    """An unseen group is no error, so a seen one under another spelling would pass for it."""
    for each in rows.equations:
        for column in [name for name in each.parsed.groups if name in rows.frame]:
            known = {key[1] for key in fit.params if key[0] == effects_name(each.name, column)}
            plain = {_plain(level): level for level in known}
            for level in [
                x for x in rows.groups(column)[1] if x not in known and _plain(x) in plain
            ]:
                warn(
                    f"{column!r} has the level {level!r}, which counts as a new group, although the "
                    f"fit knows {plain[_plain(level)]!r}. If they are one, spell them alike."
                )
                return


def _plain(level: str) -> str:
    return "".join(level.casefold().split()).lstrip("0")
