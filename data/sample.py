"""The rows a model uses, and each equation's design on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from selectivity.data import formulas
from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.checks import check_finite, check_separation, check_varies
from selectivity.data.coded_columns import code_doubts
from selectivity.data.design import CollinearError, Design
from selectivity.data.encoding import Encoder, term_variables
from selectivity.data.equations import Equation, applies, read_regressors
from selectivity.data.errors import DataError, OptionError, choose, quoted
from selectivity.data.fillers import Filler, find_fillers
from selectivity.data.frames import check_spellings, clean, find, group_codes
from selectivity.data.groups import Grouping, effects_name
from selectivity.data.large_factors import Factored, incidental_doubts
from selectivity.data.limited import kind_doubts, on_latent_scale, with_separation
from selectivity.data.people import People
from selectivity.data.reading import Reading
from selectivity.data.stray import lookalike_levels
from selectivity.data.weights import Weighting


@dataclass(frozen=True, eq=False)
class Sample:
    """A checked sample.

    Attributes:
        source: The user's frame, whole.
        kept: Which of its rows are in use. Everything below has those rows only.
        columns: The cleaned regressors and responses, with the user's row labels.
        dropped: How many rows were left out, by cause.
        entity: Each row's person, numbered from 0, in a panel.
        notes: Sentences about the sample for every summary; `cautions` are warned too.
        blanked: The fillers on rows where no equation reads them, which `columns` holds as missing.
        people: What a panel's rows show about its people.
        groupings: Those of the varying intercepts.
    """

    source: pd.DataFrame
    kept: Array
    columns: pd.DataFrame
    designs: dict[str, Design]
    encoders: dict[str, Encoder]
    weighting: Weighting
    dropped: dict[str, int]
    entity: Array | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    blanked: tuple[Filler, ...] = ()
    people: People = field(default_factory=People)
    groupings: tuple[Grouping, ...] = ()

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def weights(self) -> Array:
        """One a row; ones if the user gave none. A bootstrap sets some to zero."""
        return self.weighting.values

    def count(self, rows: Array | None = None) -> int:
        """The number of observations in these rows, counting frequency weights."""
        weights = self.weights if rows is None else self.weights * rows
        sampling = self.weighting.kind == "sampling"
        return int(np.count_nonzero(weights) if sampling else round(weights.sum()))

    def groups(self, name: str, role: str) -> Array:
        """Any column of the user's frame as group numbers."""
        return group_codes(find(self.source, name, role)[self.kept], role)

    def reweighted(self, weights: Array) -> "Sample":
        return replace(self, weighting=replace(self.weighting, values=weights))

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        others = (*self.weighting.doubts, *self.cautions)
        if not self.dropped:
            return others
        causes = "; ".join(f"{number:,} {cause}" for cause, number in self.dropped.items())
        total = f"{sum(self.dropped.values()):,} of {len(self.kept):,} rows were dropped"
        return (f"{total}: {causes}.", *others)


class _Sieve:
    """Drops rows, and counts each under the first cause that applies to it."""

    def __init__(self, kept: Array) -> None:
        self.kept = kept
        self.dropped: dict[str, int] = {}

    def drop(self, rows: Array, cause: str) -> None:
        if rows.any() and (number := int((rows & self.kept).sum())):
            self.dropped[cause] = self.dropped.get(cause, 0) + number
            self.kept &= ~rows


