"""Two-stage least squares on workers, with or without a correction for selection."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, beside, cross
from selectivity.data.design import Design
from selectivity.data.errors import DataError, EstimationError, quoted
from selectivity.data.sample import Sample
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.hypothesis import HypothesisTest, chi_squared
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.models.parts.classical.least_squares import fit_design
from selectivity.models.parts.classical.links import binary_choice, selected_mean
from selectivity.models.parts.classical.steps import (
    Indices,
    Regression,
    regress,
    stacked,
    with_earlier_error,
)
from selectivity.models.parts.instruments import conditional_tests, span


@dataclass(frozen=True, eq=False)
class Instrumented:
    """The hours equation, with the wage equation's regressors as its instruments."""

    sample: Sample

    @classmethod
    def of(cls, problem: Problem) -> "Instrumented":
        return cls(problem.sample)

    @property
    def _designs(self) -> Mapping[str, Design]:
        return self.sample.designs

    @property
    def _weights(self) -> Array:
        return self.sample.weights * self._designs["hours"].rows

    @cached_property
    def endogenous(self) -> list[str]:
        """The regressors of hours that the instruments don't span."""
        return self._designs["hours"].outside(self._designs["wage"])

    @property
    def spare(self) -> int:
        """The number of over-identifying restrictions."""
        return len(self._designs["wage"].terms) - len(self._designs["hours"].terms)

    def check(self) -> None:
        """The order condition."""
        if self.spare < 0:
            raise DataError(
                f"Too few instruments: the hours equation has the endogenous regressors "
                f"{quoted(self.endogenous)}, and the wage formula only "
                f"{len(self.endogenous) + self.spare} terms that are not in the hours formula. "
                "Add instruments to the wage formula, and list every exogenous regressor there too."
            )

    def _notes(self) -> list[str]:
        return [f"Endogenous: {quoted(self.endogenous)}."]

    def two_stage(self) -> Estimate:
        """2SLS of hours, and least squares of the wage, on workers."""
        hours, wage = self._designs["hours"], self._designs["wage"]
        second = regress(
            hours.response, hours.basis, self._weights, "the hours equation", wage.basis
        )
        return stacked(
            [second, fit_design(wage, self.sample.weights)],
            lambda a, c: hours.named(a) | wage.named(c),
            rows=hours.rows,
            notes=self._notes(),
        )

    def multi_stage(self, link: str) -> Estimate:
        """Mroz (1987, footnote 20): the correction term joins the regressors and the instruments.

        The "oim" covariance is Appendix 2's, A^-1 (B C B' + K V K') A^-1. It is robust to
        heteroskedasticity, but takes the two terms to be uncorrelated, as they are in the model.
        """
        hours, wage, selection = (self._designs[name] for name in ("hours", "wage", "selection"))
        choice = binary_choice(selection, self.sample.weights, link)
        correction = choice.correction(choice.indices)
        x, z = (beside(each.basis, correction) for each in (hours, wage))
        what = "the {} equation with its selection term"
        first = regress(wage.response, z, self._weights, what.format("wage"))
        second = regress(hours.response, x, self._weights, what.format("hours"), z)

        @cache
        def parts() -> tuple[Array, Array]:
            """Each row's influence through its own residuals, and through the binary choice."""
            pull = np.hstack([self._pull(each, first) for each in (second, first)])

            def moved(at: Indices) -> Array:
                return pull * (choice.correction(at) - correction)[:, None]

            passed = with_earlier_error(moved, [choice], self._weights)
            own = [second.influence(), first.influence(), np.zeros_like(choice.influence())]
            return np.hstack(own), np.hstack([passed, choice.influence()])

        def report(a: Array, c: Array, f: Array) -> dict[Key, Any]:
            slopes = {("error", "lambda"): a[..., -1], ("error", "lambda_wage"): c[..., -1]}
            coefficients = hours.named(a[..., :-1]) | wage.named(c[..., :-1])
            return coefficients | choice.named(selection, f) | slopes

        def appendix() -> Array:
            own, passed = (cross(each, self.sample.weights, each) for each in parts())
            return own + passed

        estimate = stacked(
            [second, first, choice],
            report,
            covariances={"oim": appendix},
            default_cov="oim",
            off_model=choice.off_model,
            notes=[*self._notes(), f"The selection error is {link}."],
        )
        return replace(estimate, influence=lambda: np.add(*parts()))

    def _pull(self, step: Regression, first: Regression) -> Array:
        """How a step's estimates move with each row's correction term, the last of its columns.

        This is A^-1 times the derivative of X'Pu, where P projects on the instruments, which are
        the regressors of `first`. The term moves X, P and u alike.
        """
        x, u, z = step.regressors, step.residuals, first.regressors
        on_x, on_u = first.bread @ cross(z, self._weights, x), first.bread @ (self._weights * u @ z)
        fitted, explained = z @ on_x, z @ on_u
        slopes = (
            on_u[-1] * (x - fitted) + np.outer(u - explained, on_x[-1]) - step.coef[-1] * fitted
        )
        slopes[:, -1] += explained
        return slopes @ step.bread

    def first_stages(self, fit: Result) -> dict[str, HypothesisTest]:
        """The F test of each endogenous regressor's instruments, beside any correction term."""
        hours, controls = self._designs["hours"], []
        if fit.method == "twostep":
            selection, link = self._designs["selection"], fit.options.get("link", "normal")
            index = selection.basis @ selection.internal(fit.params)
            controls = [selected_mean(link, index, fit.params.get(("error", "shape"), 0.0))]
        exogenous = [term for term in hours.terms if term not in self.endogenous]
        included = np.column_stack([span(hours, exogenous), *controls])
        columns = dict(zip(self.endogenous, hours.columns(self.endogenous).T, strict=True))
        instruments = self._designs["wage"].basis
        return conditional_tests(columns, included, instruments, self.sample, hours.rows, fit)

    def overidentification(self, fit: Result) -> HypothesisTest:
        """Footnote 10's likelihood ratio: n log(RSS of 2SLS / RSS left by the instruments)."""
        name, null = "Over-identification test", "the instruments are valid; errors homoskedastic"
        if not self.spare:
            return HypothesisTest(name, null, reason="the hours equation is exactly identified.")
        if fit.clustering or self.sample.weighting.kind == "sampling":
            return HypothesisTest(name, null, reason="it needs independent, unweighted rows.")
        hours, weights = self._designs["hours"], self._weights
        residuals = hours.response - hours.basis @ hours.internal(fit.params)
        left = regress(residuals, self._designs["wage"].basis, weights, "the instruments").residuals
        ratio = (weights @ residuals**2) / (weights @ left**2)
        return chi_squared(name, null, weights.sum() * np.log(ratio), self.spare)


def require_non_workers(problem: Problem, what: str) -> None:
    if "selection" not in problem.designs:
        raise EstimationError(
            f"{what} needs non-workers, with zero hours and all the instruments, and the data "
            "has none. If their hours are missing, set them to zero. On workers alone use the "
            "method '2sls', or kind='conditional'."
        )


def two_stage(problem: Problem) -> Estimate:
    return problem.once(Instrumented.of).two_stage()


def multi_stage(problem: Problem, *, link: str = "normal") -> Estimate:
    require_non_workers(problem, "The two-step")
    return problem.once(Instrumented.of).multi_stage(link)
