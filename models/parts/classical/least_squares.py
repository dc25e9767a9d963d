"""Least squares on one equation: the benchmark that ignores selection and endogeneity."""

from functools import partial

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.sample import Sample
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Estimator, Problem
from selectivity.models.parts.classical.steps import Regression, regress, stacked


def fit_design(design: Design, weights: Array) -> Regression:
    """Regress an equation's left side on its terms. Its index goes by the equation's name."""
    what, parts = f"the {design.name} equation", {design.name: design.basis}
    return regress(design.response, design.basis, weights * design.rows, what, parts=parts)


def ols(design: Design, sample: Sample, default_cov: str = "oim") -> Estimate:
    """OLS on the equation's own rows. Its "oim" covariance is the classical one, with n - k."""
    step = fit_design(design, sample.weights)
    spare = sample.weights @ design.rows - len(design.terms)
    return stacked(
        [step],
        design.named,
        covariances={"oim": lambda: sample.weights @ step.residuals**2 / spare * step.bread},
        default_cov=default_cov,
        rows=design.rows,
    )


def least_squares(equation: str, default_cov: str = "oim") -> Estimator:
    """The method "ols" for one equation."""
    return partial(_least_squares, equation, default_cov)


def _least_squares(equation: str, default_cov: str, problem: Problem) -> Estimate:
    return ols(problem.designs[equation], problem.sample, default_cov)
