"""A panel's rows in order of person and period."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.frames import find


@dataclass(frozen=True, eq=False)
class Histories:
    """`rows` are positions in the frame, sorted by `person` and then `period`, both from 0.

    Unless it is `timed`, a row's period is only its place among the person's rows in the frame.
    That order is a guess, as is that of periods named by text; any other is `ordered`.
    """

    rows: Array
    person: Array
    period: Array
    timed: bool
    ordered: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, entity: str, time: str | None) -> "Histories":
        person = pd.factorize(find(frame, entity, "entity="), sort=True)[0]
        if time is None:
            period, ordered = pd.Series(person).groupby(person).cumcount().to_numpy(), False
        else:
            column = find(frame, time, "time=")
            period = pd.factorize(column, sort=True)[0]
            ordered = column.dtype.kind != "O" or getattr(column.dtype, "ordered", False)
        rows = np.flatnonzero((person >= 0) & (period >= 0))
        rows = rows[np.argsort(person[rows] * (period.max() + 1) + period[rows], kind="stable")]
        return cls(rows, person[rows], period[rows], time is not None, ordered)

    def where(self, chosen: Array) -> "Histories":
        """Those of the rows that a mask over the whole frame chooses."""
        return self._only(chosen[self.rows])

    def thinned(self, most: int = 20_000) -> "Histories":
        """An even spread of whole people with about `most` rows, for screening."""
        return self._only(self.person % (1 + len(self.rows) // most) == 0)

    def _only(self, keep: Array) -> "Histories":
        return replace(
            self, rows=self.rows[keep], person=self.person[keep], period=self.period[keep]
        )

    def period_of(self, positions: Array) -> Array:
        """The periods of the rows at these positions in the frame."""
        return pd.Series(self.period, self.rows)[positions].to_numpy()

    def pairs(self, apart: int) -> tuple[Array, Array]:
        """The positions in the frame of a person's rows, and of hers `apart` periods earlier."""
        same = self.person[apart:] == self.person[:-apart]
        same &= self.period[apart:] - self.period[:-apart] == apart
        return self.rows[apart:][same], self.rows[:-apart][same]
