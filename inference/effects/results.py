"""Effects, margins and means as results, which go into tables and plots as fits do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.errors import OptionError, choose, quoted
from selectivity.inference.core.display import Estimates
from selectivity.inference.core.result import NO_P_VALUES, Result, tail_share
from selectivity.inference.effects.quantities import COLUMNS, Quantities, inside_unit


@dataclass(frozen=True, eq=False)
class Derived:
    """Named quantities that follow from a fit.

    Attributes:
        panel: Their heading in a table of several results, such as "margins".
        of: What sets them apart from others under that heading, such as "'expected'".
        source: Where their errors come from, in words.
        population: Whether those count the rows as sampled.
        chances: Whether they are probabilities.
        kind: Of the prediction that they are margins or means of; `levels` is its option.
    """

    fit: Result
    quantities: Quantities
    index: pd.Index
    panel: str
    of: str
    source: str
    population: bool = False
    chances: bool = False
    kind: str = ""
    levels: bool = False

    def frame(self, tail: float) -> pd.DataFrame:
        """With tests of zero where the errors are a sampling theory's."""
        lines = self.quantities.lines(tail)
        if self.chances and not self.quantities.sampled:
            lines = inside_unit(lines)
        frame = pd.DataFrame(lines, self.index, COLUMNS)
        if self.fit.draws is None:
            ratio = frame["estimate"] / frame["std_error"].where(frame["std_error"] > 0)
            if self.fit.is_posterior_mode:
                ratio *= np.nan
            frame.insert(2, "statistic", ratio)
            frame.insert(3, "p_value", 2 * special.ndtr(-ratio.abs()))
        return frame

    def table(
        self, title: str, tail: float, notes: Sequence[str], doubts: Sequence[str] = ()
    ) -> "Effects":
        said = [*notes, NO_P_VALUES] if self.fit.is_posterior_mode else [*notes]
        said.append(f"Errors and {100 * (1 - 2 * tail):g}% intervals are from {self.source}.")
        return Effects(
            f"{title}: {self.fit.problem.name}, {self.fit.method}",
            self.frame(tail),
            list(dict.fromkeys(said)),
            list(dict.fromkeys([*self.fit.caveats, *doubts])),
            _derived=self,
            _tail=tail,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Estimates):
    """Estimates with their errors and intervals. `to_frame()` gives all the columns."""

    _derived: Derived | None = None
    _tail: float = 0.025

    def __derived__(self) -> Derived:
        if self._derived is None:
            raise OptionError("Group effects stand alone. See plot_groups, or fit.idata for draws.")
        return self._derived

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """By default at the level that was asked for."""
        frame = self.frame if alpha is None else self.__derived__().frame(tail_share(alpha))
        return frame[["lower", "upper"]].copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        root = self.__derived__().quantities.root
        return pd.DataFrame(root @ root.T, self.frame.index, self.frame.index)

    @property
    def draws(self) -> pd.DataFrame | None:
        """A row a draw, chain after chain; None if the errors are from the delta method."""
        if self._derived is None or not self._derived.quantities.sampled:
            return None
        return pd.DataFrame(self._derived.quantities.spread.T, columns=self.frame.index, copy=True)

    def contrast(self, over: str | None = None, *, base: Any = None) -> "Effects":
        """Differences from a base, such as each group's mean less the first group's.

        Args:
            over: "by" or "at", if the rows differ in both. By default the first of these.
            base: The label to subtract, as it is printed. By default the first.
        """
        derived, index = self.__derived__(), self.frame.index
        names = list(index.names)
        level = 0 if over is None else names.index(choose("over", over, filter(None, names)))
        keys = [list(each) if index.nlevels > 1 else [each] for each in index]
        labels = list(dict.fromkeys(key[level] for key in keys))
        if len(labels) < 2:
            raise OptionError(
                f"There is only {quoted(labels)}. Give by=, or several values in at=."
            )
        base = labels[0] if base is None else choose("base", base, labels)
        places, bases, named = [], [], []
        for place, key in enumerate(keys):
            before, own, after = key[:level], key[level], key[level + 1 :]
            if own != base and [*before, base, *after] in keys:
                places.append(place)
                bases.append(keys.index([*before, base, *after]))
                named.append((*before, f"{own} vs {base}", *after))
        contrasts = replace(
            derived,
            quantities=derived.quantities.less(places, bases),
            index=labelled_index(named, names),
            panel=f"contrasts of {derived.panel}",
            chances=False,
        )
        title = self.title.rpartition(": ")[0]
        return contrasts.table(f"{title}, contrasts", self._tail, self.notes[:-1], self.warnings)


def labelled_index(keys: Sequence[Sequence[str]], names: Sequence[Any]) -> pd.Index:
    """Without the levels whose labels are all empty."""
    used = [k for k in range(len(names)) if any(key[k] for key in keys)]
    levels = [[key[k] for key in keys] for k in used]
    if len(used) == 1:
        return pd.Index(levels[0], name=names[used[0]])
    return pd.MultiIndex.from_arrays(levels, names=[names[k] for k in used])
