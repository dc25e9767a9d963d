import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from examples import CASES, fit_of

import selectivity as sl


def test_no_selection_is_least_squares_and_statas_test(map_a, mroz):
    row = sl.selection_sensitivity(map_a, "outcome:educ").to_frame().loc[0.0]
    ols = smf.ols("lwage ~ educ + exper + expersq", mroz).fit()
    assert row["estimate"] == pytest.approx(ols.params["educ"])
    assert row["std_error"] == pytest.approx(ols.bse["educ"] * np.sqrt(424 / 428))
    assert row["p_value"] == pytest.approx(0.8577, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "robust"},
        {"cluster": "age"},
        {"priors": "default"},
        {"priors": "default", "cluster": "age"},
        {"fixed": {"age": 0}},
    ],
)
def test_each_row_is_the_fit_with_rho_fixed(case_a, options):
    table = sl.selection_sensitivity(case_a.fit("map", **options), "outcome:educ", [0.8, -0.5])
    held = case_a.fit("map", **options | {"fixed": options.get("fixed", {}) | {"rho": 0.8}})
    row = table.to_frame().loc[0.8]
    assert row["estimate"] == pytest.approx(held.params["outcome", "educ"])
    assert row["std_error"] == pytest.approx(held.bse["outcome", "educ"])
    assert ("p_value" in row) == ("fixed" in options)


def test_the_profile_shows_both_maxima_of_the_wage_in_levels(case_b):
    """Greene's textbook maximum, and the higher one of an independent NumPy computation."""
    table = sl.selection_sensitivity(case_b, "outcome:educ", [-0.131959, 0.99308]).to_frame()
    np.testing.assert_allclose(table["llf"], [-1581.2577, -1479.6539], atol=1e-4)
    np.testing.assert_allclose(table["estimate"], [0.457005, 0.665679], atol=1e-4)
    figure = sl.plot_profile(case_b)
    figure.savefig(io.BytesIO())
    curve, peaks = figure.axes[0].lines[:2]
    np.testing.assert_allclose(peaks.get_xdata(), [0.99308, -0.131959], atol=1e-5)
    assert curve.get_ydata().max() == pytest.approx(-1479.6539, abs=1e-4)


def test_the_profile_of_a_coefficient_has_the_curvature_of_its_error(map_a):
    centre, error = map_a.params["outcome", "educ"], map_a.bse["outcome", "educ"]
    figure = sl.plot_profile(map_a, "outcome:educ", grid=[centre - error, centre + error])
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), map_a.llf - 0.5, atol=0.01)


@pytest.mark.parametrize("name", ["endogenous_heckman", "heckman_panel"])
def test_the_plain_correlation_is_shown_beside_a_conditional_one(name):
    table = sl.selection_sensitivity(fit_of(name, "map"), "outcome:Intercept", [-0.2, 0.6])
    assert table.to_frame().index.name != "rho"
    assert table.to_frame()["rho"].is_monotonic_increasing
    assert sl.plot_sensitivity(table).axes[2].get_ylabel() == "implied rho"


def test_a_panels_profile_takes_more_nodes_where_it_needs_them():
    """Seven nodes are enough at the maximum, but not at these values."""
    fit = fit_of("heckman_panel", "map")
    table = sl.selection_sensitivity(fit, "outcome:Intercept", [0.9, 0.96]).to_frame()
    for rho, height in table["llf"].items():
        fine = fit.model.fit("map", fixed={"rho_within": rho}, nodes=31, search=False)
        assert height == pytest.approx(fine.llf, abs=0.1)


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_every_default_profile_tops_out_at_the_fit(name):
    fit = fit_of(name, "map")
    heights = sl.plot_profile(fit).axes[0].lines[0].get_ydata()
    assert np.nanmax(heights) == pytest.approx(fit.llf, abs=0.05)
    assert np.isfinite(heights).mean() > 0.8


def test_refusals(map_a):
    for call, message in [
        (lambda: sl.selection_sensitivity(map_a, "educ"), "ambiguous"),
        (lambda: sl.selection_sensitivity(map_a, "age", [0, 1]), "between -1 and 1"),
        (lambda: sl.selection_sensitivity(map_a, "age", []), "no values"),
        (lambda: sl.selection_sensitivity(map_a, "age", parameter="sigma"), "not a correlation"),
        (lambda: sl.plot_profile(map_a, "lambda"), "derived"),
        (lambda: sl.plot_sensitivity(map_a), "Name a coefficient"),
    ]:
        with pytest.raises(sl.OptionError, match=message):
            call()
