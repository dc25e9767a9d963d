"""The observations that a predictive check runs on, and replicates of their left sides."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation, seen_sides
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows, incomplete
from selectivity.inference.core.problem import Problem, Sides


def person_weights(entity: Array, weights: Array) -> Array:
    """Each person's weight, which all the person's rows share."""
    own = np.zeros(entity.max() + 1)
    own[entity] = weights
    return own


def copies(counts: Array, most: int, rng: np.random.Generator) -> Array:
    """Unit k, `counts[k]` times; or if that makes more than `most`, a random part of them."""
    ends = np.cumsum(counts.astype(np.int64))
    total = int(ends[-1])
    chosen = np.arange(total) if total <= most else np.sort(rng.choice(total, most, replace=False))
    return np.searchsorted(ends, chosen, side="right")


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows with frequency weights written out, so that each copy gets a draw of its own.

    `weights` are the sampling weights, or ones.
    """

    problem: Problem
    rows: Rows
    weights: Array

    @classmethod
    def of(cls, problem: Problem, most: int, rng: np.random.Generator) -> "Observations":
        """About `most` observations at most, in whole people."""
        sample = problem.sample
        ones = np.ones(len(sample))
        frequency = sample.weighting.kind == "frequency"
        counts, weights = (sample.weights, ones) if frequency else (ones, sample.weights)
        if not frequency and len(sample) <= most:
            return cls(problem, problem.rows(), weights)
        entity = sample.entity
        if entity is None:
            chosen = copies(counts, most, rng)
        else:
            people, sizes = person_weights(entity, counts), np.bincount(entity)
            picked = copies(people, max(2, int(most * people.sum() / counts.sum())), rng)
            members = np.split(np.argsort(entity, kind="stable"), np.cumsum(sizes)[:-1])
            chosen = np.concatenate([members[person] for person in picked])
            entity = np.repeat(np.arange(len(picked)), sizes[picked])
        rows = problem.rows()
        return cls(problem, rows.on(rows.frame.iloc[chosen], entity), weights[chosen])

    @cached_property
    def observed(self) -> dict[str, Array]:
        return seen_sides(self.problem.equations, lambda each, _: self.rows.response(each.name))

    @cached_property
    def conditional(self) -> list[Equation]:
        """The equations that can't be replicated on some rows where the data doesn't show them."""
        lacking = incomplete(self.rows)
        equations = self.problem.equations
        # An equation without a left side, such as a variance's, serves those seen with it.
        short = {each.seen for each in equations if not each.kind and lacking[each.name].any()}
        return [e for e in equations if e.kind and (lacking[e.name].any() or e.seen in short)]

    def replicate(self, params: Params, rng: np.random.Generator) -> tuple[Sides, Sides]:
        """The data and one replicate of it, fit to be compared.

        A conditional equation keeps the rows that both select. That rule treats the two alike, so
        under the model they still have one distribution. Keeping every row that the replicate
        selects and that has regressors would not: having them depends on the data's selection.
        """
        with np.errstate(all="ignore"):
            drawn = self.problem.draw(Point(self.rows, params), rng)
        if not self.conditional:
            return self.observed, drawn
        data = dict(self.observed)
        for name in [each.name for each in self.conditional if each.name in drawn]:
            unseen = np.isnan(data[name]) | np.isnan(drawn[name])
            data[name], drawn[name] = (np.where(unseen, np.nan, s[name]) for s in (data, drawn))
        return data, drawn
