"""Newey's (2009) two-step, which leaves the distribution of the outcome's error free.

On the selected rows E[y | x] = x'b + g(controls) for an unknown g, which a polynomial stands in
for. The first control is the inverse Mills ratio; first-stage residuals may follow (Das, Newey
and Vella 2003). The constant of g can't be told from the intercept, so neither is reported.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb, prod
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from selectivity.data.arrays import Array, Key, beside
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, OptionError, count, quoted
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.problem import Problem
from selectivity.models.parts.classical.cross_validation import left_out_errors
from selectivity.models.parts.classical.links import probit
from selectivity.models.parts.classical.steps import Indices, Step, indices_of, regress, stacked
from selectivity.models.parts.special.mills import inverse_mills

HIGHEST_ORDER = 10
# Cross-validation stops at this order, this many terms, or this few selected rows to a term.
_TRIED_ORDERS, _TRIED_TERMS, _ROWS_A_TERM = 5, 20, 10
# A power is collinear when the columns before it leave less than this share of its length.
_COLLINEAR = 1e-8
_OFF_MODEL = (
    "The series estimates neither an intercept nor the errors' distribution: it gives slopes, and "
    "fit.margins(). For levels and probabilities use 'map'."
)

type Monomial = tuple[int, ...]
"""The positions of the controls that it multiplies: (0, 0, 1) is mills^2 times a residual."""


@dataclass(frozen=True, eq=False)
class Controls:
    """What the polynomial is in, and the fitted steps that it comes from.

    Attributes:
        endogenous: The variables whose first-stage residuals follow the inverse Mills ratio.
        values: Builds a column for each control.
        report: Names the coefficients of `steps`, one argument each.
        assumption: What the estimator still takes for granted, as a sentence.
    """

    endogenous: Sequence[str]
    values: Callable[[Indices], Array]
    steps: Sequence[Step]
    report: Callable[..., Mapping[Key, Any]]
    assumption: str

    def monomials(self, order: int) -> list[Monomial]:
        """All of degree 1 to `order`, the lowest degrees first."""
        places = range(1 + len(self.endogenous))
        return [m for k in range(order) for m in combinations_with_replacement(places, k + 1)]

    def size(self, order: int) -> int:
        return comb(order + 1 + len(self.endogenous), order) - 1

    def powers(self, monomials: Sequence[Monomial], at: Indices) -> Array:
        columns = self.values(at).T
        return beside(*(np.asarray(prod(columns[j] for j in m)) for m in monomials))

    def name(self, monomial: Monomial) -> str:
        """'mills', 'mills2', 'resid_educ', 'mills_resid2_educ'."""
        stems = [("mills", ""), *(("resid", f"_{name}") for name in self.endogenous)]
        factors = [(stems[j], k if k > 1 else "") for j, k in Counter(monomial).items()]
        return "_".join(f"{stem}{power}{whose}" for (stem, whose), power in factors)


def series(problem: Problem, *, order: int | None = None) -> Estimate:
    """The method "series" when all regressors are exogenous: a probit, then the polynomial."""
    return fit_series(problem, mills_control(problem), order)


def mills_control(problem: Problem) -> Controls:
    selection = problem.designs["selection"]
    if not selection.outside(problem.designs["outcome"]):
        raise no_exclusion("every regressor of the selection equation is in the outcome's too")
    return Controls(
        (),
        lambda at: inverse_mills(at["selection"])[:, None],
        [probit(selection, problem.sample.weights)],
        selection.named,
        "Selection is a probit; the outcome's error may have any distribution that is independent "
        "of the regressors.",
    )


def no_exclusion(reason: str) -> OptionError:
    return OptionError(
        f"The method 'series' needs an exclusion restriction, but {reason}. The polynomial could "
        "then mimic the slopes. Add a variable that moves only the selection, or rest on a "
        "distribution with 'map'."
    )


def fit_series(problem: Problem, controls: Controls, order: int | None) -> Estimate:
    """Least squares with a polynomial of the given order, or of the cross-validated one."""
    outcome, sample = problem.designs["outcome"], problem.sample
    _check_outcome(outcome)
    width, selected = len(outcome.terms), sample.weights * outcome.rows
    orders = _candidates(controls, order, sample.count(outcome.rows) - width)
    used = selected > 0
    root = np.sqrt(selected[used])
    powers = controls.powers(controls.monomials(orders[-1]), indices_of(controls.steps))
    columns = beside(outcome.basis, powers)
    axes, triangle = np.linalg.qr(columns[used] * root[:, None])
    orders = _of_full_rank(orders, controls, triangle, width)
    how = ""
    if order is None:
        widths = [width + controls.size(each) for each in orders]
        errors = left_out_errors(
            axes, (outcome.response[used] - outcome.origin) * root, widths, *_units(problem, used)
        )
        order = orders[int(errors.argmin())]
        left_out = "row" if sample.entity is None else "person"
        how = f", chosen from 1 to {orders[-1]} by leaving out one {left_out} at a time"
        how = how if len(orders) > 1 else ", the highest that this sample allows"

    # The regression runs on orthonormal columns. This map to them stays fixed as the indices move.
    monomials, size = controls.monomials(order), width + controls.size(order)
    to_axes = solve_triangular(triangle[:size, :size], np.eye(size)) * np.sqrt(selected.sum())

    def regressors(at: Indices) -> Array:
        return beside(outcome.basis, controls.powers(monomials, at)) @ to_axes

    what = "the second step (its regressors and the series)"
    second = regress(outcome.response, regressors, selected, what, after=controls.steps)
    keys = [("error", controls.name(each)) for each in monomials]

    def report(beta: Array, *earlier: Array) -> dict[Key, Any]:
        coefficients = beta @ to_axes.T
        slopes = outcome.named(coefficients[..., :width])
        del slopes[outcome.name, "Intercept"]
        terms = dict(zip(keys, np.moveaxis(coefficients[..., width:], -1, 0), strict=True))
        return slopes | dict(controls.report(*earlier)) | terms

    residuals = f" and the first-stage residuals of {quoted(controls.endogenous)}"
    note = (
        f"The series has order {order}{how}. It is a polynomial in the inverse Mills ratio"
        f"{residuals if controls.endogenous else ''}, and absorbs the intercept."
    )
    return stacked(
        [second, *controls.steps],
        report,
        off_model=_OFF_MODEL,
        notes=[note, controls.assumption],
        settled={"order": order},
    )


def _check_outcome(outcome: Design) -> None:
    if not outcome.has_intercept:
        raise OptionError(
            "The series has a constant of its own, so the method 'series' can't honour an outcome "
            "formula without an intercept. Remove its '0 +' or '- 1'."
        )
    if len(outcome.terms) == 1:
        raise OptionError(
            "The method 'series' estimates slopes alone, and the outcome formula has none. Add a "
            "regressor, or use 'map' for the mean."
        )


def _candidates(controls: Controls, order: int | None, spare_rows: int) -> list[int]:
    """The user's order, or those to cross-validate."""
    if order is None:
        most = min(_TRIED_TERMS, spare_rows // _ROWS_A_TERM)
        orders = [1, *(k for k in range(2, _TRIED_ORDERS + 1) if controls.size(k) <= most)]
    elif count("order", order) > HIGHEST_ORDER:
        raise OptionError(f"order={order} is too high to compute. Give at most {HIGHEST_ORDER}.")
    else:
        orders = [int(order)]
    if controls.size(orders[0]) >= spare_rows:
        raise EstimationError(
            f"There are too few selected rows for a series of order={orders[0]}. Use a lower "
            "order, or fewer regressors."
        )
    return orders


def leading_rank(triangle: Array) -> int:
    """How many columns come before the first collinear one, from their QR decomposition."""
    lengths = np.linalg.norm(triangle[:, : len(triangle)], axis=0)
    return int(np.append(np.abs(np.diag(triangle)) > _COLLINEAR * lengths, False).argmin())


def _of_full_rank(orders: list[int], controls: Controls, triangle: Array, width: int) -> list[int]:
    """The orders whose columns aren't collinear, as high ones are when regressors are discrete."""
    rank = leading_rank(triangle)
    possible = [k for k in range(1, orders[-1] + 1) if width + controls.size(k) <= rank]
    if orders[0] not in possible:
        mend = "Add an exclusion restriction that varies, or remove a term."
        if possible:
            mend = (
                f"The selection index varies too little for it: use order={possible[-1]} or less."
            )
        raise EstimationError(
            f"A series of order {orders[0]} is collinear with the outcome's regressors on this "
            f"sample. {mend}"
        )
    return [each for each in orders if each in possible]


def _units(problem: Problem, used: Array) -> tuple[Array, Array]:
    """What cross-validation leaves out: each used row's person or own number, and its copies."""
    sample = problem.sample
    units = np.arange(len(sample)) if sample.entity is None else sample.entity
    copies = sample.weights if sample.weighting.kind == "frequency" else np.ones(len(sample))
    return units[used], copies[used]
