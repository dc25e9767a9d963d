"""The delta method for means over many rows, by way of the equations' indices.

A row depends on an equation's coefficients only through its index. So one pair of passes that moves
that index gives the slopes in all of them, where the plain delta method takes a pair for each.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, in_threads
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Tape, taping
from selectivity.inference.core.progress import setting, tick
from selectivity.inference.core.result import Result

_WORTH_IT = 100_000
"""Rows times parameters."""
_STEP = 1e-2
"""In standard errors."""

type Axis = Any
"""The number of a matrix on the tape, or the key of a parameter that is read by name."""


@dataclass(frozen=True, eq=False)
class Replay:
    """A function of the parameters, as one of its indices and of the parameters that it names."""

    fit: Result
    function: Callable[[Params], Array]
    tape: Tape
    values: Array

    @classmethod
    def of(cls, fit: Result, function: Callable[[Params], Array], rows: int) -> "Replay | None":
        """None where the plain delta method is about as quick."""
        if rows * len(fit.params) < _WORTH_IT or not np.isfinite(fit.inner_root).all():
            return None
        tape = Tape()
        with setting(taping, tape):
            replay = cls(fit, function, tape, function(fit.params))
        return replay if len(replay.steps) <= len(fit.params) / 2 else None

    @cached_property
    def places(self) -> dict[Any, int]:
        return {key: place for place, key in enumerate(self.fit.params)}

    def spread(self, axis: int) -> Array:
        """The root's lines for a matrix's coefficients; zeros for one that the fit doesn't report."""
        root, keys = self.fit.inner_root, self.tape.matrices[axis][0]
        return np.array([root[self.places.get(key, 0)] * (key in self.places) for key in keys])

    @cached_property
    def steps(self) -> dict[Axis, float]:
        """A short step along each axis."""
        sizes: dict[Axis, float] = {}
        for axis, (_, matrix) in self.tape.matrices.items():
            few = np.nan_to_num(matrix[:: 1 + len(matrix) // 1000])
            sizes[axis] = np.linalg.norm(few @ self.spread(axis), axis=1).mean()
        for key in [each for each in self.tape.read if each in self.places]:
            sizes[key] = np.linalg.norm(self.fit.inner_root[self.places[key]])
        return {axis: _STEP * size for axis, size in sizes.items() if size}

    def both_ways(self, moves: Sequence[Sequence[Axis]]) -> list[list[Array]]:
        """The function a step up and a step down, along each of these sets of axes together."""

        def at(steps: Mapping[Axis, float]) -> Array:
            params = {key: x + steps.get(key, 0.0) for key, x in self.fit.params.items()}
            with setting(taping, self.tape.replay(steps)):
                return self.function(params)

        steps = [{x: side * self.steps[x] for x in axes} for axes in moves for side in (1, -1)]
        found = in_threads(at, steps)
        tick(len(steps))
        return [found[k : k + 2] for k in range(0, len(found), 2)]

    def root(self, axis: Axis, lines: Array) -> Array:
        """The part of a root that comes from weighted slopes along one axis, with rows last."""
        if axis not in self.tape.matrices:
            return lines.sum(axis=-1)[..., None] * self.fit.inner_root[self.places[axis]]
        matrix = self.tape.matrices[axis][1]
        moved = lines @ matrix
        return (lines @ np.nan_to_num(matrix) if np.isnan(moved).any() else moved) @ self.spread(
            axis
        )

    def trial(self) -> tuple[Array, Array]:
        """A random short step along the root's columns, and the function's true change by it."""
        fit = self.fit
        step = np.random.default_rng(0).normal(size=fit.inner_root.shape[1])
        step *= _STEP / np.linalg.norm(step)
        up, down = (
            self.function(fit.named(fit.values + x * fit.inner_root @ step)) for x in (1, -1)
        )
        return step, (up - down) / 2


@np.errstate(all="ignore")
def root_of_means(fit: Result, lines: Callable[[Params], Array], shares: Array) -> Array | None:
    """A root of the covariance of `lines(params) @ shares`, by line, column of `shares` and axis.

    A row without a share may hold NaN. None where the plain delta method is about as quick; or where
    a trial step disagrees, as when a user's model reads its coefficients in a way that `Tape` can't see.
    """
    counted = shares.any(axis=1)

    def known(params: Params) -> Array:
        values = np.atleast_2d(lines(params))
        return values if counted.all() else np.where(counted, values, 0.0)

    if (replay := Replay.of(fit, known, len(shares))) is None:
        return None
    found = np.zeros((len(replay.values), shares.shape[1], fit.inner_root.shape[1]))
    for axis, step in replay.steps.items():
        ((up, down),) = replay.both_ways([[axis]])
        for own, change in zip(found, (up - down) / (2 * step), strict=True):
            own += replay.root(axis, shares.T * change)
    trial, change = replay.trial()
    gap = np.abs(change @ shares - found @ trial)
    return found if (gap <= 1e-5 * _STEP * np.linalg.norm(found, axis=-1)).all() else None
