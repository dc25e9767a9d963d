import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ml", {}, "method='ml'.*'twostep', 'series', 'map', 'laplace' and 'nuts'"),
        ("twostep", {"draws": 10}, "no option draws=.*applies to 'laplace' and 'nuts'"),
        ("twostep", {"priors": "default"}, "applies to 'map', 'laplace' and 'nuts'"),
        ("twostep", {"cov_type": "opg"}, "'opg' is not available.*'oim', 'robust'"),
        ("nuts", {"cov_type": "robust"}, "no option cov_type="),
        ("nuts", {"cluster": "agee"}, "Did you mean 'age'"),
        ("nuts", {"chains": 0}, "chains=0"),
        ("nuts", {"target_accept": 90}, "between 0 and 1"),
        ("map", {"serch": False}, "Did you mean 'search'"),
        ("map", {"search": "no"}, "search='no'"),
        ("map", {"weights": "age"}, r"Pass it to Heckman\(\)"),
        ("map", {"cov_type": "cluster"}, "needs cluster="),
        ("map", {"cov_type": "robust", "cluster": "age"}, "would ignore cluster="),
        ("map", {"cluster": "wage"}, "'wage'.*missing on 325 rows"),
        ("map", {"cluster": "agee"}, "Did you mean 'age'"),
        ("map", {"replications": 10}, "only with cov_type='bootstrap'"),
        ("map", {"priors": "default", "cov_type": "opg"}, "'opg' is not available"),
        ("map", {"fixed": {"rho": 1}}, "between -1 and 1"),
        ("map", {"seed": 1.5}, "seed=1.5"),
    ],
)
def test_no_option_is_ignored(case_a, method, options, message):
    with pytest.raises(sl.SelectivityError, match=message):
        case_a.fit(method, **options)


def test_few_clusters_are_a_doubt(case_a):
    with pytest.warns(sl.SelectivityWarning, match="only 7 clusters in 'unem'"):
        case_a.fit("map", cluster="unem")


def test_intervals_of_rho_and_sigma_are_statas(map_a):
    rho, rho_se, sigma, sigma_se, z = (
        0.0266078,
        0.1470778,
        0.6633975,
        0.0227075,
        np.array([-1, 1]) * 1.959964,
    )
    bounds = map_a.conf_int().loc["error"]
    np.testing.assert_allclose(
        bounds.loc["rho"], np.tanh(np.arctanh(rho) + z * rho_se / (1 - rho**2)), atol=2e-6
    )
    np.testing.assert_allclose(bounds.loc["sigma"], sigma * np.exp(z * sigma_se / sigma), atol=1e-6)
    np.testing.assert_allclose(
        map_a.conf_int(0.1).loc["outcome", "educ"], [0.0839065, 0.1327939], atol=1e-6
    )


def test_holding_rho_at_zero_gives_ols(case_a):
    fit, ols = case_a.fit("map", fixed={"rho": 0}), case_a.fit("ols")
    np.testing.assert_allclose(fit.params["outcome"], ols.params["outcome"], rtol=1e-9)
    np.testing.assert_allclose(
        fit.bse["outcome"], ols.bse["outcome"] * np.sqrt(424 / 428), rtol=1e-6
    )
    assert fit.bse["error", "rho"] == 0


def test_holding_a_coefficient_at_zero_drops_its_term(case_a, mroz):
    smaller = sl.Heckman(
        **{**problem_of(case_a).arguments, "outcome": "lwage ~ educ + exper"}, data=mroz
    ).fit("map")
    held = case_a.fit("map", fixed={"outcome:expersq": 0})
    assert held.llf == pytest.approx(smaller.llf, abs=1e-9)
    np.testing.assert_allclose(held.bse[smaller.bse.index], smaller.bse, rtol=1e-6)


def test_a_fit_is_immutable_and_can_be_pickled(map_a):
    params = map_a.params
    params.iloc[0] = 99
    assert map_a.params.iloc[0] != 99
    with pytest.raises(dataclasses.FrozenInstanceError):
        map_a.llf = 0
    copy = pickle.loads(pickle.dumps(map_a))
    pd.testing.assert_frame_equal(copy.tidy(), map_a.tidy())
    assert copy.model.fit("map").llf == map_a.llf


def test_the_html_summary_escapes_names(mroz):
    page = sl.Heckman("lwage ~ I(educ < 12)", "inlf ~ age + exper", mroz).fit("ols")._repr_html_()
    assert "I(educ &lt; 12)" in page


def test_every_public_name_loads():
    assert all(getattr(sl, name).__doc__ for name in sl.__all__)


def test_a_held_coefficient_has_no_test_and_the_fit_keeps_its_own_copy(case_a):
    held = {"outcome:educ": 0.1}
    fit = case_a.fit("map", fixed=held)
    assert fit.bse["outcome", "educ"] == 0
    assert np.isnan(fit.summary().to_frame().loc[("outcome", "educ"), "p_value"])
    held["outcome:educ"] = 0.9
    assert result_of(fit).options["fixed"] == {"outcome:educ": 0.1}
