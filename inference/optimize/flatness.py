"""Intervals and tests from the profile likelihood, where it is flatter than its top suggests.

Under a weak exclusion restriction the profile of a correlation has a shoulder or a second peak. The
Wald test then rejects a true null in a quarter of samples, while the likelihood ratio holds its size.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.inference.core.curve import GRID, Curve
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.optimize.covariance import root_of
from selectivity.inference.optimize.modes import Surface, along_profile
from selectivity.inference.optimize.newton import Optimum

FLAT = (
    "The likelihood is flatter than its top suggests, so the intervals and tests of {} follow its "
    "profile. Standard errors may be too small."
)
# A correlation's error, on the inverse tanh scale, below which its profile isn't looked at.
_SHARP = 0.05
# By distance from the top in Wald errors: the root likelihood ratio below which a profile is flat.
_PROBES = {2.0: 1.7, 3.5: 2.6}
_EDGE, _FURTHEST, _STEP = 3.5, 6.0, 1e-3
_WIDER = 1.15
# The root of the ratio of the 95% points of chi-squared with two degrees of freedom and with one.
_TWO_DEGREES = 1.25


def profile_curves(
    surface: Surface, optima: Sequence[Optimum], estimate: Estimate, covariance: Array
) -> dict[Key, Curve]:
    """The error parameters that follow a flat profile, or whose interval it widens.

    Where `covariance` is a sandwich, the likelihood ratio is scaled to agree with it at the top.
    """
    top = optima[0]
    lines = [
        (position, scalar)
        for position, scalar in surface.lines
        if scalar.support == "correlation" and covariance[position, position] >= _SHARP**2
    ]
    if not lines:
        return {}
    own = surface.covariance(-top.hessian)
    if not (top.converged and np.isfinite(own + covariance).all()) or surface.at_floor(top):
        return {}
    keys = [key for key in estimate.params if key[0] == "error" and key not in estimate.held]
    found: dict[Key, tuple[float, Curve]] = {}
    for position, scalar in lines:
        error, model_error = (np.sqrt(each[position, position]) for each in (covariance, own))
        line = _Line(surface, top, position, scalar, error, model_error)
        if not line.is_flat(optima):
            continue
        scores, points, roots = line.traced()
        model_based, errors = (
            _errors(estimate, keys, top.theta, root_of(each)) for each in (own, covariance)
        )
        spreads = np.array([_errors(estimate, keys, *x) for x in zip(points, roots, strict=True)])
        scores, points, places = line.extended(scores, points)
        with np.errstate(all="ignore"):
            reported, spreads = estimate.report(points), spreads[places]
        for k in np.flatnonzero(model_based > 0):
            curve = _curve(scores, reported[keys[k]], spreads[:, k] * errors[k] / model_based[k])
            width = np.abs(np.array(curve.bounds(2.0)) - estimate.params[keys[k]]).max()
            follows = spreads[np.abs(scores).argmin(), k] < model_based[k] / _WIDER
            least = 0.0 if follows else _WIDER * 2 * errors[k]
            if width > max(least, found.get(keys[k], (0.0,))[0]):
                found[keys[k]] = width, curve
    return {key: curve for key, (_, curve) in found.items()}


def _curve(scores: Array, values: Array, spreads: Array) -> Curve:
    """sigma is least near rho = 0. About such a turn its error has two degrees of freedom, not one."""
    near = np.abs(scores) < _TWO_DEGREES * 2
    near &= np.isfinite(values)
    ends = values[near][[0, -1]]
    beyond = max(ends.min() - values[near].min(), values[near].max() - ends.max())
    stretch = _TWO_DEGREES if beyond > spreads[near].min() / 10 else 1.0
    return Curve(*(np.interp(stretch * GRID, scores, each) for each in (values, stretch * spreads)))


def _errors(estimate: Estimate, keys: Sequence[Key], point: Array, root: Array) -> Array:
    up, down = (estimate.report(point + step * root.T) for step in (_STEP, -_STEP))
    return np.array([np.linalg.norm(up[key] - down[key]) for key in keys]) / (2 * _STEP)


@dataclass(frozen=True, eq=False)
class _Line:
    """The profile along one correlation.

    Attributes:
        error: Its Wald error on the inverse tanh scale; `model_error` is the Hessian's.
    """

    surface: Surface
    top: Optimum
    position: int
    scalar: Scalar
    error: float
    model_error: float

    @property
    def centre(self) -> float:
        return float(self.top.theta[self.position])

    def _fall(self, point: Optimum) -> float:
        """The root of the likelihood ratio statistic, in units of `error`."""
        root = np.sqrt(2 * max(self.top.value - point.value, 0.0))
        return float(root * self.model_error / self.error)

    def _walk(self, values: Iterable[float]) -> Iterator[tuple[Surface, Optimum]]:
        inside = [each for each in values if abs(each) <= _EDGE]
        path = along_profile(self.surface, self.top, self.position, self.scalar, inside)
        return ((held, point) for held, point, _ in path)

    def is_flat(self, optima: Sequence[Optimum]) -> bool:
        if any(self._fall(each) < max(_PROBES.values()) for each in optima[1:]):
            return True
        return any(
            self._fall(point) < least
            for side in (1, -1)
            for least, (_, point) in zip(
                _PROBES.values(),
                self._walk(self.centre + side * self.error * each for each in _PROBES),
                strict=False,
            )
        )

    def traced(self) -> tuple[Array, Array, list[Array]]:
        """Signed falls in rising order, the points there, and the roots of their other error.

        A dip between two peaks counts as no lower than the further one, so intervals have no gaps.
        """
        step = min(self.error / 2, 0.1)
        grid = np.sinh(np.arange(-2.0, 2.0, step / np.hypot(1, self.centre)))
        grid = np.union1d(grid, [-_EDGE, 0.0, _EDGE])
        middle = self.surface.holding(self.scalar.key, float(np.tanh(self.centre)))
        rows = [(0.0, middle, self.top)]
        for side in (1, -1):
            path = []
            for each in self._walk(grid[side * (grid - self.centre) > step / 10][::side]):
                path.append(each)
                if self._fall(each[1]) > _FURTHEST:
                    break
            falls = np.minimum.accumulate([self._fall(point) for _, point in path][::-1])[::-1]
            # Ties would leave the order to chance.
            falls = side * (falls + 1e-9 * np.arange(1, len(path) + 1))
            rows += [(fall, *each) for fall, each in zip(falls, path, strict=True)]
        rows.sort(key=lambda row: row[0])
        roots = [np.nan_to_num(root_of(held.covariance(-at.hessian))) for _, held, at in rows]
        return np.array([row[0] for row in rows]), np.array([row[2].theta for row in rows]), roots

    def extended(self, scores: Array, points: Array) -> tuple[Array, Array, Array]:
        """Continued from both ends at the Wald test's pace; and which traced point each is from."""
        beyond = np.geomspace(0.1, GRID[-1], 40)
        places = np.pad(np.arange(len(scores)), len(beyond), mode="edge")
        further = np.concatenate([-beyond[::-1], np.zeros(len(scores)), beyond])
        points = points[places]
        line = points[:, self.position] + further * self.error
        points[:, self.position] = np.clip(line, -3 * _EDGE, 3 * _EDGE)
        return scores[places] + further, points, places
