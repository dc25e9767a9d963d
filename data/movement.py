"""How each regressor of a panel moves within people, and which rows are only padding."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation, read_regressors, seen_sides
from selectivity.data.errors import quoted
from selectivity.data.frames import find
from selectivity.data.handmade import identities_of, made_from_endogenous
from selectivity.data.histories import Histories
from selectivity.data.lags import Lag, find_lags
from selectivity.data.means import exogenous_terms, term_sources
from selectivity.data.sample import Sample
from selectivity.data.traits import Trait, trait_of


@dataclass(frozen=True, eq=False)
class Movement:
    """Found from the `sample` without person means. Arrays have an entry for each row of its source.

    Attributes:
        terms: The exogenous terms, with fillers as missing.
        traits: Those that change for no one, or for suspiciously few.
    """

    sample: Sample
    equations: Sequence[Equation]
    histories: Histories
    ids: pd.Series
    time: str | None
    terms: pd.DataFrame
    traits: Mapping[str, Trait]
    lags: Sequence[Lag]

    @classmethod
    def of(
        cls,
        sample: Sample,
        equations: Sequence[Equation],
        histories: Histories,
        ids: pd.Series,
        time: str | None,
    ) -> "Movement":
        sides = _left_sides(sample.source, equations)
        frame = _without_fillers(sample)
        terms = exogenous_terms(frame, equations, sample.encoders)
        sources, in_use = term_sources(sample.encoders), histories.where(sample.kept)
        made = set(made_from_endogenous(sample, equations))
        terms = terms[[term for term in terms if made.isdisjoint(sources[term])]]
        personal = [term for term in terms if sources[term] != (time,)]
        found = {term: trait_of(terms[term].to_numpy(), in_use) for term in personal}
        traits = {term: each for term, each in found.items() if each}
        names = dict.fromkeys(name for term in personal for name in sources[term] if name != time)
        columns = read_regressors(frame, names, equations, "the model")
        numbers = {name: _numbers(column) for name, column in columns.items()}
        lags = list(find_lags(numbers, sides, equations, histories))
        return cls(sample, equations, histories, ids, time, terms, traits, lags)

    @cached_property
    def _sources(self) -> dict[str, tuple[str, ...]]:
        return term_sources(self.sample.encoders)

    @cached_property
    def dynamic(self) -> list[str]:
        """The terms that read a lag, or a column that was made from one."""
        lagged = {each.name for each in self.lags}
        if lagged:
            lagged.update(identities_of(self.sample, self.equations).following(lagged))
        return [term for term in self.terms if lagged.intersection(self._sources[term])]

    @cached_property
    def fixed(self) -> dict[str, Trait]:
        return {term: each for term, each in self.traits.items() if each.fixed}

    @cached_property
    def miscoded(self) -> Array | None:
        """The sample's rows of the people for whom a fixed trait changes."""
        movers = [person for each in self.fixed.values() for person in each.movers]
        if not movers:
            return None
        rows = np.zeros(len(self.terms), dtype=bool)
        rows[self.histories.rows] = np.isin(self.histories.person, movers)
        return rows[self.sample.kept]

    @cached_property
    def _known(self) -> Array:
        """For each row, whether it has each term that only an interview could have given.

        Traits, ages and lags of a left side are often filled in on rows that pad a panel.
        """
        others = {*self.fixed, *self.dynamic}
        inferred = {self.time, *(name for term in others for name in self._sources[term])}
        own = [term for term in self.terms if set(self._sources[term]) - inferred]
        return self.terms[own].notna().to_numpy()

    @cached_property
    def _unanswered(self) -> Array:
        """The dropped rows on which every left side is missing."""
        frame, rows = self.sample.source, ~self.sample.kept
        for each in self.equations:
            for name in [each.response] if each.response in frame else each.inputs:
                column = find(frame, name, each.role)[rows]
                if column.dtype.kind == "O":
                    column = column.mask(column.astype("str").str.strip() == "")
                rows[rows] = column.isna().to_numpy()
        return rows

    @cached_property
    def blank(self) -> Array:
        """The rows that say nothing at all."""
        return self._unanswered & ~self._known.any(axis=1)

    @cached_property
    def absent(self) -> Array:
        """The rows that stand for no interview, and so enter no mean."""
        empty = ~self.sample.kept & ~self._known.any(axis=1) & (self._known.shape[1] > 0)
        return self.blank | empty | (self._unanswered & ~self._known.all(axis=1))

    def trait_doubts(self, skipped: Collection[str]) -> Iterator[str]:
        """One for each column behind the terms that change for suspiciously few people."""
        said: set[str] = set()
        for term, trait in self.traits.items():
            names = [name for name in self._sources[term] if name not in said]
            if not (len(trait.movers) and names) or term in skipped or term in self.dynamic:
                continue
            said.update(names)
            first = self.histories.rows[np.searchsorted(self.histories.person, trait.movers[:3])]
            beyond = ", beyond the period's own change," if trait.by_period else ""
            fact = (
                f"{quoted(names)} changes{beyond} for only {len(trait.movers):,} of "
                f"{trait.people:,} people, such as {self.ids.name} = "
                f"{quoted(self.ids.iloc[first].tolist())}."
            )
            if trait.fixed:
                yield (
                    f"{fact} It is taken for a fixed trait with miscoded cells and gets no person "
                    "mean, so its coefficient compares people. Give each person one value. If the "
                    "changes are real, add its person mean to the formulas as a column."
                )
            else:
                yield (
                    f"{fact} Beside its person mean, its coefficient rests on those changes alone, "
                    "and they may be miscoded cells, which pull it toward zero. If it is a "
                    "fixed trait, give each person one value, such as her median."
                )


def _left_sides(frame: pd.DataFrame, equations: Sequence[Equation]) -> dict[str, Array]:
    """By equation, on every row where they are seen."""
    return seen_sides(equations, lambda each, rows: each.read_on(frame, rows)[0].to_numpy())


def _without_fillers(sample: Sample) -> pd.DataFrame:
    frame = sample.source.copy(deep=False)
    for each in sample.blanked:
        rows = np.zeros(len(frame), dtype=bool)
        rows[sample.kept] = each.rows
        frame[each.name] = find(frame, each.name, "the model").mask(rows)
    return frame


def _numbers(column: pd.Series) -> Array:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy()
    codes = column.cat.codes.to_numpy()
    return np.where(codes < 0, np.nan, codes)
