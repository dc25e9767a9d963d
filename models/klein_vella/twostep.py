"""The control-function estimators of Farré, Klein and Vella (2010, section 2.2)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, cross
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, choose
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.klein_vella.search import FLOOR, Candidates
from selectivity.models.parts.classical.steps import inverse_gram

# A fitted log variance that spans more than this has run off to fit a few rows.
_WIDEST_INDEX = 40.0
_AT_EDGE = (
    "The two-step's objective is lowest at an end of the range searched, so this estimate is "
    "poorly determined. Prefer 'map', which also uses the variances."
)
_RAN_OFF = (
    "The two-step did not converge, so don't report its estimates: with variance_from='control' "
    "the outcome's variance index ran off to fit a few rows. Use variance_from='residuals'."
)


@dataclass(frozen=True, eq=False)
class System:
    """The four designs. `exogenous` marks the outcome's terms that are free of the regressor."""

    outcome: Design
    endogenous: Design
    outcome_variance: Design
    endogenous_variance: Design
    exogenous: Array

    @classmethod
    def of(cls, problem: Problem) -> "System":
        designs, name = problem.designs, problem.equations[0].name
        sources = problem.rows().sources("outcome")
        exogenous = np.array([name not in sources[term] for term in designs["outcome"].terms])
        variances = designs["outcome_variance"], designs["endogenous_variance"]
        return cls(designs["outcome"], designs[name], *variances, exogenous)

    @property
    def designs(self) -> tuple[Design, Design, Design, Design]:
        return self.outcome, self.endogenous, self.outcome_variance, self.endogenous_variance

    @cached_property
    def rotation(self) -> Array:
        """Turns the outcome's basis so that its first columns span the exogenous terms."""
        return np.linalg.qr(self.outcome.triangle[:, self.exogenous], mode="complete").Q


class Span:
    """Columns made orthonormal under the weights in force, which a bootstrap changes."""

    def __init__(self, columns: Array, shares: Array, name: str) -> None:
        gram = cross(columns, shares, columns)
        try:
            inverse_gram(gram, name)
        except EstimationError:
            raise EstimationError(
                f"The terms of the {name} equation are collinear on this sample. Merge rare "
                "categories."
            ) from None
        self.to_given = np.linalg.inv(np.linalg.cholesky(gram)).T
        self.basis, self._shares = columns @ self.to_given, shares

    def fit(self, values: Array) -> Array:
        return (self._shares * values) @ self.basis

    def residuals(self, values: Array) -> Array:
        return values - self.basis @ self.fit(values)


