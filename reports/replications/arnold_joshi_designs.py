"""The Monte Carlo designs of Arnold and Joshi's section 3."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array
from selectivity.models.treatment.model import EndogenousTreatment

FORMULAS = ("y ~ x1 + d", "d ~ x2", "s ~ x3 + d")
_SHAPE = 3.5


def _normal(rng: np.random.Generator, shape: tuple[int, ...], *correlations: float) -> Array:
    """Three standard normals along the last axis, with correlations 12, 13 and 23."""
    a, b, c = correlations
    root = np.linalg.cholesky(np.array([[1, a, b], [a, 1, c], [b, c, 1]]))
    return rng.standard_normal((*shape, 3)) @ root.T


def _errors(design: int, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Those of the outcome, the treatment and selection, along the last axis."""
    if design == 3:
        gamma = special.gammaincinv(_SHAPE, special.ndtr(_normal(rng, shape, 0.25, 0.3, 0.3)))
        return gamma - _SHAPE
    rho = {1: 0.02, 2: 0.4}[design]
    own, treatment, rest = rng.standard_normal((3, *shape))
    selection = rho * treatment + np.sqrt(1 - rho**2) * rest
    return np.stack([own + rho * selection, treatment, selection], axis=-1)


def draw(
    design: int,
    rng: np.random.Generator,
    people: int = 1000,
    periods: int = 10,
    share: float = 0.0,
    **options: Any,
) -> EndogenousTreatment:
    """The model on a new sample, where delta is 1 and gamma is 0.5.

    `share` is the part of each error's variance that is a person effect; the paper's is zero.
    """
    x = _normal(rng, (people, 1), 0.2, 0.2, 0.2) + rng.standard_normal((people, periods, 3))
    loadings = np.array([[0.1, 0.2, 0.1], [0.2, 0.3, 0.4], [0.2, 0.1, 0.1]])
    errors = np.sqrt(1 - share) * _errors(design, rng, (people, periods))
    errors += np.sqrt(share) * _errors(design, rng, (people, 1))
    latent = (x + x.mean(axis=1, keepdims=True) @ loadings.T + errors).reshape(-1, 3)
    d = latent[:, 1] > 0
    s = latent[:, 2] + 0.5 * d > 0
    data = pd.DataFrame(x.reshape(-1, 3), columns=["x1", "x2", "x3"]).assign(
        id=np.repeat(np.arange(people), periods),
        t=np.tile(np.arange(periods), people),
        d=d,
        s=s,
        y=np.where(s, latent[:, 0] + d, np.nan),
    )
    return EndogenousTreatment(*FORMULAS, data, entity="id", **options)
