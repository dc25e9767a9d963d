"""Replicates of each left side on the rows that show it, given that they do."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.checks.replicates import Observations
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.core.problem import Problem

_PILOTS, _EXPECTED, _MOST_COPIES, _ROUNDS = 100, 6, 1000, 20


@dataclass(frozen=True, eq=False)
class _Copies:
    """An equation's seen rows, each repeated so often that one copy is likely to be seen again."""

    rows: Rows
    owners: Array


@dataclass(frozen=True, eq=False)
class SeenReplicates:
    """By rejection: a row that a replicate doesn't select is drawn again, under the same parameters.

    One that is still not selected after 20,000 tries at most stays NaN.
    """

    problem: Problem
    rows: Rows
    seen: Mapping[str, Array]
    copies: Mapping[str, _Copies]

    @classmethod
    def of(
        cls,
        sample: Observations,
        seen: Mapping[str, Array],
        pilot: Params,
        rng: np.random.Generator,
    ) -> "SeenReplicates":
        problem, rows, copies = sample.problem, sample.rows, {}
        names = [each.name for each in problem.equations if each.seen and each.name in seen]
        hits = {name: np.zeros(len(seen[name])) for name in names}
        for _ in range(_PILOTS if hits else 0):
            with np.errstate(all="ignore"):
                drawn = problem.draw(Point(rows, pilot), rng)
            hits = {name: n + ~np.isnan(drawn[name][seen[name]]) for name, n in hits.items()}
        for name, number in hits.items():
            missed = np.clip(1 - number / _PILOTS, 1e-3, 1 - _EXPECTED / _MOST_COPIES)
            owners = np.repeat(
                np.arange(len(seen[name])), np.ceil(-_EXPECTED / np.log(missed)).astype(int)
            )
            # Each copy is a person of its own, or a person's effect would decide all the tries.
            entity = None if rows.entity is None else np.arange(len(owners))
            copies[name] = _Copies(rows.on(rows.frame.iloc[seen[name][owners]], entity), owners)
        return cls(problem, rows, seen, copies)

    def __call__(self, params: Params, rng: np.random.Generator) -> dict[str, Array]:
        drawn = self.problem.draw(Point(self.rows, params), rng)
        sides = {name: drawn[name][rows] for name, rows in self.seen.items()}
        for name, copies in self.copies.items():
            for _ in range(_ROUNDS):
                if not (lacking := np.isnan(sides[name])).any():
                    break
                more = self.problem.draw(Point(copies.rows, params), rng)[name]
                useful = lacking[copies.owners] & ~np.isnan(more)
                sides[name][copies.owners[useful]] = more[useful]
        return sides
