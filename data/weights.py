"""Frequency and sampling weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.checks import check_finite
from selectivity.data.codes import code_doubt, missing_codes
from selectivity.data.errors import DataError, choose


@dataclass(frozen=True, eq=False)
class Weighting:
    """`kind` is "frequency", "sampling" or None.

    Sampling weights are divided by `divisor` to average one, so that log likelihoods keep the
    scale that tolerances and thresholds assume.
    """

    values: Array
    kind: str | None = None
    divisor: float = 1.0
    doubts: tuple[str, ...] = ()

    @classmethod
    def read(cls, column: pd.Series, kind: str | None) -> "Weighting":
        """From a column without zeros or missing values."""
        name = str(column.name)
        if column.dtype != np.float64:
            raise DataError(f"The weights {name!r} must be numeric. Convert the column.")
        values = column.to_numpy()
        check_finite(values, name, column.index, "the weights")
        if (values < 0).any():
            raise DataError(
                f"The weights {name!r} are negative on {(values < 0).sum():,} rows. Correct them, "
                "or set them to missing if they are a code for that."
            )
        whole = bool((values == np.round(values)).all())
        doubts: tuple[str, ...] = ()
        if kind is None:
            kind = "frequency" if whole else "sampling"
            if whole and values.max() > 1:
                doubts = (
                    f"The weights {name!r} are whole numbers and were read as frequencies: "
                    f"{values.sum():,.0f} observations. If they are survey weights, the standard "
                    "errors are far too small. Say which they are with weight_type='frequency' "
                    "or weight_type='sampling'.",
                )
        if codes := missing_codes(values):
            doubts += (code_doubt(name, values, codes),)
        if choose("weight_type", kind, ["frequency", "sampling"]) == "sampling":
            return cls(values / values.mean(), kind, float(values.mean()), doubts)
        if not whole:
            raise DataError(
                f"Frequency weights count rows, but {name!r} holds fractions. "
                "For survey weights pass weight_type='sampling'."
            )
        return cls(values, kind, doubts=doubts)
