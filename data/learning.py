"""A right side's first reading: what it learns from the data, and the terms that it refuses."""

import re
from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor

from selectivity.data.arrays import Array
from selectivity.data.encoding import Encoder, Labels, as_array, plain_columns
from selectivity.data.errors import DataError, quoted
from selectivity.data.large_factors import Factored, large_factor
from selectivity.data.released import States
from selectivity.data.size import check_size

_MAY_READ_OTHER_ROWS = re.compile(r"\.\w+\(|\b(max|min|sum|len|sorted)\(|\w\[")


def learn(
    terms: SimpleFormula,
    columns: pd.DataFrame,
    labels: Labels,
    role: str,
    states: States | None = None,
    levels: Mapping[str, list[Any]] | None = None,
    first_reading: bool = False,
) -> tuple[Encoder, Array | Factored]:
    """The encoder and matrix of complete rows. `states` and `levels` are known already."""
    columns = columns.reset_index(drop=True)
    for name in columns.select_dtypes("category"):
        columns[name] = columns[name].cat.remove_unused_categories()
    known = {
        name: (Factor.Kind.CATEGORICAL, {"categories": each})
        for name, each in (levels or {}).items()
    }
    spec = ModelSpec(
        terms, na_action="ignore", transform_state=deepcopy(states or {}), encoder_state=known
    )
    labels = {name: labels[name] for name in columns if name in labels}
    blank = Encoder(role, spec, labels, first_reading)
    factors = blank.factors(columns, learning=True)
    given = {**dict(columns.items()), **factors}
    large = None if first_reading else large_factor(terms, given)
    check_size(terms, given, len(columns), role, large and large[0])
    learnt = _learnt_by_level(blank, columns, factors, *large) if large else None
    if large and not learnt:
        check_size(terms, given, len(columns), role)
    encoder, values = learnt or _learnt(blank, columns, factors)
    if not first_reading:
        _check_names(encoder, columns)
        _check_levels(encoder, factors)
    _check_row_by_row(encoder, columns, values)
    return encoder, values


def _learnt(
    blank: Encoder, columns: pd.DataFrame, factors: Mapping[str, Any]
) -> tuple[Encoder, Array]:
    terms = blank.spec.formula
    plain = plain_columns(terms, columns)
    # Of plain numbers, one row tells formulaic all that it would learn.
    matrix = blank.assemble(columns if plain is None else columns[:1], factors)
    structure = [
        entry._replace(term=term)
        for entry, term in zip(matrix.model_spec.structure, terms, strict=True)
    ]
    spec = matrix.model_spec.update(formula=terms, structure=structure)
    values = as_array(matrix, blank.role) if plain is None else plain
    return replace(blank, spec=spec), values


def _learnt_by_level(
    blank: Encoder, columns: pd.DataFrame, factors: Mapping[str, Any], term: Any, codes: Array
) -> tuple[Encoder, Factored] | None:
    """The other terms from all rows, and then the whole from one row of each level of `term`."""
    rest = SimpleFormula([each for each in blank.spec.formula if each != term])
    spec = blank.spec.update(formula=rest, encoder_state=deepcopy(blank.spec.encoder_state))
    narrow, others = _learnt(replace(blank, spec=spec), columns, factors)
    # The codes are numbered as they first appear.
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    few = columns.iloc[firsts].reset_index(drop=True)
    known = {**blank.spec.encoder_state, **narrow.spec.encoder_state}
    # A frame of so many columns would take longer to make than all else.
    whole = replace(blank, spec=blank.spec.update(encoder_state=known, output="numpy"))
    encoder, table = _learnt(whole, few, whole.factors(few))
    encoder = replace(encoder, spec=encoder.spec.update(output=narrow.spec.output))
    places = np.array([0, *encoder.spec.term_indices[term]])
    if len(places) != len(few) or len(encoder.terms) != len(few) + others.shape[1] - 1:
        return None
    return encoder, Factored(str(term), codes, table[:, places], places, others[:, 1:])


def _check_names(encoder: Encoder, columns: pd.DataFrame) -> None:
    """Refuse a column of the data that has the name of one which the formula makes."""
    taken = [name for name, number in Counter(encoder.terms).items() if number > 1]
    if encoder.sources.get("Intercept") and (columns["Intercept"] != 1).any():
        taken.append("Intercept")
    for name in taken:
        raise DataError(
            f"The column {name!r} has the name of a term that {encoder.role} makes itself. Remove "
            "it from the formula if it is that term, and otherwise rename the column."
        )


def _check_levels(encoder: Encoder, factors: Mapping[str, Any]) -> None:
    """Refuse values that are in no level, which would otherwise join the base."""
    for name in factors.keys() & encoder.categories.keys():
        values = pd.Series(getattr(factors[name], "__wrapped__", factors[name]))
        outside = values[~values.isin(encoder.categories[name])]
        if len(outside):
            held = quoted(outside.dropna().drop_duplicates().tolist(), most=5) or "no value"
            raise DataError(
                f"{name} in {encoder.role} has {held} on {len(outside):,} rows, and its levels "
                f"are {quoted(encoder.categories[name], most=8)}, so those rows would join the "
                "base. Give every row a level, or drop those rows."
            )


def _check_row_by_row(encoder: Encoder, columns: pd.DataFrame, values: Array | Factored) -> None:
    """Refuse a term that reads other rows, which would change its meaning on new data."""
    dense = values.others if isinstance(values, Factored) else values
    for entry in encoder.spec.structure:
        if not (entry.columns and _MAY_READ_OTHER_ROWS.search(str(entry.term))):
            continue
        places = [encoder.terms.index(name) for name in entry.columns]
        own = values.part(places) if isinstance(values, Factored) else values[:, places]
        last = own[:, -1]
        for row in {int(last.argmin()), int(last.argmax())}:
            alone = encoder.matrix(columns.iloc[[row]])[0, places]
            tolerance = 1e-9 * np.abs(last).max()
            complete = np.isfinite(dense[row]).all()
            if complete and not np.allclose(alone, own[row], atol=tolerance):
                raise DataError(
                    f"{entry.term} in {encoder.role} depends on other rows, so predictions and "
                    "margins would be wrong. Use center(x) or scale(x), write the number in "
                    "the formula, or add the term to the data as a column."
                )
