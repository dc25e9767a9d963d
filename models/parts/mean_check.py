"""Whether a fit with a flexible shape still describes the mean of its left side."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.errors import SelectivityError, quiet
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.effects.residuals import residuals

MISSES_THE_MEAN = "The fit misses the mean of"
# The regressors must explain the residuals at this level, and by half the size of their own effect.
_LEVEL, _SHARE = 0.01, 0.25


def mean_doubts(fit: Result, shaped: Sequence[str]) -> Iterator[str]:
    """Flat slopes keep a heap of values at one residual, where a shape can put a spike.

    The likelihood gains from that, and the slopes that were given up remain in the residuals.
    """
    problem = fit.problem
    for each in [each for each in problem.equations if each.name in shaped]:
        is_outcome = each.response == [e for e in problem.equations if e.kind][-1].response
        if each.seen and not is_outcome:
            continue
        try:
            with setting(quiet, True):
                left = residuals(fit, "selected" if is_outcome else "linear", each.name)
        except SelectivityError:
            continue
        design, weights = problem.designs[each.name], problem.sample.weights
        counts = problem.sample.weighting.kind == "frequency"
        if _explains(design, left.to_numpy(), weights, counts):
            yield (
                f"{MISSES_THE_MEAN} {each.response!r}: the regressors still explain much of the "
                "residuals, so the slopes are not effects on the mean. The error's shape has "
                "fitted a heap of values, or a spread that changes with the regressors. Compare "
                "the series or the normal model, or add a variance equation."
            )


def _explains(design: Design, left: Array, weights: Array, counts: bool) -> bool:
    """By a robust Wald test, and beside what the design explains of the left side itself."""
    rows = design.rows & np.isfinite(left)
    w = weights[rows]

    def centred(values: Array) -> Array:
        return values[rows] - np.average(values[rows], axis=0, weights=w)

    x, sides = centred(design.basis), centred(np.column_stack([left, design.response]))
    moments = (x.T * w) @ sides
    slopes, _, rank, _ = np.linalg.lstsq((x.T * w) @ x, moments, rcond=1e-10)
    missed, whole = (slopes * moments).sum(axis=0)
    if not (rank and missed > _SHARE * whole):
        return False
    scores = x * (sides[:, 0] * (np.sqrt(w) if counts else w))[:, None]
    statistic = moments[:, 0] @ np.linalg.lstsq(scores.T @ scores, moments[:, 0], rcond=1e-10)[0]
    return bool(special.chdtrc(rank, statistic) < _LEVEL)
