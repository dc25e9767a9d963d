"""Whether a fit with a flexible shape still describes the mean of its left side."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.data.errors import SelectivityError, quiet
from selectivity.inference.core.point import Point
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.effects.residuals import residuals
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.shapes.base import Shape, Values

MISSES_THE_MEAN = "The fit misses the mean of"
# The regressors must explain the residuals at this level, and by half the size of their own effect.
_LEVEL, _SHARE = 0.01, 0.25
_SCORES = np.linspace(-4, 4, 2001)


def mean_doubts(fit: Result, margins: Sequence[Continuous]) -> Iterator[str]:
    """Flat slopes keep a heap of values at one residual, where a shape can put a spike.

    The likelihood gains from that. The slopes that were given up remain in the residuals, unless a
    strong selection term takes them over, so the spike itself is looked for too.
    """
    problem = fit.problem
    weights = problem.sample.weights
    counts = problem.sample.weighting.kind == "frequency"
    equations = {each.name: each for each in problem.equations if each.kind}
    for margin in margins:
        if margin.shape is None:
            continue
        at = Point(problem.rows(), fit.params)
        equation, design = equations[margin.equation], problem.designs[margin.equation]
        is_outcome = equation.response == list(equations.values())[-1].response
        start = f"{MISSES_THE_MEAN} {equation.response!r}:"
        if _has_spike(margin.shape, margin.values(at.__getitem__)) and _is_flat(
            design, at.index(equation.name), weights
        ):
            yield (
                f"{start} the error's shape has put a spike on a heap of values, and the slopes are "
                "flattened to keep the heap there. Compare the series or the normal model."
            )
        elif (is_outcome or not equation.seen) and _explains(
            design, _residuals(fit, equation.name, is_outcome), weights, counts
        ):
            yield (
                f"{start} the regressors still explain much of the residuals, so the slopes are not "
                "effects on the mean. The error's shape has fitted a heap of values, or a spread that "
                "changes with the regressors. Compare the series or the normal model, or add a "
                "variance equation."
            )


def _has_spike(shape: Shape, values: Values) -> bool:
    """Several peaks, which hold over twice the normal's information on the location."""
    errors = shape.error(_SCORES, values)
    log_density = shape.score(errors, values)[1] - _SCORES**2 / 2
    slopes = np.gradient(log_density, errors)
    peaks = np.count_nonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    return bool(peaks > 1 and np.average(slopes**2, weights=np.exp(-(_SCORES**2) / 2)) > 2)


def _is_flat(design: Design, index: Array, weights: Array) -> bool:
    """The index varies by less than half as much as least squares finds, in variance."""
    own, whole = _regress(design, index, weights)[2]
    return bool(own < whole / 2)


def _residuals(fit: Result, equation: str, is_outcome: bool) -> Array | None:
    try:
        with setting(quiet, True):
            return residuals(fit, "selected" if is_outcome else "linear", equation).to_numpy()
    except SelectivityError:
        return None


def _explains(design: Design, left: Array | None, weights: Array, counts: bool) -> bool:
    """By a robust Wald test, and beside what the design explains of the left side itself."""
    if left is None:
        return False
    products, w, (missed, whole) = _regress(design, left, weights)
    if not missed > _SHARE * whole:
        return False
    scores, moments = products * (np.sqrt(w) if counts else w)[:, None], w @ products
    solved, _, rank, _ = np.linalg.lstsq(scores.T @ scores, moments, rcond=1e-10)
    return bool(special.chdtrc(rank, moments @ solved) < _LEVEL)


def _regress(design: Design, left: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The centred columns times `left`, the weights, and two explained sums of squares.

    Those are of `left` and of the equation's own left side.
    """
    rows = design.rows & np.isfinite(left)
    w = weights[rows]

    def centred(values: Array) -> Array:
        return values[rows] - np.average(values[rows], axis=0, weights=w)

    x = centred(design.basis)
    # The intercept's column is now rounding error, which must not pass for a regressor.
    x = x[:, np.ptp(x, axis=0) > 1e-9]
    sides = centred(np.column_stack([left, design.response]))
    moments = (x.T * w) @ sides
    slopes = np.linalg.lstsq((x.T * w) @ x, moments, rcond=1e-10)[0]
    return x * sides[:, :1], w, (slopes * moments).sum(axis=0)
