"""Leave-one-out kernel means on one index or two, with their derivatives, in linear time.

A Gaussian kernel is the convolution of two narrower ones. So each row is spread over a few dozen
bins by the first, the bins are summed, and each row reads them back by the second. No pair of rows
is ever formed, and the result is smooth in the index, which ordinary bins are not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selectivity.data.arrays import Array

REACH = 2.0
"""An index of sd one is smoothed as REACH tanh(index / REACH).

That leaves the centre as it is and widens the window in the tails, where rows are few. It is the
local smoothing that Klein and Vella use against bias.
"""
BORROWED = 0.1
"""Every window also holds this much of a row at the overall mean, so that none is empty."""
# In bandwidths: the gap between bins, and how far they go on past the ends. With these the kernel
# is Gaussian to a part in a thousand.
_GAP, _MARGIN = 0.75, 1.5
# Shares stop falling here, since products of tinier ones underflow, which is slow.
_LOG_LEAST = -100.0


@dataclass(frozen=True, eq=False)
class Bins:
    """Each row's share in each bin (bins by rows), and that share's slope in the index."""

    shares: Array
    slopes: Array

    @classmethod
    def of(cls, index: Array, bandwidth: float) -> "Bins":
        squashed = np.tanh(index / REACH)
        half = np.ceil((REACH / bandwidth + _MARGIN) / _GAP)
        gaps = _GAP * np.arange(-half, half + 1)[:, None] - REACH / bandwidth * squashed
        # Scaled so that a row at distance zero counts as one.
        shares = np.exp(np.maximum(np.log(2 * _GAP**2 / np.pi) / 4 - gaps * gaps, _LOG_LEAST))
        return cls(shares, shares * gaps * (2 * (1 - squashed**2) / bandwidth))


@dataclass(frozen=True, eq=False)
class Windows:
    """Each row's neighbours along an index, or along a second, `fixed` index too.

    A weight is a number of rows. All of a row's weight is left out of its own window.
    """

    weights: Array
    index: Bins
    fixed: Bins | None = None

    def total(self, summed: Array) -> tuple[Array, Array]:
        """For each row, the kernel's sum of `summed` over the others, and its slope in the index."""
        shares, slopes = self.index.shares, self.index.slopes
        if self.fixed is None:
            totals = shares @ summed
            both = totals @ shares, totals @ slopes
        else:
            totals = (shares @ (self.fixed.shares * summed).T) @ self.fixed.shares
            both = _by_row(totals, shares), _by_row(totals, slopes)
        return both[0] - self._own[0] * summed, both[1] - self._own[1] * summed

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        second = 1.0 if self.fixed is None else _by_row(self.fixed.shares, self.fixed.shares)
        shares = self.index.shares
        return second * _by_row(shares, shares), second * _by_row(shares, self.index.slopes)

    @cached_property
    def count(self) -> tuple[Array, Array]:
        return self.total(self.weights)


def _by_row(first: Array, second: Array) -> Array:
    return np.einsum("br,br->r", first, second)


@dataclass(frozen=True, eq=False)
class KernelMean:
    """The mean of `values` in each row's window."""

    values: Array
    windows: Windows

    @cached_property
    def _total(self) -> tuple[Array, Array]:
        return self.windows.total(self.windows.weights * self.values)

    @cached_property
    def mean(self) -> Array:
        overall = np.average(self.values, weights=self.windows.weights)
        return (self._total[0] + BORROWED * overall) / (self.windows.count[0] + BORROWED)

    def pull_back(self, on_mean: Array) -> tuple[Array, Array]:
        """From a criterion's derivatives in `mean` to those in `values` and in the index."""
        weights, (count, count_slope) = self.windows.weights, self.windows.count
        on_total = on_mean / (count + BORROWED)
        on_count = -on_total * self.mean
        (back, back_slope), (_, count_back) = map(self.windows.total, (on_total, on_count))
        on_values = weights * (back + BORROWED * on_total.sum() / weights.sum())
        as_centre = on_total * self._total[1] + on_count * count_slope
        return on_values, as_centre + weights * (self.values * back_slope + count_back)


@dataclass(frozen=True, eq=False)
class Variance:
    """The kernel mean of squares, times the kernel mean of the squares over that first estimate.

    One pass flattens a variance function, and a flattened S_u / S_v is made up for by too large a
    rho. The second pass takes that bias from the bandwidth's square to its fourth power, and unlike
    a higher-order kernel it stays positive.
    """

    squares: Array
    windows: Windows

    @cached_property
    def _first(self) -> KernelMean:
        return KernelMean(self.squares, self.windows)

    @cached_property
    def _second(self) -> KernelMean:
        return KernelMean(self.squares / self._first.mean, self.windows)

    @cached_property
    def mean(self) -> Array:
        return self._first.mean * self._second.mean

    def pull_back(self, on_mean: Array) -> tuple[Array, Array]:
        """As `KernelMean.pull_back`."""
        first, second = self._first, self._second
        on_ratio, late = second.pull_back(on_mean * first.mean)
        on_first = on_mean * second.mean - on_ratio * second.values / first.mean
        on_values, early = first.pull_back(on_first)
        return on_values + on_ratio / first.mean, early + late