class Steps:
    """Steps (i) and (ii), and the two forms of step (iii), on the rows that have weight."""

    def __init__(self, system: System, weights: Array) -> None:
        used = weights > 0
        self.system, self.shares = system, weights[used] / weights.sum()
        bases = [design.basis[used] for design in system.designs]
        bases[0] = bases[0] @ system.rotation
        self.outcome, self.mean, self.outcome_variance, self.variance = (
            Span(basis, self.shares, design.name)
            for basis, design in zip(bases, system.designs, strict=True)
        )
        self.y, self.regressor = system.outcome.response[used], system.endogenous.response[used]
        self.v, self.ols = self.mean.residuals(self.regressor), self.outcome.residuals(self.y)
        sizes = np.abs(self.v)
        typical = self.shares @ sizes
        # A row that its own dummy fits exactly has no log.
        logs = 2 * np.log(np.where(sizes > 1e-9 * typical, sizes, FLOOR * typical))
        self.v_slopes = self._levelled(self.variance, self.variance.fit(logs), self.v)
        self.shock = self.v * np.exp(-self.variance.basis @ self.v_slopes / 2)

    def _levelled(self, span: Span, slopes: Array, residuals: Array) -> Array:
        """With the intercept at which the scaled residuals have mean square one.

        That of a regression of log squares is off by a constant that depends on the error's
        shape (-1.27 if normal), which would pass into rho.
        """
        level = np.log(self.shares @ (residuals**2 * np.exp(-span.basis @ slopes)))
        return slopes + span.fit(np.full(len(residuals), level))

    @cached_property
    def _spread(self) -> float:
        return float(np.sqrt(self.shares @ self.ols**2))

    @cached_property
    def candidates(self) -> Candidates:
        net = self.outcome.basis[:, self.system.exogenous.sum() :]
        toward = (self.shares * self.v) @ net
        turn = np.linalg.qr(toward[:, None], mode="complete").Q
        moves = (net @ (turn * np.sign(turn[:, 0] @ toward))).T.copy()
        variance = self.outcome_variance.basis.T.copy()
        index = self.variance.basis[:, 1:] @ self.v_slopes[1:]
        return Candidates(self.shares, self.ols / self._spread, moves, variance, self.shock, index)

    def _slopes_at(self, angle: float) -> Array:
        residuals = self.candidates.at(np.array([angle]))
        slopes = self.candidates.slopes(residuals)[0]
        return self._levelled(self.outcome_variance, slopes, residuals[0] * self._spread)

    def _control(self, slopes: Array) -> Array:
        return np.exp(self.outcome_variance.basis @ slopes / 2) * self.shock

    def _regression(self, slopes: Array) -> tuple[Array, float]:
        """Equation (6): the outcome's coefficients and rho, given S_u."""
        control = self._control(slopes)
        net = self.outcome.residuals(control)
        if not self.shares @ net**2 > 1e-12 * (self.shares @ control**2):
            raise EstimationError(
                "The estimated S_u / S_v is constant, so the control is collinear with the "
                "regressors. Add terms that move one variance more than the other."
            )
        rho = float(self.shares @ (net * self.ols) / (self.shares @ net**2))
        return self.outcome.fit(self.y - rho * control), rho

    def from_residuals(self) -> Estimate:
        """Method (iii-b): minimise (9), then run the final regression."""
        angle, inside = self.candidates.lowest()
        slopes = self._slopes_at(angle)
        return self._estimate(slopes, *self._regression(slopes), [] if inside else [_AT_EDGE])

    def from_control(self) -> Estimate:
        """Method (iii-a): nonlinear least squares on (8), from several starts."""
        starts = [self._slopes_at(angle)[1:] for angle in (0.0, -0.7, 0.7)]
        # Where S_u is S_v the control is collinear. No descent crosses that, so start on both sides.
        collinear = self.outcome_variance.fit(self.candidates.log_variance)[1:]
        starts += [0 * collinear, 2 * collinear - starts[0]]
        ends = [self._descend(start) for start in starts]
        failed, _, found = min(ends, key=lambda end: end[:2])
        slopes = np.append(0.0, found)
        coefficients, product = self._regression(slopes)
        # (8) identifies only rho times the level of S_u. The residuals' size settles the level.
        residuals = self.y - self.outcome.basis @ coefficients
        levelled = self._levelled(self.outcome_variance, slopes, residuals)
        rho = product * float(np.exp(-self.outcome_variance.basis[0, 0] * levelled[0] / 2))
        estimate = self._estimate(levelled, coefficients, rho, [])
        return replace(estimate, converged=False, doubts=[_RAN_OFF]) if failed else estimate

    def _descend(self, start: Array) -> tuple[bool, float, Array]:
        """Whether the descent failed, its sum of squares, and the variance slopes."""
        from scipy.optimize import minimize

        if not len(start):
            return False, 0.0, start
        terms, target = self.outcome_variance.basis[:, 1:], self.candidates.residuals

        def unexplained(slopes: Array) -> tuple[float, Array]:
            index = terms @ slopes
            control = np.exp((index - index.max()) / 2) * self.shock
            net = self.outcome.residuals(control)
            size = self.shares @ (net * target) / (self.shares @ net**2)
            errors = target - size * net
            return self.shares @ errors**2, -size * (self.shares * errors * control) @ terms

        end = minimize(unexplained, start, jac=True, method="BFGS", options={"gtol": 1e-10})
        settled = np.abs(end.jac).max() < 1e-6 and np.ptp(terms @ end.x) < _WIDEST_INDEX
        return (False, float(end.fun), end.x) if settled else (True, 0.0, start)

    def _estimate(
        self, slopes: Array, coefficients: Array, rho: float, doubts: list[str]
    ) -> Estimate:
        blocks = [
            self.system.rotation @ self.outcome.to_given @ coefficients,
            self.mean.to_given @ self.mean.fit(self.regressor),
            self.outcome_variance.to_given @ slopes,
            self.variance.to_given @ self.v_slopes,
        ]
        cuts, designs = np.cumsum([len(block) for block in blocks]), self.system.designs

        def report(point: Array) -> dict[Key, Any]:
            params: dict[Key, Any] = {}
            for design, block in zip(designs, np.split(point, cuts, axis=-1), strict=False):
                params |= design.named(block)
            return params | {("error", "rho"): point[..., -1]}

        if abs(rho) >= 1:
            doubts.append(
                f"The two-step rho is {rho:.4f}, which no correlation can be: the variances are "
                "misspecified, or their ratio varies too little. It is reported as it is."
            )
        point = np.concatenate([*blocks, [rho]])
        return Estimate(point, report, default_cov="bootstrap", doubts=doubts)


def twostep(problem: Problem, *, variance_from: str = "residuals") -> Estimate:
    """The two-step estimate.

    It has no influence function to compute: the derivative of log(e^2) is 2 / e, whose sample
    mean never settles.
    """
    choose("variance_from", variance_from, ["residuals", "control"])
    with np.errstate(all="ignore"):
        steps = Steps(System.of(problem), problem.sample.weights)
        return steps.from_residuals() if variance_from == "residuals" else steps.from_control()
