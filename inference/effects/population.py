"""Errors for an average in the population, whose rows were sampled too (Stata's unconditional).

An average's error is the parameters' part plus the rows' own pulls. The two are correlated if what
is averaged reads an endogenous variable, or if the model's mean is wrong.
"""

from dataclasses import replace

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.errors import quiet
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.effects.quantities import Quantities
from selectivity.inference.optimize.covariance import root_of, sandwich


def in_population(fit: Result, found: Quantities) -> Quantities:
    """`found` has the `pulls` of the fit's own rows."""
    assert found.pulls is not None
    sample, size = fit.problem.sample, len(found.values)
    rows = np.nan_to_num(found.pulls.T) / sample.weights[:, None]
    both = np.hstack([rows, _influences(fit, found)])
    covariance = sandwich(both, sample, fit.clusters, sample.weights)
    own, shared = covariance[:size, :size], covariance[:size, size:]
    if found.sampled:
        # The likelihood says nothing of the regressors, so their mean's posterior is its own.
        noise = np.random.default_rng([fit.seed, 2]).normal(size=found.spread.shape)
        noise -= noise.mean(axis=1, keepdims=True)
        return Quantities(found.values, found.spread + root_of(own) @ noise, sampled=True)
    total = found.spread @ found.spread.T + own + shared + shared.T
    return replace(found, spread=root_of(total), pulls=None)


def _influences(fit: Result, found: Quantities) -> Array:
    """Each row's on the quantities, by way of the parameters; zero if the method gives none."""
    none = np.zeros((len(fit.problem.sample), len(found.values)))
    if found.sampled or not np.isfinite(fit.inner_root).all():
        return none
    with setting(quiet, True):
        estimate = fit.problem.estimate(fit.method, **fit.options)
    if estimate.influence is None:
        return none
    influence = estimate.influence()
    spread = np.sqrt(fit.problem.sample.weights @ influence**2)
    moves = np.nan_to_num(estimate.jacobian(spread))
    # The quantities' slopes are known along the columns of the fit's root, so those are the axes.
    errors = np.linalg.norm(fit.inner_root, axis=1, keepdims=True)
    scale = np.where(errors > 0, errors, np.inf)
    along = np.linalg.lstsq(fit.inner_root / scale, moves / scale, rcond=1e-7)[0]
    return influence @ (found.spread @ along).T
