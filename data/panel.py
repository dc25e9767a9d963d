"""A panel's sample: period effects, and person means of the terms that should have them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.codes import code_doubt, missing_codes
from selectivity.data.equations import Equation, read_regressors
from selectivity.data.errors import DataError, quoted
from selectivity.data.frames import find
from selectivity.data.histories import Histories
from selectivity.data.means import (
    adding_rank,
    exogenous_terms,
    person_means,
    term_sources,
    with_columns,
)
from selectivity.data.movement import Movement
from selectivity.data.people import FIRST_RULE, RULE, RULE_KEY, People
from selectivity.data.periods import with_named_periods
from selectivity.data.sample import Sample, build_sample
from selectivity.data.syntax import quote


@dataclass(frozen=True, eq=False)
class _Choice:
    """The terms to take means of, on every row of the frame; and those left out, by reason."""

    terms: pd.DataFrame
    left_out: Mapping[str, Sequence[str]]
    cautions: Sequence[str]
    miscoded: Array | None = None


def build_panel_sample(
    source: pd.DataFrame,
    equations: Sequence[Equation],
    entity: str,
    time: str | None,
    mundlak: bool,
    weights: str | None,
    weight_type: str | None,
    collinear: str = "raise",
) -> Sample:
    """A sample whose equations with a left side also have period effects and person means."""
    source = source.copy(deep=False)
    rule = source.attrs.pop(RULE_KEY, RULE)
    frame = with_named_periods(source, time)
    if time is not None:
        _check_rows(frame, entity, time)
        periods = [f"C({quote(time)})"]
        equations = [_extended(each, periods) if each.kind else each for each in equations]
    build = partial(
        build_sample, weights=weights, weight_type=weight_type, entity=entity, collinear=collinear
    )
    plain = build(frame, equations)
    if (pd.Series(plain.weights).groupby(plain.entity).nunique() > 1).any():
        raise DataError(
            f"The weights {weights!r} change within {entity!r}. In a panel a weight belongs to a "
            "person: give all of a person's rows the same one."
        )
    ids = find(frame, entity, "entity=")
    moves = Movement.of(plain, equations, Histories.of(frame, entity, time), ids, time)
    people = People(
        traits=tuple(moves.fixed),
        miscoded=moves.miscoded,
        unless_integrated=tuple(each.doubt for each in moves.lags if each.conditioned),
        rule=rule,
    )
    cautions = [each.doubt for each in moves.lags if not each.conditioned]
    notes = [f"{moves.blank.sum():,} blank rows are left out."] if moves.blank.any() else []
    derived: list[str] = []
    if mundlak:
        choice = _chosen(plain, equations, moves, ids)
        if rule == FIRST_RULE:
            choice = _by_first_rule(plain, equations, ids, choice)
        means = person_means(choice.terms, ids)
        people = replace(people, means=means, sizes=ids[~moves.absent].value_counts())
        people = replace(people, sizes=people.sizes.reindex(means.index, fill_value=1))
        frame, derived = with_columns(frame, means.reindex(pd.Index(ids))), list(means)
        equations, note = _with_means(equations, plain, frame.loc[plain.kept, derived], choice)
        notes += note
        cautions += choice.cautions
    sample = plain
    if derived or moves.blank.any():
        sample = build(frame, equations, absent=moves.blank, derived=derived)
    return replace(
        sample,
        source=source,
        notes=(*sample.notes, *notes),
        cautions=(*sample.cautions, *cautions),
        people=people,
    )


def _extended(equation: Equation, terms: Sequence[str]) -> Equation:
    return replace(equation, formula=" + ".join([equation.formula, *terms]))


def _check_rows(frame: pd.DataFrame, entity: str, time: str) -> None:
    pairs = {
        name: find(frame, name, role).array for name, role in [(entity, "entity="), (time, "time=")]
    }
    known = pd.DataFrame(pairs).dropna()
    repeated = known[known.duplicated()]
    if len(repeated):
        person, period = (repeated[name].iloc[:1].tolist()[0] for name in (entity, time))
        raise DataError(
            f"{len(repeated):,} rows repeat an ({entity}, {time}) pair, first {entity} = {person!r} "
            f"in {time} = {period!r}. Remove the repeats, or check entity= and time=."
        )


def _chosen(
    plain: Sample, equations: Sequence[Equation], moves: Movement, ids: pd.Series
) -> _Choice:
    terms, fixed = moves.terms, moves.fixed
    dynamic = [term for term in moves.dynamic if term not in fixed]
    rest = [term for term in terms if term not in fixed and term not in dynamic]
    # A mean over the rows where a term happens to be known would itself depend on selection.
    unknown = [term for term in rest if terms[term].isna().to_numpy()[plain.kept].any()]
    used = [term for term in rest if term not in unknown]
    left_out = {
        "constant within a person": [
            term for term, each in fixed.items() if not (len(each.movers) or each.by_period)
        ],
        "moves with the period alone": [
            term for term, each in fixed.items() if each.by_period and not len(each.movers)
        ],
        "changes for few people": [term for term, each in fixed.items() if len(each.movers)],
        "follows a left side": dynamic,
    }
    counted = ~moves.absent & ids.isin(ids[plain.kept]).to_numpy()
    cautions = [*moves.trait_doubts(unknown), *_codes_in_means(plain, equations, counted, used)]
    if unknown:
        cautions.append(
            f"{quoted(unknown)} is missing where its equation doesn't apply, or holds a filler "
            "there, so its person mean is left out, and it is assumed unrelated to the person "
            "effects. To relax that, give its true value on every row, if it has one."
        )
    chosen = terms[used].mask(np.broadcast_to(moves.absent[:, None], (len(terms), len(used))))
    return _Choice(chosen, left_out, cautions, moves.miscoded)


def _codes_in_means(
    plain: Sample, equations: Sequence[Equation], counted: Array, terms: Sequence[str]
) -> Iterator[str]:
    """A mean also reads rows that no equation does, and that the sample hasn't screened."""
    sources = term_sources(plain.encoders)
    names = dict.fromkeys(name for term in terms for name in sources[term])
    columns = read_regressors(plain.source, names, equations, "the person means")
    for name, column in columns.select_dtypes("number").items():
        readers = [key for key, each in plain.encoders.items() if name in each.variables]
        read = plain.kept.copy()
        read[plain.kept] = np.logical_or.reduce([plain.designs[key].rows for key in readers])
        if read[counted].all():
            continue
        values = column.to_numpy()
        codes = missing_codes(values[counted])
        if codes and not np.isin(values[read], codes).any():
            yield code_doubt(name, values[counted], codes)


