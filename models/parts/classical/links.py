"""The binary-choice first step of the classical estimators.

A row is chosen if index + v > 0. The link is the distribution of v (Mroz 1987, section 1.5):

- "normal" and "logistic" are the standard ones.
- "lognormal" is v = (exp(shape e) - 1) / shape for a standard normal e. That is Mroz's lognormal,
  shifted and scaled so that a shape of zero is the probit and a negative one skews to the left.

It is written in NumPy so that a two-step fit never waits for a compiler.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, choose, quoted
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.parameters import Layout, Scalar
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.objective import RowObjective
from selectivity.inference.optimize.curvature import Directions
from selectivity.inference.optimize.modes import Surface
from selectivity.inference.optimize.newton import Optimum, maximise
from selectivity.models.parts.classical.steps import Indices, Step, stacked
from selectivity.models.parts.special.mills import inverse_mills

LINKS = ("normal", "logistic", "lognormal")
_TAIL = -10.0
# -log(1 - t) / t near zero, where the closed form's derivatives cancel.
_SERIES = Polynomial(1 / np.arange(1, 13))


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice(Step):
    """A fitted binary choice, with the inverse of its observed information."""

    covariance: Array
    llf: float
    link: str = "normal"

    def correction(self, at: Indices) -> Array:
        """`selected_mean` on each row."""
        shape = float(at["shape"][0]) if self.link == "lognormal" else 0.0
        return selected_mean(self.link, at[next(iter(self.parts))], shape)

    def named(self, design: Design, coefficients: Array) -> dict[Key, Array]:
        """Values of `coef`, along the last axis, as the user's parameters."""
        if self.link != "lognormal":
            return design.named(coefficients)
        return design.named(coefficients[..., :-1]) | {("error", "shape"): coefficients[..., -1]}

    @property
    def off_model(self) -> str:
        """Why a fit with this first step has no place in a normal model; empty if it has."""
        if self.link == "normal":
            return ""
        return (
            f"Under link={self.link!r} the selection error is not normal, as the model's "
            "predictions and simulator take it to be. Use link='normal'."
        )


def selected_mean(link: str, index: Array, shape: float = 0.0) -> Array:
    """(E[v | v > -index] - E[v]) / sd(v), which for the normal is the inverse Mills ratio."""
    if link == "lognormal":
        return _lognormal_mean(index, shape)
    return _logistic_mean(index) if link == "logistic" else inverse_mills(index)


def _logistic_mean(index: Array) -> Array:
    floored = np.maximum(index, -40.0)
    mean = np.logaddexp(0, -index) + np.exp(-floored) * np.logaddexp(0, floored)
    return mean * math.sqrt(3) / math.pi


def _normal_margin(index: Array, shape: float) -> tuple[Array, Array, Array, Array]:
    """m with P(chosen) = Phi(m), its first two derivatives in the shape, and its slope in the index.

    m = -log(1 - shape index) / shape. Beyond the end of v's support the choice is certain.
    """
    t = shape * index
    certain, small = t >= 1, np.abs(t) < 0.02
    safe = np.where(certain | small, 0.5, t)
    ratio = -np.log1p(-safe) / safe
    first = (1 / (1 - safe) - ratio) / safe
    second = ((1 - safe) ** -2 - 2 * first) / safe
    for order, values in enumerate((ratio, first, second)):
        values[small] = _SERIES.deriv(order)(t[small])
    margin = np.where(certain, math.copysign(1e3, shape), index * ratio)
    return margin, index**2 * first, index**3 * second, 1 / np.where(certain, 1.0, 1 - t)


def _lognormal_mean(index: Array, shape: float) -> Array:
    margin = _normal_margin(index, shape)[0]
    if abs(shape) < 1e-8:
        return inverse_mills(margin)
    gain = np.expm1(special.log_ndtr(margin + shape) - special.log_ndtr(margin))
    return gain / math.copysign(math.sqrt(math.expm1(shape**2)), shape)


def _probit_rows(rows: Array, _: Array) -> Array:
    index, chosen = rows
    sign = 2 * chosen - 1
    margin = sign * index
    # This takes half the time of `log_ndtr`, which only the far tail needs.
    cdf = special.ndtr(np.maximum(margin, _TAIL))
    log_cdf, mills = np.log(cdf), np.exp(-0.5 * margin**2) / (math.sqrt(2 * math.pi) * cdf)
    if (far := margin < _TAIL).any():
        log_cdf[far], mills[far] = special.log_ndtr(margin[far]), inverse_mills(margin[far])
    return np.array([log_cdf, sign * mills, -mills * (margin + mills)])


