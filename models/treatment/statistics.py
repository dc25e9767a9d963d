"""The treatment model's own predictive checks."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.checks.statistics import mean_and_sd
from selectivity.inference.core.problem import Sides

_REGIMES = {0: "untreated", 1: "treated"}


def _share(d: int, s: int, sides: Sides, weights: Array) -> float:
    return np.average((sides["treatment"] == d) & (sides["selection"] == s), weights=weights)


def _moment(d: int, which: int, sides: Sides, weights: Array) -> float:
    rows = sides["treatment"] == d
    return mean_and_sd(sides["outcome"][rows], weights[rows])[which]


def statistics(selects: bool) -> dict[str, Callable[..., float]]:
    """The four cells' shares, and the outcome's mean and sd in each regime."""
    result: dict[str, Callable[..., float]] = {}
    for d, s in product(_REGIMES, (0, 1) if selects else ()):
        cell = f"{_REGIMES[d]} and {'selected' if s else 'unselected'}"
        result[f"share {cell}"] = partial(_share, d, s)
    for (which, name), d in product(enumerate(["mean", "sd"]), _REGIMES):
        result[f"outcome {name}, {_REGIMES[d]}"] = partial(_moment, d, which)
    return result
