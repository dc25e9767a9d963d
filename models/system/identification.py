"""Whether exclusion restrictions identify a system, and how strongly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, beside
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, quoted
from selectivity.data.syntax import quote
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.models.parts.first_stage_checks import omission_doubt
from selectivity.models.parts.first_stages import FirstStages
from selectivity.models.parts.instruments import beyond, first_stage_test, span
from selectivity.models.parts.latent.patterned import PatternedErrors
from selectivity.models.system.structure import Structure

# The rows on which a column must follow a left side, for chance not to be the reason.
_ENOUGH = 30


@dataclass(frozen=True, eq=False)
class Identification:
    structure: Structure
    errors: PatternedErrors
    problem: Problem

    @cached_property
    def _first(self) -> FirstStages:
        names = tuple(each.response for each in self.structure.equations if each.endogenous)
        return FirstStages(self.problem.sample, names, self.problem.rows().identities)

    def _related(self, name: str, others: Sequence[str]) -> list[str]:
        return [each for each in others if self.errors.pair(each, name) in self.errors.rhos]

    def regressors(self, name: str) -> list[str]:
        """Those whose errors may be correlated with this equation's."""
        return self._related(name, self.structure.regressors[name])

    def rulers(self, name: str) -> list[str]:
        return self._related(name, [*self.structure.rules(name)])

    def _exogenous(self, names: Sequence[str], where: str) -> Array:
        """The columns of these equations that are exogenous in the equation `where`."""
        designs, blocks = self.problem.designs, [np.zeros((len(self.problem.sample), 0))]
        for name in names:
            if terms := self._first.exogenous(name):
                blocks.append(span(designs[name], terms))
        unrelated = [x for x in self.structure.ancestors(where) if not self._related(where, [x])]
        blocks += [
            designs[x].response
            for x in unrelated
            if any(x in self.structure.regressors[n] for n in names)
        ]
        return beside(*blocks)

    def _instruments(self, name: str, of: Sequence[str]) -> Array:
        return self._exogenous([*of, *self.structure.ancestors(*of)], name)

    def _excluded(self, name: str, of: Sequence[str]) -> int:
        """How many variables move those equations and are not in this one."""
        design = self.problem.designs[name]
        weights = self.problem.sample.weights * design.rows
        return beyond(design.basis, self._instruments(name, of), weights / weights.sum()).shape[1]

    def doubts(self) -> Iterator[str]:
        """Too few instruments is an error for continuous regressors. For others it is a doubt."""
        structure = self.structure
        self._check_cuts()
        for source, reader in permutations(structure.equations, 2):
            self._check_made(source, reader)
        for name in structure.names:
            regressors, rules = self.regressors(name), structure.rules(name)
            # On its uncensored rows, a censored variable is its own instrument for selection.
            exact = [x for x in rules if structure[x].kind == "censored" and rules[x] == (1,)]
            linear = [x for x in regressors if structure[x].kind == "continuous" or x in exact]
            for group in [*([each] for each in linear), linear] if linear else []:
                if (found := self._excluded(name, group)) < len(group):
                    raise DataError(
                        f"The {name} equation has {'too few instruments' if found else 'no instrument'} "
                        f"for {quoted(structure[x].response for x in group)}. For each, add a variable "
                        f"to its own formula that is not in the {name} formula."
                    )
            every = [
                *dict.fromkeys([*regressors, *(x for x in self.rulers(name) if x not in exact)])
            ]
            groups = [*([each] for each in every if each not in linear), every] if every else []
            if short := next((g for g in groups if self._excluded(name, g) < len(g)), None):
                yield (
                    f"There is no exclusion restriction: the {name} equation depends on {quoted(short)}, "
                    f"and too few variables move only {'that' if len(short) == 1 else 'those'}. The "
                    "estimates then rest on normality alone, and are fragile. For each, add a "
                    f"variable to its own formula that is not in the {name} formula."
                )
        yield from self._empty_cells()

    def _check_cuts(self) -> None:
        for each in self.structure.equations:
            cuts = {f"cut{k}" for k in range(1, len(each.levels.values))}
            if taken := sorted(cuts.intersection(self.problem.designs[each.name].terms)):
                raise DataError(
                    f"{taken[0]!r} in {each.role} has the name of one of its cuts. Rename that column."
                )

    def _check_made(self, source: Equation, reader: Equation) -> None:
        """Refuse a regressor that stands for a left side, and would be taken as exogenous."""
        structure, sample = self.structure, self.problem.sample
        followed = self._first.identities.following([source.response])
        shown = source.name in (*structure.regressors[reader.name], *structure.rules(reader.name))
        skipped = {*(each.response for each in structure.equations), *self.problem.derived}
        own, discrete = sample.designs[source.name], source.kind in ("binary", "ordered")
        rows = own.rows & sample.designs[reader.name].rows
        for name in [x for x in sample.encoders[reader.name].variables if x not in skipped]:
            if name in followed:
                hidden = not shown and source.response != reader.response and bool(rows.any())
            else:
                hidden = discrete and _follows(sample.columns[name][rows], own.response[rows])
            if hidden:
                left = quote(source.response)
                raise DataError(
                    f"{name!r} in {reader.role} is made from {source.response!r}, the left side of "
                    f"{source.role}, but would be taken as exogenous. Write it in the formula "
                    f"instead, as in {f'C({left})' if discrete else f'I({left}**2)'} or {left}:x."
                )

    def _empty_cells(self) -> Iterator[str]:
        designs, structure = self.problem.designs, self.structure
        for pair, rho in self.errors.rhos.items():
            a, b = (designs[name] for name in pair)
            if any(structure[x].kind != "binary" for x in pair) or pair[0] in structure.rules(
                pair[1]
            ):
                continue
            cells = (2 * a.response + b.response)[a.rows & b.rows].astype(int)
            for cell in np.flatnonzero(np.bincount(cells, minlength=4) == 0)[:1]:
                first, second = (structure[name].response for name in pair)
                yield (
                    f"No row has {first!r} at {cell // 2} and {second!r} at {cell % 2}, which drives "
                    f"{rho} toward 1 or -1. If that can't happen, give one equation seen= for the "
                    "value of the other at which it varies."
                )

    def strength(self, fit: Result) -> dict[str, HypothesisTest]:
        """Each endogenous regressor's linear first-stage F, in the equation where it is least."""
        sample, tests = self.problem.sample, dict[str, HypothesisTest]()
        for name in self.structure.names:
            inside = self.regressors(name)
            if not inside:
                continue
            designs, own = [sample.designs[each] for each in inside], sample.designs[name]
            rows = np.all([each.rows for each in designs], axis=0)
            behind = [sample.designs[x] for x in (*inside, *self.structure.ancestors(*inside))]
            shared = [
                [t for t in self._first.exogenous(d.name) if t not in d.outside(own)]
                for d in behind
            ]
            included = beside(
                np.ones(len(rows)), *(span(d, t) for d, t in zip(behind, shared, strict=True) if t)
            )
            for each in designs:
                test = first_stage_test(
                    self.structure[each.name].response,
                    each.response,
                    included,
                    self._instruments(name, inside),
                    sample,
                    rows=rows,
                    others=[other.response for other in designs if other is not each],
                    fit=fit,
                )
                if each.name not in tests or test.statistic < tests[each.name].statistic:
                    tests[each.name] = test
        return tests

    def omissions(self, fit: Result) -> Iterator[str]:
        """Exogenous regressors that a continuous first stage leaves out, and that move it."""
        designs, structure = self.problem.designs, self.structure
        for name in structure.names:
            for each in self.regressors(name):
                first, own = designs[each], designs[name]
                terms = [t for t in own.outside(first) if t in self._first.exogenous(name)]
                plain = structure[each].kind == "continuous" and not structure.ancestors(each)
                if terms and plain and own.rows.all():
                    columns = span(own, self._first.exogenous(name))
                    test = first_stage_test(
                        each, first.response, first.basis, columns, self.problem.sample, fit=fit
                    )
                    yield from omission_doubt(structure[each].response, terms, test)


def _follows(column: pd.Series, levels: Array) -> bool:
    """Whether a column varies, but within none of these levels."""
    if len(column) < _ENOUGH:
        return False
    groups, values = pd.factorize(levels)[0], column.to_numpy()
    one_each = np.empty(groups.max() + 1, values.dtype)
    one_each[groups] = values
    return len(set(one_each)) > 1 and bool(np.all(one_each[groups] == values))
