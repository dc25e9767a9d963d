"""Rounding a row of estimates."""

import math
from collections.abc import Callable, Sequence

from selectivity.inference.core.display import fixed, number


def formatter(rows: Sequence[dict[str, float]], digits: int) -> Callable[[float], str]:
    """One number of decimals for a parameter's row: enough for its smallest error."""
    sizes = [row["std_error"] for row in rows if 0 < row["std_error"] < math.inf]
    sizes = sizes or [abs(row["estimate"]) for row in rows if 0 < abs(row["estimate"]) < math.inf]
    model = number(float(min(sizes, default=1.0)), digits)
    plain = fixed(len(model.partition(".")[2]))
    return lambda value: (
        plain(value)
        if math.isnan(value) or ("e" not in model and abs(value) < 1e9)
        else f"{value:.{digits - 1}e}"
    )
