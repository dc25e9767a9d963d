"""Terms that are fixed within a person, or would be but for a few miscoded cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.histories import Histories

_FEW = 10


@dataclass(frozen=True, eq=False)
class Trait:
    """A term that tells people apart, and changes for the `movers` alone, of `people`.

    With `by_period`, changes are those beyond the period's own, as when all grow a year older.
    A trait counts as `fixed` unless its movers are too many to overrule.
    """

    movers: Array
    people: int
    by_period: bool
    fixed: bool


def trait_of(values: Array, histories: Histories) -> Trait | None:
    """None for a term whose changes look real. `values` has an entry for each row of the frame."""
    known = histories.where(np.isfinite(values))
    some = known.thinned()
    if not len(some.rows):
        return None
    # Single precision leaves differences of about 1e-7.
    tolerance = 1e-5 * np.ptp(values[known.rows])
    for by_period in (False, True) if known.timed else (False,):
        # One person in a quarter is more than miscoding explains.
        if len(_movers(values, some, by_period, tolerance)) <= max(1, 0.3 * _count(some.person)):
            movers = _movers(values, known, by_period, tolerance)
            return _judged(values, known, movers, by_period, tolerance)
    return None


def _count(person: Array) -> int:
    """The people among sorted rows."""
    return int(np.count_nonzero(np.diff(person, prepend=-1)))


def _movers(values: Array, histories: Histories, by_period: bool, tolerance: float) -> Array:
    person, period = histories.person, histories.period
    same = person[1:] == person[:-1]
    steps = np.diff(values[histories.rows])[same]
    if by_period:
        spans = (period[1:] * (period.max() + 1) + period[:-1])[same]
        steps = steps - pd.Series(steps).groupby(spans).transform("median").to_numpy()
    return np.unique(person[1:][same][np.abs(steps) > tolerance])


def _judged(
    values: Array, histories: Histories, movers: Array, by_period: bool, tolerance: float
) -> Trait | None:
    person, column = histories.person, pd.Series(values[histories.rows])
    people = _count(person)
    if not (len(movers) or by_period):
        return Trait(movers, people, by_period, fixed=True)
    moving = np.isin(person, movers)
    usual = column.groupby(histories.period).transform("median") if by_period else column.median()
    # A rare event also changes for few people, but then it tells no others apart.
    distinct = _count(person[~moving & ((column - usual).abs() > tolerance).to_numpy()])
    if distinct < max(1, 2 * len(movers)):
        return None
    if len(movers) < _FEW and len(movers) <= min(max(1, 0.05 * people), distinct / 4):
        return Trait(movers, people, by_period, fixed=True)
    if by_period:
        return None
    own = column[moving].groupby(person[moving])
    gaps = column[moving] - own.transform("median")
    odd = (gaps.abs() > tolerance).groupby(person[moving]).sum()[own.size() >= 4]
    # A real change lasts, so in four rows or more it often sets two or more apart.
    lone = len(odd) >= _FEW and (odd == 1).mean() >= 0.85
    # Shorter histories can't tell the two apart, so there it is enough that few change.
    lone |= len(odd) < _FEW and own.size().median() < 4 and len(movers) <= 0.05 * people
    slight = (gaps**2).sum() < 0.01 * len(column) * column.var()
    return Trait(movers, people, by_period, fixed=False) if lone or slight else None
