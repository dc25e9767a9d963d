import os

import numpy as np
import pandas as pd
import pytest
from examples import CASES, TRUTH, fit_of, model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.optimize.covariance import root_of_draws
from selectivity.inference.resampling import parallel


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("method", ["twostep", "map"])
def test_the_bootstrap_agrees_with_the_sandwich_in_a_large_sample(method):
    small = model_of("heckman")
    model = small.with_data(
        small.simulate(TRUTH["heckman"], data=pd.concat([small.data] * 5), seed=2)
    )
    options = {"search": False} if method == "map" else {}
    fit = model.fit(method, cov_type="bootstrap", replications=200, seed=1, n_jobs=1, **options)
    # 200 replications give an error to 5%.
    np.testing.assert_allclose(fit.bse, model.fit(method, cov_type="robust").bse, rtol=0.15)


def test_clusters_and_frequencies_are_resampled_as_units(case_a, mroz):
    options = {"cov_type": "bootstrap", "replications": 300, "seed": 1, "n_jobs": 1}
    plain = case_a.fit("ols", **options)
    copies = case_a.with_data(pd.concat([mroz] * 4).reset_index(names="woman"))
    pd.testing.assert_series_equal(copies.fit("ols", cluster="woman", **options).bse, plain.bse)
    arguments = {**problem_of(case_a).arguments, "weights": "w", "weight_type": "frequency"}
    counted = sl.Heckman(**arguments, data=mroz.assign(w=4)).fit("ols", **options)
    np.testing.assert_allclose(counted.bse, case_a.fit("ols", cov_type="robust").bse / 2, rtol=0.15)


def test_one_seed_gives_the_same_numbers_everywhere(case_a, map_a, client):
    places = [{"n_jobs": 1}, {"n_jobs": 2}, {"client": client}]
    errors = [
        case_a.fit("twostep", cov_type="bootstrap", replications=20, seed=5, **p).bse
        for p in places
    ]
    studies = [sl.monte_carlo(case_a, map_a, replications=8, seed=5, **p).estimates for p in places]
    for other, study in zip(errors[1:], studies[1:], strict=True):
        pd.testing.assert_series_equal(other, errors[0], check_exact=True)
        pd.testing.assert_frame_equal(study, studies[0], check_exact=True)


def test_failed_bootstrap_replications_are_counted(mroz):
    model = sl.Heckman(
        "lwage ~ educ + rare", "inlf ~ educ + age + exper", mroz.assign(rare=mroz.index < 2)
    )
    with pytest.warns(
        sl.SelectivityWarning, match=r"\d+ of 60 bootstrap replications failed.*collinear"
    ):
        model.fit("twostep", cov_type="bootstrap", replications=60, seed=1)


@pytest.mark.slow
def test_monte_carlo_summaries_and_failures():
    model = model_of("heckman")

    def picky(sample):
        if sample.data.s.iloc[0]:
            raise sl.EstimationError("The first row is selected.")
        return sample.fit("ols")

    with pytest.warns(
        sl.SelectivityWarning, match="picky: .* of 100 fits failed.*first row is selected"
    ):
        study = sl.monte_carlo(
            model,
            TRUTH["heckman"],
            {"ols": "ols", "twostep": "twostep", "picky": picky},
            replications=100,
            seed=1,
            n_jobs=1,
        )
    table = study.to_frame().sort_index().loc["outcome", "Intercept"]
    assert table.loc["picky", "fits"] + len(study.failures) == 100
    assert table.loc["ols", "bias"] > 0.1
    assert table.loc["ols", "coverage"] < 0.5
    assert abs(table.loc["twostep", "bias"]) < 3 * table.loc["twostep", "sd"] / 10
    np.testing.assert_allclose(table.rmse**2, table.bias**2 + table.sd**2 * (1 - 1 / table.fits))
    assert study.to_frame().loc[("error", "lambda", "twostep"), "truth"] == pytest.approx(0.5 * 0.8)


def test_a_bad_option_in_a_study_raises_at_once():
    with pytest.raises(sl.OptionError, match="no option draws="):
        sl.monte_carlo(model_of("heckman"), TRUTH["heckman"], {"m": {"method": "map", "draws": 5}})


@pytest.mark.parametrize("name", CASES)
def test_every_model_recovers_the_parameters_it_was_simulated_from(name):
    from selectivity.inference.resampling.simulation import known_parameters

    fit = fit_of(name, "map")
    truth = pd.Series(known_parameters(problem_of(model_of(name)), TRUTH[name]))
    shared = fit.params.index.intersection(truth.index)
    assert fit.converged
    assert ((fit.params[shared] - truth[shared]) / fit.bse[shared]).abs().max() < 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rho": 1.5}, "rho to 1.5.*between -1 and 1"),
        ({"sigmaa": 1}, "Did you mean 'sigma'"),
        ({"selection": {"Intercept": 0}}, "needs the parameter selection:x"),
    ],
)
def test_bad_true_values_are_refused(change, message):
    with pytest.raises(sl.OptionError, match=message):
        model_of("heckman").simulate(TRUTH["heckman"] | change)


def test_simulation_needs_regressors_on_unselected_rows(mroz):
    model = sl.Heckman("lwage ~ educ + job", "inlf ~ educ + age", mroz.assign(job=mroz.unem[:428]))
    with pytest.raises(sl.DataError, match="outcome equation are missing on 325 rows"):
        model.simulate(model.fit("map", fixed={"rho": 0}))


def test_simulated_errors_are_unrelated_to_regressors_from_the_same_seed():
    x, z = np.random.default_rng(1).normal(size=(2, 2000))
    truth = {"outcome": {"Intercept": 0, "x": 0}, "selection": {"Intercept": 0, "z": 0}}
    data = sl.Heckman.from_parameters(
        truth | {"rho": 0, "sigma": 1},
        outcome="y ~ x",
        selection="s ~ z",
        data=pd.DataFrame({"x": x, "z": z}),
        seed=1,
    ).data
    assert data.corr().loc[["y", "s"], ["x", "z"]].abs().max(axis=None) < 0.12


def test_a_stale_derived_parameter_is_not_taken_for_the_truth(case_a, map_a):
    params = map_a.params.copy()
    params["error", "rho"] = 0.7
    with pytest.warns(sl.SelectivityWarning, match="lambda is 0.464"):
        study = sl.monte_carlo(case_a, params, ["twostep"], replications=3, seed=0, n_jobs=1)
    truth = study.estimates.query("term == 'lambda'").truth
    np.testing.assert_allclose(truth, 0.7 * params["error", "sigma"])


def test_long_jobs_are_spread_over_processes_in_order(monkeypatch):
    monkeypatch.setattr(parallel, "_START_UP_SECONDS", 0.0)
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    numbers, processes = zip(
        *parallel.spread([lambda k=k: (k, os.getpid()) for k in range(5)]), strict=True
    )
    assert numbers == (0, 1, 2, 3, 4)
    assert os.getpid() not in processes[1:]


@pytest.mark.slow
def test_the_spread_of_replications_is_their_sample_covariance():
    draws = np.random.default_rng(0).normal(size=(5, 3))
    root = root_of_draws(draws)
    np.testing.assert_allclose(root @ root.T, np.cov(draws.T))
