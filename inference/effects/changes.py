"""Moving one variable of a prediction, so that every term and every column made from it follows."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from selectivity.data import formulas
from selectivity.data.arrays import Array
from selectivity.data.encoding import Encoder, evaluate
from selectivity.data.errors import DataError
from selectivity.data.identities import Power
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.effects.derivatives import Dual, checked_steps, exact
from selectivity.inference.effects.variables import Variable, expressions, may_compare, may_jump

_FIRST_STEP = 1e-3
"""In standard deviations of the variable, or of a term if that asks for less."""
# These are continuous, but make a dummy of a count, as minimum(kids, 1) does.
_CAPS = re.compile(r"minimum\(|clip\(")


@dataclass(frozen=True, eq=False)
class Change:
    """The effect on each row is (prediction on `after` - prediction on `before`) / `step`."""

    label: str
    before: Rows
    after: Rows
    step: Any = 1.0


@dataclass(frozen=True, eq=False)
class Mover:
    """A prediction at some parameters, on complete rows that hold no column made by hand.

    Attributes:
        encoders: Those that the prediction reads.
        means: The variables that are set to their means.
        held: The terms that read those variables as observed.
    """

    function: Callable[[Point], Array]
    params: Params
    base: Rows
    encoders: Sequence[Encoder]
    means: Mapping[str, float] = field(default_factory=dict)
    held: Sequence[str] = ()

    def gaps(self, change: Change, params: Params) -> Array:
        after, before = (self.function(Point(e, params)) for e in (change.after, change.before))
        return (after - before) / change.step

    def changes(self, variable: Variable, reference: pd.Series) -> Iterator[Change]:
        """`reference` has the variable's values in the fit."""
        name, column = variable.name, self.base.frame[variable.name]
        if variable.levels:
            base, *others = variable.levels
            before = self.rows(variable.setting(base, column, alone=True))
            for level in others:
                label = f"{name}[{level}]" if variable.category else name
                yield Change(label, before, self.rows(variable.setting(level, column, alone=True)))
        elif variable.jumps:
            at_mean = {name: self.means[name] + 1} if name in self.means else {}
            after = replace(self, means={**self.means, **at_mean}).rows({name: column + 1})
            yield Change(f"{name} + 1", self.rows({}), after)
        else:
            yield self._slope(name, finite_values(reference))

    def rows(self, columns: Mapping[str, Any], terms: Mapping[str, Any] | None = None) -> Rows:
        """With other values in some columns, and with some of the formulas' `terms` given."""
        # New values go in the frame, not in `Rows.setting`, so that the matrices are built once.
        observed = self.base.on(self.base.frame.assign(**columns))
        held = {each: self._evaluated(each, observed) for each in self.held}
        given = {**held, **(terms or {})}
        encoders = {name: _reading(each, given) for name, each in self.base.encoders.items()}
        frame = observed.frame.assign(**self.means, **given)
        moved = (*columns, *self.means, *given)
        return replace(observed.on(frame), encoders=encoders, like=self.base, moved=moved)

    @cached_property
    def _levels(self) -> dict[str, list[Any]]:
        return {k: levels for each in self.encoders for k, levels in each.categories.items()}

    def _evaluated(self, expression: str, rows: Rows) -> Any:
        columns = pd.DataFrame({name: rows.column(name) for name in formulas.variables(expression)})
        values = evaluate(expression, columns, "the model", strict=False)
        if expression not in self._levels:
            return values.to_numpy(dtype=np.float64)
        levels = self._levels[expression]
        return pd.Categorical.from_codes(pd.Index(levels).get_indexer(values), levels)

    def _is_free(self, expression: str) -> bool:
        """Whether a term's value may be given: a prediction may itself set a treatment."""
        roots = self.base.identities.roots(formulas.variables(expression))
        treatments = {
            e.response
            for e in self.base.equations
            if e.endogenous and e.kind in ("binary", "ordered")
        }
        return treatments.isdisjoint(roots) and set(roots) <= set(self.base.frame)

    def at_means(self, names: Sequence[str], shares: Array) -> "Mover":
        """With these variables at their means.

        A dummy or a category that a formula makes of one stays as observed, as it would if it were
        a column. If that term has a coding or a centre of its own, so does the variable.
        """
        roots, held, whole = self.base.identities.roots, [], set[str]()
        learnt = [call for each in self.encoders for call in each.spec.transform_state]
        for each in expressions(self.encoders):
            read = roots(formulas.variables(each))
            capped = may_jump(each) or _CAPS.search(each)
            if set(read).isdisjoint(names) or not (each in self._levels or capped):
                continue
            coded = each in self._levels and "," in each
            if coded or any(call in each for call in learnt) or not self._is_free(each):
                if each in self._levels or may_compare(each):
                    whole.update(read)
            elif each in self._levels or np.isin(self._evaluated(each, self.base), [0, 1]).all():
                held.append(each)
        frame = self.base.frame
        means = {name: shares @ frame[name].to_numpy() for name in names if name not in whole}
        return replace(self, means=means, held=held)

    def _slope(self, name: str, reference: Array) -> Change:
        slope = Slope.of(self, name, reference)
        size = np.abs(self.function(Point(slope.mover.base, self.params)))

        def settled(slope: Slope) -> Change:
            steps = checked_steps(
                lambda h: self.gaps(slope.change(h), self.params), slope.steps, size
            )
            return slope.change(steps)

        try:
            return settled(slope)
        except DataError:
            # A spline is undefined beyond the range that it was fitted on.
            limits = min(slope.x.min(), reference.min()), max(slope.x.max(), reference.max())
            return settled(replace(slope, limits=limits))

    @cached_property
    def placed(self) -> "Mover":
        """With the `means` and `held` terms written into its rows."""
        return replace(self, means={}, held=(), base=self.rows({}))

    def tangents(self, name: str) -> dict[str, Dual | None]:
        """Each expression that reads a variable, with its values and slope if those are known."""
        frame = self.placed.base.frame
        numbers = {str(k): each.to_numpy() for k, each in frame.select_dtypes(float).items()}
        return {
            each: exact(each, name, numbers) if self._is_free(each) else None
            for each in expressions(self.encoders)
            if name in formulas.variables(each)
        }


