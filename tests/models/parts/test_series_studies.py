"""Coverage and size of the series when the errors are far from normal."""

import numpy as np
import pandas as pd
import pytest

import selectivity as sl

pytestmark = pytest.mark.study
TRUTH = {"outcome": {"x": 1.0}}


def skewed(rng, n=2000, strength=1.0):
    """The outcome's error is skewed, and its mean is U-shaped in the selection error."""
    x, (z, v) = rng.exponential(size=n) - 1, rng.normal(size=(2, n))
    error = strength * (v**2 - 1) + rng.exponential(size=n) - 1
    seen = x + z + v > 0
    data = pd.DataFrame({"y": np.where(seen, x + error, np.nan), "s": seen, "x": x, "z": z})
    return sl.Heckman("y ~ x", "s ~ x + z", data)


def endogenous(rng, n=2000, strength=1.0):
    """The outcome's error is U-shaped in the selection error, and in a skewed first-stage error."""
    x, first = rng.exponential(size=(2, n)) - 1
    z, q, v, noise = rng.normal(size=(4, n))
    e = 0.5 * x + q + first
    seen = 0.3 - x + z + 0.3 * e + 0.4 * first + v > 0
    y = x + 0.5 * e + strength * (v**2 - 1) + 0.3 * first**2 + noise
    data = pd.DataFrame({"y": np.where(seen, y, np.nan), "s": seen, "x": x, "z": z, "q": q, "e": e})
    return sl.EndogenousHeckman("y ~ x + e", "s ~ x + z + e", "e ~ x + z + q", data)


def slope_table(design, replications):
    methods = {"twostep": "twostep", "series": "series", "cubic": {"method": "series", "order": 3}}
    study = sl.monte_carlo(design, TRUTH, methods, replications=replications, seed=0, n_jobs=1)
    return study.to_frame().loc["outcome", "x"]


@pytest.mark.parametrize("design", [skewed, endogenous])
def test_intervals_cover_where_the_two_step_is_biased(design):
    table = slope_table(design, 1000)
    assert table.loc["twostep", "coverage"] < 0.85
    assert table.loc[["series", "cubic"], "coverage"].between(0.93, 0.97).all()
    assert abs(table.loc["series", "bias"]) < abs(table.loc["twostep", "bias"]) / 4


@pytest.mark.parametrize(("design", "order"), [(skewed, None), (skewed, 3), (endogenous, None)])
def test_the_test_of_no_selection_keeps_its_size(design, order):
    rng = np.random.default_rng(1)
    fits = (design(rng, 1000, 0.0).fit("series", order=order) for _ in range(1000))
    size = np.mean([fit.tests["selection"].pvalue < 0.05 for fit in fits])
    assert 0.03 < size < 0.075
