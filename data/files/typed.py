"""Formats that store each column's type: Stata, SPSS, SAS and Parquet."""

import codecs
import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from selectivity.data.files.cells import Notation, parse_columns
from selectivity.data.files.dates import other_dates, stata_dates
from selectivity.data.files.layout import tidy_name
from selectivity.data.files.source import damaged, unknown_encoding
from selectivity.data.files.transport import check_whole

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
# iconv, which reads these files' text, spells some of Python's codecs differently.
_ICONV = {
    "mac-roman": "MACINTOSH",
    "mac-latin2": "MAC-CENTRALEUROPE",
    "shift_jis": "SHIFT_JIS",
    "utf-8-sig": "UTF-8",
}
_MAY_BE_A_DATE = re.compile("DA|TIME|YY|DT|YMD|HH|TOD|TM|AMPM")


def read_statistical(
    raw: bytes, kind: str, encoding: str | None, marks: Notation, dates: bool
) -> pd.DataFrame:
    """Read a Stata, SPSS or SAS file. Labelled variables keep their codes."""
    import pyreadstat

    options = {"encoding": _for_iconv(encoding)} if encoding else {}

    def read(**more: Any) -> tuple[pd.DataFrame, Any]:
        try:
            return getattr(pyreadstat, _READERS[kind])(io.BytesIO(raw), **options, **more)
        except pyreadstat.ReadstatError as error:
            if encoding and "unsupported character set" in str(error):
                raise unknown_encoding(encoding) from None
            raise

    with damaged(kind):
        # Stata's dates stay the numbers that Stata computes with, unless dates are asked for.
        frame, meta = (
            read(disable_datetime_conversion=True) if kind == "Stata" else _dated(read, kind)
        )
    if kind == "SAS transport":
        check_whole(raw, sum(meta.variable_storage_width.values()), len(frame))
    for name, stored in meta.readstat_variable_types.items():
        if stored == "string":
            # These programs write a missing string as an empty one.
            frame[name] = frame[name].mask(frame[name] == "")
        elif frame[name].dtype == object and stored != "double":
            frame[name] = frame[name].astype(np.float64)
    displays = {tidy_name(name): each for name, each in meta.original_variable_types.items()}
    frame = finish(frame, meta.variable_value_labels, meta.column_names_to_labels, marks)
    for name in frame.select_dtypes("number") if dates and kind == "Stata" else ():
        frame[name] = stata_dates(frame[name], displays[name] or "")
    return frame


def _for_iconv(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV.get(name) or name.replace("iso8859", "iso-8859").replace("_", "-").upper()


def _dated(read: Callable[..., tuple[pd.DataFrame, Any]], kind: str) -> tuple[pd.DataFrame, Any]:
    """With dates as dates. pyreadstat gives up on a file for one that it can't convert."""
    with suppress(OverflowError, ValueError):
        return read(dates_as_pandas_datetime=True)
    frame, meta = read(disable_datetime_conversion=True)
    for name, display in meta.original_variable_types.items():
        if _MAY_BE_A_DATE.search(display or ""):
            try:
                frame[name] = read(dates_as_pandas_datetime=True, usecols=[name])[0][name]
            except (OverflowError, ValueError):
                frame[name] = other_dates(frame[name], display, kind)
    return frame, meta


def read_parquet(source: bytes | Path, marks: Notation) -> pd.DataFrame:
    """Read a Parquet file, or a folder of them."""
    with damaged("Parquet"):
        frame = pd.read_parquet(io.BytesIO(source) if isinstance(source, bytes) else source)
    attrs = frame.attrs
    return finish(frame, attrs.get("value_labels", {}), attrs.get("variable_labels", {}), marks)


def finish(
    frame: pd.DataFrame, labels: dict[str, Any], titles: dict[str, Any], marks: Notation
) -> pd.DataFrame:
    """With tidy names, the user's marks as missing, and the labels of values and of variables."""
    coded = {
        tidy_name(name): _plain_labels(labels[name], frame[name].dtype.kind in "iuf")
        for name in frame
        if labels.get(name)
    }
    frame.columns = [tidy_name(name) for name in frame.columns]
    marks.check_names(list(frame.columns))
    for j, name in enumerate(frame.columns):
        if marks.marks(name):
            frame.isetitem(j, _mask(frame.iloc[:, j], name, marks).array)
    frame.attrs["value_labels"] = coded
    frame.attrs["variable_labels"] = {tidy_name(k): str(v) for k, v in titles.items() if v}
    return frame


def _plain_labels(labels: dict[Any, str], numeric: bool) -> dict[Any, str]:
    """Labels in the order of their codes, without those of missing values such as .a."""
    if not numeric:
        return dict(labels)
    # Parquet stores the codes as JSON keys, which are text.
    codes = pd.to_numeric(np.array(list(labels), dtype=object), errors="coerce").tolist()
    pairs = [pair for pair in zip(codes, labels.values(), strict=True) if np.isfinite(pair[0])]
    return {int(code) if code % 1 == 0 else code: str(label) for code, label in sorted(pairs)}


def _mask(column: pd.Series, name: str, marks: Notation) -> pd.Series:
    if column.dtype.kind in "iuf":
        return marks.mask_codes(column, name, single=True)
    marked = column.astype("str").str.strip().isin(marks.marks(name))
    if not marked.any() or not isinstance(column.dtype, pd.StringDtype):
        return column.mask(marked)
    # The marks may be the only reason why these numbers were stored as text.
    cells = pa.array(column.str.strip().fillna(""), pa.string())
    notation = Notation(decimal=".", thousands=" ", na_values=marks.na_values)
    return parse_columns([name], [cells], notation, assume_point=True)[0]
