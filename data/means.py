"""Mundlak's (1978) person means of the exogenous terms, in the fit's data and in new data."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation
from selectivity.data.errors import quoted, warn
from selectivity.data.frames import find, pull
from selectivity.data.people import People


def mean_name(term: str) -> str:
    return f"mean({term.replace('`', '')})"


def mean_columns(encoders: Mapping[str, Encoder]) -> list[str]:
    """The person means among the encoders' variables."""
    names = {mean_name(term) for encoder in encoders.values() for term in encoder.terms}
    used = (name for encoder in encoders.values() for name in encoder.variables)
    return list(dict.fromkeys(name for name in used if name in names))


def term_sources(encoders: Mapping[str, Encoder]) -> dict[str, tuple[str, ...]]:
    """The columns that each term of any equation reads."""
    return {term: used for each in encoders.values() for term, used in each.sources.items()}


def exogenous_terms(
    frame: pd.DataFrame,
    equations: Sequence[Equation],
    encoders: Mapping[str, Encoder],
    whole_rows: bool = False,
) -> pd.DataFrame:
    """Every exogenous term of any equation, on every row where its own variables are known.

    With `whole_rows`, a term is unknown wherever another of its equation is undefined.
    """
    skipped = {each.response for each in equations if each.endogenous} | set(mean_columns(encoders))
    terms: dict[str, Array] = {}
    for encoder in encoders.values():
        wanted = [name for name in encoder.variables if name not in skipped]
        columns = pull(frame, wanted, encoder.role).reset_index(drop=True)
        # Filling the gaps keeps one variable's missing values from hiding the other terms.
        filled = columns.ffill().bfill().assign(**dict.fromkeys(skipped, 1.0))
        matrix = encoder.matrix(filled) if whole_rows else _term_by_term(encoder, filled)
        for term, values in zip(encoder.terms, matrix.T, strict=True):
            sources = list(encoder.sources[term])
            if sources and term not in terms and not skipped.intersection(sources):
                terms[term] = np.where(columns[sources].isna().any(axis=1), np.nan, values)
    return pd.DataFrame(terms, index=pd.RangeIndex(len(frame)))


def _term_by_term(encoder: Encoder, columns: pd.DataFrame) -> Array:
    """The matrix, where a log of zero or an unknown level spoils only its own terms."""
    matrix = encoder.matrix(columns)
    spoilt = np.isnan(matrix[:, 0])
    if spoilt.all() or not spoilt.any():
        return matrix
    sound = columns.iloc[np.full(spoilt.sum(), spoilt.argmin())]
    for sources in set(encoder.sources.values()):
        places = [k for k, term in enumerate(encoder.terms) if encoder.sources[term] == sources]
        own = sound.assign(**{name: columns[name][spoilt].array for name in sources})
        matrix[np.ix_(spoilt, places)] = encoder.matrix(own)[:, places]
    return matrix


def person_means(terms: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    """Each term's mean over the rows where it is known, by id."""
    return terms.groupby(pd.Index(ids), observed=True).mean().rename(columns=mean_name)


def with_columns(frame: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """`frame` with the columns of `new`, whose rows are in the same order."""
    rest = frame.drop(columns=new.columns, errors="ignore")
    joined = pd.concat([rest, new.set_axis(frame.index)], axis=1)
    joined.attrs = frame.attrs
    return joined


def adding_rank(
    design: Design, candidates: pd.DataFrame, without: Array | None = None
) -> list[str]:
    """The candidates, in order, that the design and the earlier ones don't reproduce.

    The rows `without` have no say.
    """
    if candidates.empty:
        return []
    rows = design.rows if without is None else design.rows & ~without
    basis, values = design.basis[rows], candidates.to_numpy()[rows]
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


def with_peoples_means(
    frame: pd.DataFrame,
    equations: Sequence[Equation],
    encoders: Mapping[str, Encoder],
    entity: str,
    time: str | None,
    known: People | None,
) -> pd.DataFrame:
    """New data with the means that it lacks: a `known` person's from the fit, others' from here.

    The means stand for the person effect, which a change in a regressor must leave alone.
    """
    lacking = [name for name in mean_columns(encoders) if name not in frame]
    if not lacking:
        return frame
    ids, sources = find(frame, entity, "entity="), term_sources(encoders)
    terms = exogenous_terms(frame, equations, encoders)
    terms = terms[[term for term in terms if mean_name(term) in lacking]]
    personal = [term for term in terms if sources[term] != (time,)]
    if personal:
        terms.loc[terms[personal].isna().all(axis=1)] = np.nan
    means = person_means(terms, ids)
    sizes = ids.value_counts().reindex(means.index)
    names = [mean_name(term) for term in personal]
    new = np.ones(len(means), dtype=bool)
    if known is not None and not _reuses_ids(means[names], sizes, known, entity):
        new = ~means.index.isin(known.means.index)
        means.loc[~new] = known.means.reindex(means.index)[means.columns].to_numpy()[~new]
    strangers = means.index[new & (sizes > 1).to_numpy()]
    if len(strangers) >= 50:
        _warn_of_set_terms(terms.loc[ids.isin(strangers).to_numpy(), personal])
    return with_columns(frame, means.reindex(pd.Index(ids)))


def _reuses_ids(means: pd.DataFrame, sizes: pd.Series, known: People, entity: str) -> bool:
    """Whether these are other people under the fit's ids, as in a second simulated sample."""
    shared = means.index[means.index.isin(known.means.index)]
    if not len(shared):
        return False
    share = min(1.0, sizes[shared].sum() / known.sizes[shared].sum())
    ours, theirs = means.loc[shared], known.means.loc[shared]
    # A column that is set to one value says nothing of whose rows these are.
    telling = [name for name in ours if ours[name].nunique() > 1 and theirs[name].nunique() > 1]
    if share * len(shared) < 40 or not telling:
        return False
    # A mean over this share of a person's own rows correlates at least sqrt(share) with the whole.
    if any(not abs(ours[name].corr(theirs[name])) < 0.5 * np.sqrt(share) for name in telling):
        return False
    warn(
        f"The person means come from data=: it has the fit's values of {entity!r}, but regressors "
        "unrelated to theirs, so it is taken for other people. Give them new ids if they are, and "
        f"otherwise add columns named like {telling[0]!r}."
    )
    return True


def _warn_of_set_terms(terms: pd.DataFrame) -> None:
    if fixed := [term for term in terms if terms[term].min() == terms[term].max()]:
        warn(
            f"The person means come from data=, where {quoted(fixed, most=4)} has one value, for "
            "people whose means the fit doesn't hold. If you set that value, it has moved their "
            f"person effects too. Add a column {mean_name(fixed[0])!r} with their actual means."
        )
