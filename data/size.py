"""The limits on a design's size."""

from collections.abc import Mapping
from math import prod
from typing import Any

import pandas as pd
from formulaic.formula import SimpleFormula
from pandas.api.types import is_numeric_dtype

from selectivity.data.errors import DataError
from selectivity.data.limits import MOST_COLUMNS, memory

_CATEGORY_CALLS = ("C(", "factor(")


def category_values(expression: str, factors: Mapping[str, Any]) -> pd.Series | None:
    """A factor's values, if it is a category."""
    values = factors.get(expression)
    values = getattr(values, "__wrapped__", values)
    if not isinstance(values, pd.Series):
        return None
    numbers = is_numeric_dtype(values.dtype) and not expression.startswith(_CATEGORY_CALLS)
    return None if numbers else values


def check_size(
    terms: SimpleFormula, factors: Mapping[str, Any], rows: int, role: str, coded: Any = None
) -> None:
    """Refuse a design that is too wide, before any of it is allocated. A `coded` term is small."""

    def levels(factor: Any) -> int:
        if (values := category_values(factor.expr, factors)) is None:
            return 1
        if (number := values.nunique()) < 2:
            raise DataError(
                f"{factor.expr} has only one level among the rows of {role}. Remove it."
            )
        return number

    widths = {str(term): prod(map(levels, term.factors)) for term in terms}
    width = sum(widths.values())
    size = 8.0 * (width - widths.get(str(coded), 0)) * rows
    # Building the matrix takes about two more copies of it.
    if width > MOST_COLUMNS or (size > 1e7 and 3 * size > memory()):
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"The design of {role} would have about {width:,} columns by {rows:,} rows "
            f"({size / 1e9:,.2f} GB); the limits are {MOST_COLUMNS:,} columns and a third of the "
            f"memory. The term {widest} alone makes {widths[widest]:,} columns. If it "
            "is an id, pass it as entity= or cluster= instead; otherwise group its levels."
        )
