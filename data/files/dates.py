"""Dates as Stata, SPSS and SAS store them: a count of some unit since some day."""

import re

import numpy as np
import pandas as pd

from selectivity.data.errors import warn

_DAY = 86_400_000
_FIRST, _LAST = np.datetime64("0001-01-01", "ms"), np.datetime64("9999-12-31T23:59:59.999", "ms")
_EPOCH, _SPSS_EPOCH = np.datetime64("1960-01-01", "ms"), np.datetime64("1582-10-14", "ms")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def stata_dates(column: pd.Series, display: str) -> pd.Series:
    """The first instant of each period, if the display format is a date's. Years stay numbers."""
    found = re.match(r"%-?(?:t([cCdwmqhb])|(d))", display)
    if not found:
        return column
    unit, counts = found[1] or found[2], column.to_numpy(np.float64)
    if unit in "Cb":
        warn(
            f"Column {column.name!r} has the format %t{unit}, whose calendar isn't in the file, so it "
            "stays Stata's numbers. Convert it in Stata with cofC() or dofb()."
        )
        return column
    if unit in "cd":
        return _since(_EPOCH, column, counts if unit == "c" else np.floor(counts) * _DAY)
    # Stata's year has 52 weeks, of which the last is longer.
    years, weeks = np.divmod(np.floor(counts), 52)
    months = 12 * years if unit == "w" else np.floor(counts) * _STATA_MONTHS[unit]
    steps = np.clip(np.nan_to_num(months), -1e6, 1e6).astype("timedelta64[M]")
    starts = (_EPOCH.astype("datetime64[M]") + steps - _EPOCH).astype(np.float64)
    days = 7 * weeks if unit == "w" else 0 * counts
    return _since(_EPOCH, column, starts + days * _DAY)


def other_dates(column: pd.Series, display: str, kind: str) -> pd.Series:
    """An SPSS or SAS date. SPSS counts seconds; SAS days, or seconds if there is a time of day."""
    counts = column.to_numpy(np.float64)
    if re.match("D?TIME|HHMM|TOD|[BE]8601TM|IS8601TM", display):
        warn(f"Column {column.name!r} holds an impossible time of day, so it stays in seconds.")
        return column
    if kind.startswith("SPSS"):
        return _since(_SPSS_EPOCH, column, counts * 1000)
    return _since(_EPOCH, column, counts * (1000 if re.search("TIME|DT|AMPM", display) else _DAY))


def since_1970(column: pd.Series, seconds: float) -> pd.Series:
    """R's dates and times, whose unit is this many seconds."""
    return _since(np.datetime64(0, "ms"), column, column.to_numpy(np.float64) * 1000 * seconds)


def _since(epoch: np.datetime64, column: pd.Series, milliseconds: np.ndarray) -> pd.Series:
    least, most = ((end - epoch).astype(np.float64) for end in (_FIRST, _LAST))
    possible = (milliseconds >= least) & (milliseconds <= most)
    if len(rows := np.flatnonzero(~possible & column.notna())):
        warn_impossible(column.name, len(rows), f"{column.iloc[rows[0]]:g}, in row {rows[0] + 1:,}")
    steps = np.where(possible, milliseconds, 0).round().astype("timedelta64[ms]")
    return pd.Series(epoch + steps, column.index, name=column.name).where(possible)


def warn_impossible(name: object, number: int, first: str) -> None:
    warn(
        f"Column {name!r} holds {number:,} impossible date{'s' * (number > 1)}, read as missing. "
        f"The first is {first}. Correct the file if you need them."
    )
