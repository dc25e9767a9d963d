"""Cross-validation of nested regressions, in closed form: no folds, so no seed and no row order."""

from collections.abc import Sequence

import numpy as np

from selectivity.data.arrays import Array, group_sums


def left_out_errors(
    axes: Array, response: Array, widths: Sequence[int], units: Array, copies: Array
) -> Array:
    """For each width, the sum of squared errors in predicting each unit from the others.

    A unit is a row, or a panel's person. Leaving it out moves the coefficients along its score,
    by the step that fits the other units best. That is exact for a row, where it gives
    e / (1 - leverage), and the first conjugate-gradient step for a person.

    Args:
        axes: The weighted regressors, orthonormalised in order. A model takes the first `width`.
        response: Weighted likewise.
        units: Each row's unit, numbered from 0.
        copies: For each row, how many observations or people its unit stands for. One is left out.
    """
    totals = []
    for width in widths:
        own = axes[:, :width]
        residuals = response - own @ (response @ own)
        scores = group_sums(own * (residuals / copies)[:, None], units)
        shifts = np.einsum("ij,ij->i", own, scores[units])
        sizes = np.einsum("ij,ij->i", scores, scores)
        leverage = np.bincount(units, shifts**2 / copies) / np.where(sizes > 0, sizes, 1.0)
        # A row with a dummy of its own has leverage one and no residual, in every model alike.
        errors = residuals + shifts / np.maximum(1 - leverage, 1e-10)[units]
        totals.append(errors @ errors)
    return np.array(totals)
