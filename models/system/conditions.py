"""Means of a system's left sides under conditions on the others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.equations import seen_sides
from selectivity.inference.core.point import Point
from selectivity.models.parts.latent.events import Event
from selectivity.models.parts.latent.known import Known
from selectivity.models.parts.latent.patterned import PatternedErrors
from selectivity.models.system.structure import Structure

type Case = Mapping[str, float | None]
"""A value for some left sides. A censored one's is a limit, or None for between them."""
type Measure = Callable[[Known, Array], Array]
"""A mean or a chance, from what is known of the errors and an equation's index."""


@dataclass(frozen=True, eq=False)
class Conditions:
    structure: Structure
    errors: PatternedErrors

    def _values(self, name: str, wanted: Sequence[Any], meet: bool) -> list[float | None]:
        """The values of a ruling equation that meet a rule, or else those that fail it."""
        each = self.structure[name]
        if each.kind == "censored":
            return [None] if (1 in wanted) == meet else [x for x in each.limits if np.isfinite(x)]
        levels = dict(zip(each.levels.values, each.levels.numbers, strict=True)) or {0: 0.0, 1: 1.0}
        return [number for level, number in levels.items() if (level in wanted) == meet]

    def seen(self, name: str) -> list[Case]:
        """The ways in which an equation can be seen."""
        rules = self.structure.rules(name)
        values = [self._values(ruler, wanted, True) for ruler, wanted in rules.items()]
        return [dict(zip(rules, each, strict=True)) for each in product(*values)]

    def unseen(self, name: str) -> list[Case]:
        """Those in which it isn't: each rule may be the first to fail."""
        return [
            {**case, ruler: value}
            for ruler, wanted in self.structure.rules(name).items()
            for case in self.seen(ruler)
            for value in self._values(ruler, wanted, False)
        ]

    def observed_for(self, *names: str) -> list[str]:
        """The endogenous variables behind these equations, with the rules that show them."""
        structure = self.structure
        behind = [*names, *structure.ancestors(*names)]
        found = {each for name in behind for each in structure.regressors[name]}
        found |= {ruler for each in found for ruler in structure.rules(each)}
        return [name for name in structure.names if name in found]

    def sides(self, at: Point, names: Sequence[str]) -> dict[str, Array]:
        """The data's; infinite where their rules don't show them, and NaN where they are missing."""

        def values(each: Any, rows: Any) -> Array:
            return np.where(rows, at.observed(each.name), np.nan)

        equations = [self.structure[name] for name in names]
        sides = seen_sides(equations, values)
        for each in [each for each in equations if each.seen]:
            ruler, wanted = each.seen  # type: ignore[misc]
            hidden = ~self.structure[ruler].has(sides[ruler], wanted) | np.isinf(sides[ruler])
            sides[each.name][hidden & ~np.isnan(sides[ruler])] = np.inf
        return sides

    def _event(self, at: Point, name: str, value: Any) -> Event:
        margin = self.errors[name]
        return margin.inside(at, at.index(name)) if value is None else margin.event(at, value)

    def _known(
        self, at: Point, target: Sequence[str], case: Case, sides: Mapping[str, Array], exact: Any
    ) -> Known:
        law = self.errors.law_among(at, [*dict.fromkeys([*sides, *case, *target])])
        for name in exact:
            error = self.errors[name].normal_error(at, sides[name] - at.index(name))
            law = law.given(name, law.standardised(name, error))
        coarse = {name: values for name, values in {**case, **sides}.items() if name not in exact}
        return Known(at, law, {name: self._event(at, name, x) for name, x in coarse.items()})

    def _by_pattern(
        self, sides: Mapping[str, Array]
    ) -> Iterator[tuple[Any, dict[str, Array], list[str]]]:
        """Rows that show the same left sides in the same way; those sides; the exact ones."""
        if not sides:
            yield True, {}, []
            return
        states = np.array(
            [np.isfinite(v) * (1 + self.errors[n].is_exact(v)) for n, v in sides.items()]
        )
        usable = ~np.isnan([*sides.values()]).any(axis=0)
        for state in np.unique(states[:, usable], axis=1).T:
            rows, by_name = (
                usable & np.equal(states.T, state).all(axis=1),
                dict(zip(sides, state, strict=True)),
            )
            shown = {n: np.where(rows, sides[n], np.nan) for n, each in by_name.items() if each}
            yield rows, shown, [name for name, each in by_name.items() if each == 2]

    def _holds(self, case: Case, sides: Mapping[str, Array]) -> Any:
        """Where what was observed agrees with a case."""
        tests = [
            self.errors[name].is_exact(sides[name]) if value is None else sides[name] == value
            for name, value in case.items()
            if name in sides
        ]
        return reduce(np.logical_and, tests, True)

    def _in_case(self, at: Point, case: Case, sides: Mapping[str, Array]) -> Point:
        """A ruling variable that is a regressor too takes the case's value."""
        values = {k: v for k, v in case.items() if v is not None and k not in sides}
        return at.given({k: v for k, v in values.items() if self.structure[k].endogenous})

    def chance(self, at: Point, cases: Sequence[Case], observed: Sequence[str] = ()) -> Array:
        """That one of the cases holds, given the `observed` left sides."""
        result: Any = np.full(len(at), np.nan)
        for rows, sides, exact in self._by_pattern(self.sides(at, observed)):
            before = self._known(at, [], {}, sides, exact).log_mass
            total = sum(
                self._holds(case, sides)
                * np.exp(
                    self._known(self._in_case(at, case, sides), [], case, sides, exact).log_mass
                    - before
                )
                for case in cases
            )
            result = np.where(rows, np.minimum(total, 1.0), result)
        return result

    def mean(
        self,
        at: Point,
        name: str,
        measure: Measure,
        cases: Sequence[Case] = ({},),
        observed: Sequence[str] = (),
        setting: Mapping[str, Any] | None = None,
    ) -> Array:
        """A measure of one equation, given one of the cases and the `observed` left sides.

        `setting` changes endogenous regressors in that equation alone, and not what is known.
        """
        result: Any = np.full(len(at), np.nan)
        observed = [each for each in observed if self.errors.meet(each, name)]
        for rows, sides, exact in self._by_pattern(self.sides(at, observed)):
            logs, values = [], []
            for case in cases:
                here = self._in_case(at, case, sides)
                known = self._known(here, [name], case, sides, exact)
                values.append(measure(known, here.given(setting or {}).index(name)))
                logs.append(np.where(self._holds(case, sides), known.log_mass, -np.inf))
            with np.errstate(invalid="ignore"):
                weights = [np.exp(each - reduce(np.maximum, logs)) for each in logs]
            total = sum(w * v for w, v in zip(weights, values, strict=True))
            result = np.where(rows, total / sum(weights), result)
        return result
