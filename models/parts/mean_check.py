"""Whether a fit with a flexible shape still describes the mean of its left side."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, beside, cross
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
    own, whole = _Regression(design, index, weights).explained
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
    regression = _Regression(design, left, weights)
    missed, whole = regression.explained
    if not missed > _SHARE * whole:
        return False
    products, w = regression.products(), regression.weights[regression.rows]
    scores, moments = products * (np.sqrt(w) if counts else w)[:, None], w @ products
    solved, _, rank, _ = np.linalg.lstsq(scores.T @ scores, moments, rcond=1e-10)
    return bool(special.chdtrc(rank, moments @ solved) < _LEVEL)


class _Regression:
    """Of `left` and of the equation's own left side on a design, where `left` is known."""

    def __init__(self, design: Design, left: Array, weights: Array) -> None:
        self.basis, self.rows = design.basis, design.rows & np.isfinite(left)
        self.weights = weights * self.rows
        total = self.weights.sum()
        self.sides = beside(np.where(self.rows, left, 0.0), design.response)
        self.sides -= self.weights @ self.sides / total
        self.means = self.weights @ self.basis / total
        gram = cross(self.basis, self.weights, self.basis) - total * np.outer(
            self.means, self.means
        )
        # The intercept's column is now rounding error, which must not pass for a regressor.
        self.varying = np.diag(gram) > 1e-9 * total
        self.gram = gram[np.ix_(self.varying, self.varying)]

    @property
    def explained(self) -> Array:
        """The two explained sums of squares."""
        moments = cross(self.basis, self.weights, self.sides)[self.varying]
        return (np.linalg.lstsq(self.gram, moments, rcond=1e-10)[0] * moments).sum(axis=0)

    def products(self) -> Array:
        """The centred columns times `left`, on its rows."""
        columns = np.asarray(self.basis[self.rows]) - self.means
        return columns[:, self.varying] * self.sides[self.rows, :1]
