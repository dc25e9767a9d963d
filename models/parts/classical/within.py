"""Fixed effects and fixed-effects 2SLS on the rows where the outcome is seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key, group_sums
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, quoted
from selectivity.data.means import adding_rank
from selectivity.data.sample import Sample
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.point import Rows
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.models.parts.classical.steps import mean_of, regress, stacked
from selectivity.models.parts.contrasts import contrast, treatment_terms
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
        if lost := [term for term in treatment_terms(self.rows, "outcome") if term not in terms]:
            raise EstimationError(
                f"Fixed effects can't estimate {quoted(lost)}: on the rows where the outcome is "
                "seen, it doesn't change within a person, or only as other terms do. Use "
                "'twostep' or 'map'."
            )
        matrix = np.array(self._columns.loc[seen, terms], order="F")
        response = self._demeaned(outcome.response[:, None])[:, 0]
        return Design.build("outcome", terms, matrix, seen, even, response)

    @cached_property
    def _included(self) -> Array:
        """The exogenous regressors, with each term in the treatment at its untreated value."""
        untreated = self.rows.setting({self.rows.equation("treatment").response: 0.0})
        return self._changes(untreated, "outcome")

    @cached_property
    def _excluded(self) -> Array:
        """The treatment equation's own terms, times whatever multiplies the treatment."""
        treatment = self.sample.designs["treatment"]
        places = [treatment.terms.index(term) for term in treatment.outside(self._outcome)]
        own = self.rows.matrix("treatment")[:, places]
        products = [own * factor[:, None] for factor in contrast(self.rows, "outcome").T]
        return self._demeaned(np.hstack(products))

    def estimate(self, instrumented: bool) -> Estimate:
        design, instruments = self.design, None
        weights = self.sample.weights * design.rows
        if instrumented:
            included = beyond(np.zeros((len(weights), 0)), self._included, weights)
            instruments = np.hstack([included, beyond(included, self._excluded, weights)])
            if instruments.shape[1] < len(design.terms):
                raise EstimationError(
                    "'fe2sls' needs an instrument that changes within a person: a term of the "
                    "treatment formula that the outcome formula lacks. Add one, or use 'twostep'."
                )
        what = "the outcome equation within people"
        outcome = self._outcome
        levels = outcome.columns(design.terms) @ design.to_user
        step = regress(
            design.response, design.basis, weights, what, instruments, parts={"x": levels}
        )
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

    def first_stage(self, fit: Result) -> HypothesisTest:
        """The F test of the excluded instruments, for the treatment's term with the weakest."""
        terms = treatment_terms(self.rows, "outcome")
        columns = {term: self._columns[term].to_numpy() for term in terms}
        blocks = self._included, self._excluded
        tests = conditional_tests(columns, *blocks, self.sample, self._outcome.rows, fit)
        return min(tests.values(), key=lambda each: each.statistic)


def fixed_effects(problem: Problem) -> Estimate:
    return problem.once(Within.of).estimate(instrumented=False)


def fixed_effects_2sls(problem: Problem) -> Estimate:
    return problem.once(Within.of).estimate(instrumented=True)
