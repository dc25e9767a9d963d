"""Regressors that are all but a function of another, as a rounded or a stale square is."""

from collections.abc import Callable, Collection, Iterator

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.syntax import quote

_FORMS: dict[str, Callable[[Array], Array]] = {
    "{}**2": np.square,
    "{}**3": lambda x: x**3,
    "{}**4": lambda x: x**4,
    "log({})": np.log,
    "log1p({})": np.log1p,
    "asinh({})": np.arcsinh,
}
_SCREENED, _LEAST_VALUES = 400, 8


def near_match_doubts(frame: pd.DataFrame, moved: Collection[str]) -> Iterator[str]:
    """About the frame's columns that stay as they are when the column they come from is `moved`."""
    few = frame.iloc[:: len(frame) // _SCREENED + 1].select_dtypes("float")
    few = few.loc[:, few.nunique() >= _LEAST_VALUES]
    for root in [name for name in few if name in moved]:
        others = few.drop(columns=root)
        for name, formula in _matches(few[root].to_numpy(), others).items():
            yield (
                f"{name!r} is all but {formula.format(quote(root))}, but stays as it is when "
                f"{root!r} is changed. If it was made from that, the effect of {root!r} is wrong: "
                f"write I({formula.format(quote(root))}) in its place."
            )


@np.errstate(all="ignore")
def _matches(root: Array, others: pd.DataFrame) -> dict[str, str]:
    """The columns that are a form of the root, times a power of ten, on nine rows in ten."""
    values = others.to_numpy(dtype=np.float64)
    low, high = np.quantile(values, [0.1, 0.9], axis=0)
    found: dict[str, tuple[float, str]] = {}
    for formula, form in _FORMS.items():
        made = form(root)[:, None]
        scales = 10 ** np.round(np.log10(np.abs(values).sum(axis=0) / np.abs(made).sum()))
        gaps = np.quantile(np.abs(values - scales * made), 0.9, axis=0) / (high - low)
        for k in np.flatnonzero(gaps < 0.02):
            match = gaps[k], formula if scales[k] == 1 else f"{scales[k]:g} * {formula}"
            found[others.columns[k]] = min(match, found.get(others.columns[k], match))
    return {name: formula for name, (_, formula) in found.items()}
