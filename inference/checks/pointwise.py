"""A posterior's log likelihood, draw by draw and unit by unit. A unit is a row, or a person."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from selectivity.data.arrays import Array, over_blocks
from selectivity.data.errors import OptionError, count
from selectivity.data.frames import find
from selectivity.data.sample import Sample
from selectivity.inference.checks.replicates import person_weights
from selectivity.inference.core import progress
from selectivity.inference.core.result import Result
from selectivity.inference.kernel.objective import RowObjective
from selectivity.inference.kernel.of_problem import given_groups
from selectivity.inference.kernel.person_effects import PersonObjective
from selectivity.inference.optimize.advice import can_sample

_CELLS, _DRAWS_AT_ONCE = 20_000_000, 50
# Integrating the person effects out at one draw costs as much as hundreds of plain draws.
_INTEGRATED_DRAWS = 500


def spaced(chains: Array, draws: int | None, integrated: bool) -> Array:
    """Evenly spaced positions in each chain, about `draws` in all."""
    draws = draws or (_INTEGRATED_DRAWS if integrated else chains[..., 0].size)
    kept = min(chains.shape[1], -(-draws // len(chains)))
    return np.arange(kept) * chains.shape[1] // kept


def people_of(sample: Sample) -> Array | None:
    """Each row's person, if the units are people.

    They aren't where each person has a group effect, which the others' rows say nothing of.
    """
    entity = sample.entity
    if entity is None:
        return None
    for each in sample.groupings:
        rows = sample.designs[each.equation].rows
        # An offset that differs on every row is a regressor's, not a person's.
        personal = each.pooled or len(set(each.codes[rows])) == len(set(entity[rows]))
        if personal and each.within(entity, rows):
            return None
    return entity


@dataclass(frozen=True, eq=False)
class Pointwise:
    """`draws` are the reported parameters and `theta` the internal ones, by chain and draw."""

    fit: Result
    draws: Array
    theta: Array

    @classmethod
    def of(cls, fit: Result, function: str, draws: int | None) -> "Pointwise":
        """At about `draws` evenly spaced draws."""
        chains = fit.draws
        if chains is None:
            mend = "Use model.fit('nuts')."
            data = fit.problem.data
            if data is not None and (
                data.weighting.kind == "sampling" or not can_sample(fit.problem)
            ):
                mend = "It can't honour these weights, so build the model without them for this."
            raise OptionError(
                f"{function} reweights the draws of a posterior, and a {fit.method!r} fit has none. "
                f"{mend}"
            )
        if fit.rescaled:
            raise OptionError(
                f"{function} reweights the draws of a true posterior, and these are rescaled to the "
                "sandwich. For this, fit without sampling weights, cluster= and strata=."
            )
        wanted = None if draws is None else count("draws", draws, 100)
        chains = chains[:, spaced(chains, wanted, fit.problem.random)]
        if chains[..., 0].size < 100:
            raise OptionError(f"{function} needs at least 100 draws. Fit again with more.")
        return cls(fit, chains, fit.internal(function, fit.named(chains)))

    @cached_property
    def people(self) -> Array | None:
        return people_of(self.fit.problem.sample)

    @cached_property
    def counts(self) -> Array:
        """How many observations, or people, each unit stands for."""
        sample = self.fit.problem.sample
        if self.people is None:
            return sample.weights
        return person_weights(self.people, sample.weights)

    @property
    def labels(self) -> pd.Index:
        """The user's row labels, or the people's ids."""
        problem = self.fit.problem
        sample = problem.sample
        if self.people is None:
            return sample.columns.index
        ids = find(sample.source, str(problem.entity_column), "entity=")[sample.kept]
        return pd.Index(ids.iloc[np.unique(self.people, return_index=True)[1]])

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Some units at a time, and their log likelihoods as (unit, chain, draw)."""
        problem, flat = self.fit.problem, self.theta.reshape(-1, self.theta.shape[-1])
        entity, rows = self.people, given_groups(problem)
        unit = np.arange(len(problem.sample)) if entity is None else entity
        size = max(1, _CELLS // len(flat))
        starts = range(0, len(self.counts), size)
        shown = {"disable": not progress.bars(), "delay": 2, "leave": False}
        with tqdm(total=len(starts) * len(flat), desc="Log likelihoods", **shown) as bar:
            for start in starts:
                inside = np.flatnonzero((unit >= start) & (unit < start + size))
                objective: Any = rows.on(inside, problem.sample.weights[inside])
                owner = unit[inside] - start
                if problem.random:
                    objective = PersonObjective.of(problem.likelihood, objective, owner)
                if entity is None and isinstance(objective, RowObjective):
                    work = partial(_densities, objective, flat)
                    parts = over_blocks(work, len(flat), _DRAWS_AT_ONCE)
                    bar.update(len(flat))
                    yield (
                        slice(start, start + size),
                        np.hstack(parts).reshape(-1, *self.theta.shape[:2]),
                    )
                    continue
                values = np.empty((len(flat), owner.max() + 1))
                for line, theta in zip(values, flat, strict=True):
                    each = objective.pointwise(theta)
                    line[:] = each if problem.random else np.bincount(owner, each)
                    bar.update()
                yield slice(start, start + size), values.T.reshape(-1, *self.theta.shape[:2])


def _densities(objective: RowObjective, thetas: Array, draws: slice) -> Array:
    return objective.densities(thetas[draws], slice(0, len(objective.weights))).T
