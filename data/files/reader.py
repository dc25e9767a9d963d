"""`read_data`: one entry for every file format."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from selectivity.data.errors import (
    DataError,
    OptionError,
    check_memory,
    choose,
    count,
    quoted,
    suggestion,
)
from selectivity.data.files import source
from selectivity.data.files.cells import Notation
from selectivity.data.files.delimited import read_text
from selectivity.data.files.excel import read_excel
from selectivity.data.files.layout import Header
from selectivity.data.files.packing import unpack
from selectivity.data.files.plain import plain_text
from selectivity.data.files.r import read_r
from selectivity.data.files.typed import read_parquet, read_statistical

type Marks = str | float | Iterable[str | float]

_CELL_OPTIONS = ("decimal", "thousands", "header", "keep_default_na")
_OPTIONS = {
    "text": ("encoding", "sep", *_CELL_OPTIONS),
    "Excel": ("sheet", "dates", *_CELL_OPTIONS),
    "R": ("encoding", "sheet", "dates"),
    "Parquet": ("dates",),
    "SPSS portable": ("dates",),
}
_SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "space": " ", r"\s+": " "}
_SMALLER = "Save only the columns and rows that you need, or use a larger machine."
_BINARY_SUFFIXES = (".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".parquet", ".rds", ".rda")


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | Literal["infer"] | None = "infer",
    sheet: str | int | None = None,
    na_values: Marks | Mapping[str, Marks] | None = None,
    keep_default_na: bool = True,
    dates: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, SPSS, SAS, R, Parquet or Excel file, compressed or not.

    The format and layout are found from the content. Where the file is ambiguous, the error names
    the option that settles it. Labelled variables keep their codes, and the labels are in
    `attrs["value_labels"]` as {column: {code: label}}. `attrs["variable_labels"]` and
    `attrs["units"]` describe the columns, where the file does.

    Args:
        encoding: The code page of a text, Stata, SPSS, SAS or R file, such as "cp1250".
        sep: The character between fields; "tab", or "space" for any run of blanks.
        decimal: "." or ",".
        thousands: The character that groups digits.
        header: The row of names, counted from 0 with empty rows included; None if there is none.
        sheet: The name of an Excel sheet or of an R file's data frame, or its position from 0.
        na_values: More marks of a missing value: one, a list, or a dict by column.
        keep_default_na: False leaves only empty cells and `na_values` as missing.
        dates: True turns a Stata file's dates, which are otherwise Stata's numbers, into dates.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_data takes the path of a file, not a {type(path).__name__}.")
    texts = {"encoding": encoding, "sep": sep, "decimal": decimal, "thousands": thousands}
    given = [name for name, value in {**texts, "sheet": sheet}.items() if value is not None]
    switches = {
        "header": header != "infer",
        "keep_default_na": not keep_default_na,
        "dates": choose("dates", dates, (True, False)),
    }
    given += [name for name, used in switches.items() if used]
    for name, value in texts.items():
        if value is not None and not (isinstance(value, str) and value):
            raise OptionError(f"{name}={value!r} must be text, and not empty.")
    row = header if header in (None, "infer") else count("header", header, least=0)
    notation = _notation(decimal, thousands, na_values, keep_default_na)
    file = Path(path).expanduser()
    try:
        frame = _read(file, given, encoding, _separator(sep), row, sheet, notation)
    except DataError as error:
        raise DataError(f"Can't read {str(path)!r}. {error}") from error.__cause__
    except MemoryError:
        raise DataError(f"Can't read {str(path)!r}. It doesn't fit in memory. {_SMALLER}") from None
    frame.attrs.setdefault("value_labels", {})
    return frame


def _read(
    file: Path,
    given: list[str],
    encoding: str | None,
    sep: str | None,
    header: Header,
    sheet: str | int | None,
    notation: Notation,
) -> pd.DataFrame:
    folder = file.suffix == ".parquet" and file.is_dir()
    with _opening(file):
        plain = None if encoding else plain_text(file)
        raw = b"" if folder or plain else file.read_bytes()
    raw = unpack(raw)
    kind = "Parquet" if folder else source.format_of(raw)
    if kind == "text" and file.suffix.lower() in _BINARY_SUFFIXES:
        raise DataError(f"It isn't a {file.suffix} file. If it is text, rename it to end in .csv.")
    if idle := [name for name in given if name not in _OPTIONS.get(kind, ("encoding", "dates"))]:
        raise OptionError(f"{quoted(idle)} can't be used with {kind} files. Leave it out.")
    if kind == "text":
        return read_text(plain or source.to_utf8(raw, encoding), sep, header, notation)
    if kind == "Excel":
        return read_excel(raw, sheet, header, notation)
    if kind == "Parquet":
        return read_parquet(file if folder else raw, notation)
    if kind == "R":
        return read_r(raw, sheet, encoding, notation)
    return read_statistical(raw, kind, encoding, notation, "dates" in given)


@contextmanager
def _opening(file: Path) -> Iterator[None]:
    try:
        check_memory(2 * file.stat().st_size, "It", _SMALLER, DataError)
        if not (file.is_file() or file.is_dir() or file.is_fifo()):
            raise DataError("It is a device, not a file.")
        yield
    except FileNotFoundError:
        near = suggestion(file.name, os.listdir(file.parent)) if file.parent.is_dir() else ""
        hint = f" {near}" if near.startswith("Did") else ""
        if file.parts[0] in ("http:", "https:"):
            hint = " Download it first."
        raise DataError(f"There is no such file.{hint}") from None
    except OSError as error:
        raise DataError(f"{error.strerror}.") from None


def _separator(sep: str | None) -> str | None:
    if sep is None:
        return None
    sep = _SEPARATOR_NAMES.get(sep, sep)
    if len(sep) != 1 or not sep.isascii() or sep in '"\r\n':
        raise OptionError(f"sep={sep!r} must be one character such as ';', or 'tab' or 'space'.")
    return sep


def _notation(decimal: str | None, thousands: str | None, na_values: Any, usual: bool) -> Notation:
    if decimal is not None:
        choose("decimal", decimal, ".,")
    if thousands is not None:
        choose("thousands", thousands, ",. '_")
        if thousands == decimal:
            raise OptionError(f"decimal and thousands can't both be {decimal!r}.")
        decimal = decimal or {",": ".", ".": ","}.get(thousands)
    return Notation(decimal, thousands, na_values, choose("keep_default_na", usual, (True, False)))
