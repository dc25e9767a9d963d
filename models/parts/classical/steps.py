"""The steps of classical estimators, each with its per-row influence function.

A later step sees an earlier one only through row indices. So the earlier step's estimation error
is carried forward by differentiating the later moments in those indices, all rows at once.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, cross, product
from selectivity.data.errors import EstimationError
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.optimize.curvature import clear_factor, inverse_from

type Indices = Mapping[str, Array]
type Generated = Array | Callable[[Indices], Array]
"""Values, or a function that builds them from the earlier steps' indices."""


@dataclass(frozen=True, eq=False)
class Step:
    """Estimates, and a function that gives each row's influence on them.

    `parts` splits `coef`, in order, into named indices by giving each one's basis. A scalar's
    basis is a column of ones. `units` has the scale of those indices whose spread may not show it,
    as a probit's doesn't under perfect prediction.
    """

    coef: Array
    influence: Callable[[], Array]
    parts: Mapping[str, Array] = field(default_factory=dict)
    units: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def indices(self) -> dict[str, Array]:
        cuts = np.cumsum([basis.shape[1] for basis in self.parts.values()])
        blocks = np.split(self.coef, cuts)
        return {
            name: product(basis, b)
            for (name, basis), b in zip(self.parts.items(), blocks, strict=False)
        }


def indices_of(steps: Sequence[Step]) -> dict[str, Array]:
    return {name: index for step in steps for name, index in step.indices.items()}


def with_earlier_error(
    moments: Callable[[Indices], Array], after: Sequence[Step], weights: Array
) -> Array:
    """Each row's moments, plus its effect on their total through the earlier steps."""
    at = indices_of(after)
    result = moments(at)
    for step in after:
        slopes = []
        for name, basis in step.parts.items():
            size = 1e-5 * (step.units.get(name) or (at[name].std() if np.ptp(at[name]) else 1.0))
            change = moments(at | {name: at[name] + size}) - moments(at | {name: at[name] - size})
            slopes.append(cross(basis, weights, change) / (2 * size))
        passed = np.vstack(slopes)
        result = result + step.influence()[:, : len(passed)] @ passed
    return result


def mean_of(values: Callable[[Indices], Array], weights: Array, after: Sequence[Step] = ()) -> Step:
    """The weighted means of the columns that `values` builds from the earlier steps."""
    mean = weights @ values(indices_of(after)) / weights.sum()
    used = (weights > 0)[:, None]

    def influence() -> Array:
        return (
            with_earlier_error(lambda at: used * (values(at) - mean), after, weights)
            / weights.sum()
        )

    return Step(mean, cache(influence))


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(Step):
    """`residuals` are zero on unused rows; `bread` is (X'WX)^-1, with X projected under 2SLS."""

    regressors: Array
    residuals: Array
    bread: Array


def inverse_gram(gram: Array, what: str) -> Array:
    """Invert a cross-product matrix, or say that the columns of `what` are collinear."""
    spread = np.sqrt(np.abs(np.diag(gram)))
    if np.isfinite(gram).all() and spread.all():
        outer = np.outer(spread, spread)
        if (factor := clear_factor(gram / outer)) is not None:
            return inverse_from(factor) / outer
        sizes, axes = np.linalg.eigh(gram / outer)
        if sizes[0] > 1e-12:
            root = axes / np.sqrt(sizes) / spread[:, None]
            return root @ root.T
    raise EstimationError(
        f"The columns of {what} are collinear on this sample. Add an exclusion restriction or an "
        "instrument that varies, or remove a term."
    )


def regress(
    response: Array,
    regressors: Generated,
    weights: Array,
    what: str,
    instruments: Generated | None = None,
    after: Sequence[Step] = (),
    parts: Mapping[str, Array] | None = None,
) -> Regression:
    """Weighted least squares, or 2SLS with `instruments`. Give unused rows zero weight.

    Build the columns from orthonormal bases. `what` names the regression in errors, and `parts`
    names the indices that it passes on to later steps.
    """

    def built(columns: Generated, at: Indices) -> Array:
        return columns(at) if callable(columns) else columns

    at = indices_of(after)
    matrix, used = built(regressors, at), weights > 0
    projection = None
    if instruments is not None:
        z = built(instruments, at)
        inverse = inverse_gram(cross(z, weights, z), f"the instruments of {what}")
        projection = inverse @ cross(z, weights, matrix)
    fitted = matrix if projection is None else z @ projection
    bread = inverse_gram(cross(fitted, weights, fitted), what)
    coef, residuals = np.zeros(len(bread)), response
    # The second round recovers the digits that the normal equations lose.
    for _ in range(2):
        coef = coef + bread @ ((weights * residuals) @ fitted)
        residuals = used * (response - product(matrix, coef))

    def moments(at: Indices) -> Array:
        x = built(regressors, at)
        errors = used * (response - x @ coef)
        return (x if instruments is None else built(instruments, at) @ projection) * errors[:, None]

    return Regression(
        coef,
        cache(lambda: with_earlier_error(moments, after, weights) @ bread),
        parts or {},
        regressors=matrix,
        residuals=residuals,
        bread=bread,
    )


def stacked(
    steps: Sequence[Step],
    report: Callable[..., Mapping[Key, Any]],
    corrections: Mapping[Step, int] | None = None,
    **rest: Any,
) -> Estimate:
    """The estimate of fitted steps. `report` takes each one's coefficients, along the last axis.

    `corrections` says how many of a step's last coefficients are the estimate's `drivers`.
    """
    ends = np.cumsum([len(step.coef) for step in steps]).tolist()
    counts = [(corrections or {}).get(step, 0) for step in steps]
    drivers = [k for end, n in zip(ends, counts, strict=True) for k in range(end - n, end)]
    return Estimate(
        np.concatenate([step.coef for step in steps]),
        lambda point: report(*np.split(point, ends[:-1], axis=-1)),
        lambda: np.hstack([step.influence() for step in steps]),
        **{"drivers": drivers, **rest},
    )
