"""The delta method for means over many rows, by way of the equations' indices.

A row depends on an equation's coefficients only through its index. So one pair of passes that moves
that index gives the slopes in all of them, where the plain delta method takes a pair for each.
"""

from collections.abc import Callable

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Tape, taping
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result

_WORTH_IT = 100_000
"""Rows times parameters."""
_STEP = 1e-2
"""In standard errors."""


@np.errstate(all="ignore")
def root_of_means(fit: Result, lines: Callable[[Params], Array], shares: Array) -> Array | None:
    """A root of the covariance of `lines(params) @ shares`, by line, column of `shares` and axis.

    A row without a share may hold NaN. None where the plain delta method is about as quick; or where
    a trial step disagrees, as when a user's model reads its coefficients in a way that `Tape` can't see.
    """
    root, places = fit.inner_root, {key: place for place, key in enumerate(fit.params)}
    if len(shares) * len(places) < _WORTH_IT or not np.isfinite(root).all():
        return None
    counted = slice(None) if shares.any(axis=1).all() else shares.any(axis=1)
    shares, tape = shares[counted], Tape()

    def at(params: Params, replayed: Tape | None) -> Array:
        with setting(taping, replayed):
            return np.atleast_2d(lines(params))[:, counted]

    slopes = np.zeros((len(at(fit.params, tape)), shares.shape[1], len(places)))
    errors = np.linalg.norm(root, axis=1)
    direct = [key for key in tape.read if key in places and errors[places[key]]]
    if len(direct) + len(tape.matrices) > len(places) / 2:
        return None
    for number, (keys, matrix) in tape.matrices.items():
        known = [column for column, key in enumerate(keys) if key in places]
        own, columns = [places[keys[column]] for column in known], matrix[counted]
        spread = np.linalg.norm(np.nan_to_num(columns[:1000, known]) @ root[own], axis=1).mean()
        if step := _STEP * spread:
            up, down = (at(fit.params, tape.replay(number, side * step)) for side in (1, -1))
            for line, change in zip(slopes, (up - down) / (2 * step), strict=True):
                moved = (shares.T * change) @ columns
                if np.isnan(moved).any():
                    moved = (shares.T * change) @ np.nan_to_num(columns)
                line[:, own] += moved[:, known]
    for key in direct:
        step = _STEP * errors[places[key]]
        ends = [{**fit.params, key: fit.params[key] + side * step} for side in (1, -1)]
        up, down = (at(each, tape.replay()) for each in ends)
        slopes[..., places[key]] += (up - down) @ shares / (2 * step)

    found, trial = slopes @ root, np.random.default_rng(0).normal(size=root.shape[1])
    trial *= _STEP / np.linalg.norm(trial)
    up, down = (at(fit.named(fit.values + side * root @ trial), None) for side in (1, -1))
    gap = np.abs((up - down) @ shares / 2 - found @ trial)
    return found if (gap <= 1e-5 * _STEP * np.linalg.norm(found, axis=-1)).all() else None
