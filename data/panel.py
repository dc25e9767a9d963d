"""Panels: period effects, and Mundlak's (1978) person means of the exogenous regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, quoted, warn
from selectivity.data.formulas import quote
from selectivity.data.frames import find, pull
from selectivity.data.sample import Sample, build_sample


def mean_name(term: str) -> str:
    return f"mean({term.replace('`', '')})"


def mean_columns(encoders: Mapping[str, Encoder]) -> list[str]:
    """The person means among the encoders' variables."""
    names = {mean_name(term) for encoder in encoders.values() for term in encoder.terms}
    used = (name for encoder in encoders.values() for name in encoder.variables)
    return list(dict.fromkeys(name for name in used if name in names))


def exogenous_terms(
    frame: pd.DataFrame, equations: Sequence[Equation], encoders: Mapping[str, Encoder]
) -> pd.DataFrame:
    """Every exogenous term of any equation, on every row where its own variables are known."""
    skipped = {each.response for each in equations if each.endogenous} | set(mean_columns(encoders))
    terms: dict[str, Array] = {}
    for encoder in encoders.values():
        wanted = [name for name in encoder.variables if name not in skipped]
        columns = pull(frame, wanted, encoder.role).reset_index(drop=True)
        # Filling the gaps keeps one variable's missing values from hiding the other terms.
        filled = columns.ffill().bfill().assign(**dict.fromkeys(skipped, 1.0))
        for term, values in zip(encoder.terms, encoder.matrix(filled).T, strict=True):
            sources = list(encoder.sources[term])
            if sources and term not in terms and not skipped.intersection(sources):
                terms[term] = np.where(columns[sources].isna().any(axis=1), np.nan, values)
    return pd.DataFrame(terms, index=pd.RangeIndex(len(frame)))


def with_means(frame: pd.DataFrame, terms: pd.DataFrame, entity: str) -> pd.DataFrame:
    """`frame` with each term's mean over all of a person's rows."""
    means = terms.groupby(find(frame, entity, "entity=").to_numpy()).transform("mean")
    new = means.rename(columns=mean_name).set_axis(frame.index)
    return pd.concat([frame.drop(columns=new.columns, errors="ignore"), new], axis=1)


def with_known_means(
    frame: pd.DataFrame, terms: pd.DataFrame, source: pd.DataFrame, known: pd.DataFrame, entity: str
) -> pd.DataFrame:
    """As `with_means`, but if every row is one of `source`'s, with the means that it has there."""
    people, everyone = (find(each, entity, "entity=").to_numpy() for each in (frame, source))

    def keys(ids: Array, values: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([ids, *values.fillna(np.inf).to_numpy().T])

    if keys(people, terms).isin(keys(everyone, known)).all():
        # A mean over a person's rows of a value that is constant for her is that value.
        return with_means(frame, known.groupby(everyone).mean().reindex(people), entity)
    here, there = (pd.Series(ids).value_counts() for ids in (people, everyone))
    if fewer := int((here < there.reindex(here.index)).sum()):
        warn(
            f"The person means come from data=, where {fewer:,} people have fewer rows than in the "
            "fit. Pass all of their rows and select afterwards, or add columns named mean(x)."
        )
    return with_means(frame, terms, entity)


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


def adding_rank(design: Design, candidates: pd.DataFrame) -> list[str]:
    """The candidates, in order, that the design and the earlier ones don't reproduce."""
    if candidates.empty:
        return []
    basis, values = design.basis[design.rows], candidates.to_numpy()[design.rows]
    floor = 1e-10 * np.linalg.norm(values, axis=0)
    values = values - values.mean(axis=0) * design.has_intercept
    floor = np.maximum(floor, 1e-5 * np.linalg.norm(values, axis=0))
    left = np.linalg.qr(values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0], mode="r")
    kept = []
    for position, name in enumerate(candidates.columns):
        if (size := np.linalg.norm(left[:, position])) > floor[position]:
            axis = left[:, position] / size
            left = left - np.outer(axis, axis @ left)
            kept.append(name)
    return kept


def build_panel_sample(
    source: pd.DataFrame,
    equations: Sequence[Equation],
    entity: str,
    time: str | None,
    mundlak: bool,
    weights: str | None,
    weight_type: str | None,
) -> Sample:
    """A sample whose equations with a left side also have period effects and person means."""
    if time is not None:
        _check_rows(source, entity, time)
        periods = [f"C({quote(time)})"]
        equations = [_extended(each, periods) if each.kind else each for each in equations]
    plain = build_sample(source, equations, weights, weight_type, entity)
    if (pd.Series(plain.weights).groupby(plain.entity).nunique() > 1).any():
        raise DataError(
            f"The weights {weights!r} change within {entity!r}. In a panel a weight belongs to a "
            "person: give all of a person's rows the same one."
        )
    if not mundlak:
        return plain

    terms = exogenous_terms(source, equations, plain.encoders)
    by_person = terms.groupby(find(source, entity, "entity=").to_numpy())
    varies = (by_person.max() - by_person.min()).max() > 1e-9 * (terms.max() - terms.min())
    # A mean over the rows where a term happens to be known would itself depend on selection.
    partial = terms[plain.kept].isna().any() & varies
    frame = with_means(source, terms.loc[:, varies & ~partial], entity)
    frame.attrs = source.attrs
    means = frame.loc[plain.kept, [mean_name(term) for term in terms.columns[varies & ~partial]]]

    left_out = (
        [] if varies.all() else [f"{quoted(terms.columns[~varies])} (constant within a person)"]
    )
    extended = []
    for each in equations:
        kept = adding_rank(plain.designs[each.name], means) if each.kind else []
        extended.append(_extended(each, [quote(name) for name in kept]))
        if each.kind and (rest := [name for name in means if name not in kept]):
            left_out.append(f"{quoted(rest, most=4)} (collinear in the {each.name} equation)")
    doubt = (
        f"{quoted(terms.columns[partial])} is missing where its equation doesn't apply, so its "
        "person mean is left out, and it is assumed unrelated to the person effects. Fill it in "
        "on every row to relax that."
    )
    sample = build_sample(frame, extended, weights, weight_type, entity)
    return replace(
        sample,
        source=source,
        notes=((f"Person means left out: {'; '.join(left_out)}.",) if left_out else ()),
        cautions=sample.cautions + ((doubt,) if partial.any() else ()),
    )
