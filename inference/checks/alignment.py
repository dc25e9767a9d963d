"""The rows of two fits' samples, matched with each other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError
from selectivity.data.frames import find, group_codes
from selectivity.data.sample import Sample

_MEND = (
    "Fit both on one DataFrame, or one on a subset of its rows that keeps their labels "
    "(no reset_index)."
)


@dataclass(frozen=True, eq=False)
class Alignment:
    """`positions` gives, for each sample, its rows' places among the `size` rows that either uses."""

    samples: tuple[Sample, Sample]
    positions: tuple[Array, Array]
    size: int

    @classmethod
    def of(cls, a: Sample, b: Sample) -> "Alignment":
        """Match rows by label, and refuse samples that are not from the same data."""
        places = [place[each.kept] for place, each in zip(_places(a, b), (a, b), strict=True)]
        used = np.union1d(*places)
        first, second = (np.searchsorted(used, each) for each in places)
        alignment = cls((a, b), (first, second), len(used))
        _check_values(a, b, *alignment.shared)
        return alignment

    @property
    def shared(self) -> tuple[Array, Array]:
        """Where the rows in both samples lie in each."""
        return np.intersect1d(*self.positions, assume_unique=True, return_indices=True)[1:]

    def spread(self, side: int, values: Array) -> Array:
        """One sample's values on all the rows, with zeros on those that it lacks."""
        result = np.zeros((self.size, *values.shape[1:]))
        result[self.positions[side]] = values
        return result

    def groups(self, name: str) -> Array:
        """A column as group numbers. A sample that has every row needs no help from the other."""
        sides = sorted((0, 1), key=lambda side: name not in self.samples[side].source)
        values = np.full(self.size, None, dtype=object)
        filled = np.zeros(self.size, dtype=bool)
        for side in sides:
            sample, rows = self.samples[side], self.positions[side]
            if not filled[rows].all():
                values[rows] = find(sample.source, name, "cluster=")[sample.kept].to_numpy()
                filled[rows] = True
        return group_codes(pd.Series(values, name=name), "cluster=")


def _places(a: Sample, b: Sample) -> list[Array]:
    """The positions of each frame's rows in the larger frame."""
    labels = [a.source.index, b.source.index]
    if labels[0].equals(labels[1]):
        return [np.arange(len(each)) for each in labels]
    if not all(each.is_unique for each in labels):
        raise DataError(
            "The fits' rows can't be matched, because row labels repeat. Call reset_index() on "
            "the whole DataFrame before taking a subset."
        )
    larger = max(labels, key=len)
    places = [larger.get_indexer(each) for each in labels]
    if any((each < 0).any() for each in places):
        raise DataError(
            f"The fits are of different data: each has row labels that the other lacks. {_MEND}"
        )
    return places


def _check_values(a: Sample, b: Sample, in_a: Array, in_b: Array) -> None:
    names = [name for name in a.columns if name in b.columns]
    if not (names and len(in_a)):
        what = "row" if names else "variable"
        raise DataError(f"The fits are of different data: they share no {what}. {_MEND}")
    for name in names:
        left, right = a.columns[name].iloc[in_a], b.columns[name].iloc[in_b]
        seen = left.notna().to_numpy() & right.notna().to_numpy()
        if different := int((~_equal(left[seen], right[seen])).sum()):
            raise DataError(
                f"The fits are of different data: {name!r} differs on {different:,} rows with "
                f"the same label. {_MEND}"
            )


def _equal(left: pd.Series, right: pd.Series) -> Array:
    if left.dtype == right.dtype == np.float64:
        # A trip through single precision doesn't make other data.
        return np.isclose(left.to_numpy(), right.to_numpy(), rtol=1e-6, atol=0)
    return left.astype("str").to_numpy() == right.astype("str").to_numpy()
