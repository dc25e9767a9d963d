"""What an ordered or an interval left side learns from the data, so that it is one number a row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, quoted
from selectivity.data.frames import clean

MOST_LEVELS = 30
_MOST_EDGES = 100


@dataclass(frozen=True)
class Levels:
    """An ordered left side's values, lowest first.

    Codes are their own numbers. A categorical's levels are `labelled`, and numbered from 0.
    """

    values: tuple[Any, ...]
    labelled: bool = False

    @classmethod
    def of(cls, column: pd.Series, role: str) -> "Levels":
        """Those that occur in this column."""
        start, dtype = f"{column.name!r}, the left side of {role},", column.dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            levels = cls(tuple(column.cat.remove_unused_categories().cat.categories.tolist()), True)
        elif (column := clean(column).dropna()).dtype != np.float64:
            raise DataError(
                f"{start} holds {quoted(column.drop_duplicates().head(3).tolist())} in no known "
                "order. Use integer codes, or pd.Categorical(values, levels, ordered=True)."
            )
        elif (odd := column[column % 1 != 0]).size:
            raise DataError(
                f"{start} is ordered, but holds {odd.iloc[0]:g}. Use integer codes or an ordered "
                "categorical, or kind='continuous'."
            )
        else:
            levels = cls(tuple(int(each) for each in np.unique(column)))
        if len(levels.values) > MOST_LEVELS:
            raise DataError(
                f"{start} has {len(levels.values):,} levels, and an ordered one may have "
                f"{MOST_LEVELS}. Merge levels, or use kind='continuous' or 'count'."
            )
        return levels

    @property
    def numbers(self) -> Array:
        return np.array(range(len(self.values)) if self.labelled else self.values, dtype=np.float64)

    def read(self, column: pd.Series) -> Array:
        """Each row's number; NaN if it has none of the levels."""
        values = column.astype(object) if self.labelled else clean(column)
        positions = pd.Index(self.values, dtype=object if self.labelled else None).get_indexer(
            values
        )
        return np.append(self.numbers, np.nan)[positions]

    def column(self, numbers: Array) -> Any:
        """The inverse of `read`."""
        if not self.labelled:
            return numbers
        codes = np.nan_to_num(numbers, nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, list(self.values), ordered=True)


@dataclass(frozen=True)
class Brackets:
    """How an interval left side was coarsened.

    Attributes:
        edges: Those of the brackets that all rows share; none if rows overlap or are exact.
        width: That of a typical bracket, which an open one is taken to have for its middle.
    """

    edges: tuple[float, ...]
    width: float

    @classmethod
    def of(cls, low: Array, high: Array) -> "Brackets":
        known = ~np.isnan(low)
        low, high = low[known], high[known]
        edges = np.unique(np.concatenate([low, high]))
        edges, widths = edges[np.isfinite(edges)], high - low
        widths = widths[np.isfinite(widths) & (widths > 0)]
        width = np.median(widths) if len(widths) else np.std(edges) if len(edges) else 0.0
        ends = np.concatenate([[-np.inf], edges, [np.inf]])
        shared = len(edges) <= _MOST_EDGES and np.all(
            np.searchsorted(ends, high) - np.searchsorted(ends, low) == 1
        )
        return cls(tuple(edges.tolist()) if shared else (), float(width))

    def middle(self, low: Array, high: Array) -> Array:
        low = np.where(np.isinf(low), high - self.width, low)
        return (low + np.where(np.isinf(high), low + self.width, high)) / 2

    def around(self, values: Array) -> tuple[Array, Array]:
        """The bracket that holds each value; without shared ones, the value itself."""
        if not self.edges:
            return values, values
        ends = np.array([-np.inf, *self.edges, np.inf, np.nan])
        above = np.where(np.isnan(values), -1, np.searchsorted(self.edges, values, "right") + 1)
        return np.where(np.isnan(values), np.nan, ends[above - 1]), ends[above]
