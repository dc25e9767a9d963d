"""An encoder's matrix on many rows, without forming a large factor's dummies."""

from typing import Any

import numpy as np
import pandas as pd

from selectivity.data import large_factors
from selectivity.data.encoding import Encoder, term_variables
from selectivity.data.implicit import Coded, Sum

CELLS = 2_000_000
"""With fewer, the dummies are as quick."""


def coded_variable(encoder: Encoder, rows: int) -> str | None:
    """The variable whose many columns read no other, and which no other column reads."""
    if rows * len(encoder.terms) < CELLS:
        return None
    widths: dict[str, int] = {}
    mixed = set[str]()
    for term, entry in zip(encoder.spec.formula, encoder.spec.structure, strict=True):
        read = term_variables([term])
        mixed.update(read if len(read) > 1 else ())
        widths |= {name: widths.get(name, 0) + len(entry.columns) for name in read}
    large = [x for x in widths if x not in mixed and widths[x] >= large_factors.LEVELS - 1]
    return max(large, key=widths.__getitem__, default=None)


def compact_matrix(encoder: Encoder, columns: pd.DataFrame) -> Any:
    """`encoder.matrix(columns)`, or an implicit matrix that equals it."""
    if (name := coded_variable(encoder, len(columns))) is None:
        return encoder.matrix(columns)
    codes, values = pd.factorize(columns[name], use_na_sentinel=False)
    own = encoder.reading([name])
    rest = encoder.only(lambda term: name not in term_variables([term]))
    if not rest.terms or len(values) > 2 * len(own.terms):
        return encoder.matrix(columns)
    table, others = own.matrix(pd.DataFrame({name: values})), rest.matrix(columns)
    others[np.isnan(table[:, 0])[codes]] = np.nan
    places = {term: k for k, term in enumerate(encoder.terms)}
    turn = np.zeros((len(table) + len(rest.terms), len(places)))
    turn[: len(table), [places[term] for term in own.terms]] = np.nan_to_num(table)
    turn[np.arange(len(table), len(turn)), [places[term] for term in rest.terms]] = 1.0
    dummies = Coded(codes, np.ones(len(table)), np.zeros(len(table)), others)
    return Sum([(dummies, np.ones(len(codes)), turn)])
