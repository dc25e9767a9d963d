"""Which equation depends on which, and which are seen together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from typing import Any

from selectivity.data import formulas
from selectivity.data.encoding import term_variables
from selectivity.data.equations import KINDS, Equation
from selectivity.data.errors import DataError, OptionError, choose, quoted, suggestion
from selectivity.data.scales import Brackets, Levels
from selectivity.models.parts.latent.events import MOST_EVENTS

type Rules = dict[str, tuple[Any, ...]]
"""By equation, the values that it must have."""


@dataclass(frozen=True, eq=False)
class Structure:
    """A system's equations, each after those that it depends on, and the outcome last."""

    equations: Sequence[Equation]

    def __getitem__(self, name: str) -> Equation:
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, Equation]:
        return {each.name: each for each in self.equations}

    @property
    def names(self) -> list[str]:
        return list(self._by_name)

    @cached_property
    def regressors(self) -> dict[str, list[str]]:
        """For each equation, those whose left sides are on its right side."""
        stored = [each.response for each in self.equations]
        found = {}
        for each in self.equations:
            read = {*term_variables(formulas.terms(each.parsed.right, each.role, stored))}
            read |= {each.exposure} if each.exposure else set()
            others = [x for x in self.equations if x.response != each.response]
            found[each.name] = [x.name for x in others if _is_read(x, read, stored)]
        return found

    def rules(self, name: str) -> Rules:
        """All that must hold for an equation to be seen, the first rule first."""
        if not (seen := self[name].seen):
            return {}
        wanted = seen[1] if isinstance(seen[1], tuple) else (seen[1],)
        return self.rules(seen[0]) | {seen[0]: wanted}

    def parents(self, name: str) -> list[str]:
        return [*self.regressors[name], *(self[name].seen or ())[:1]]

    def ancestors(self, *names: str) -> list[str]:
        found = {parent for name in names for parent in self.parents(name)}
        found |= {*self.ancestors(*found)} if found else set()
        return [each for each in self.names if each in found]

    def together(self, a: str, b: str) -> bool:
        """Whether some row can show both."""
        first, second = self.rules(a), self.rules(b)
        return all({*first[each]} & {*second[each]} for each in first.keys() & second.keys())

    def covers(self, a: str, b: str) -> bool:
        """Whether `a` is seen wherever `b` is."""
        rules = self.rules(b)
        return all(k in rules and {*rules[k]} <= {*wanted} for k, wanted in self.rules(a).items())

    def regimes(self, name: str) -> list[str]:
        """The equations with this one's left side."""
        return [each.name for each in self.equations if each.response == self[name].response]

    def choosers(self, name: str) -> Rules:
        """Those of a regime's rules that tell it from the other regimes."""
        others = [self.rules(each) for each in self.regimes(name)]
        return {
            ruler: wanted
            for ruler, wanted in self.rules(name).items()
            if any({*wanted}.isdisjoint(each.get(ruler, wanted)) for each in others)
        }

    def moves(self, a: str, b: str) -> bool:
        """Whether `a` is a regressor of `b`, or of one of its regressors, and so on."""
        return any(each == a or self.moves(a, each) for each in self.regressors[b])

    @property
    def outcomes(self) -> list[str]:
        return self.regimes(self.names[-1])


def _is_read(equation: Equation, read: set[str], sides: Sequence[str]) -> bool:
    """A computed left side counts too if its columns are, so that it is refused and not ignored."""
    inputs = set(equation.inputs)
    if equation.kind == "interval":
        return bool(inputs & read)
    return equation.response in read or (bool(inputs) and inputs <= read.difference(sides))


def arranged(given: Any) -> list[Equation]:
    """A user's equations, checked, in order, and with the endogenous ones marked."""
    equations = list(given) if isinstance(given, list | tuple) else []
    if not equations or not all(isinstance(each, Equation) for each in equations):
        raise OptionError(
            "A System takes a list of equations, such as [Equation('works', 'inlf ~ age', "
            "kind='binary'), Equation('wage', 'lwage ~ educ', seen=('works', 1))], and then the data."
        )
    _check_each(equations)
    loose = Structure(equations)
    try:
        TopologicalSorter({name: loose.parents(name) for name in loose.names}).prepare()
    except CycleError as error:
        raise DataError(
            f"The equations form a cycle: {' -> '.join(error.args[1])}, where each is a regressor "
            "or the seen= of the next. A system must be recursive: write one of them as a reduced "
            "form, with the other's instruments in the other's place."
        ) from None
    needed = {parent for name in loose.names for parent in loose.parents(name)}
    outcomes = loose.regimes([name for name in loose.names if name not in needed][-1])
    order: list[str] = []
    while left := [name for name in loose.names if name not in order]:
        ready = [name for name in left if {*loose.parents(name)} <= {*order}]
        order.append(min(ready, key=outcomes.__contains__))
    _check_pairs(loose)
    read = {name for each in loose.regressors.values() for name in each}
    # A further outcome may still reach an equation, through a column that was made from it.
    free = {x for x in order if x not in (*needed, *outcomes) and len(loose.regimes(x)) == 1}
    free = {x for x in free if loose[x].kind != "interval" and not loose[x].parsed.computed}
    return [replace(loose[name], endogenous=name in read | free) for name in order]


