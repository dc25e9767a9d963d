"""Intervals and tests for a parameter that bends within the error of what it is derived from.

A two-step's rho is lambda / sigma, and its sigma grows with lambda. Where lambda is uncertain, rho's
delta-method error shrinks just when lambda is far off, and its test rejects far too often. So the
parameter is followed along lambda's own error. A value's score is its least distance from the
estimate in standard errors, as in Fieller's (1954) interval for a ratio.
"""

from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array

GRID = 2 * np.sinh(np.linspace(-5.0, 5.0, 161))
"""In standard errors of the driving coefficient. Saved fits hold values at these."""
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 801)


@dataclass(frozen=True, eq=False)
class Curve:
    """The parameter's `values` along `GRID`, and the `spreads` that all other error gives it there."""

    values: Array
    spreads: Array

    @property
    def _defined(self) -> tuple[Array, Array, Array]:
        known = np.isfinite(self.values) & np.isfinite(self.spreads)
        return GRID[known], self.values[known], self.spreads[known]

    def bounds(self, reach: float) -> tuple[float, float]:
        """The least and greatest values within this many standard errors."""
        grid, *lines = self._defined
        values, spreads = (np.interp(reach * np.sin(_ANGLES), grid, each) for each in lines)
        room = reach * np.cos(_ANGLES) * spreads
        return float((values - room).min()), float((values + room).max())

    def score(self, value: float) -> float:
        """How many standard errors the estimate lies above this value."""
        grid, values, spreads = self._defined
        slopes = np.diff(values) / np.diff(grid)
        noise = np.maximum((spreads[1:] + spreads[:-1]) / 2, 1e-9 * np.ptp(values)) ** 2
        gaps = values[:-1] - slopes * grid[:-1] - value
        nearest = np.clip(-slopes * gaps / (slopes**2 + noise), grid[:-1], grid[1:])
        squares = nearest**2 + (gaps + slopes * nearest) ** 2 / noise
        return float(np.sign(self.values[len(GRID) // 2] - value) * np.sqrt(squares.min()))

    def is_straight(self, error: float) -> bool:
        """Whether a normal interval with this error is near enough."""
        gaps = np.array(self.bounds(2.0)) - self.values[len(GRID) // 2]
        return bool(np.abs(np.abs(gaps) / (2 * error) - 1).max() < 0.2)
