"""Fixed effects and fixed-effects 2SLS on the rows where the outcome is seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key, group_sums
from selectivity.data.design import Design
from selectivity.data.equations import Equation
from selectivity.data.errors import EstimationError, quoted
from selectivity.data.means import adding_rank
from selectivity.data.sample import Sample
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.point import Rows
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.models.parts.classical.steps import Regression, mean_of, regress, stacked
from selectivity.models.parts.contrasts import contrast
from selectivity.models.parts.instruments import beyond, conditional_tests

_OFF_MODEL = (
    "Fixed effects absorb all that is constant within a person, and the intercept is their mean "
    "over the rows where the outcome is seen. Use 'twostep' or 'map' for the whole model."
)


@dataclass(frozen=True, eq=False)
class Within:
    """The outcome equation less each person's means over the rows where it is seen.

    `derived` names the Mundlak means, which fixed effects make needless.
    """

    sample: Sample
    rows: Rows
    derived: Sequence[str]

    @classmethod
    def of(cls, problem: Problem) -> "Within":
        return cls(problem.sample, problem.rows(), problem.derived)

    @property
    def _outcome(self) -> Design:
        return self.sample.designs["outcome"]

    def _demeaned(self, columns: Array) -> Array:
        """A column that only rounding keeps from vanishing comes back as exact zeros."""
        entity, seen = self.sample.entity, self._outcome.rows[:, None]
        assert entity is not None
        columns = np.where(seen, columns - columns[seen[:, 0]].mean(axis=0), 0.0)
        means = group_sums(columns, entity) / np.maximum(group_sums(1.0 * seen, entity), 1.0)
        within = seen * (columns - means[entity])
        return within * (np.linalg.norm(within, axis=0) > 1e-7 * np.linalg.norm(columns, axis=0))

    @cached_property
    def _columns(self) -> pd.DataFrame:
        return pd.DataFrame(self._changes(self.rows, "outcome"), columns=list(self._outcome.terms))

    def _changes(self, rows: Rows, equation: str) -> Array:
        """An equation's regressors within people. A fixed trait has none, even if miscoded."""
        changing = [term not in self.sample.people.traits for term in rows.encoders[equation].terms]
        return np.where(changing, self._demeaned(rows.matrix(equation)), 0.0)

    @cached_property
    def design(self) -> Design:
        outcome, seen = self._outcome, self._outcome.rows
        even = np.ones(len(seen))
        level = Design.build("outcome", ["Intercept"], np.ones((seen.sum(), 1)), seen, even)
        terms = adding_rank(level, self._columns, self.sample.people.miscoded)
        if lost := [term for term in self._endogenous if term not in terms]:
            raise EstimationError(
                f"Fixed effects can't estimate {quoted(lost)}: on the rows where the outcome is "
                "seen, it doesn't change within a person, or only as other terms do. Use "
                "'twostep' or 'map'."
            )
        matrix = np.array(self._columns.loc[seen, terms], order="F")
        response = self._demeaned(outcome.response[:, None])[:, 0]
        return Design.build("outcome", terms, matrix, seen, even, response)

    @cached_property
    def _firsts(self) -> list[Equation]:
        """The equations of the endogenous regressors."""
        return [each for each in self.rows.equations if each.endogenous]

    @property
    def _is_binary(self) -> bool:
        return self._firsts[0].kind == "binary"

    @cached_property
    def _endogenous(self) -> list[str]:
        """The outcome's terms that hold one."""
        names = {each.response for each in self._firsts}
        return [term for term, used in self.rows.sources("outcome").items() if names & set(used)]

    @cached_property
    def _included(self) -> Array:
        """The exogenous regressors, with each term in a treatment at its untreated value."""
        if self._is_binary:
            return self._changes(self.rows.setting({self._firsts[0].response: 0.0}), "outcome")
        return self._columns.drop(columns=self._endogenous).to_numpy()

    @cached_property
    def _excluded(self) -> Array:
        """The first stages' own terms; a treatment's, times whatever multiplies it."""
        blocks = []
        for each in self._firsts:
            design = self.sample.designs[each.name]
            places = [design.terms.index(term) for term in design.outside(self._outcome)]
            whole = (
                self.rows.matrix(each.name)
                if self._is_binary
                else self._changes(self.rows, each.name)
            )
            blocks.append(whole[:, places])
        own = np.hstack(blocks)
        if not self._is_binary:
            return own
        return self._demeaned(
            np.hstack([own * x[:, None] for x in contrast(self.rows, "outcome").T])
        )

    def regression(self, instrumented: bool, added: Array | None = None) -> Regression:
        """On the design's basis, and then on what the exogenous columns `added` add within people."""
        design, instruments = self.design, None
        weights = self.sample.weights * design.rows
        extra = np.zeros((len(weights), 0))
        if added is not None:
            extra = beyond(self._included, self._demeaned(added), weights)
        if instrumented:
            included = beyond(extra[:, :0], np.hstack([self._included, extra]), weights)
            instruments = np.hstack([included, beyond(included, self._excluded, weights)])
            if instruments.shape[1] < len(design.terms) + extra.shape[1]:
                whose = "the treatment formula" if self._is_binary else "a first stage"
                raise EstimationError(
                    "'fe2sls' needs an instrument that changes within a person for each endogenous "
                    f"term: a term of {whose} that the outcome formula lacks. Add one, or use "
                    "'twostep'."
                )
        what = "the outcome equation within people"
        levels = self._outcome.columns(design.terms) @ design.to_user
        regressors = np.hstack([design.basis, extra])
        return regress(design.response, regressors, weights, what, instruments, parts={"x": levels})

    def estimate(self, instrumented: bool) -> Estimate:
        design, outcome, step = self.design, self._outcome, self.regression(instrumented)
        weights = self.sample.weights * design.rows
        level = mean_of(lambda at: (outcome.response - at["x"])[:, None], weights, after=[step])

        def report(slopes: Array, mean: Array) -> dict[Key, Any]:
            intercept = {outcome.keys[0]: mean[..., 0]} if outcome.has_intercept else {}
            return intercept | design.named(slopes)

        sources = self.rows.encoders["outcome"].sources
        absorbed = [
            term
            for term in self._outcome.terms
            if term not in design.terms and set(sources[term]).difference(self.derived)
        ]
        return stacked(
            [step, level],
            report,
            rows=design.rows,
            off_model=_OFF_MODEL,
            notes=[f"The fixed effects absorb {quoted(absorbed)}."] if absorbed else [],
        )

    def first_stages(self, fit: Result) -> dict[str, HypothesisTest]:
        """The F test of the excluded instruments, for each endogenous term."""
        columns = {term: self._columns[term].to_numpy() for term in self._endogenous}
        blocks = self._included, self._excluded
        return conditional_tests(columns, *blocks, self.sample, self._outcome.rows, fit)


def fixed_effects(problem: Problem) -> Estimate:
    return problem.once(Within.of).estimate(instrumented=False)


def fixed_effects_2sls(problem: Problem) -> Estimate:
    return problem.once(Within.of).estimate(instrumented=True)
