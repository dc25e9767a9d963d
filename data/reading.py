"""A model's formulas read together, so that a term means the same in each regime of a left side."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor

from selectivity.data import syntax
from selectivity.data.arrays import Array
from selectivity.data.encoding import Encoder, Labels, evaluate, levels_of, transforms, value_of
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError
from selectivity.data.frames import pull
from selectivity.data.large_factors import Factored
from selectivity.data.learning import learn
from selectivity.data.operators import operator_doubts, rounding_doubts
from selectivity.data.released import States, saved_states


@dataclass(frozen=True, eq=False)
class Reading:
    """The equations of one model, with each one's `terms` and `rows` by name.

    Attributes:
        source: The user's frame, of which `kept` marks the rows in use.
        columns: The cleaned columns, on the rows in use.
        cautions: About formulas that may not mean what they were read as.
    """

    equations: Sequence[Equation]
    terms: Mapping[str, SimpleFormula]
    rows: Mapping[str, Array]
    source: pd.DataFrame
    kept: Array
    columns: pd.DataFrame
    cautions: list[str] = field(default_factory=list)

    @property
    def _labels(self) -> Labels:
        return self.source.attrs.get("value_labels", {})

    def learn(self, equation: Equation, columns: pd.DataFrame) -> tuple[Encoder, Array | Factored]:
        """An equation's encoder and matrix, from its own rows of its own columns."""
        name, saved = equation.name, saved_states()
        if saved is None:
            return self._learn(equation, columns, self._shared(equation), self._levels(equation))
        states = saved.get(name, {})
        encoder, matrix = learn(
            self.terms[name], columns, self._labels, equation.role, states, first_reading=True
        )
        try:
            renewed, today = self._learn(equation, columns, states, {})
            today = renewed.matrix(columns) if isinstance(today, Factored) else today
            assert not isinstance(matrix, Factored)
            sound = today.shape == matrix.shape and np.allclose(today, matrix)
        except DataError:
            sound = False
        regimes = [saved.get(each.name, {}) for each in self._regimes(equation)]
        apart = any(
            str(x[call]) != str(states[call]) for x in regimes for call in x.keys() & states
        )
        if apart or not sound:
            self.cautions.append(
                f"This model comes from a saved fit whose release misread {equation.role}, and it "
                "keeps that reading. Build it anew with model.with_data(model.data)."
            )
        return encoder, matrix

    def _learn(
        self, equation: Equation, columns: pd.DataFrame, states: States, levels: Mapping[str, Any]
    ) -> tuple[Encoder, Array | Factored]:
        role = equation.role
        encoder, matrix = learn(
            self.terms[equation.name], columns, self._labels, role, states, levels
        )

        def is_quantity(factor: Factor) -> bool:
            if factor.expr in encoder.categories:
                return False
            if factor.expr in columns:
                return not columns[factor.expr].isin([0, 1]).all()
            if not set(syntax.variables(factor.expr) or [None]) <= set(columns):
                return True
            values = value_of(factor.expr, columns, role, deepcopy(encoder.spec.transform_state))
            return isinstance(values, dict) or not np.isin(values, [0, 1]).all()

        self.cautions.extend(operator_doubts(equation.parsed.right, role, is_quantity))
        self.cautions.extend(rounding_doubts(equation.parsed.right, role))
        self.cautions.extend(_comparison_doubts(encoder, columns))
        self.cautions.extend(self._left_side_doubts(equation))
        return encoder, matrix

    def _left_side_doubts(self, equation: Equation) -> Iterator[str]:
        """About one such as scale(y) if it reads ignored cells, or must be redone on new rows."""
        side, role = equation.response, equation.role
        plain = not (equation.parsed.computed and (equation.seen or equation.endogenous))
        if plain or equation.kind == "interval" or side in self.source or "(" not in side:
            return
        seen = np.any([self.rows[x.name] for x in (equation, *self._regimes(equation))], axis=0)
        rows = np.flatnonzero(self.kept)[seen]
        inputs = pull(self.source, equation.inputs, role)
        rows = rows[: max(len(rows) // 2, 1)] if equation.endogenous else rows
        whole, part = (
            evaluate(side, inputs, role).iloc[rows],
            evaluate(side, inputs.iloc[rows], role),
        )
        if whole.dtype.kind in "bif" and not np.allclose(whole, part, 1e-9, 0, equal_nan=True):
            effect = "rows that the equation doesn't use"
            if equation.endogenous:
                effect = "the rows of any data=, whose predictions are then wrong"
            yield (
                f"{side}, the left side of {role}, depends on other rows, so it changes with "
                f"{effect}. Add it to the data as a column."
            )

    @cached_property
    def _calls(self) -> dict[str, list[str]]:
        """By equation, its calls that learn from the data, inner ones first."""
        return {name: transforms(terms) for name, terms in self.terms.items()}

    def _shared(self, equation: Equation) -> States:
        """What the calls that another regime makes too learn, on all of those regimes' rows."""
        states: States = {}
        for call in self._calls[equation.name]:
            users = [each for each in self._regimes(equation) if call in self._calls[each.name]]
            if users:
                rows = np.any([self.rows[each.name] for each in (equation, *users)], axis=0)
                columns = self.columns.loc[rows, list(syntax.variables(call))]
                value_of(call, columns, equation.role, states)
        return states

    def _regimes(self, equation: Equation) -> list[Equation]:
        """The other equations of the same left side."""
        others = [each for each in self.equations if each is not equation]
        return [each for each in others if each.kind and each.response == equation.response]

    def _levels(self, equation: Equation) -> dict[str, list[Any]]:
        """The levels of each category whose first level another regime lacks, with a shared base."""
        found = {}
        regimes = self._regimes(equation)
        for factor in self._factors(equation) if regimes else ():
            users = [equation, *(each for each in regimes if factor in self._factors(each))]
            if len(users) == 1 or not self._is_plain_category(factor):
                continue
            names = [factor] if factor in self.columns else list(syntax.variables(factor))
            own, *others = (
                levels_of(factor, self.columns.loc[self.rows[x.name], names], self._labels, x.role)
                for x in users
            )
            common = [level for level in own if all(level in each for each in others)]
            if common and common[0] != own[0]:
                found[factor] = [common[0], *(level for level in own if level != common[0])]
        return found

    def _factors(self, equation: Equation) -> list[str]:
        factors = [each for term in self.terms[equation.name] for each in term.factors]
        return [each.expr for each in factors if each.eval_method is not Factor.EvalMethod.LITERAL]

    def _is_plain_category(self, factor: str) -> bool:
        """Whether it is a category whose base and contrasts the formula leaves open."""
        if factor in self.columns:
            return isinstance(self.columns[factor].dtype, pd.CategoricalDtype)
        match syntax.syntax_tree(factor)[0].body:
            case ast.Call(func=ast.Name(id="C" | "factor"), args=[_], keywords=[]):
                return not any(call in factor for calls in self._calls.values() for call in calls)
        return False


def _comparison_doubts(encoder: Encoder, columns: pd.DataFrame) -> Iterator[str]:
    """About log(x) > 0 at a negative x, which is false in Python, missing in R and true in Stata."""
    factors = {each for term in encoder.spec.formula for each in term.factors}
    for text in sorted(x.expr for x in factors if x.eval_method is Factor.EvalMethod.PYTHON):
        if not re.search(r"[<>]|[=!]=| in ", text):
            continue
        states = deepcopy(encoder.spec.transform_state)
        values = value_of(text, columns, encoder.role, states, strict=True)
        if isinstance(values, pd.Series) and (number := int(values.isna().sum())):
            yield (
                f"{text} in {encoder.role} compares an undefined value, such as the log of a "
                f"negative number, on {number:,} rows. It counts there as neither greater, less "
                "nor equal. Say what you mean with a condition, as in I(x > 0 & log(x) > 1)."
            )
