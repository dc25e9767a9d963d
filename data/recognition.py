"""Finding which of a model's regressors were made from the others."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.dummies import bits, exclusive_sets
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation
from selectivity.data.identities import ROUNDING, Dummies, Identities, Level, Power, Product
from selectivity.data.products import guesses
from selectivity.data.ratios import misreads_a_ratio
from selectivity.data.sample import Sample

_SCREENED, _GUESSED_FROM = 4096, 60
_MOST_LEVELS = 100
# The rows that must bear out each 0/1 factor, or a rare dummy could be one by chance.
_WITNESSES = 3
# x and its square are each a function of the other, and only the names say which was made.
_ROOT = re.compile("sqrt|root", re.IGNORECASE)


def rows_in_use(sample: Sample) -> dict[str, Array]:
    """For each regressor, the outcome's first, the rows on which some equation reads it."""
    used: dict[str, Array] = {}
    for name, encoder in reversed(sample.encoders.items()):
        for variable in encoder.variables:
            used[variable] = used.get(variable, False) | sample.designs[name].rows
    return used


def recognise(
    columns: Mapping[str, pd.Series],
    used: Mapping[str, Array],
    equations: Sequence[Equation],
    encoders: Mapping[str, Encoder],
) -> Identities:
    """The identities among a model's cleaned regressors, each on the rows where it is `used`."""
    factors = {factor for each in encoders.values() for factor in each.categories}
    coded = [name for name in columns if factors & {f"C({name})", f"factor({name})"}]
    endogenous = [each.response for each in equations if each.endogenous]
    outcome = [each.name for each in equations if each.kind][-1]
    return Search(columns, used, endogenous, coded).identities(encoders[outcome].variables)


def differs(values: Array, made: Any, spread: float) -> Array:
    """Where a column is further from its formula than rounding explains, or either is missing."""
    allowed = np.minimum(ROUNDING * (np.abs(values) + spread), 1e-3 * spread or np.inf)
    with np.errstate(invalid="ignore"):
        return ~(np.abs(values - made) <= allowed)


