"""Fillers: one value, usually 0, that stands for "doesn't apply" on all unselected rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation

_CHANCE = 1e-5
_FIRST_ROWS = 200


@dataclass(frozen=True, eq=False)
class Filler:
    """The column `name` holds `value` on `count` of the `rows`, which are those `where` says.

    It is `ignored` if no equation reads it on those rows. `column` is as the data has it.
    """

    name: str
    value: Any
    rows: Array
    count: int
    where: str
    ignored: bool
    endogenous: bool
    column: pd.Series

    @property
    def _fact(self) -> str:
        value = repr(self.value) if isinstance(self.value, str) else f"{self.value:.10g}"
        total = int(self.rows.sum())
        share = "all" if self.count == total else f"{self.count:,} of the"
        return f"{self.name!r} is {value} on {share} {total:,} rows where {self.where}"

    @property
    def note(self) -> str:
        """Empty for a left side, which is expected to hold anything where it isn't seen."""
        if self.endogenous:
            return ""
        return f"{self._fact}. That is taken for a filler, and the estimates don't use it."

    @property
    def left_out(self) -> str:
        return f"{self._fact}. That is taken for a filler; if it is real, pass the frame as data=."

    @cached_property
    def stand_in(self) -> Any:
        """The value itself if it may be real, as 0 may. For -999, the real one nearest the mean."""
        if isinstance(self.value, str) or self.column.dtype != np.float64:
            return self.value
        real = self.column[~self.rows].dropna().to_numpy()
        low, high = real.min(), real.max()
        if min(low, 0) <= self.value <= max(high + (high - low) / 10, 0):
            return self.value
        return float(real[np.lexsort((real, np.abs(real - real.mean())))[0]])

    def filled(self) -> pd.Series:
        """The column with the stand-in for the filler."""
        if self.stand_in == self.value:
            return self.column
        return self.column.mask(self.rows & (self.column == self.value), self.stand_in)

    def used(self, purpose: str) -> str:
        """The doubt of an answer that needs the column on those rows."""
        taken = "it as real"
        if self.stand_in != self.value:
            taken = f"{self.stand_in:.6g}, a typical value of the other rows, in its place"
        return (
            f"Column {self._fact}, which looks like a filler. The {purpose} need a value there, "
            f"and take {taken}. Pass data= with the values that you mean, or without those rows."
        )

    @property
    def doubt(self) -> str:
        mend = "If it is unknown there, keep it to the equations of the other rows."
        if self.endogenous:
            mend = (
                "If it is seen only on the other rows, this model doesn't apply: use Heckman with "
                "the instruments in its place, or LaborSupply, whose wage is seen only for workers."
            )
        return (
            f"Column {self._fact}, which looks like a filler. The model takes those values as "
            f"real, so a filler biases every estimate. Put in the true values. {mend}"
        )


def find_fillers(
    columns: pd.DataFrame,
    equations: Sequence[Equation],
    designs: Mapping[str, Design],
    encoders: Mapping[str, Encoder],
    panel: bool,
) -> Iterator[Filler]:
    """The regressors that are one constant on the rows where some equation doesn't apply."""
    endogenous = {each.response: each for each in equations if each.endogenous}
    by_name = {each.name: each for each in equations}
    for (name, side), ruled in {each.seen: each.name for each in equations if each.seen}.items():
        rows, ruler = ~designs[ruled].rows, by_name[name]
        first = np.flatnonzero(rows)[:_FIRST_ROWS]
        unread = {key: not (each.rows & rows).any() for key, each in designs.items()}
        where = f"the {ruled} equation isn't seen"
        if ruler.kind == "binary" and not ruler.seen:
            where = f"{ruler.response!r} is {1 - side}"
        for name, column in columns.items():
            readers = [each for each in equations if name in encoders[each.name].variables]
            # What decides whether a row is seen is constant on the others by definition.
            if not readers or name == ruler.response:
                continue
            own = endogenous.get(name)
            users = [*readers, *filter(None, [own])]
            ignored = all(unread[each.name] for each in users)
            # A few true values among the fillers rescue neither a person mean nor a first stage.
            least = 0.9 if panel and ignored else 1.0
            if not ignored and own is not None and own.kind == "continuous":
                least = 0.5
            if found := _constant(column, rows, first, least):
                yield Filler(
                    name, found[0], rows, found[1], where, ignored, own is not None, column
                )


def _constant(column: pd.Series, rows: Array, few: Array, least: float) -> tuple[Any, int] | None:
    """The value on at least the share `least` of the known `rows`, if chance can't explain it."""
    first = column.iloc[few].dropna()
    if first.nunique() > 1 + 2 * (1 - least) * len(first):
        return None
    counts = column[rows].value_counts()
    if not counts.sum() or counts.iloc[0] < least * counts.sum():
        return None
    value, count = counts.index[:1].tolist()[0], int(counts.iloc[0])
    others = column[~rows]
    elsewhere = ((others == value).sum() + 1) / (len(others) + 1)
    if count < counts.sum() and elsewhere > (0.25 if count >= 0.9 * counts.sum() else 0.02):
        return None
    # The chance that all the rows with other values fall among the other rows.
    everywhere = (count + elsewhere * len(others)) / (counts.sum() + len(others))
    if count < 2 or everywhere**count > _CHANCE:
        return None
    return (value if isinstance(value, int | float) else str(value)), count
