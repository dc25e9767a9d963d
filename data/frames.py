"""Users' frames and columns, brought to the few types that the rest of the code expects."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, quoted, suggestion
from selectivity.data.stray import check_text_column

_WORDS = {"yes": 1.0, "y": 1.0, "true": 1.0, "1": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "0": 0.0}


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame that we may add to, and that later edits of `data` don't reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise DataError(
        f"data must be a pandas or polars DataFrame, not {type(data).__name__}. "
        "For a file, pass selectivity.read_data(path)."
    )


def find(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column or index level called `name`; case and padding may differ if only one fits."""
    if not isinstance(name, str):
        raise DataError(f"Give {role} as the name of a column, not a {type(name).__name__}.")
    matches = [column for column in frame.columns if column == name]
    if not matches and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    loose = name.strip().casefold()
    matches = matches or [each for each in frame.columns if str(each).strip().casefold() == loose]
    if len(matches) == 1:
        return frame[matches[0]].rename(name)
    if matches:
        raise DataError(f"{name!r} in {role} could be any of {quoted(matches)}. Rename them.")
    hint = suggestion(name, frame.columns)
    if re.match(r"(c|i|ib\d+)\.", name):
        hint = "Stata's i.x is written C(x), and c.x#c.z is written x:z."
    elif re.match(r"[LFD]\d*\.", name):
        hint = (
            "Add a lag, lead or difference as a column, with data.groupby(person)[column].shift()."
        )
    elif name in ("TRUE", "FALSE"):
        hint = f"R's {name} is written {name.title()}."
    elif name == "_cons":
        hint = "Every formula has a constant, unless it begins with '0 +'."
    raise DataError(f"The data has no column {name!r}, which {role} uses. {hint}")


def check_spellings(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse two spellings of one column, which formulas would take for two variables."""
    loose = {str(each).strip().casefold(): each for each in frame.columns}
    spelled: dict[Any, str] = {}
    for name in names:
        exact = name in frame.columns or name in frame.index.names
        column = name if exact else loose.get(name.strip().casefold(), name)
        if (first := spelled.setdefault(column, name)) != name:
            raise DataError(f"{first!r} and {name!r} are the same column. Spell it one way.")


def clean(column: pd.Series, as_categories: bool = False) -> pd.Series:
    """Numbers and booleans as float64, which can't overflow; text as categories.

    Text that looks like numbers is refused, unless the user asked for it `as_categories`.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if types.is_complex_dtype(dtype) or dtype.kind in "mM":
        raise DataError(
            f"Column {column.name!r} has the type {dtype}. Turn it into a number, such as a year."
        )
    if not (types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)):
        column = column if as_categories else check_text_column(column)
        if not types.is_numeric_dtype(column.dtype):
            text = column.astype("str").str.strip()
            return text.mask(text == "").astype("category")
    if column.dtype == np.float64:
        return column
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return pd.Series(values, index=column.index, name=column.name, copy=False)


def pull(frame: pd.DataFrame, names: Iterable[str], role: str) -> pd.DataFrame:
    """The named columns, cleaned."""
    columns = {name: clean(find(frame, name, role)).array for name in names}
    return pd.DataFrame(columns, index=frame.index, copy=False)


def as_binary(column: pd.Series, role: str) -> Array:
    """An indicator as 0, 1 and NaN."""
    if types.is_numeric_dtype(column.dtype):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        words = column.astype("str").str.strip().str.lower().str.removesuffix(".0")
        values = words.map(_WORDS).to_numpy(dtype=np.float64, na_value=-1.0)
        values = np.where(words.isna() | (words == ""), np.nan, values)
    wrong = (values != 0) & (values != 1) & ~np.isnan(values)
    if wrong.any():
        raise DataError(
            f"{column.name!r}, the left side of {role}, must be 0/1, boolean or yes/no, but it "
            f"holds {quoted(column[wrong].drop_duplicates().head(4).tolist())}. Recode it, or "
            f"write a condition such as '{column.name} > 0 ~ ...'."
        )
    return values


def group_codes(column: pd.Series, role: str) -> Array:
    """Number the groups 0, 1, ..., in an order that doesn't depend on the order of the rows."""
    missing = int(column.isna().sum())
    if missing:
        raise DataError(
            f"Column {column.name!r}, given as {role}, is missing on {missing:,} rows that the "
            "model uses. Fill it in, or drop those rows."
        )
    return pd.factorize(column, sort=True)[0]
