"""Klein and Vella's (2010) estimator, as in appendix 5.1 of Farré, Klein and Vella (2010).

Each variance is an unknown function of an index of its terms. With u = y - x'b - c d,

    Q1 = mean of trimmed (u - rho S_u  v / S_v)^2,    S_u^2  = E[u^2 | I_u]
    Q2 = mean of trimmed (u - rho S_u* v / S_v)^2,    S_u*^2 = E[u^2 | I_u, I_v]

and b, c, rho and I_u's coefficients minimise Q1 + Q2. Like the parametric objective (see search.py)
that has a false floor far from the truth. OLS lies between the two peaks, so the descent starts there.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, cross
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, OptionError, choose
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.klein_vella.search import LIMIT
from selectivity.models.klein_vella.single_index import SingleIndex, descend, inside, levels
from selectivity.models.klein_vella.smoother import Bins, Variance, Windows
from selectivity.models.klein_vella.twostep import Span, System

INDICES = ("outcome_index", "endogenous_index")
_NARROWEST = 0.02
# The bandwidth for one index shrinks as n^(-1/5), and for two as n^(-1/6).
_FOR_TWO = 5 / 6
_OFF_MODEL = (
    "Its variances are kernel estimates, which have no parameters to predict or simulate from. "
    "Use the method 'map'."
)
_NO_MINIMUM = (
    "The semiparametric estimator did not converge, so don't report its estimates: its objective "
    "has no minimum near OLS, as when S_u / S_v hardly varies. Use fewer variance terms, or 'map'."
)


@dataclass(frozen=True, eq=False)
class Rows:
    """The distinct rows that have weight.

    Copies are merged, or each would stay in the others' windows when it is left out of its own.
    """

    positions: Array
    counts: Array

    @classmethod
    def of(cls, system: System, weights: Array, size: int) -> "Rows":
        used = np.flatnonzero(weights > 0)
        sides = [(each.response - each.origin) / each.unit for each in system.designs[:2]]
        table = np.column_stack([*sides, *(each.basis for each in system.designs)])[used].round(9)
        _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return cls(used[first], np.bincount(group, weights[used]) * size / weights.sum())

    def span(self, design: Design) -> Span:
        return Span(design.basis[self.positions], self.counts / self.counts.sum(), design.name)

    def kept(self, columns: Array, trim: float) -> Array:
        """The counts of the rows that trimming leaves, as shares of all, and zero on the rest."""
        kept = self.counts * inside(columns, self.counts, trim) / self.counts.sum()
        if kept.sum() < 0.5:
            raise EstimationError(
                f"trim={trim} leaves under half of the rows, since it cuts both tails of every "
                "variance term. Pass a smaller trim=."
            )
        return kept


@dataclass(frozen=True, eq=False)
class Objective:
    """Q1 + Q2, at a point that holds the steps from OLS and then the direction of I_u.

    Attributes:
        residuals: Those of OLS, with mean square one.
        regressors: The outcome's, orthonormal.
        shock: v / S_v.
        fixed: I_v.
        kept: The trimmed rows' shares.
    """

    residuals: Array
    regressors: Array
    own: SingleIndex
    shock: Array
    fixed: Bins
    kept: Array

    def split(self, point: Array) -> list[Array]:
        return np.split(point, [self.regressors.shape[1]])

    def _parts(self, point: Array) -> tuple[Array, list[Variance], Array, float]:
        """u, its two variances, their controls, and the rho that is best for them."""
        steps, direction = self.split(point)
        u, own = self.residuals - self.regressors @ steps, self.own
        wider = Bins.of(own.index(direction), own.bandwidth**_FOR_TWO)
        both = Variance(u**2, Windows(own.counts, wider, self.fixed))
        variances = [own.variance(u**2, direction), both]
        controls = np.sqrt([each.mean for each in variances]) * self.shock
        rho = (controls @ (self.kept * u)).sum() / (controls**2 @ self.kept).sum()
        return u, variances, controls, float(rho)

    def rho(self, point: Array) -> float:
        return self._parts(point)[-1]

    def __call__(self, point: Array) -> tuple[float, Array]:
        u, variances, controls, rho = self._parts(point)
        value, on_u, on_index = 0.0, np.zeros(len(u)), np.zeros(len(u))
        for variance, control in zip(variances, controls, strict=True):
            errors = u - rho * control
            value += self.kept @ errors**2
            on_squares, moved = variance.pull_back(
                -self.kept * errors * rho * control / variance.mean
            )
            on_u += 2 * (self.kept * errors + u * on_squares)
            on_index += moved
        turn = self.own.toward(self.split(point)[1], on_index)
        return value, np.concatenate([-on_u @ self.regressors, turn])


@dataclass(frozen=True, eq=False)
class Fitted:
    """Every step's result. The coefficients are on the designs' bases, less the indices' constants."""

    coefficients: list[Array]
    rho: float
    converged: bool
    kept: float


