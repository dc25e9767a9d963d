"""Some functions of a fit's parameters, with their joint uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array

COLUMNS = ["estimate", "std_error", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class Quantities:
    """Each array has a line for each quantity.

    Attributes:
        spread: The quantities' draws if `sampled`, and otherwise F with F F' their covariance.
        pulls: Each row's pull on them, as in `Average`, if that was asked for.
    """

    values: Array
    spread: Array
    sampled: bool
    pulls: Array | None = None

    @classmethod
    def by_group(cls, parts: Sequence["Quantities"]) -> "Quantities":
        """Each part has a line a group. The first group's lines of all the parts come first."""

        def joined(arrays: Sequence[Any]) -> Array:
            return np.stack(arrays, axis=1).reshape(-1, *arrays[0].shape[1:])

        values, spread = joined([x.values for x in parts]), joined([x.spread for x in parts])
        pulls = None if parts[0].pulls is None else joined([x.pulls for x in parts])
        return cls(values, spread, parts[0].sampled, pulls)

    def less(self, places: Sequence[int], bases: Sequence[int]) -> "Quantities":
        """The differences of these from those."""
        values, spread = (each[places] - each[bases] for each in (self.values, self.spread))
        return Quantities(values, spread, self.sampled)

    @property
    def root(self) -> Array:
        if not self.sampled:
            return self.spread
        centred = self.spread - self.spread.mean(axis=1, keepdims=True)
        return centred / np.sqrt(self.spread.shape[1] - 1)

    @np.errstate(all="ignore")
    def lines(self, tail: float) -> Array:
        """A line of `COLUMNS` for each."""
        levels, errors = [tail, 1 - tail], np.linalg.norm(self.root, axis=-1)
        if self.sampled:
            ends = np.quantile(self.spread, levels, axis=1)
        else:
            ends = np.array([self.values + z * errors for z in special.ndtri(levels)])
        return np.column_stack([self.values, errors, *ends])


def inside_unit(lines: Array) -> Array:
    """Lines of probabilities, with the delta method's intervals taken on the probit scale."""
    value = lines[:, :1]
    with np.errstate(all="ignore"):
        index = special.ndtri(value)
        density = np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)
        ends = special.ndtr(index + (lines[:, 2:] - value) / density)
    return np.hstack([lines[:, :2], np.where(np.isinf(index), value, ends)])
