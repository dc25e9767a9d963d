"""The column `time=`, which may hold dates."""

from datetime import datetime
from typing import Any

import pandas as pd

from selectivity.data.errors import DataError
from selectivity.data.frames import find


def period_name(period: Any) -> str:
    """2001, not 2001.0; 2001-01-01, without midnight or its zone."""
    if isinstance(period, datetime) and period.time() == datetime.min.time():
        return period.date().isoformat()
    return str(period).removesuffix(".0").removesuffix(" 00:00:00")


def with_named_periods(frame: pd.DataFrame, time: str | None) -> pd.DataFrame:
    """`frame` with dates or durations in `time` as categories, in order, which formulas can read."""
    if time is None:
        return frame
    try:
        column = find(frame, time, "time=")
    except DataError:
        # Whatever needs the column says that it is missing.
        return frame
    if column.dtype.kind not in "mM" and not isinstance(column.dtype, pd.PeriodDtype):
        return frame
    codes, periods = pd.factorize(column, sort=True)
    named = frame.copy(deep=False)
    names = [period_name(each) for each in periods]
    named[time] = pd.Categorical.from_codes(codes, names, ordered=True)
    return named