def _logit_rows(rows: Array, _: Array) -> Array:
    index, chosen = rows
    sign = 2 * chosen - 1
    other = special.expit(-sign * index)
    return np.array([special.log_expit(sign * index), sign * other, -other * (1 - other)])


def _lognormal_rows(rows: Array, scalars: Array) -> Array:
    (index, chosen), (shape,) = rows, scalars
    margin, by_shape, by_shape_twice, by_index = _normal_margin(index, shape)
    value, slope, curve = _probit_rows(np.array([margin, chosen]), scalars)
    return np.array(
        [
            value,
            slope * by_index,
            slope * by_shape,
            (curve + slope * shape) * by_index**2,
            (curve * by_shape + slope * index * by_index) * by_index,
            curve * by_shape**2 + slope * by_shape_twice,
        ]
    )


def _objective(
    rows: Callable[[Array, Array], Array], design: Design, weights: Array
) -> RowObjective:
    def first_order(inputs: Array, scalars: Array) -> Array:
        return rows(inputs, scalars)[: 2 + len(scalars)]

    kernel = {1: first_order, 2: rows}.__getitem__
    return RowObjective(kernel, [design.basis], [design.response], weights * design.rows)


def _fitted(
    design: Design, objective: RowObjective, surface: Surface, top: Optimum, link: str
) -> Choice:
    covariance = surface.free.curvature(top.hessian).inverse()
    parts = {design.name: design.basis}
    if link == "lognormal":
        parts["shape"] = np.ones((len(design.rows), 1))
    return Choice(
        top.theta,
        cache(lambda: design.rows[:, None] * objective.scores(top.theta) @ covariance),
        parts,
        {design.name: 1.0},
        covariance=covariance,
        llf=top.value,
        link=link,
    )


def _concave_choice(design: Design, weights: Array, link: str) -> Choice:
    objective = _objective(_probit_rows if link == "normal" else _logit_rows, design, weights)
    surface = Surface(objective, Layout([design], []))
    start, pilot = np.zeros(len(design.terms)), objective.for_search()
    if pilot is not objective:
        rough = replace(surface, objective=pilot).climb(start, iterations=12)
        start = rough.theta if rough.converged else start
    top = surface.climb(start)
    if not top.converged:
        terms = [term for _, term in surface.layout.moved_by(top.direction)]
        raise EstimationError(
            f"Perfect prediction in the {design.name} equation: a combination of {quoted(terms)} "
            "separates its zeros from its ones, and has no limit that leaves them anything to "
            "estimate. Remove one of those terms."
        )
    return _fitted(design, objective, surface, top, link)


def probit(design: Design, weights: Array) -> Choice:
    """The probit of a binary equation. Its index goes by the equation's name."""
    return _concave_choice(design, weights, "normal")


def binary_choice(design: Design, weights: Array, link: str = "normal") -> Choice:
    """The same under any link. The lognormal's shape comes last in `coef`."""
    if choose("link", link, LINKS) != "lognormal":
        return _concave_choice(design, weights, link)
    objective = _objective(_lognormal_rows, design, weights)
    start = np.append(probit(design, weights).coef, 0.0)
    surface = Surface(objective, Layout([design], [Scalar("shape")]))
    top = maximise(objective, start, Directions(0.25 * surface.layout.scales))
    if not top.converged:
        raise EstimationError(
            f"Under link='lognormal' the likelihood of the {design.name} equation has no maximum: "
            "the data doesn't pin down the error's shape, which takes a continuous regressor with "
            "a strong effect. Use link='normal' or link='logistic'."
        )
    return _fitted(design, objective, surface, top, link)


def naive_probit(problem: Problem) -> Estimate:
    """The outcome's probit on the rows where it is seen: the benchmark that ignores selection."""
    outcome = problem.designs["outcome"]
    step = probit(outcome, problem.sample.weights)
    covariances = {"oim": lambda: step.covariance}
    return stacked(
        [step], outcome.named, covariances=covariances, default_cov="oim", rows=outcome.rows
    )
