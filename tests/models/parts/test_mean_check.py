"""The warning that a shape has bought its fit with the slopes."""

import warnings

import numpy as np
import pandas as pd
import pytest

import selectivity as sl

START = "The fit misses the mean of"


def usual_hours(seed, share, n=1500):
    """The slope is 2. This share of those within 8 hours of 40 report 40."""
    rng = np.random.default_rng(seed)
    x, z, v, e = rng.normal(size=(4, n))
    y = np.round(38 + 2 * x + 4 * v + 9 * e)
    y[(abs(y - 40) <= 8) & (rng.random(n) < share)] = 40
    return pd.DataFrame({"y": y, "x": x, "z": z, "s": 0.3 + 0.5 * x + z + v > 0})


@pytest.mark.parametrize("seed", range(4))
def test_a_spike_on_a_heap_is_doubted(seed):
    model = sl.Heckman("y ~ x", "s ~ x + z", usual_hours(seed, 0.3, 4000), errors="spline")
    with warnings.catch_warnings(action="ignore", category=sl.SelectivityWarning):
        fit = model.fit("map")
    assert fit.params["outcome", "x"] < 1
    assert not fit.converged or any(each.startswith(START) for each in fit.diagnostics)


def test_no_heap_no_doubt():
    fit = sl.Heckman("y ~ x", "s ~ x + z", usual_hours(0, 0), errors="spline").fit("map")
    assert fit.params["outcome", "x"] == pytest.approx(2, abs=3 * fit.bse["outcome", "x"])


@pytest.mark.slow
def test_robustness_sets_such_a_row_aside(mroz):
    """Many wives work about 2,000 hours."""
    terms = "educ + age + kidslt6 + exper"
    model = sl.Heckman(f"hours ~ {terms}", f"inlf ~ {terms} + nwifeinc", mroz)
    table = sl.robustness(model, "outcome:exper", seed=1)
    assert table.to_frame()["note"]["spline"] == "misses the mean"
    assert "spline" not in table.verdict
    assert START in str(table)


def test_a_spike_in_the_error_itself_is_not_doubted():
    """A fifth of the errors are nearly zero, whatever x is, so no slope is given up."""
    rng = np.random.default_rng(0)
    x, z, v, e = rng.normal(size=(4, 3000))
    y = 2 * x + e * np.where(rng.random(3000) < 0.2, 0.05, 1)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "s": 0.3 + 0.5 * x + z + v > 0})
    fit = sl.Heckman("y ~ x", "s ~ x + z", data, errors="spline").fit("map")
    assert fit.params["outcome", "x"] == pytest.approx(2, abs=3 * fit.bse["outcome", "x"])


def test_an_equation_with_no_regressor_has_no_slope_to_lose():
    model = sl.Heckman("y ~ 1", "s ~ x + z", usual_hours(0, 0), errors="sinh_arcsinh")
    assert not model.fit("map").diagnostics
