"""Lee's (2009) trimming bounds, with each row's influence on them.

A bound's estimation error is about the weighted sum of its influences.
"""

from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array


@dataclass(frozen=True, eq=False)
class Cell:
    """The bounds among some rows.

    Attributes:
        bounds: The lower and the upper. `influence` has a column for each.
        rates: The shares selected among the controls and among the treated.
        rate_influence: On the lower rate, which is the share who are selected in either arm.
    """

    bounds: Array
    influence: Array
    rates: Array
    rate_influence: Array


def _mean(values: Array, weights: Array) -> tuple[float, Array]:
    mean = weights @ values / weights.sum()
    return mean, (weights > 0) * (values - mean) / weights.sum()


def _mean_of_lowest(
    values: Array, weights: Array, share: float, log_share_influence: Array
) -> tuple[float, Array]:
    """The mean of the lowest `share` of the weight.

    It is q + E[min(y - q, 0)] / share, with q the quantile. That gives the marginal value its
    fractional weight, and is flat in q, so the quantile's own error drops out.
    """
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(values[rows])]
    reached = np.cumsum(weights[rows])
    # Where the share ends exactly at a row, rounding mustn't decide which value is marginal.
    cut = values[rows[np.searchsorted(reached, share * reached[-1] * (1 - 1e-10))]]
    gap, influence = _mean(np.minimum(values - cut, 0.0) / share, weights)
    return cut + gap, influence - gap * log_share_influence


def trim(outcome: Array, selected: Array, treated: Array, weights: Array) -> Cell:
    """Trim the arm that is selected more often down to the other's rate, from each end in turn."""
    arms = [weights * ~treated, weights * treated]
    rates, moves = zip(*(_mean(selected * 1.0, arm) for arm in arms), strict=True)
    more = int(rates[1] >= rates[0] * (1 - 1e-12))
    less = 1 - more
    share = min(rates[less] / rates[more], 1.0)
    log_share = moves[less] / rates[less] - moves[more] / rates[more]
    whole, whole_influence = _mean(outcome, arms[less] * selected)
    # The effect is the trimmed arm less the other, or the reverse if the controls are trimmed.
    sign = 1.0 if more else -1.0
    bounds, influences = [], []
    for end in (sign, -sign):
        mean, influence = _mean_of_lowest(end * outcome, arms[more] * selected, share, log_share)
        bounds.append(sign * (end * mean - whole))
        influences.append(sign * (end * influence - whole_influence))
    return Cell(np.array(bounds), np.column_stack(influences), np.array(rates), moves[less])


def average(cells: list[Cell], rows: list[Array], weights: Array) -> tuple[Array, Array]:
    """The cells' bounds, each weighted by its number of always-selected; and their influence.

    That number counts both arms, so the share treated may differ between the cells.
    """
    sizes = np.array([weights[each].sum() for each in rows])
    always = sizes * np.array([cell.rates.min() for cell in cells])
    bounds = always @ np.array([cell.bounds for cell in cells]) / always.sum()
    influence = np.zeros((len(weights), 2))
    for cell, own, size, number in zip(cells, rows, sizes, always, strict=True):
        on_number = cell.rates.min() + size * cell.rate_influence
        influence[own] = number * cell.influence + np.outer(on_number, cell.bounds - bounds)
    return bounds, influence / always.sum()
