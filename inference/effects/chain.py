"""The marginal effects of many variables at once, by the chain rule through the indices.

A prediction is f(index_1, ..., index_m; p), so its slope in x is the sum of f_j d index_j / dx. Each
row's f_j, and their derivatives for the delta method, are the same for every variable.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from selectivity.data.arrays import Array, in_threads
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result
from selectivity.inference.effects.changes import Mover, Slope
from selectivity.inference.effects.slopes import Axis, Replay

_AGREE, _SHORTER, _TRIED = 1e-6, 30, 20_000


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """By row: the `first` along each axis, and the `second` along an index and any axis."""

    replay: Replay
    first: dict[Axis, Array]
    second: dict[tuple[Axis, Axis], Array]

    @classmethod
    def of(cls, replay: Replay) -> "_Derivatives":
        steps, twice = replay.steps, 2 * replay.values
        first, bends, second = {}, {}, {}
        for a, b in sorted(combinations_with_replacement(steps, 2), key=lambda x: x[0] != x[1]):
            if a != b and a not in replay.tape.matrices:
                continue
            ((up, down),) = replay.both_ways([[a, b]])
            bend = up + down - twice
            if a == b:
                first[a], bends[a] = (up - down) / (2 * steps[a]), bend
            else:
                bend = (bend - bends[a] - bends[b]) / 2
            second[a, b] = second[b, a] = bend / (steps[a] * steps[b])
        return cls(replay, first, second)

    def are_right(self) -> bool:
        """Whether they give each row's change by a step in all the parameters."""
        replay, (step, change) = self.replay, self.replay.trial()
        moves = {
            axis: replay.tape.matrices[axis][1] @ (replay.spread(axis) @ step)
            if axis in replay.tape.matrices
            else replay.fit.inner_root[replay.places[axis]] @ step
            for axis in self.first
        }
        return _agree(sum(self.first[axis] * move for axis, move in moves.items()), change)

    def _moves(self, slope: Slope) -> Iterator[tuple[int, list[int], Array]]:
        """For each matrix that a variable moves, those columns' places, and slopes that broadcast."""
        change = None
        for axis, (rows, equation) in self.replay.tape.origins.items():
            terms = [term for term, used in rows.sources(equation).items() if slope.name in used]
            places = [rows.encoders[equation].terms.index(term) for term in terms]
            if terms == [slope.name]:
                yield axis, places, np.ones((1, 1))
            elif terms:
                change = change or slope.change(slope.steps / _SHORTER)
                (places, after), (_, before) = (
                    each.setting(rows.changes).part(equation)
                    for each in (change.after, change.before)
                )
                yield axis, places, (after - before) / change.step[:, None]

    def effect(self, slope: Slope, weights: Array) -> tuple[Array, Array] | None:
        """A variable's effect on each row, and the root of its sums under each line of `weights`."""
        replay, speeds, root = self.replay, {}, np.zeros(1)
        for axis, places, columns in self._moves(slope):
            if axis not in self.first:
                return None
            keys = replay.tape.matrices[axis][0]
            speeds[axis] = np.dot(columns, [replay.fit.params.get(keys[k], 0.0) for k in places])
            own = np.broadcast_to(columns, (weights.shape[1], len(places)))
            sums = np.einsum("gi,i,ik->gk", weights, self.first[axis], own)
            root = root + sums @ replay.spread(axis)[places]
        if not speeds:
            return None

        def through(other: Axis) -> Array:
            bent = sum(self.second[axis, other] * speed for axis, speed in speeds.items())
            return replay.root(other, weights * bent)

        root = root + sum(in_threads(through, list(self.first)))
        return np.asarray(sum(self.first[axis] * speed for axis, speed in speeds.items())), root


def _agree(ours: Array | int, theirs: Array) -> bool:
    size = np.abs(theirs)
    return bool((np.abs(ours - theirs) <= _AGREE * (size + size.mean())).all())


def chained_effects(
    fit: Result, mover: Mover, references: Mapping[str, Array], shares: Array, times_x: bool
) -> dict[str, tuple[Array, Array]]:
    """For the variables that act smoothly through the indices: effects by row, and their means' root.

    `references` have the variables' values in the fit, and `shares` has a column for each mean.
    Nothing is returned unless the rule gives the true change of a spread of rows when they all move.
    """
    placed = mover.placed
    own = {each.exposure for each in placed.base.equations}
    own |= {each.response for each in placed.base.equations}
    if not (names := [name for name in references if name not in own]):
        return {}
    replay = Replay.of(fit, lambda params: mover.function(Point(placed.base, params)), len(shares))
    if replay is None or not (derivatives := _Derivatives.of(replay)).are_right():
        return {}
    found, ends, few = (
        {},
        dict[str, tuple[Array, Array]](),
        slice(None, None, 1 + len(shares) // _TRIED),
    )
    expected = np.zeros(len(shares[few]))
    for name, size in zip(names, np.random.default_rng(0).uniform(1, 2, len(names)), strict=True):
        slope = Slope.of(mover, name, references[name])
        factor = slope.x if times_x else 1.0
        if slope.exact and (effect := derivatives.effect(slope, shares.T * factor)):
            move = slope.steps[few] * (size / _SHORTER)
            ends[name] = low, high = slope.x[few] - move, slope.x[few] + move
            expected += effect[0][few] * (high - low)
            found[name] = effect[0] * factor, effect[1]
    tried = replace(placed, base=placed.base.on(placed.base.frame.iloc[few]))
    down, up = (
        mover.function(Point(tried.rows({name: x[side] for name, x in ends.items()}), fit.params))
        for side in (0, 1)
    )
    finite = all(np.isfinite(each).all() for both in found.values() for each in both)
    return found if finite and _agree(expected, up - down) else {}