def _check_each(equations: Sequence[Equation]) -> None:
    names = [each.name for each in equations]
    for each in equations:
        if not (isinstance(each.name, str) and each.name) or ":" in each.name:
            raise OptionError(
                f"An equation's name must be text without a colon, not {each.name!r}."
            )
        if names.count(each.name) > 1 or each.name == "error":
            raise OptionError(f"The equation name {each.name!r} is taken. Choose another.")
        choose(f"In the {each.name} equation, kind", each.kind, KINDS)
        if each.kind != "interval" and each.response.startswith("interval("):
            raise OptionError(f"The {each.name} equation's left side needs kind='interval'.")
        if not (isinstance(each.levels, Levels) and isinstance(each.brackets, Brackets)):
            raise OptionError(
                f"The {each.name} equation takes its levels= and brackets= from the data. Leave them "
                "out. To order levels, make the column pd.Categorical(values, levels, ordered=True)."
            )
    for each in [each for each in equations if each.seen is not None]:
        _check_seen(each, dict(zip(names, equations, strict=True)))


def _check_seen(equation: Equation, equations: Mapping[str, Equation]) -> None:
    seen, start = equation.seen, f"seen= of the {equation.name} equation"
    if not (isinstance(seen, tuple) and len(seen) == 2 and seen[1] != ()):
        raise OptionError(f"{start} must be an equation's name and a value, as in ('works', 1).")
    if seen[0] not in equations:
        owners = [name for name, each in equations.items() if each.response == seen[0]]
        hint = f"Did you mean {owners[0]!r}?" if owners else suggestion(seen[0], equations)
        raise OptionError(f"{start} names {seen[0]!r}, which is no equation. {hint}")
    kind = equations[seen[0]].kind
    if kind not in ("binary", "ordered", "censored"):
        raise OptionError(
            f"{start} names {seen[0]!r}, which is of kind={kind!r}. Only a binary, ordered or "
            "censored equation can select rows."
        )
    if kind != "ordered" and seen[1] not in (0, 1):
        meaning = "its value" if kind == "binary" else "1 for its uncensored rows"
        raise OptionError(
            f"{start} gives {seen[0]!r} the value {seen[1]!r}. Give 0 or 1: {meaning}."
        )


def _check_pairs(structure: Structure) -> None:
    for a, b in combinations(structure.equations, 2):
        if a.response == b.response and (structure.together(a.name, b.name) or a.kind != b.kind):
            raise DataError(
                f"{a.response!r} is the left side of both {a.name!r} and {b.name!r}. That suits "
                "only regimes of one kind: give them seen= with different values of one equation."
            )
    for name, regressors in structure.regressors.items():
        for each in regressors:
            start = f"{structure[each].response!r} is a regressor of the {name} equation, but"
            if structure[each].kind == "interval" or len(structure.regimes(each)) > 1:
                raise DataError(
                    f"{start} is known only as an interval, or has an equation in each regime. Give "
                    "it one equation of another kind, such as 'ordered'."
                )
            if not structure.covers(each, name):
                raise DataError(
                    f"{start} isn't seen on all of its rows. Give that equation "
                    f"seen={structure[each].seen!r} too, or put the instruments in its place."
                )
    limited = [each.name for each in structure.equations if each.kind != "continuous"]
    for names in combinations(limited, MOST_EVENTS + 1):
        if all(structure.together(a, b) for a, b in combinations(names, 2)):
            raise OptionError(
                f"The equations {quoted(names)} are seen on the same rows, and at most {MOST_EVENTS} "
                "there may be other than continuous. Drop one, merge two binary ones, or take one "
                "as continuous."
            )
