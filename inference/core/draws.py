"""Draws of a result's parameters, whatever its method."""

from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError
from selectivity.inference.core.parameters import TRANSFORMS, Params
from selectivity.inference.core.result import Result

_APPROXIMATE_SHAPE = (4, 1000)


def parameter_draws(fit: Result) -> Array:
    """(chain, draw, parameter) draws: the posterior's, or the normal approximation's.

    For a likelihood that approximation is of the unconstrained free parameters, so every draw is
    a valid model.
    """
    if fit.draws is not None:
        return fit.draws
    if np.isnan(fit.root).all():
        raise OptionError("This fit has no covariance, so it has no draws. See its diagnostics.")
    noise = np.random.default_rng(fit.seed).normal(size=(*_APPROXIMATE_SHAPE, fit.root.shape[1]))
    if not fit.on_likelihood:
        return fit.values + noise @ fit.root.T
    problem = fit.problem
    keys = list(problem.free(fit.params))

    def on_line(params: Params) -> list[Any]:
        free = problem.free(params)
        return [TRANSFORMS[problem.support(key)][0](free[key]) for key in keys]

    # A parameter without a standard error stays at its estimate.
    centre, root = fit.delta(on_line, fit.inner_root)
    lines = np.moveaxis(centre + noise @ np.nan_to_num(root).T, -1, 0)
    free = {
        key: TRANSFORMS[problem.support(key)][1](line)
        for key, line in zip(keys, lines, strict=True)
    }
    reported = problem.report(free)
    return np.stack([reported[key] for key in fit.params], axis=-1)
