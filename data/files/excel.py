"""Excel workbooks, whose cells may be numbers, text or both within one column."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from selectivity.data.errors import DataError, OptionError, check_memory, quoted, suggestion, warn
from selectivity.data.files.cells import Notation, parse_columns
from selectivity.data.files.dates import warn_impossible
from selectivity.data.files.layout import SAMPLE, Header, find_header, trim
from selectivity.data.files.source import damaged
from selectivity.data.files.units import find_units, framed

type Sheets = dict[str, Callable[[], Iterator[list[Any]]]]

_BYTES_A_CELL = 150


class _Unread(str):
    """The error mark in the place of a value that can't be had."""


_UNSAVED, _IMPOSSIBLE = _Unread("#N/A"), _Unread("#N/A")


def read_excel(
    raw: bytes, sheet: str | int | None, header: Header, notation: Notation
) -> pd.DataFrame:
    """Read the one sheet that holds a table, or the one asked for."""
    grid = _grid(raw, sheet)
    text = grid.map(lambda cell: str(cell).strip())
    filled = ((at, list(row)) for at, row in enumerate(text.to_numpy()) if any(row))
    extra = header if isinstance(header, int) else 0
    rows = dict(islice(filled, SAMPLE + extra))
    units_at = find_units(rows, header)
    units = [] if units_at is None else rows.pop(units_at)
    at = find_header(rows, header, notation)
    start, names = (0, []) if at is None else (max(at, units_at or 0) + 1, text.iloc[at].tolist())
    kept, mask = trim(names, [pa.array(text[j].iloc[start:], pa.string()) for j in text])
    grid, text = (each.iloc[start:][mask].reset_index(drop=True) for each in (grid, text))

    labels = list(kept.values())
    notation.check_names(labels)
    _warn_of_unread(grid, kept)
    # Only cells typed as text have a decimal mark to guess.
    written = {j: grid[j].map(lambda cell: isinstance(cell, str)).astype(bool) for j in kept}
    cells = [
        pa.array(text[j].where(written[j], _signs(grid[j], written[j])), pa.string()) for j in kept
    ]
    parsed = parse_columns(labels, cells, notation, assume_point=False)
    columns = []
    for (j, name), column in zip(kept.items(), parsed, strict=True):
        if not written[j].all():
            column = column.astype(float) if column.dtype.kind == "i" else column
            merged = grid[j].where(~written[j], column.astype(object))
            coded = merged.astype("str").isin(notation.marks(name))
            column = notation.mask_codes(merged.mask(coded).infer_objects(), name)
        columns.append(column)
    return framed(columns, kept, units)


def _signs(cells: pd.Series, written: pd.Series) -> Any:
    """Stand-ins for a column's true numbers, beside which 12% or (12) is then judged."""
    if not (cells[written] != "").any():
        return ""
    return cells.map(lambda cell: str(int(np.sign(cell))) if type(cell) in (int, float) else "")


def _warn_of_unread(grid: pd.DataFrame, names: dict[int, str]) -> None:
    unsaved = {}
    for j, name in names.items():
        if dates := [row for row, cell in enumerate(grid[j], 1) if cell is _IMPOSSIBLE]:
            warn_impossible(name, len(dates), f"in row {dates[0]:,}")
        if formulas := sum(cell is _UNSAVED for cell in grid[j]):
            unsaved[name] = formulas
    if unsaved:
        warn(
            f"Formulas have no saved value in {sum(unsaved.values()):,} cells of {quoted(unsaved)}, "
            "which were read as missing. Open the workbook in Excel or LibreOffice, recalculate it "
            "and save it."
        )


def _grid(raw: bytes, sheet: str | int | None) -> pd.DataFrame:
    """The sheet's cells: "" where empty, and "#N/A" for every error."""
    with damaged("Excel"), warnings.catch_warnings():
        # These are about styles and extensions, not values.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _new_sheets(raw) if raw.startswith(b"PK") else _old_sheets(raw)
        rows = [_trimmed(row) for row in sheets[_choose_sheet(sheets, sheet)]()]
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    mend = "Delete any stray cell far from the table, or save the table as CSV."
    what = f"Its {len(rows):,} rows by {width:,} columns"
    check_memory(_BYTES_A_CELL * len(rows) * width, what, mend, DataError)
    grid = pd.DataFrame(list(zip_longest(*rows)), dtype=object).T
    return grid.where(grid.notna(), "")


def _trimmed(row: list[Any]) -> list[Any]:
    """Without the empty cells at its end, which a sheet has wherever they were given a style."""
    while row and row[-1] in (None, ""):
        row.pop()
    return row


def _new_sheets(raw: bytes) -> Sheets:
    import openpyxl

    def cells(name: str, values: bool) -> Iterator[Any]:
        book = saved if values else openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
        # Some programs record a wrong size, which would cut the table short.
        book[name].reset_dimensions()
        return iter(book[name].rows)

    def value(cell: Any, written: Any) -> Any:
        if written is not None and written.data_type == "f":
            # A formula that gave empty text has a saved value.
            absent = cell.value is None and cell.data_type != "str"
            if absent or (uncalculated and cell.value == 0):
                return _UNSAVED
        if cell.data_type == "e":
            # openpyxl puts this error in the place of a date that it can't convert.
            return _IMPOSSIBLE if cell.value == "#VALUE!" and _has_date_format(cell) else "#N/A"
        return cell.value

    def rows(name: str) -> Iterator[list[Any]]:
        for row, written in zip_longest(cells(name, True), cells(name, False) if formulas else ()):
            yield [value(*pair) for pair in zip_longest(row, written or ())]

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
        formulas = any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts)
        # XlsxWriter saves 0 for every formula, and asks Excel to calculate on opening.
        books = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
        asks = any(re.search(rb'fullCalcOnLoad="(1|true)"', each) for each in books)
        uncalculated = asks and not any(re.search(rb"</f><v>(?!0</v>)[^<]", part) for part in parts)
    del parts
    saved = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    return {sheet.title: partial(rows, sheet.title) for sheet in saved.worksheets}


def _has_date_format(cell: Any) -> bool:
    from openpyxl.styles.numbers import is_date_format

    return bool(is_date_format(cell.number_format))


def _old_sheets(raw: bytes) -> Sheets:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError:
                return _IMPOSSIBLE
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value % 1 == 0
        return int(cell.value) if whole else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    # By default xlrd prints its remarks to standard output.
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())
    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _choose_sheet(sheets: Sheets, sheet: str | int | None) -> str:
    names = list(sheets)
    if sheet is None:
        sizes = {name: _size(sheets[name]()) for name in names}
        used = [name for name in names if sizes[name] == max(sizes.values()) > 0]
        if len(used) > 1:
            raise DataError(f"It has the sheets {quoted(used)}. Pick one with sheet=.")
        return (used or names)[0]
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise OptionError(f"sheet={sheet!r} isn't in the workbook. {suggestion(sheet, names)}")


def _size(rows: Iterator[list[Any]]) -> int:
    """0 for an empty sheet, 1 for notes, and 2 for a table of two or more rows and columns."""
    filled = [sum(cell not in (None, "") for cell in row) for row in islice(rows, SAMPLE)]
    return any(filled) + (sum(count > 1 for count in filled) > 1)
