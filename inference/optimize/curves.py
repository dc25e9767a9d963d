"""Tracing a two-step's derived parameters along the errors of its corrections' coefficients."""

from collections.abc import Sequence

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.inference.core.curve import GRID, Curve
from selectivity.inference.core.estimate import Estimate

_STEP = 1e-3


@np.errstate(all="ignore")
def curves_of(estimate: Estimate, root: Array) -> dict[Key, Curve]:
    """Each error parameter that isn't linear, along the driver that bends it most.

    `root` is that of the covariance of the estimate's `point`.
    """
    if not (estimate.drivers and np.isfinite(root).all()):
        return {}
    keys = [key for key in estimate.params if key[0] == "error"]
    root, found = _relevant(estimate, keys, root), dict[Key, tuple[float, Curve]]()
    for driver in estimate.drivers:
        if not root[driver].any():
            continue
        axis = root[driver] / np.linalg.norm(root[driver])
        path = estimate.point + np.outer(GRID, root @ axis)
        rest = _STEP * (root - np.outer(root @ axis, axis)).T[:, None]
        changes = _values(estimate, keys, path + rest) - _values(estimate, keys, path - rest)
        spreads = np.linalg.norm(changes, axis=1) / (2 * _STEP)
        for key, *lines in zip(keys, _values(estimate, keys, path), spreads, strict=True):
            if (bend := _bend(*lines)) > found.get(key, (1e-6,))[0]:
                found[key] = bend, Curve(*lines)
    return {key: curve for key, (_, curve) in found.items()}


def _values(estimate: Estimate, keys: Sequence[Key], points: Array) -> Array:
    reported = estimate.report(points)
    return np.array([np.broadcast_to(reported[key], points.shape[:-1]) for key in keys])


def _relevant(estimate: Estimate, keys: Sequence[Key], root: Array) -> Array:
    """A narrow root, which moves only the few positions that these parameters read."""
    spread = np.linalg.norm(root, axis=1)
    moved = _values(estimate, keys, estimate.point + np.diag(_STEP * spread))
    read = (moved != _values(estimate, keys, estimate.point[None])).any(axis=0)
    read[list(estimate.drivers)] = True
    own = np.linalg.qr(root[read].T, mode="r").T
    narrow = np.zeros((len(root), own.shape[1]))
    narrow[read] = own
    return narrow


def _bend(values: Array, spreads: Array) -> float:
    """The largest gap from its tangent within two standard errors, over its own error."""
    middle, near = len(GRID) // 2, np.abs(GRID) < 2.1
    slope = (values[middle + 1] - values[middle - 1]) / (2 * GRID[middle + 1])
    gaps = np.abs(values - values[middle] - slope * GRID)[near]
    return float(np.nan_to_num(gaps).max() / np.hypot(slope, spreads[middle]))
