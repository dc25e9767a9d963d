"""Checks of one equation's values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError


def check_finite(values: Array, term: str, labels: pd.Index, role: str) -> None:
    """Refuse infinite and undefined values, which unlike missing ones are mistakes."""
    bad = ~np.isfinite(values)
    if bad.any():
        first = int(bad.argmax())
        what = "undefined" if np.isnan(values[first]) else "infinite"
        raise DataError(
            f"{term!r} in {role} is {what} on {bad.sum():,} of the rows in use, first on row "
            f"{labels[first : first + 1].tolist()[0]!r}. A log of zero or a division by zero is "
            "the usual cause. Correct those values, or set them to missing to drop the rows."
        )


def check_varies(values: Array, name: str, role: str) -> None:
    """Refuse a response with a single value."""
    if values.min() == values.max():
        raise DataError(
            f"{name!r}, the left side of {role}, doesn't vary: it is {values[0]:g} on all "
            f"{len(values):,} usable rows. Keep rows with other values in the data, and check "
            "that missing values haven't removed them."
        )


def check_separation(matrix: Array, terms: Sequence[str], response: Array, name: str) -> None:
    """Refuse a column that, with an intercept, predicts a binary response on every row.

    Combinations of columns that do so are found by the probit.
    """
    # Nearly every column shows overlap within its first rows.
    suspects: Sequence[int] = range(len(terms))
    for rows in (slice(0, 2_000), slice(None)):
        ones = response[rows] == 1
        if ones.any() and not ones.all():
            suspects = [each for each in suspects if _separates(matrix[rows, each], ones)]
    for position in suspects:
        raise DataError(
            f"{terms[position]!r} predicts {name!r} perfectly on every row, which leaves nothing "
            "to estimate in that equation. Remove the term."
        )


def _separates(column: Array, ones: Array) -> bool:
    high, low = column[ones], column[~ones]
    return bool(high.min() > low.max() or low.min() > high.max())
