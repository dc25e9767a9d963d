"""A model's formulas read together, so that a term means the same in each equation that has it."""

import ast
from collections.abc import Mapping, Sequence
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
from selectivity.data.operators import check_operators
from selectivity.data.released import States, saved_states


@dataclass(frozen=True, eq=False)
class Reading:
    """The equations of one model, with each one's `terms` and `rows` by name.

    Attributes:
        source: The user's frame, of which `kept` marks the rows in use.
        columns: The cleaned columns, on the rows in use.
        cautions: What today's rules find in formulas that a saved fit read by older ones.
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

    def learn(self, equation: Equation, columns: pd.DataFrame) -> tuple[Encoder, Array]:
        """An equation's encoder and matrix, from its own rows of its own columns."""
        name, saved = equation.name, saved_states()
        if saved is None:
            states = {
                call: self._shared[call] for call in self._calls[name] if call in self._shared
            }
            return self._learn(equation, columns, states, self._levels(equation))
        states = saved.get(name, {})
        encoder, matrix = Encoder.learn(
            self.terms[name], columns, self._labels, equation.role, states, first_reading=True
        )
        try:
            today = self._learn(equation, columns, states, {})[1]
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
    ) -> tuple[Encoder, Array]:
        role = equation.role
        encoder, matrix = Encoder.learn(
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

        check_operators(equation.parsed.right, role, is_quantity)
        self._check_left_side(equation)
        return encoder, matrix

    def _check_left_side(self, equation: Equation) -> None:
        """Refuse one such as scale(y) if it reads ignored cells, or must be redone on new rows."""
        side, role = equation.response, equation.role
        plain = not (equation.parsed.computed and (equation.seen or equation.endogenous))
        if plain or side in self.source or "(" not in side:
            return
        rows = np.flatnonzero(self.kept)[self.rows[equation.name]]
        inputs = pull(self.source, equation.inputs, role)
        rows = rows[: max(len(rows) // 2, 1)] if equation.endogenous else rows
        whole, part = (
            evaluate(side, inputs, role).iloc[rows],
            evaluate(side, inputs.iloc[rows], role),
        )
        if whole.dtype.kind in "bif" and not np.allclose(whole, part, 1e-9, 0, equal_nan=True):
            raise DataError(
                f"{side}, the left side of {role}, depends on other rows, so it changes with rows "
                "that the equation doesn't use. Add it to the data as a column."
            )

    @cached_property
    def _calls(self) -> dict[str, list[str]]:
        """By equation, its calls that learn from the data, inner ones first."""
        return {name: transforms(terms) for name, terms in self.terms.items()}

    @cached_property
    def _shared(self) -> States:
        """What the calls that several equations make learn, on all of those equations' rows."""
        users: dict[str, list[Equation]] = {}
        for equation in self.equations:
            for call in self._calls[equation.name]:
                users.setdefault(call, []).append(equation)
        states: States = {}
        for call, equations in users.items():
            if len(equations) > 1:
                rows = np.any([self.rows[each.name] for each in equations], axis=0)
                columns = self.columns.loc[rows, list(syntax.variables(call))]
                value_of(call, columns, equations[0].role, states)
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
