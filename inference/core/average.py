"""A mean over rows that can also say how much each row pulls it."""

from typing import Any, Self

import numpy as np

from selectivity.data.arrays import Array


class Average(float):
    """The weighted mean of `values`, in which each row also counts by `among`."""

    total: float
    _parts: tuple[Array, Array, Array]

    @classmethod
    def of(cls, values: Array, weights: Array, among: Any = 1.0) -> Self:
        """Rows that don't count may hold NaN."""
        among = np.broadcast_to(among, weights.shape)
        values = np.where(weights * among == 0, 0.0, values)
        total = among @ weights
        mean = cls((values * among) @ weights / total if total else np.nan)
        mean.total, mean._parts = total, (values, weights, among)
        return mean

    @property
    def pulls(self) -> Array:
        """The mean's derivative in the log of each row's weight."""
        return self.about(self)

    def about(self, centre: "Average") -> Array:
        """Each row's part in this mean's gap from a nearby one."""
        values, weights, among = self._parts
        return weights * among * (values - centre) / centre.total
