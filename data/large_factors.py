"""A factor with many levels: its columns as codes, and the bias of estimating so many effects."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Term

from selectivity.data.arrays import Array
from selectivity.data.size import category_values

LEVELS = 50
"""With at least these many, a factor is held as codes."""
_FEW_ROWS, _MANY_LEVELS = 20, 30


@dataclass(frozen=True, eq=False)
class Factored:
    """A matrix whose columns at `places` are `table[codes]`, the intercept's first among them.

    `others` has the rest, in order.
    """

    factor: str
    codes: Array
    table: Array
    places: Array
    others: Array

    @property
    def other_places(self) -> Array:
        return np.setdiff1d(np.arange(len(self.places) + self.others.shape[1]), self.places)

    def part(self, places: list[int]) -> Array:
        """Some columns of one term."""
        if places[0] in self.places:
            return self.table[:, np.isin(self.places, places)][self.codes]
        return self.others[:, np.isin(self.other_places, places)]

    def without(self, places: list[int]) -> "Factored":
        """Without some of the other columns."""
        moved = self.places - np.searchsorted(sorted(places), self.places)
        kept = self.others[:, ~np.isin(self.other_places, places)]
        return Factored(self.factor, self.codes, self.table, moved, np.asfortranarray(kept))


def large_factor(terms: SimpleFormula, factors: Mapping[str, Any]) -> tuple[Term, Array] | None:
    """The term of most levels that stands alone beside an intercept, and its codes."""
    if not terms or str(terms[0]) != "1":
        return None
    named = [factor.expr for term in terms for factor in term.factors]
    found = []
    for term in terms:
        first, *more = term.factors
        values = category_values(first.expr, factors)
        if values is not None and not more and named.count(first.expr) == 1:
            codes, levels = pd.factorize(values)
            if len(levels) >= LEVELS and codes.min() == 0:
                found.append((len(levels), term, codes))
    return max(found, key=lambda each: each[0])[1:] if found else None


def incidental_doubts(
    equation: str, kind: str | None, categories: Mapping[str, list[Any]], rows: int
) -> Iterator[str]:
    """With T rows a level, a probit's slopes are too large by a share of the order of 1 / T."""
    if kind not in ("binary", "ordered"):
        return
    for factor, levels in categories.items():
        if len(levels) >= _MANY_LEVELS and rows < _FEW_ROWS * len(levels):
            yield (
                f"{factor} has {len(levels):,} levels in the {equation} equation, with "
                f"{rows / len(levels):.1f} rows each on average. With so few, a probit's other "
                "coefficients are too large, and more levels don't cure it (incidental "
                "parameters). Use (1 | group) with 'nuts', entity= for a panel, or coarser levels."
            )