def _by_first_rule(
    plain: Sample, equations: Sequence[Equation], ids: pd.Series, better: _Choice
) -> _Choice:
    """The means of a fit that was saved under the first rule, which its coefficients need."""
    terms = exogenous_terms(plain.source, equations, plain.encoders, whole_rows=True)
    by_person = terms.groupby(ids.to_numpy())
    varies = (by_person.max() - by_person.min()).max() > 1e-9 * (terms.max() - terms.min())
    terms = terms.loc[:, varies & terms[plain.kept].notna().all()]
    ours, theirs = (
        person_means(each, ids).reindex(ids[plain.kept]) for each in (terms, better.terms)
    )
    if list(ours) == list(theirs) and np.allclose(ours, theirs):
        return replace(better, terms=terms)
    doubt = (
        "This model was loaded with the person means of an earlier release, which has since "
        "corrected them. Fit model.with_data(model.data) instead."
    )
    return _Choice(terms, {}, [doubt])


def _with_means(
    equations: Sequence[Equation], plain: Sample, means: pd.DataFrame, choice: _Choice
) -> tuple[list[Equation], list[str]]:
    """Each equation with the means that add something to it, and a note of the others."""
    left_out = [f"{quoted(terms)} ({why})" for why, terms in choice.left_out.items() if terms]
    extended = []
    for each in equations:
        kept = adding_rank(plain.designs[each.name], means, choice.miscoded) if each.kind else []
        extended.append(_extended(each, [quote(name) for name in kept]))
        if each.kind and (rest := [name for name in means if name not in kept]):
            left_out.append(f"{quoted(rest, most=4)} (collinear in the {each.name} equation)")
    return extended, [f"Person means left out: {'; '.join(left_out)}."] if left_out else []