@one_blas_thread()
def build_sample(
    source: pd.DataFrame,
    equations: Sequence[Equation],
    weights: str | None = None,
    weight_type: str | None = None,
    entity: str | None = None,
    *,
    absent: Array | None = None,
    derived: Sequence[str] = (),
    collinear: str = "raise",
) -> Sample:
    """Check the data against the equations. A binary equation comes before those it governs.

    `absent` rows are left out without being counted as dropped. `derived` columns are our own
    work, so their values aren't questioned.
    """
    if weights is None and weight_type is not None:
        raise OptionError("weight_type= needs weights=, the name of a column.")
    drop = choose("collinear", collinear, ["raise", "drop"]) == "drop"
    stored = {each.response for each in equations if each.endogenous}
    terms = {each.name: formulas.terms(each.parsed.right, each.role, stored) for each in equations}
    needs = {each.name: (*term_variables(terms[each.name]), *each.beside) for each in equations}
    used = [name for each in equations for name in (*each.inputs, *needs[each.name])]
    check_spellings(source, used)
    _check_roles(equations, needs)

    sieve = _Sieve(np.ones(len(source), dtype=bool) if absent is None else ~absent)
    columns: dict[str, pd.Series] = {}
    responses: dict[str, Array] = {}
    seen: dict[str, Array] = {}
    for each in equations:
        rows = np.ones(len(source), dtype=bool) & applies(each, equations, responses)
        seen[each.name] = rows
        if each.kind:
            column, missing = each.read_on(source, rows)
            responses[each.name] = (
                np.where(rows, column, np.nan) if each.seen else column.to_numpy()
            )
            columns[each.response] = pd.Series(each.column(column.to_numpy()), copy=False)
            sieve.drop(missing.to_numpy() & rows, f"with missing {each.response!r}")
        new = [name for name in needs[each.name] if name not in columns]
        columns.update(read_regressors(source, new, equations, each.role).items())
        for name in needs[each.name]:
            sieve.drop(columns[name].isna().to_numpy() & rows, f"with missing {name!r}")
    if entity is not None:
        sieve.drop(find(source, entity, "entity=").isna().to_numpy(), f"with missing {entity!r}")
    if weights is not None:
        weight = clean(find(source, weights, "weights="))
        sieve.drop(weight.isna().to_numpy(), f"with missing {weights!r}")
        sieve.drop((weight == 0).to_numpy(), "with zero weight")

    kept = sieve.kept
    if not kept.any():
        causes = "; ".join(f"{number:,} {cause}" for cause, number in sieve.dropped.items())
        raise DataError(f"Too few rows: none is usable ({causes or 'the data is empty'}).")
    frame = pd.DataFrame(
        {name: column.array for name, column in columns.items()}, index=source.index, copy=False
    )
    frame = frame if kept.all() else frame[kept]
    weighting = Weighting(np.ones(len(frame)))
    if weights is not None:
        weighting = Weighting.read(weight[kept], weight_type)
    people = None if entity is None else group_codes(find(source, entity, "entity=")[kept], entity)
    cautions = tuple(lookalike_levels(frame))
    sample = Sample(source, kept, frame, {}, {}, weighting, sieve.dropped, people, (), cautions)
    seen = {name: rows[kept] for name, rows in seen.items()}
    reading = Reading(equations, terms, seen, source, kept, frame)
    notes: list[str] = []
    refusals: list[str] = []
    for each in equations:
        response = responses[each.name][kept] if each.kind else None
        try:
            found = _add_design(sample, each, reading, seen[each.name], response)
        except DataError as error:
            refusals.append(str(error))
            break
        if found and drop:
            _check_dropped(found, sample.encoders[each.name], stored)
            notes.append(f"Dropped as collinear: {found.finding[0].lower()}{found.finding[1:]}")
        elif found:
            refusals.append(str(found))
    if refusals:
        # Dropped rows are often why a column is constant or the sample too small.
        raise DataError(" ".join([*refusals, *sample.doubts[: bool(sieve.dropped)]]))
    groupings = tuple(_groupings(sample, equations))
    cautions = (*sample.cautions, *reading.cautions)
    sample = replace(sample, notes=tuple(notes), cautions=cautions, groupings=groupings)
    return _screened(sample, equations, derived)


def _groupings(sample: Sample, equations: Sequence[Equation]) -> Iterator[Grouping]:
    taken = {each.name for each in equations}
    for each in equations:
        for column in each.parsed.groups:
            term = f"(1 | {column}) in {each.role}"
            if column in {other.response for other in equations}:
                raise DataError(f"{term} groups by a left side. Group by an exogenous column.")
            if effects_name(each.name, column) in taken:
                raise DataError(f"The effects of {term} would take an equation's name. Rename it.")
            taken.add(effects_name(each.name, column))
            yield Grouping.of(each.name, sample.columns[column], sample.designs[each.name].rows)


def _screened(sample: Sample, equations: Sequence[Equation], derived: Sequence[str]) -> Sample:
    """The sample with what there is to say of its missing-value codes and fillers."""
    columns, designs, encoders = sample.columns, sample.designs, sample.encoders
    given = columns.drop(columns=list(derived), errors="ignore")
    codes = code_doubts(given, sample.source, sample.kept, equations, designs, encoders)
    fillers = list(find_fillers(given, equations, designs, encoders, sample.entity is not None))
    blanked = tuple(each for each in fillers if each.ignored)
    ignored = {each.name: each.rows for each in blanked}
    # A non-worker's wage is no part of the model, whatever the data holds there.
    ignored |= {x.response: ~designs[x.name].rows for x in equations if x.endogenous and x.seen}
    return replace(
        sample,
        columns=columns.assign(**{k: columns[k].mask(rows) for k, rows in ignored.items()}),
        notes=(*sample.notes, *(each.note for each in blanked if each.note)),
        cautions=(*sample.cautions, *codes, *(each.doubt for each in fillers if not each.ignored)),
        blanked=blanked,
    )


