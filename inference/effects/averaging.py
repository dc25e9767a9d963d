"""What margins and means share: a prediction, its variables, and the rows to average it over."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, OptionError, quiet, quoted, warn
from selectivity.data.frames import find
from selectivity.data.handmade import unfollowed, unfollowed_doubt
from selectivity.data.identities import Identities
from selectivity.data.limits import MOST_GROUPS
from selectivity.data.near_matches import near_match_doubts
from selectivity.inference.core.average import Average
from selectivity.inference.core.fillers import fillers_of
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.progress import setting
from selectivity.inference.effects.changes import Mover
from selectivity.inference.effects.groups import warn_of_respelled_groups
from selectivity.inference.effects.prediction import averaged_rows
from selectivity.inference.effects.quantities import Quantities
from selectivity.inference.effects.settings import freeing, impossible, settings
from selectivity.inference.effects.slopes import root_of_means
from selectivity.inference.effects.uncertainty import CELLS, Uncertainty
from selectivity.inference.effects.variables import Variable, inputs


@dataclass(frozen=True, eq=False)
class Averaging:
    """`whole` is the prediction on the `complete` rows, whose `shares` sum to one.

    Attributes:
        problem: The fit's, in which the `freed` products are variables of their own.
        direct: The columns that the prediction's formulas name.
        groups: The rows of each group of `by=`, by label; or all rows, under no label.
        own_rows: Whether these are the fit's.
        doubts: Those found so far.
    """

    errors: Uncertainty
    kind: str
    problem: Problem
    freed: Identities
    whole: Mover
    variables: Mapping[str, Variable]
    direct: set[str]
    complete: Array
    shares: Array
    groups: Mapping[str, Array]
    own_rows: bool
    doubts: list[str]

    @classmethod
    def of(
        cls,
        errors: Uncertainty,
        kind: str,
        function: Callable[[Point], Array],
        named: Sequence[str],
        by: Any,
        data: Any,
    ) -> "Averaging":
        """`named` are the variables in `variables=` and `at=`."""
        fit = errors.fit
        problem, freed = freeing(fit, function, named, data)
        rows, weights = averaged_rows(problem, data)
        with setting(quiet, True):
            doubts = [] if data is None else warn_of_respelled_groups(fit, rows)
        encoders, read, frame = inputs(function, rows, fit.params)
        made, lenient = rows.identities, replace(rows, strict=False)
        # Through `rows`, a level that the fit never saw is an error.
        complete = np.isfinite(function(Point(rows, fit.params))) & (weights > 0)
        if made.products:
            complete &= np.isfinite(function(Point(lenient.on(frame), fit.params)))
        if not complete.any():
            raise DataError(f"No row has all the regressors that kind={kind!r} needs.")
        frame = frame if complete.all() else frame[complete]
        indicators = {each.response for each in problem.equations if each.kind == "binary"}
        indicators.update(problem.indicators())
        # A root that only other equations have is a category if it is one there.
        direct = {name for each in encoders for name in each.variables}
        everywhere = [*problem.encoders.values()]
        variables = {
            name: Variable.of(
                frame[name], encoders if name in direct else everywhere, name in indicators, made
            )
            for name in read
        }
        groups = {"": np.ones(len(frame), dtype=bool)}
        if by is not None:
            source = rows.frame if data is not None else problem.sample.source[problem.sample.kept]
            groups = _groups(source, complete, by)
        whole = Mover(function, fit.params, lenient.on(frame), encoders)
        shares = weights[complete] / weights[complete].sum()
        own = data is None
        return cls(
            errors,
            kind,
            problem,
            freed,
            whole,
            variables,
            direct,
            complete,
            shares,
            groups,
            own,
            doubts,
        )

    @property
    def derived(self) -> list[str]:
        return [name for name in self.problem.derived if name in self.variables]

    @property
    def movable(self) -> list[str]:
        return [name for name in self.variables if name not in self.derived]

    def settings(self, at: Any) -> Iterator[tuple[str, Mover]]:
        """Each combination of the values in `at`: its label if there are several, and its rows."""
        if (
            isinstance(at, str)
            and at == "means"
            and (self.errors.population or "" not in self.groups)
        ):
            raise OptionError(
                "at='means' can't be combined with by= or uncertainty='population'. Give at= values."
            )
        for place, here in settings(at, self.whole, self.shares, self.variables, self.kind):
            self.doubts.extend(impossible(here.base.frame, here.base.identities, at))
            yield place, here

    def shares_by_group(self, defined: Any = True) -> Array:
        """A column for each group, which sums to one over the rows that are `defined`."""
        shares = np.array([self.shares * (each & defined) for each in self.groups.values()])
        return (shares / shares.sum(axis=1, keepdims=True)).T

    def average(self, values: Callable[[Params], Array], defined: Any = True) -> Quantities:
        """Each group's mean of a function by row, over the rows where it is `defined`."""
        shares = self.shares_by_group(defined)
        counted = slice(None) if np.all(defined) else defined

        def means(params: Params) -> Array:
            return values(params)[..., counted] @ shares[counted]

        root = None if self.errors.by_draws else root_of_means(self.errors.fit, values, shares)
        if root is None:
            found = self.errors(means, max(1, CELLS // len(self.shares)))
        else:
            found = Quantities(means(self.whole.params), root[0], sampled=False)
        if not self.errors.population:
            return found
        return self.with_pulls(found, values(self.whole.params), defined)

    def with_pulls(self, found: Quantities, rows: Array, defined: Any = True) -> Quantities:
        """`found` are the groups' means of `rows`."""
        pulls = np.zeros((len(self.groups), len(self.complete)))
        for line, among in zip(pulls, self.groups.values(), strict=True):
            line[self.complete] = Average.of(rows, self.shares, among & defined).pulls
        return replace(found, pulls=pulls)

    def notes(self, at: Any) -> Iterator[str]:
        used, lacking = self.complete.sum(), (~self.complete).sum()
        limit = ", or where perfect prediction leaves this undefined," * bool(
            self.errors.fit.infinite
        )
        left_out = (
            f"; {lacking:,} that lack a regressor or a weight{limit} are left out"
            if lacking
            else ""
        )
        yield f"Averaged over {used:,} rows{left_out}."
        if ungrouped := used - sum(each.sum() for each in self.groups.values()):
            yield f"{ungrouped:,} of them are in no group, since by= is missing there."
        if isinstance(at, str):
            yield "Continuous variables are at their means; 0/1 variables and categories are as observed."
        elif at:
            held = [f"{k} = {v}" for k, v in at.items() if not pd.api.types.is_list_like(v)]
            yield from ([f"At {', '.join(held)}."] if held else [])
        if self.derived:
            yield "The person means are held fixed."
        made = self.whole.base.identities
        if products := [name for name in made.products if name in self.direct]:
            yield f"Columns made from others move with them: {made.spelled(products)}."
        if names := list(self.freed.products):
            yield self.freed_note(names)
        if self.own_rows and lacking:
            yield from (x.left_out for x in fillers_of(self.problem) if x.name in self.variables)

    def freed_note(self, names: Sequence[str]) -> str:
        return (
            f"In the fit {self.freed.spelled(names)}. Being named in variables= or at=, "
            f"{quoted(names)} is a separate variable here, and stays as it is when "
            f"{quoted(self.freed.roots(names))} moves. Leave it out, and it follows."
        )

    def warned(self, moved: Sequence[str]) -> list[str]:
        """All doubts about moving these variables, which it warns of."""
        base, freed, doubts = self.whole.base, self.freed.products, list(self.doubts)
        doubts += [
            f"{quoted(terms)} was dropped as collinear, so the effect of {name!r} counts it as zero, "
            "and would change with the choice of what to drop. Don't report that part."
            for name in dict.fromkeys(moved)
            if (terms := dict.fromkeys(t for e in self.whole.encoders for t in e.omitted_for(name)))
        ]
        if self.problem.data is not None:
            strays = unfollowed(self.problem.sample, base.identities, moved)
            unnamed = [name for name in strays if name in self.variables and name not in freed]
            doubts += [unfollowed_doubt(name, *strays[name]) for name in unnamed]
        doubts += near_match_doubts(base.frame[[x for x in self.movable if x not in freed]], moved)
        for doubt in dict.fromkeys(doubts):
            warn(doubt)
        return doubts


def _groups(frame: pd.DataFrame, complete: Array, by: Any) -> dict[str, Array]:
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not (names and all(isinstance(name, str) for name in names)):
        raise OptionError("by= takes the name of a column, or a list of them.")
    columns = pd.DataFrame({name: find(frame, name, "by=").array for name in names})[complete]
    grouped = columns.groupby(list(columns), observed=True)
    if not 0 < grouped.ngroups <= MOST_GROUPS:
        raise OptionError(
            f"by={by!r} makes {grouped.ngroups:,} groups; it may make 1 to {MOST_GROUPS}. Put its "
            "values in bands, or set them with at=."
        )
    labels, codes = frame.attrs.get("value_labels", {}), grouped.ngroup().to_numpy()

    def label(name: str, value: Any) -> str:
        plain = int(value) if isinstance(value, float) and value.is_integer() else value
        known = labels.get(name, {})
        unique = value in known and list(known.values()).count(known[value]) == 1
        return f"{name} = {known[value] if unique else plain}"

    return {
        ", ".join(map(label, columns, values)): codes == code
        for code, (values, _) in enumerate(grouped)
    }
