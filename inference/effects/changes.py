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
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.effects.derivatives import checked_steps, exact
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
            yield self._slope(name, reference[np.isfinite(reference)].to_numpy())

    def rows(self, columns: Mapping[str, Any], terms: Mapping[str, Any] | None = None) -> Rows:
        """With other values in some columns, and with some of the formulas' `terms` given."""
        # New values go in the frame, not in `Rows.setting`, so that the matrices are built once.
        observed = self.base.on(self.base.frame.assign(**columns))
        held = {each: self._evaluated(each, observed) for each in self.held}
        given = {**held, **(terms or {})}
        encoders = {name: _reading(each, given) for name, each in self.base.encoders.items()}
        frame = observed.frame.assign(**self.means, **given)
        return replace(observed.on(frame), encoders=encoders)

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
        """A central difference, in which a term with a known derivative moves along its tangent."""
        here = self.rows({})
        moving = replace(self, means={}, held=(), base=here)
        x = here.frame[name].to_numpy()
        censored = {e.response: e.limits for e in here.equations if e.kind == "censored"}
        limits = censored.get(name, (-np.inf, np.inf))
        numbers = {str(k): each.to_numpy() for k, each in here.frame.select_dtypes(float).items()}
        tangents = {
            each: found
            for each in expressions(self.encoders)
            if name in formulas.variables(each) and self._is_free(each)
            if (found := exact(each, name, numbers))
        }
        steps = np.full(len(x), _FIRST_STEP * _spread(reference))
        for value, slope in tangents.values():
            steps = np.fmin(steps, _FIRST_STEP * _spread(value) / np.abs(slope))

        def change(steps: Array) -> Change:
            low, high = np.clip(x - steps, *limits), np.clip(x + steps, *limits)
            before, after = (
                moving.rows({name: end}, {k: v + (end - x) * d for k, (v, d) in tangents.items()})
                for end in (low, high)
            )
            return Change(name, before, after, high - low)

        def settle() -> Change:
            size = np.abs(self.function(Point(here, self.params)))
            usable = np.where(steps > 0, steps, np.nan)
            return change(checked_steps(lambda h: self.gaps(change(h), self.params), usable, size))

        try:
            return settle()
        except DataError:
            # A spline is undefined beyond the range that it was fitted on.
            limits = min(x.min(), reference.min()), max(x.max(), reference.max())
            return settle()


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
