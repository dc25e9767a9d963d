"""Fits, effects and margins as the columns of a table or the series of a plot."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import OptionError, choose
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.result import Result, tail_share
from selectivity.inference.effects.results import Derived, Effects
from selectivity.inference.fit import Fit
from selectivity.inference.sampling.convergence import mixing

type Columns = Mapping[str, Column]


@dataclass(frozen=True, eq=False)
class Column:
    """A fit's parameters, if `fit` is given, and then what was `derived` from the same `result`."""

    result: Result
    fit: Fit | None
    derived: Sequence[Derived] = ()
    diagnostics: Sequence[str] = ()

    @classmethod
    def of(cls, given: Any) -> "Column":
        if isinstance(given, Column):
            return given
        if isinstance(given, Fit):
            return cls(result_of(given), given, (), given.diagnostics)
        if isinstance(given, Effects):
            source = given.__derived__().fit
            return cls(source, None, (), source.diagnostics).followed_by(given)
        mend = "Unpack it with a star." if isinstance(given, list | tuple) else "Fit it first."
        raise OptionError(
            f"Expected a fit, or its effects, margins or means, not a {type(given).__name__}. {mend}"
        )

    def followed_by(self, *results: Effects | None) -> "Column":
        given = [each for each in results if each is not None]
        doubts = [x for each in given for x in each.warnings if x not in self.result.caveats]
        return replace(
            self,
            derived=[*self.derived, *(each.__derived__() for each in given)],
            diagnostics=[*dict.fromkeys([*self.diagnostics, *doubts])],
        )

    @property
    def sampled(self) -> bool:
        return self.result.draws is not None

    def _keys(self, derived: Derived) -> list[Key]:
        """Beside a fit's own parameters, margins say in their heading what they are of."""
        own = self.fit is not None and derived.panel != "effects" and derived.of
        panel = f"{derived.panel} of {derived.of}" if own else derived.panel
        names = [each if isinstance(each, tuple) else (each,) for each in derived.index]
        return [(", ".join([panel, *name[:-1]]), name[-1]) for name in names]

    @cached_property
    def keys(self) -> list[Key]:
        own = [] if self.fit is None else list(self.result.shown.params)
        return [*own, *(key for each in self.derived for key in self._keys(each))]

    @cached_property
    def draws(self) -> dict[Key, Array]:
        """A posterior's, by chain and draw; none for any other fit."""
        shown = self.result.shown
        if shown.draws is None:
            return {}
        found = {} if self.fit is None else shown.named(shown.draws)
        for each in [each for each in self.derived if each.quantities.sampled]:
            lines = each.quantities.spread.reshape(-1, *shown.draws.shape[:2])
            found |= dict(zip(self._keys(each), lines, strict=True))
        return found

    def tidy(self, alpha: float) -> pd.DataFrame:
        """As `Fit.tidy`, by (equation, term)."""
        parts = [] if self.fit is None else [self.fit.tidy(alpha).set_index(["equation", "term"])]
        for each in self.derived:
            index = pd.MultiIndex.from_tuples(self._keys(each), names=["equation", "term"])
            part = each.frame(tail_share(alpha)).set_axis(index)
            if self.result.draws is not None and each.quantities.sampled:
                draws = each.quantities.spread.T.reshape(*self.result.draws.shape[:2], -1)
                part = part.join(mixing(draws).set_axis(index))
            parts.append(part)
        return pd.concat(parts)

    def flagged(self, name: str) -> str:
        """A label that can't pass a failed fit off as a good one."""
        return name if self.result.converged else f"{name} (NOT CONVERGED)"


def labelled(results: Sequence[Any], labels: Sequence[str] | None) -> dict[str, Column]:
    """The results by label. A default label says what sets its result apart."""
    if not results:
        raise OptionError("Give at least one fit, such as model.fit('map').")
    columns = [Column.of(each) for each in results]
    if labels is None:
        names = distinctions(columns)
        if max(Counter(names).values()) > 1:
            names = [f"({position}) {name}" for position, name in enumerate(names, 1)]
        return dict(zip(names, columns, strict=True))
    names = [labels] if isinstance(labels, str) else [str(each) for each in labels]
    if len(names) != len(columns) or len(set(names)) != len(names):
        raise OptionError(
            f"labels= needs {len(columns)} different names, one for each fit: {names}."
        )
    return dict(zip(names, columns, strict=True))


def distinctions(columns: Sequence[Column]) -> list[str]:
    """Each one's method; and its model, or what it is a margin of, if those differ."""
    names = [each.result.method_name for each in columns]
    if len({each.result.problem.name for each in columns}) > 1:
        names = [f"{c.result.problem.name} {n}" for c, n in zip(columns, names, strict=True)]
    kinds = ["" if each.fit else each.derived[0].of for each in columns]
    if len(set(filter(None, kinds))) > 1:
        names = [f"{name}, {of}" if of else name for name, of in zip(names, kinds, strict=True)]
    return names


def aligned_keys(columns: Columns, equations: str | Iterable[str] | None = None) -> list[Key]:
    """Every result's parameters once, by equation. The fullest sets the order."""
    fullest_first = sorted(columns.values(), key=lambda each: -len(each.keys))
    keys = list(dict.fromkeys(key for each in fullest_first for key in each.keys))
    own = {key[0] for each in columns.values() if each.fit for key in each.result.params}
    known = sorted(
        dict.fromkeys(key[0] for key in keys), key=lambda name: (name not in own, name == "error")
    )
    if equations is not None:
        wanted = [equations] if isinstance(equations, str) else list(equations)
        known = list(dict.fromkeys(choose("equations", name, known) for name in wanted or [""]))
    return [key for name in known for key in keys if key[0] == name]


def doubts(columns: Columns) -> list[str]:
    """Every diagnostic once, after the labels of the results that it concerns."""
    concerned: dict[str, list[str]] = {}
    for name, each in columns.items():
        for doubt in each.diagnostics:
            concerned.setdefault(doubt, []).append(name)
    return [f"{', '.join(names)}: {doubt}" for doubt, names in concerned.items()]
