"""How strongly the variables that an outcome's equation lacks move the rule that shows it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, beside, cross, rows_of
from selectivity.data.design import Design
from selectivity.data.errors import quoted
from selectivity.inference.core.hypothesis import HypothesisTest, wald
from selectivity.inference.core.result import Result
from selectivity.models.parts.classical.least_squares import fit_design
from selectivity.models.parts.instruments import WEAK, beyond, first_stage_test, span, whitener
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.special.mills import inverse_mills

_NAME = "F test of the exclusion restriction"
_NO_CORRECTION = ("ols", "2sls", "fe", "fe2sls", "probit")
_ENOUGH_ROWS = 50_000
_NOISE = float(special.chdtrc(1, WEAK))
"""One variable with an F of 10 has this p-value. Several must do as well together, not each."""


@dataclass(frozen=True, eq=False)
class Exclusion:
    """An outcome that is seen where the `rule`'s left side has the value `seen`.

    Continuous endogenous regressors have the `firsts` stages, and each uses up one instrument.
    """

    fit: Result
    outcome: Design
    rule: Design
    seen: int
    firsts: Sequence[Design]
    terms: Sequence[str]

    @classmethod
    def all_of(cls, fit: Result, errors: Errors, outcomes: Sequence[str]) -> Iterator["Exclusion"]:
        problem = fit.problem
        if fit.method in _NO_CORRECTION or not fit.converged:
            return
        designs, equations = problem.designs, {each.name: each for each in problem.equations}
        for name in outcomes:
            rule, value = equations[name].seen or ("", 0)
            if (rule, name) not in errors.pairs or equations[rule].kind != "binary":
                continue
            firsts = [
                designs[each.name]
                for each in problem.equations
                if each.endogenous
                and each.kind == "continuous"
                and any(each.response in used for used in problem.rows().sources(name).values())
            ]
            if terms := designs[rule].outside(designs[name]):
                yield cls(fit, designs[name], designs[rule], int(np.max(value)), firsts, terms)

    @cached_property
    def _controls(self) -> Array:
        """What the outcome's equation holds beside the Mills ratio."""
        weights = self.fit.problem.sample.weights
        left = [fit_design(each, weights).residuals / each.unit for each in self.firsts]
        return beside(self.outcome.basis, *left) if left else self.outcome.basis

    @property
    def _is_reported(self) -> bool:
        return all(key in self.fit.params for key in self.rule.keys)

    @cached_property
    def test(self) -> HypothesisTest:
        """The Wald statistic over its degrees of freedom; failing that, least squares' F."""
        null = f"{quoted(self.terms, most=6)} {'does' if len(self.terms) == 1 else 'do'}n't move"
        null += f" the {self.rule.name}"
        keys = [(self.rule.name, term) for term in self.terms]
        if not self._is_reported or set(keys) & set(self.fit.infinite):
            return replace(self._linear_test(), name=_NAME, null=null)
        rows = np.eye(len(keys))
        if self.firsts:
            weights = self.fit.problem.sample.weights * self.outcome.rows
            columns = self.rule.columns(self.terms)
            columns -= np.average(columns, axis=0, weights=weights) * self.outcome.has_intercept
            rows = cross(beyond(self._controls, columns, weights), weights, columns)
        if not len(rows):
            return HypothesisTest(_NAME, null, reason="the endogenous regressors need them all.")
        test = wald(self.fit, _NAME, null, lambda x: rows @ [x[key] for key in keys], reads=keys)
        if test.reason:
            return test
        return replace(test, statistic=test.statistic / test.df, distribution="F")

    def _linear_test(self) -> HypothesisTest:
        rule, sample = self.rule, self.fit.problem.sample
        included = span(rule, [term for term in rule.terms if term not in self.terms])
        others = [each.response for each in self.firsts if each.rows.all()]
        instruments = beside(rule.basis, *(each.basis for each in self.firsts if each.rows.all()))
        return first_stage_test(
            "",
            rule.response,
            included,
            instruments,
            sample,
            rows=rule.rows,
            others=others,
            fit=self.fit,
        )

    @cached_property
    def collinearity(self) -> float:
        """The R-squared of the inverse Mills ratio on the outcome's regressors, on its rows."""
        if not self._is_reported:
            return np.nan
        rows = np.flatnonzero(self.outcome.rows)
        rows = rows[:: -(-len(rows) // max(_ENOUGH_ROWS, 100 * len(self.outcome.terms)))]
        index = rows_of(self.rule.basis, rows) @ self.rule.internal(self.fit.params)
        if self.fit.options.get("link") == "logistic":
            index = -special.ndtri(np.clip(special.expit(-index), 1e-300, 1 - 1e-16))
        weights = self.fit.problem.sample.weights[rows]
        mills = inverse_mills(index if self.seen else -index)
        mills -= np.average(mills, weights=weights)
        columns, size = rows_of(self._controls, rows), weights @ mills**2
        if not self.outcome.has_intercept:
            columns = beside(columns, np.ones(len(rows)))
        parts = (weights * mills) @ columns @ whitener(cross(columns, weights, columns))
        return float(parts @ parts / size) if size else np.nan

    @property
    def notes(self) -> list[str]:
        if np.isnan(self.collinearity):
            return []
        return [
            f"The {self.outcome.name} equation's regressors explain {self.collinearity:.1%} of the "
            "inverse Mills ratio's variance."
        ]

    @property
    def doubts(self) -> list[str]:
        series = self.fit.method == "series"
        strong = self.test.statistic >= WEAK or (self.test.pvalue < _NOISE and not series)
        # With the dependence given, nothing rests on an exclusion.
        fixed = map(str, self.fit.options.get("fixed", ()))
        if self.test.reason or strong or any(re.search(r"\b(rho|theta)\b", x) for x in fixed):
            return []
        result = (
            "The series has nothing else to go on, so its slopes lean toward those that ignore "
            "selection, and their intervals are unreliable."
            if series
            else "The correction then rests mostly on the errors' assumed shape, and is fragile."
        )
        return [
            f"The exclusion restriction is weak: in the {self.rule.name} equation, the F statistic "
            f"of {quoted(self.terms)} is {self.test.statistic:.2f}, below {WEAK:.0f}. {result} Find a "
            f"variable that moves the {self.rule.name} more, or drop those that add little."
        ]
