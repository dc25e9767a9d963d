"""Regressors that are a left side's own past or future, and so are not strictly exogenous."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation
from selectivity.data.histories import Histories

_LEAST_PAIRS = 20


@dataclass(frozen=True)
class Lag:
    """The column `name` is `kind`, such as "a lag" or "a running total", of the left side `of`.

    It is `conditioned` if another regressor holds each person's first value of it.
    """

    name: str
    kind: str
    of: str
    conditioned: bool = False

    @property
    def doubt(self) -> str:
        fact = f"Column {self.name!r} is {self.kind} of {self.of!r}, so it gets no person mean."
        if self.conditioned:
            return (
                f"{fact} Conditioning on its first value corrects only the random-effects "
                "likelihood, and this fit takes lasting differences between people for dynamics. "
                "Use 'map' or 'nuts' with effects='random'."
            )
        mend = "Read its coefficient as a test of the model, not as an effect, and then remove it."
        if self.kind.endswith("a lag"):
            mend = (
                "Add each person's first value of it to every formula, as Wooldridge (2005) does, "
                "and use 'map' or 'nuts' with effects='random'."
            )
        elif self.kind == "a running total":
            mend = "Compare the fit without it, or with a stand-in such as potential experience."
        return (
            f"{fact} The model is then dynamic: if there are person effects, the column is "
            f"correlated with them, and its coefficient and others are biased. {mend}"
        )


def find_lags(
    columns: Mapping[str, Array],
    sides: Mapping[str, Array],
    equations: Sequence[Equation],
    histories: Histories,
) -> Iterator[Lag]:
    """`columns` and `sides`, by equation, cover the whole frame and are NaN where unknown."""
    some = histories.thinned()
    for name, values in columns.items():
        if not (np.abs(np.diff(values[some.rows])[np.diff(some.person) == 0]) > 0).any():
            continue
        for test, each in product((_relation, _made_from_a_lag), equations):
            if each.kind and (kind := test(values, sides[each.name], some)):
                others = [column for other, column in columns.items() if other != name]
                conditioned = kind.endswith("a lag") and _starts_among(values, others, some)
                yield Lag(name, kind, each.response, conditioned)
                break


def _relation(values: Array, side: Array, histories: Histories) -> str | None:
    for apart in (1, 2, 3, 4):
        later, earlier = histories.pairs(apart)
        if _copies(values[later], side[earlier], side[later], 0.05):
            return "a lag"
        # A regressor may well predict the next period, so a lead must be all but exact.
        if _copies(values[earlier], side[later], side[earlier], 1e-4):
            return "a lead" if histories.ordered else "a lag"
    later, earlier = histories.pairs(1)
    steps = values[later] - values[earlier]
    if any(_copies(steps, side[rows], None, 0.02) for rows in (earlier, later)):
        return "a running total"
    return "a lag" if not histories.ordered and _same_values(values, side, histories) else None


def _made_from_a_lag(values: Array, side: Array, histories: Histories) -> str | None:
    """A column that says whether a 0/1 side was ever 1, or is nonzero or highest only just after.

    So are last year's hours, the length of a spell, and a lag times a dummy.
    """
    later, earlier = histories.pairs(1)
    then, now, own = side[earlier], side[later], values[later]
    # After a period in which everyone had the same value, that period's dummy would pass.
    mixed = pd.Series(then).groupby(histories.period_of(earlier)).transform("std").to_numpy() > 0
    known = mixed & np.isfinite(own) & np.isfinite(then) & np.isfinite(now)
    if not known.any() or not np.isin(then[known], [0, 1]).all():
        return None
    then, now, own, before = then[known], now[known], own[known], values[earlier][known]
    ever = (own == np.maximum(before, then))[np.isfinite(before)].all()
    # Were time's direction no matter, the present would have as few exceptions as the past.
    after = any(
        then[rows].all() and (now[rows] == 0).sum() >= _LEAST_PAIRS
        for rows in (own != 0, own == own.max())
    )
    return "made from a lag" if after or (ever and (own > before).sum() >= _LEAST_PAIRS) else None


def _copies(values: Array, then: Array, now: Array | None, slack: float) -> bool:
    """Whether `values` rank rows as `then` does, and far better than as `now` does.

    Ranks see through a log, a change of units, or the coding 1 - s.
    """
    known = np.isfinite(values) & np.isfinite(then)
    if known.sum() < _LEAST_PAIRS:
        return False
    # Most columns are ruled out by the first rows.
    if not _distance(values[known][:300], then[known][:300], unknown=0.0) < 0.3:
        return False
    distance = _distance(values[known], then[known])
    if now is None or not distance <= slack:
        return distance <= slack
    # A left side that hardly changes is near its own past, and so is whatever tracks it.
    known &= np.isfinite(now)
    return _distance(values[known], then[known]) < 0.2 * _distance(values[known], now[known])


def _distance(first: Array, second: Array, unknown: float = 1.0) -> float:
    """One less the size of the rank correlation."""
    if len(first) < 2 or not (np.ptp(first) and np.ptp(second)):
        return unknown
    ranks = [pd.Series(each).rank().to_numpy() for each in (first, second)]
    return float(1 - abs(np.corrcoef(*ranks)[0, 1]))


def _same_values(values: Array, side: Array, histories: Histories) -> bool:
    """Whether all but one of each person's values are hers of the left side, in another order.

    This finds a lag where the order of the periods is unknown.
    """
    rows, person = histories.rows, histories.person
    ours, theirs = values[rows].astype(np.float32), side[rows].astype(np.float32)
    both = np.isfinite(ours) & np.isfinite(theirs)
    if not both.any() or np.isin(ours[np.isfinite(ours)][:300], theirs).mean() < 0.3:
        return False
    if (ours[both] == theirs[both]).mean() > 0.98:
        return False
    counts = [pd.Series(each).groupby(person).value_counts() for each in (ours, theirs)]
    spare = counts[0].sub(counts[1], fill_value=0).clip(lower=0).groupby(level=0).sum()
    own = counts[1].groupby(level=0)
    # Anything would match a person whose left side hardly changes.
    telling = own.sum().index[own.sum() - own.max() >= 2]
    known = counts[0].groupby(level=0).sum().reindex(telling)
    telling = telling[(known >= 3) & (known >= own.sum()[telling] - 1)]
    return len(telling) >= 60 and bool((spare[telling] <= 1).mean() >= 0.99)


def _starts_among(values: Array, others: Sequence[Array], histories: Histories) -> bool:
    known = histories.where(np.isfinite(values))
    first = pd.Series(values[known.rows]).groupby(known.person).transform("first").to_numpy()
    return any(_copies(each[known.rows], first, None, 0.01) for each in others)