@dataclass(frozen=True, eq=False)
class Slope:
    """A central difference, in which a term with a known derivative moves along its tangent.

    `steps` are the first to try, and `exact` says whether every term has such a derivative,
    or is a polynomial made by hand.
    """

    mover: Mover
    name: str
    x: Array
    limits: tuple[float, float]
    tangents: Mapping[str, Dual]
    steps: Array
    exact: bool

    @classmethod
    def of(cls, mover: Mover, name: str, reference: Array) -> "Slope":
        here, terms = mover.placed.base, mover.tangents(name)
        x = here.frame[name].to_numpy()
        censored = {e.response: e.limits for e in here.equations if e.kind == "censored"}
        tangents = {each: found for each, found in terms.items() if found}
        steps = np.full(len(x), _FIRST_STEP * _spread(reference))
        for value, slope in tangents.values():
            steps = np.fmin(steps, _FIRST_STEP * _spread(value) / np.abs(slope))
        steps[steps == 0] = np.nan
        limits = censored.get(name, (-np.inf, np.inf))
        made = [here.identities.products[each] for each in here.identities.following([name])]
        powers = [each for product in made for each in product.factors if isinstance(each, Power)]
        plain = not any(each.log or each.exponent % 1 or each.exponent < 0 for each in powers)
        known = plain and len(tangents) == len(terms)
        return cls(mover.placed, name, x, limits, tangents, steps, known)

    def change(self, steps: Array) -> Change:
        x, name, tangents = self.x, self.name, self.tangents.items()
        low, high = np.clip(x - steps, *self.limits), np.clip(x + steps, *self.limits)
        before, after = (
            self.mover.rows({name: end}, {k: v + (end - x) * d for k, (v, d) in tangents})
            for end in (low, high)
        )
        return Change(name, before, after, high - low)


def finite_values(column: pd.Series) -> Array:
    values = column.to_numpy()
    return values if (finite := np.isfinite(values)).all() else values[finite]


def _spread(values: Array) -> float:
    return float(values.std() if np.ptp(values) else abs(values[0]) or 1.0)


def _reading(encoder: Encoder, given: Collection[str]) -> Encoder:
    """The encoder that reads these terms from columns of their names, instead of computing them."""
    if not set(given).intersection(expressions([encoder])):
        return encoder
    terms = [
        Term(Factor(e.expr, eval_method="lookup") if e.expr in given else e for e in term.factors)
        for term in encoder.spec.formula
    ]
    return replace(encoder, spec=encoder.spec.update(formula=SimpleFormula(terms)))
