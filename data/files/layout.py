"""Where the table lies in a grid of cells: below any title, above any note or total."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, OptionError, quoted, warn
from selectivity.data.files.cells import Notation
from selectivity.data.limits import MOST_FILE_COLUMNS
from selectivity.data.stray import looks_numeric

type Header = int | str | None
type Rows = dict[int, list[str]]
"""The first rows that aren't empty, by their position in the file, counted from 0."""

SAMPLE = 300
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.I)


def tidy_name(name: object) -> str:
    """A header as one would type it: unpadded, on one line, each accent one character."""
    text = re.sub(r"\s*[\n\u00a0]\s*", " ", str(name).replace("\u200b", ""))
    return unicodedata.normalize("NFC", text).strip()


def find_header(rows: Rows, header: Header, notation: Notation) -> int | None:
    """The position of the row of names: the one with words over the columns of numbers."""
    if not rows:
        raise DataError("It is empty.")
    if header is None:
        return None
    if not isinstance(header, str):
        if header not in rows:
            raise OptionError(f"header={header} points at row {header + 1}, which is empty.")
        return header

    marks = set(notation.all_marks())
    numbers: dict[int, set[int]] = {}
    words: dict[int, set[int]] = {}
    for at, row in rows.items():
        present = {j for j, cell in enumerate(row) if cell not in marks}
        numbers[at] = {j for j in present if looks_numeric(row[j])}
        words[at] = present - numbers[at]
    filled = {at: sum(map(bool, row)) for at, row in rows.items()}
    lower = list(rows)[len(rows) // 2 :]
    votes = Counter(j for at in lower for j in numbers[at])
    votes.subtract(j for at in lower for j in words[at])
    numeric = set(+votes)
    if not numeric:
        most = max(filled.values())
        return next(at for at in rows if filled[at] > most / 2)

    half = len(numeric) / 2
    first = next((at for at in rows if len(numbers[at] & numeric) > half), lower[-1])
    above = [at for at in rows if at < first and len(words[at] & numeric) >= half]
    # Names such as 2019 and 2020 leave few words, but the row still leads the table.
    top = next(at for at in rows if filled[at] >= min(filled[first], len(numeric) + 1))
    if not above and words[top] & numeric and top == first and len(words[top]) > 1:
        above = [top]
    if not above:
        raise DataError(
            f"Row {first + 1} looks like data ({_start(rows[first])}), and no names stand above "
            f"it. Pass header={first} if these are the names, or header=None if there are none."
        )
    above = [at for at in above if not numbers[at] & numeric] or above
    width = max(len(rows[at]) for at in rows if at >= first)
    above = [at for at in above if filled[at] <= width] or above
    best = [at for at in above if filled[at] >= filled[above[-1]]]
    if len(best) > 1:
        one, two = best[-2:]
        raise DataError(
            f"The names could be in row {one + 1} ({_start(rows[one])}) or row {two + 1} "
            f"({_start(rows[two])}). Pass header={one} or header={two}. If the second "
            "holds units, put each in brackets."
        )
    return best[0]


def check_width(columns: int) -> None:
    if columns > MOST_FILE_COLUMNS:
        raise DataError(
            f"It has {columns:,} columns, and the limit is {MOST_FILE_COLUMNS:,}. Check that each "
            "observation has a line of its own."
        )


def _start(row: list[str]) -> str:
    return quoted([cell[:30] for cell in row if cell], most=3)


def trim(header: Sequence[str], columns: Sequence[Any]) -> tuple[dict[int, str], Array]:
    """The names of the columns to keep, by position, and a mask of the rows to keep."""
    names: dict[int, str] = {}
    # A column is parsed already only where every row has a number.
    parsed = any(isinstance(each, np.ndarray) for each in columns)
    filled = np.full(len(columns[0]), parsed, dtype=np.int32)
    for j, cells in enumerate(columns):
        present: Any = np.True_
        if not isinstance(cells, np.ndarray):
            present = pc.not_equal(cells, "").to_numpy(zero_copy_only=False)
            filled += present
        name = tidy_name(header[j]) if j < len(header) else ""
        if name or present.any():
            names[j] = name or f"v{j + 1}"
    keep = filled > 0
    if not keep.any():
        raise DataError("It has names but no rows of data.")

    first = columns[min(names)]
    if isinstance(first, np.ndarray):
        return names, keep
    numbered = looks_numeric(first[int(np.argmax(keep))].as_py())
    left_out = []
    for row in np.flatnonzero(keep)[:0:-1][:20]:
        text = first[row].as_py()
        lone = len(names) > 1 and filled[row] == 1 and text and not looks_numeric(text)
        note = lone and (numbered or ":" in text) and text not in Notation().all_marks()
        total = _TOTAL.fullmatch(text) and pc.sum(pc.equal(first, text)).as_py() == 1
        if not (note or total):
            break
        keep[row] = False
        left_out.append(text[:60])
    if left_out:
        warn(f"Left out as notes or totals: the last rows, which begin {quoted(left_out[::-1])}.")
    return names, keep