def _add_design(
    sample: Sample, equation: Equation, reading: Reading, rows: Array, response: Array | None
) -> CollinearError | None:
    """Without any collinear terms, which it returns."""
    role = equation.role
    columns = sample.columns[list(term_variables(reading.terms[equation.name]))]
    columns = columns if rows.all() else columns.take(np.flatnonzero(rows))
    if response is not None:
        reading.cautions.extend(kind_doubts(equation, sample.source, sample.kept, rows, response))
        seen = response.compress(rows)
        check_finite(seen, equation.response, columns.index, role)
        check_varies(seen, equation.response, role)
        response = np.where(rows, response, 0.0)
    for name, column in columns.select_dtypes("number").items():
        check_finite(column.to_numpy(), name, columns.index, role)
    encoder, matrix = reading.learn(equation, columns)
    if isinstance(matrix, Factored):
        terms, dense = tuple(encoder.terms[k] for k in matrix.other_places), matrix.others
    else:
        terms, dense = encoder.terms, matrix
    for term, values in zip(terms, dense.T, strict=True):
        if term not in columns:
            check_finite(values, term, columns.index, role)
    checkable = encoder.terms[0] == "Intercept" and len(dense) > len(encoder.terms)
    if equation.kind == "binary" and response is not None and checkable:
        check_separation(dense, terms, seen, equation.response)
    size = sample.count(rows) if sample.weighting.kind == "frequency" else len(dense)
    reading.cautions.extend(
        incidental_doubts(equation.name, equation.kind, encoder.categories, size)
    )
    continuous, found = equation.kind in ("continuous", "censored", "interval"), None
    build = partial(Design.build, rows=rows, weights=sample.weights, response=response)
    try:
        design = build(equation.name, encoder.terms, matrix, continuous=continuous)
    except CollinearError as error:
        places = [encoder.terms.index(term) for term in error.causes]
        encoder, found = replace(encoder, omitted=tuple(error.causes)), error
        if not encoder.terms:
            raise
        matrix = matrix.without(places) if isinstance(matrix, Factored) else encoder.matrix(columns)
        design = build(equation.name, encoder.terms, matrix, continuous=continuous)
    design = with_separation(design, equation, sample.source, sample.kept)
    sample.encoders[equation.name] = encoder
    sample.designs[equation.name] = on_latent_scale(
        design, equation, sample.columns, sample.weights
    )
    return found


def _check_dropped(found: CollinearError, encoder: Encoder, endogenous: set[str]) -> None:
    read = {name for used in encoder.sources.values() for name in used}
    if lost := sorted(name for name in endogenous - read if encoder.omitted_for(name)):
        raise DataError(
            f"{found.finding} That would drop {quoted(lost)}, whose effect is what the model is for. "
            "Remove the terms that it is collinear with."
        )


def _check_roles(equations: Sequence[Equation], needs: dict[str, tuple[str, ...]]) -> None:
    names = [each.name for each in equations]
    for each in equations:
        if names.count(each.name) > 1 or each.name == "error":
            raise DataError(f"The name {each.name!r} is taken by an equation. Rename that column.")
        if each.response in needs[each.name]:
            raise DataError(f"{each.response!r} is on both sides of {each.role}. Remove one.")
        for other in equations:
            own = each.parsed.computed and (other is each or not other.kind)
            if own and each.inputs and set(each.inputs) <= set(needs[other.name]):
                raise DataError(
                    f"{other.role.capitalize()} uses {quoted(each.inputs)}, which gives away "
                    f"{each.response}, the left side of {each.role}. Remove it there."
                )
            if each.endogenous and each.parsed.computed:
                for name in set(each.inputs) & set(needs[other.name]):
                    raise DataError(
                        f"{each.response} is endogenous, but {other.role} uses {name!r} in another "
                        f"form. Add {each.response} to the data as a column and use that throughout."
                    )
            elif not each.endogenous and each.response in needs[other.name]:
                raise DataError(
                    f"{each.response!r} is the left side of {each.role}, so it can't be a "
                    f"regressor in {other.role}. Remove it there."
                )