def fit_steps(system: System, rows: Rows, bandwidth: float, trim: float) -> Fitted:
    outcome, mean, *variances = map(rows.span, system.designs)
    y, d = (each.response[rows.positions] for each in system.designs[:2])
    of_u, of_v = (SingleIndex(each.basis[:, 1:], rows.counts, bandwidth) for each in variances)
    u_terms, v_terms = (each.columns()[rows.positions] for each in system.designs[2:])

    # S_v by least squares, trimmed on the terms; then again by GLS, trimmed on the index.
    squares = mean.residuals(d) ** 2
    v_direction = of_v.fit(squares, rows.kept(v_terms, trim))
    precision = 1 / of_v.variance(squares, v_direction).mean
    weights = rows.counts * precision
    slopes = np.linalg.solve(cross(mean.basis, weights, mean.basis), (weights * d) @ mean.basis)
    v = d - mean.basis @ slopes
    kept = rows.kept(of_v.index(v_direction)[:, None], trim)
    v_direction = of_v.fit(v**2, kept * precision**2, v_direction)
    v_index, shock = of_v.index(v_direction), v / np.sqrt(of_v.variance(v**2, v_direction).mean)

    # Q1 + Q2, trimmed on the terms; then again, trimmed on the two indices.
    ols = outcome.residuals(y)
    spread = np.sqrt(np.average(ols**2, weights=rows.counts))
    kept, fixed = (
        rows.kept(np.hstack([u_terms, v_terms]), trim),
        Bins.of(v_index, bandwidth**_FOR_TWO),
    )
    objective = Objective(ols / spread, outcome.basis, of_u, shock, fixed, kept)
    start = np.concatenate([np.zeros(outcome.basis.shape[1]), of_u.fit(ols**2, kept)])
    point = descend(objective, start, 1e-5)[0]
    indices = np.column_stack([of_u.index(objective.split(point)[1]), v_index])
    objective = replace(objective, kept=rows.kept(indices, trim))
    point, settled = descend(objective, point)

    (steps, u_direction), rho = objective.split(point), objective.rho(point)
    coefficients = [
        outcome.to_given @ (outcome.fit(y) + spread * steps),
        mean.to_given @ slopes,
        variances[0].to_given[1:, 1:] @ u_direction,
        variances[1].to_given[1:, 1:] @ v_direction,
    ]
    return Fitted(coefficients, rho, settled and abs(rho) < LIMIT, objective.kept.sum())


def semiparametric(
    problem: Problem,
    *,
    bandwidth: float | None = None,
    trim: float = 0.02,
    anchors: Mapping[str, str] | None = None,
) -> Estimate:
    """The estimate. Its errors come from a bootstrap of every step.

    Args:
        bandwidth: The kernel's sd, in sds of the index. By default n^(-1/5).
        trim: The share of rows left out of the criteria in each tail of a term or an index.
        anchors: For "outcome_index" or "endogenous_index", the term whose coefficient is one.
    """
    system, size = System.of(problem), problem.sample.count()
    bandwidth = max(size**-0.2, _NARROWEST) if bandwidth is None else bandwidth
    _check_range("bandwidth", bandwidth, _NARROWEST, 2.0, "It is in sds of the index.")
    _check_range("trim", trim, 0.0, 0.2, "It is the share cut from each tail.")
    designs = dict(zip(INDICES, system.designs[2:], strict=True))
    anchors = _checked_anchors(anchors, designs)
    rows = Rows.of(system, problem.sample.weights, size)
    with np.errstate(all="ignore"):
        fitted = fit_steps(system, rows, bandwidth, trim)

    params = system.outcome.named(fitted.coefficients[0])
    params |= system.endogenous.named(fitted.coefficients[1])
    doubts = [] if fitted.converged else [_NO_MINIMUM]
    for (name, design), direction in zip(designs.items(), fitted.coefficients[2:], strict=True):
        if not len(direction):
            continue
        terms, slopes = design.terms[1:], design.to_user[1:, 1:] @ direction
        graded = np.array([levels(each).max() > 1 for each in design.columns()[:, 1:].T])
        if len(terms) > 1 and not graded.any():
            doubts.append(
                f"Every term of {design.name} takes two values only, so the coefficients of {name} "
                "are not identified. Add a continuous term, or use 'map' with their interactions."
            )
        sizes = np.abs(slopes) * np.linalg.norm(design.triangle[1:, 1:], axis=0)
        anchor = anchors.setdefault(name, terms[np.lexsort([sizes, graded])[-1]])
        params |= {
            (name, t): b / slopes[terms.index(anchor)] for t, b in zip(terms, slopes, strict=True)
        }
    params["error", "rho"] = fitted.rho

    def report(point: Array) -> dict[Key, Any]:
        return dict(zip(params, np.moveaxis(point, -1, 0), strict=True))

    return Estimate(
        np.array(list(params.values())),
        report,
        default_cov="bootstrap",
        converged=fitted.converged,
        off_model=_OFF_MODEL,
        doubts=doubts,
        notes=[
            f"The variances are kernel means with bandwidth {bandwidth:.3g}, and trimming leaves "
            f"{fitted.kept:.1%} of the rows in the objective. An index has no scale "
            "or sign of its own, so one coefficient is set to 1."
        ],
        held=list(anchors.items()),
        settled={"bandwidth": bandwidth, "anchors": anchors},
    )


def _check_range(option: str, value: Any, low: float, high: float, meaning: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise OptionError(
            f"{option}={value!r} must be a number from {low:g} to {high:g}. {meaning}"
        )


def _checked_anchors(anchors: Any, designs: Mapping[str, Design]) -> dict[str, str]:
    if not isinstance(anchors, Mapping | None):
        raise OptionError("anchors= takes a dictionary, such as {'outcome_index': 'age'}.")
    with_terms = [name for name, design in designs.items() if design.terms[1:]]
    for name, term in (anchors or {}).items():
        choose(
            f"anchors[{name!r}]",
            term,
            designs[choose("A key of anchors", name, with_terms)].terms[1:],
        )
    return dict(anchors or {})
