"""A small sample with a left side of each kind, and equations for them."""

from functools import cache

import numpy as np
import pandas as pd

import selectivity as sl
from selectivity import Equation

WORKS = Equation("works", "s ~ x + w", "binary")
TREATED = Equation("treated", "d ~ x + z", "binary")
LEVEL = Equation("level", "lev ~ x + z", "ordered")
HOURS = Equation("hours", "h ~ x + z", "censored")
VISITS = Equation("visits", "c ~ x", "count", exposure="years")
BAND = Equation("band", "interval(low, high) ~ x", "interval")
WAGE = Equation("wage", "y ~ x + C(lev)")


def draws(rows, rho=0.5):
    """Four exogenous columns, and three errors with one correlation."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x", "z", "w", "noise"])
    return data, rng.multivariate_normal(np.zeros(3), rho + (1 - rho) * np.eye(3), rows).T, rng


@cache
def people():
    data, (u, v, e), rng = draws(600)
    lev = np.searchsorted([-0.5, 0.6], 0.3 * data.x + data.z + u)
    y = 1 + data.x + 0.5 * lev + e
    return data.assign(
        s=1 * (data.w + v > -0.3),
        d=1 * (data.z + u > 0),
        lev=lev,
        h=np.maximum(0.2 + data.z + u, 0),
        m=data.w + v,
        c=rng.poisson(np.exp(0.3 * data.x + 0.7 * e)),
        y=y,
        low=np.floor(y),
        high=np.floor(y) + 1,
        years=rng.integers(1, 4, len(data)),
        person=data.index // 4,
        period=data.index % 4,
    )


def system(*equations, data=None, **options):
    return sl.System(list(equations), people() if data is None else data, **options)


def changed(**columns):
    return people().assign(**columns)
