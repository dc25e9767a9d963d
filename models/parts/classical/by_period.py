"""Wooldridge's (1995) two-step for panels: a probit and a Mills ratio for each period."""

from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, quoted
from selectivity.data.means import adding_rank
from selectivity.data.periods import period_name
from selectivity.inference.core.estimate import Estimate
from selectivity.models.parts.classical.links import probit
from selectivity.models.parts.classical.steps import Indices, regress, stacked
from selectivity.models.parts.special.mills import inverse_mills

_OFF_MODEL = (
    "Under by_period=True each period has its own selection equation, and the model's predictions "
    "and simulator have one for all. Use by_period=False, or the method 'map'."
)


def _in_period(selection: Design, columns: Array, rows: Array, period: str) -> Design:
    """The selection equation on one period's rows, less the terms that are collinear there."""
    name, even = f"selection_{period}", np.ones(len(rows))
    level = Design.build(name, ["Intercept"], np.ones((rows.sum(), 1)), rows, even)
    # Rebuilt columns carry rounding, by which a period's dummy would seem to vary within another.
    varies = np.ptp(columns[rows], axis=0) > 1e-9 * columns.std(axis=0)
    varies[0] &= not selection.has_intercept
    candidates = pd.DataFrame(columns[:, varies], columns=np.array(selection.terms, object)[varies])
    kept = adding_rank(level, candidates)
    slopes = columns[np.ix_(rows, [selection.terms.index(term) for term in kept])]
    matrix = np.asfortranarray(np.column_stack([np.ones(len(slopes)), slopes]))
    return Design.build(name, ["Intercept", *kept], matrix, rows, even, selection.response * rows)


def by_period_heckit(
    outcome: Design, selection: Design, periods: pd.Series, weights: Array
) -> Estimate:
    """Pooled least squares with each period's Mills ratio, whose coefficient is lambda_<period>.

    A period in which all rows are selected, or none, needs no correction and has no probit.
    """
    columns = selection.columns()
    codes, levels = pd.factorize(periods, sort=True)
    designs, uniform = {}, []
    for code, level in enumerate(levels):
        period, rows = period_name(level), codes == code
        if np.ptp(selection.response[rows]) > 0:
            designs[period] = _in_period(selection, columns, rows, period)
        else:
            uniform.append(period)
    if not designs:
        raise EstimationError(
            "No period has both selected and unselected rows, so there is no probit to fit."
        )
    choices = [probit(design, weights) for design in designs.values()]

    def regressors(at: Indices) -> Array:
        ratios = [each.rows * inverse_mills(at[each.name]) for each in designs.values()]
        return np.column_stack([outcome.basis, *ratios])

    what = "the second step (its regressors and each period's inverse Mills ratio)"
    second = regress(outcome.response, regressors, weights * outcome.rows, what, after=choices)

    def report(beta: Array, *gammas: Array) -> dict[Key, Any]:
        width = len(outcome.terms)
        params = outcome.named(beta[..., :width])
        for design, gamma in zip(designs.values(), gammas, strict=True):
            params |= design.named(gamma)
        slopes = enumerate(designs, start=width)
        return params | {("error", f"lambda_{period}"): beta[..., k] for k, period in slopes}

    notes = ["Each period has its own probit, without the terms that are collinear within it."]
    if uniform:
        notes.append(f"Selection doesn't vary in {quoted(uniform)}, which needs no correction.")
    return stacked([second, *choices], report, off_model=_OFF_MODEL, notes=notes)
