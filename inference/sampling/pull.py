"""Whether the default priors, which the user never chose, have moved the coefficients."""

from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import quoted
from selectivity.inference.core.groups import effects_names
from selectivity.inference.core.parameters import label
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.priors import REST, Priors, overrides

MOST_PULL = 0.5


def pulls(problem: Problem, given: Any, theta: Array) -> dict[Key, float]:
    """How far the default priors move each coefficient's posterior mean, in posterior sds.

    As a prior is raised to a power, a mean moves at the rate of its covariance with the log prior.
    Only those priors count that "wide" would replace, so never the user's own.
    """
    priors = Priors.build(problem, given)
    if priors.name != "default":
        return {}
    wide = Priors.build(problem, {REST: "wide", **overrides(given, problem.layout)[1]})
    flat = theta.reshape(-1, theta.shape[-1])
    free = problem.layout.to_free(flat)
    log_prior = np.zeros(len(flat))
    for key, values in priors.log_densities(free).items():
        if repr(priors.by_key.get(key)) != repr(wide.by_key[key]):
            log_prior += values - values.mean()
    others = {"error", *effects_names(problem.equations)}
    return {
        key: float(np.mean((values - values.mean()) * log_prior) / values.std())
        for key, values in problem.report(free).items()
        if key[0] not in others and np.std(values) > 0
    }


def pull_doubts(problem: Problem, given: Any, theta: Array) -> list[str]:
    sizes = {key: abs(each) for key, each in pulls(problem, given, theta).items()}
    far = sorted((key for key in sizes if sizes[key] > MOST_PULL), key=lambda key: -sizes[key])
    if not far:
        return []
    return [
        f"The default priors pull {quoted(map(label, far), most=5)} by {'up to' if far[1:] else 'about'} "
        f"{sizes[far[0]]:.1f} posterior sds, because the data lies beyond what they expect or says "
        'little. Fit again with priors="wide" and compare, or see prior_sensitivity(fit).'
    ]