@dataclass(frozen=True, eq=False)
class Search:
    """Cleaned columns, and the rows on which each is `used`.

    Attributes:
        given: The columns that can't have been made: the endogenous ones.
        coded: The numeric columns that are categories.
    """

    columns: Mapping[str, pd.Series]
    used: Mapping[str, Array]
    given: Collection[str] = ()
    coded: Collection[str] = ()

    @cached_property
    def numbers(self) -> dict[str, Array]:
        return {k: each.to_numpy() for k, each in self.columns.items() if each.dtype == np.float64}

    @cached_property
    def binary(self) -> list[str]:
        def is_binary(name: str, rows: slice) -> bool:
            values = self.numbers[name][rows]
            return bool(((values == 0) | (values == 1) | ~self.used[name][rows]).all())

        few = [name for name in self.numbers if is_binary(name, slice(_SCREENED))]
        return [name for name in few if is_binary(name, slice(None))]

    @cached_property
    def levels(self) -> dict[Level, int]:
        """The rows at each value of each 0/1 column and category."""
        found: dict[Level, int] = {}
        for name, column in self.columns.items():
            values: list[Any] = [1.0, 0.0] if name in self.binary else []
            if not values and (name in self.coded or name not in self.numbers):
                values = column.dropna().drop_duplicates().sort_values().tolist()
            if len(values) <= _MOST_LEVELS:
                found |= {Level(name, v): bits((column == v).to_numpy()) for v in values}
        return found

    @one_blas_thread()
    def identities(self, outcome: Collection[str] = ()) -> Identities:
        """`outcome` has the variables of the equation whose omitted dummy is the base."""
        products: dict[str, Product] = {}
        found = Identities(products)
        targets = [name for name in self.numbers if name not in self.given]
        targets.sort(key=lambda name: (bool(_ROOT.search(name)), len(name), name), reverse=True)
        deferred = []
        for name in targets:
            for product in self.products(name, self._sources(name, found)):
                if misreads_a_ratio(name, product, self.numbers, self.used[name]):
                    continue
                if (rank := _rank(product)) == 0:
                    products[name] = product
                deferred.append((name, product))
                if rank < 2:
                    break
        for name, product in sorted(deferred, key=lambda each: _rank(each[1])):
            if name not in products and set(product.columns) <= set(self._sources(name, found)):
                products[name] = product
        ordered = {name: products[name] for name in self.columns if name in products}
        return Identities(ordered, tuple(self._dummies(products, outcome)))

    def _sources(self, name: str, found: Identities) -> list[str]:
        """The columns that don't come from this one."""
        later = {name, *found.following([name])}
        return [each for each in self.columns if each not in later]

    def products(self, name: str, sources: Sequence[str]) -> Iterator[Product]:
        """The products of `sources` that equal a column on every row where it is used.

        Where the column isn't zero, its 0/1 factors are all 1. So the other factors are guessed
        from those rows, and the 0/1 ones are then what it takes to give the zeros.
        """
        values, used = self.numbers[name], self.used[name]
        nonzero = used & (values != 0)
        number = np.count_nonzero(nonzero)
        every = np.flatnonzero(nonzero) if number < len(values) else range(number)
        rows = np.array(every[:: number // _SCREENED + 1], dtype=np.intp)
        if len(rows) < _WITNESSES:
            return
        distinct = rows[np.unique(values[rows], return_index=True)[1]]
        rows = np.concatenate(
            [each[:: len(each) // _GUESSED_FROM + 1] for each in (distinct, rows)]
        )
        few = {k: self.numbers[k][rows] for k in sources if k in self.numbers and len(distinct) > 1}
        few = {k: each for k, each in few.items() if np.isfinite(each).all() and np.ptp(each)}
        roots = [k for k in few if k in self.given or k in name or _ROOT.search(name)]
        spread = float(
            np.std([*values[rows], *([] if number == np.count_nonzero(used) else [0.0])])
        )
        spread = float(f"{spread:.1g}")
        for guess in guesses(values[rows], few, roots):
            if differs(values[rows], guess(few.__getitem__), spread).any():
                continue
            made = guess(self.numbers.__getitem__)
            wrong = used & (differs(values, made, spread) if guess.factors else values != made)
            if (wrong & nonzero).any() or (used & ~np.isfinite(made)).any():
                continue
            if not wrong.any():
                products = [guess] if guess.factors else []
            else:
                products = self._gated(guess, bits(nonzero), bits(wrong), bits(used), sources)
            for product in products:
                if not _is_copy(product) or self._holds_everywhere(name, product, spread):
                    yield replace(product, spread=spread)

    def _holds_everywhere(self, name: str, product: Product, spread: float) -> bool:
        """Two variables may agree on the selected rows alone, and be different ones."""
        values, made = self.numbers[name], product(lambda each: self.columns[each].array)
        return not (differs(values, made, spread) & ~np.isnan(values + made)).any()

    def _gated(
        self, guess: Product, nonzero: int, wrong: int, used: int, sources: Sequence[str]
    ) -> list[Product]:
        """The guess times up to three 0/1 factors that make it zero on the `wrong` rows."""
        allowed = set(sources)
        gates = {
            level: rows
            for level, rows in self.levels.items()
            if level.column in allowed and nonzero & rows == nonzero
        }
        chosen: list[Level] = []
        while wrong and gates and len(chosen) < 3:
            counts = {level: (wrong & rows).bit_count() for level, rows in gates.items()}
            best = min(
                counts,
                key=lambda level: (
                    counts[level],
                    level.column not in self.given,
                    len(level.column),
                ),
            )
            if wrong.bit_count() - counts[best] < _WITNESSES:
                return []
            chosen.append(best)
            wrong &= gates[best]
            # If two factors are never both zero, the column is a difference of dummies.
            gates = {level: rows for level, rows in gates.items() if used & ~(rows | gates[best])}
        if wrong:
            return []
        if guess.offset:
            # Only a line can take its constant inside a factor.
            line, *others = guess.factors
            if others or not isinstance(line, Power) or line.exponent != 1:
                return []
            guess = Product((replace(line, shift=-guess.offset / guess.scale),), guess.scale)
        plain = [Power(e.column) if e.column in self.binary and e.value else e for e in chosen]
        return [replace(guess, factors=(*plain, *guess.factors))]

    def _dummies(self, made: Collection[str], outcome: Collection[str]) -> Iterator[Dummies]:
        names = [name for name in self.binary if name not in made and name not in self.given]
        rows = {name: bits(self.used[name]) for name in names}
        ones = {name: self.levels[Level(name, 1.0)] & rows[name] for name in names}
        for group in exclusive_sets(ones, rows):
            rest = -1
            for name in group:
                rest &= rows[name] & ~ones[name]
            omitted = [name for name in group if name not in outcome]
            yield Dummies(tuple(group), None if rest else (omitted or group)[0])


def _rank(product: Product) -> int:
    """Lower for the likelier way to have made a column, where an identity can be read two ways.

    A factor is a ratio of its product; and over a few years, a year is all but linear in its
    square, or in the log of that.
    """
    powers = [each for each in product.factors if isinstance(each, Power)]
    if _is_copy(product) or any(each.exponent < 0 for each in powers):
        return 2
    return int(bool(product.offset) or any(each.log or each.shift for each in powers))


def _is_copy(product: Product) -> bool:
    """Whether it is one column in other units."""
    first, *others = product.factors
    return not others and (isinstance(first, Level) or (first.exponent == 1 and not first.log))
