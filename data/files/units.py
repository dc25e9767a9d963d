"""A row of units between a table's names and its data."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd

from selectivity.data.files.layout import SAMPLE, Header, Rows
from selectivity.data.stray import looks_numeric

_MEASURES = (
    r"[$€£¥%#]|usd|eur|gbp|jpy|chf|cny|inr|(us ?)?dollars?|euros?|pounds?|yen|cents?|"
    r"y|yrs?|years?|quarters?|months?|wks?|weeks?|days?|h|hrs?|hours?|min|minutes?|s|seconds?|"
    r"[kcm]?m|miles?|feet|inches|k?g|lbs?|tons?|tonnes?|acres?|ha|kwh|"
    r"per ?cent|pct|share|ratio|index|points?|score|count|number|persons?|people|units?|"
    r"thousands?|millions?|billions?|0/1|1/0|yes/no|dummy|binary|code|text|log"
)
_UNIT = re.compile(
    rf"[(\[].*[^\W\d].*[)\]]|[(\[]?(in |1,?000s? ?|\d{{4}} )?({_MEASURES})"
    rf"(( ?/ ?| per | of | a | )({_MEASURES}))*\.?[)\]]?",
    re.IGNORECASE,
)
_NO_UNIT = ("", "-", "\u2013", ".")


def find_units(rows: Rows, header: Header) -> int | None:
    """The position of a row that holds only units, under a name for each and over numbers."""
    if header is None:
        return None
    for above, at in pairwise(rows):
        if isinstance(header, int) and above != header:
            continue
        names, filled = rows[above], [j for j, cell in enumerate(rows[at]) if cell not in _NO_UNIT]
        if any(map(looks_numeric, names)):
            return None
        if not filled or not all(
            len(rows[at][j]) < 60 and _UNIT.fullmatch(rows[at][j]) for j in filled
        ):
            continue
        present = list(filter(None, names))
        named = len(set(present)) == len(present) and all(names[j : j + 1] > [""] for j in filled)
        below = [row for line, row in rows.items() if line > at][:SAMPLE]
        if named and any(_holds_numbers(below, j) for j in filled):
            return at
    return None


def _holds_numbers(rows: Sequence[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and row[column] not in _NO_UNIT]
    return sum(map(looks_numeric, cells)) > len(cells) / 2


def framed(
    columns: Sequence[pd.Series], names: Mapping[int, str], row: Sequence[str]
) -> pd.DataFrame:
    """The columns under their names, with the units of `row` in `attrs`."""
    frame = pd.concat(columns, axis=1).set_axis(list(names.values()), axis=1)
    units = {name: row[j] for j, name in names.items() if j < len(row) and row[j] not in _NO_UNIT}
    if units:
        frame.attrs["units"] = {k: re.sub(r"^[(\[](.*)[)\]]$", r"\1", v) for k, v in units.items()}
    return frame
