import os
import signal
import subprocess
import sys
import time

import arviz as az
import numpy as np
import pandas as pd
import pytest
from examples import CASES, fit_of, model_of
from scipy import special, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.sampling.convergence import complaints, mixing
from selectivity.inference.sampling.setting import Setting
from selectivity.inference.sampling.target import Target

SIGMA = ("error", "sigma")


def test_case_a_converges_near_maximum_likelihood(nuts_a, map_a):
    table = az.summary(nuts_a.idata, round_to="none")
    assert table["r_hat"].max() < 1.01
    assert nuts_a.idata["sample_stats"]["diverging"].sum() == 0
    assert (nuts_a.converged, nuts_a.diagnostics) == (True, ())
    gaps = (nuts_a.params - map_a.params) / map_a.bse
    # Sigma's exact posterior mean lies further out: see the next test.
    assert gaps.drop([SIGMA]).abs().max() < 0.25
    np.testing.assert_allclose(nuts_a.bse, map_a.bse, rtol=0.1)


def test_the_posterior_matches_importance_sampling(nuts_a, map_a, mroz):
    """Likelihood and priors are written again here, from Heckman's equations and the manual."""
    x, z = (
        mroz.assign(Intercept=1.0)[map_a.params[name].index] for name in ("outcome", "selection")
    )
    works = (mroz.inlf == 1).to_numpy()
    x, z, y = x.to_numpy()[works], z.to_numpy(), mroz.lwage[works].to_numpy()
    proposal = stats.multivariate_t(
        map_a.params[:-1], 1.1 * map_a.cov_params().iloc[:-1, :-1], df=20
    )
    draws = proposal.rvs(20_000, random_state=0)
    draws = draws[np.abs(draws[:, -2]) < 1]
    beta, gamma, rho, sigma = draws[:, :4], draws[:, 4:12], draws[:, [12]], draws[:, [13]]
    residual, index = (y - beta @ x.T) / sigma, gamma @ z.T
    chance = special.log_ndtr((index[:, works] + rho * residual) / np.sqrt(1 - rho**2))
    log_weight = (chance - residual**2 / 2 - np.log(sigma)).sum(1) + special.log_ndtr(
        -index[:, ~works]
    ).sum(1)
    levels = stats.t(7, y.mean(), 0.9 * y.std()), stats.t(3, 0, 0.5)
    for matrix, b, level, reach in zip(
        (x, z), (beta, gamma), levels, (1.1 * y.std(), 1), strict=True
    ):
        spread, k = (b @ matrix.T).std(axis=1), matrix.shape[1] - 1
        log_weight += level.logpdf(b @ matrix.mean(0)) - (k + 3) / 16 * np.log1p(
            (spread / reach) ** 16
        )
    log_weight += 0.1 * np.log(1 - rho[:, 0] ** 2) + stats.t.logpdf(
        sigma[:, 0], 7, 0, 0.7 * y.std()
    )
    expected = special.softmax(log_weight - proposal.logpdf(draws)) @ draws
    # Both are Monte Carlo means, together good to about 0.02 sd.
    assert ((nuts_a.params[:-1] - expected) / nuts_a.bse[:-1]).abs().max() < 0.07
    assert 0.25 < (expected[-1] - map_a.params[SIGMA]) / map_a.bse[SIGMA] < 0.4


@pytest.mark.slow
def test_a_seed_fixes_the_draws_and_units_do_not_matter(case_a, nuts_a, mroz):
    pd.testing.assert_series_equal(
        case_a.fit("nuts", seed=1).params, nuts_a.params, check_exact=True
    )
    moved = mroz.assign(educ=mroz.educ * 1e6, age=mroz.age + 1e6, lwage=mroz.lwage * 1e-6)
    other = case_a.with_data(moved).fit("nuts", seed=1)
    ratios, expected = (fit.params / fit.bse for fit in (other, nuts_a))
    slopes = ratios.index.get_level_values("term") != "Intercept"
    np.testing.assert_allclose(ratios[slopes], expected[slopes], rtol=0.06, atol=0.06)


def test_idata_has_terms_as_coordinates_and_says_what_it_holds(nuts_a, map_a):
    educ = nuts_a.idata["posterior"]["outcome"].sel(outcome_term="educ")
    assert float(educ.mean()) == pytest.approx(nuts_a.params["outcome", "educ"])
    np.testing.assert_allclose(
        educ.quantile([0.025, 0.975]), nuts_a.conf_int().loc["outcome", "educ"]
    )
    approximate = map_a.idata["posterior"]
    assert "normal approximation" in approximate.attrs["draws_from"]
    assert float(approximate["rho"].std()) == pytest.approx(0.1470778, rel=0.05)
    np.testing.assert_allclose(approximate["lambda"], approximate["rho"] * approximate["sigma"])


def test_too_short_a_run_says_so(case_a):
    with pytest.warns(sl.SelectivityWarning) as caught:
        fit = case_a.fit("nuts", seed=1, draws=20, chains=2)
    assert not fit.converged
    assert any("worth only" in str(each.message) for each in caught)


def test_bad_chains_are_explained():
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    draws[0, :, 1] += 3
    stuck, few, divergent = complaints(
        mixing(draws), [("a", "x"), ("b", "y")], {"diverging": np.eye(4)}
    )
    assert "chains disagree" in stuck
    assert "b:y" in stuck
    assert "b:y" in few
    assert "4 of 16 draws were divergent" in divergent


@pytest.mark.filterwarnings("ignore:The answer depends on the errors being normal")
@pytest.mark.filterwarnings("ignore:The exclusion restriction is weak")
def test_case_b_is_sampled_at_the_higher_mode(case_b):
    with pytest.warns(sl.SelectivityWarning, match="2 maxima.*skewed"):
        fit = case_b.fit("nuts", seed=1)
    assert fit.converged
    assert fit.params["error", "rho"] == pytest.approx(0.99308, abs=0.01)


@pytest.mark.parametrize("name", CASES)
def test_the_samplers_gradient_is_its_densitys(name):
    model, rng = model_of(name), np.random.default_rng(0)
    layout = problem_of(model).layout
    centre = layout.to_theta(problem_of(model).free(result_of(fit_of(name, "map")).params))
    target = Target.of(
        problem_of(model), Priors.build(problem_of(model)), centre, np.diag(0.02 * layout.scales)
    )
    position = rng.normal(size=target.size)
    for direction in rng.normal(size=(3, target.size)) * 1e-5:
        change = (target(position + direction)[0] - target(position - direction)[0]) / 2
        assert change == pytest.approx(target(position)[1] @ direction, rel=1e-5, abs=1e-10)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_raises_instead_of_returning_a_short_trace():
    script = """
import signal, selectivity as sl
signal.signal(signal.SIGINT, signal.default_int_handler)
model = sl.Heckman("lwage ~ educ", "inlf ~ educ + kidslt6 + age + exper", sl.datasets.mroz())
model.fit("nuts", seed=1, draws=100)
print("ready", flush=True)
model.fit("nuts", seed=1, tune=10**6)
print("returned")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=-1, text=True) as child:
        assert child.stdout.readline() == "ready\n"
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        output, errors = child.communicate(timeout=120)
    assert output == ""
    assert "KeyboardInterrupt" in errors


def test_the_reduced_form_is_the_same_posterior_in_other_coordinates():
    problem = problem_of(model_of("labor_supply"))
    setting = Setting.of(problem, None, False, None, None)
    mode, root = setting.modes.optima[0].theta, setting.modes.roots[0]
    target = Target.of(problem, setting.prior, mode, root)
    np.testing.assert_allclose(target.internal(np.zeros(target.size)), mode, atol=1e-10)
    steps, gaps = 1e-4 * np.eye(target.size), []
    for u in 3 * np.random.default_rng(0).normal(size=(4, target.size)):
        jacobian = (target.internal(u + steps) - target.internal(u - steps)) / 2e-4
        plain = setting.surface(target.internal(u)).value + np.linalg.slogdet(jacobian)[1]
        gaps.append(target(u)[0] - plain)
        slopes = [(target(u + step)[0] - target(u - step)[0]) / 2e-4 for step in steps]
        np.testing.assert_allclose(target(u)[1], slopes, rtol=1e-5, atol=1e-5)
    assert np.ptp(gaps) < 1e-5


def simulated(rows):
    x, z, v, u = np.random.default_rng(0).normal(size=(4, rows))
    data = pd.DataFrame({"x": x, "z": z, "s": x + z + v > 0, "y": x + 0.5 * v + u})
    return data.assign(w=1 + np.arange(rows) % 3)


@pytest.mark.parametrize("rows", [63, 64, 320, 321, 1_000])
def test_each_row_counts_once_whatever_the_last_tile_holds(rows):
    data = simulated(rows)
    model = sl.Heckman("y ~ x", "s ~ x + z", data, weights="w", weight_type="frequency")
    problem = problem_of(model)
    prior = Priors.build(problem)

    def by_scipy(theta):
        a, b, c, d, e, rho, sigma = problem.layout.to_free(theta).values()
        index, error = c + d * data.x + e * data.z, (data.y - a - b * data.x) / sigma
        seen = stats.norm.logpdf(error) - np.log(sigma)
        seen += special.log_ndtr((index + rho * error) / np.sqrt(1 - rho**2))
        own = data.w @ np.where(data.s, seen, special.log_ndtr(-index))
        return own + prior(theta, jacobian=True).value

    theta, steps = np.linspace(0.1, 0.7, 7), 1e-5 * np.eye(7)
    target = Target.of(problem, prior, np.zeros(7), np.eye(7))
    (value, gradient), (other, _) = target(theta), target(-theta)
    assert value - other == pytest.approx(by_scipy(theta) - by_scipy(-theta), rel=1e-11)
    slopes = [(by_scipy(theta + each) - by_scipy(theta - each)) / 2e-5 for each in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)


def test_only_a_posterior_that_is_all_but_normal_has_a_short_warm_up(case_a):
    large = sl.Heckman("y ~ x", "s ~ x + z", simulated(10_000))
    for model, tune in ((case_a, 400), (large, 100)):
        default, given = (model.fit("nuts", seed=1, **x) for x in ({}, {"tune": tune}))
        pd.testing.assert_series_equal(default.params, given.params, check_exact=True)
    assert not default.params.equals(large.fit("nuts", seed=1, tune=400).params)
    mode = large.fit("map")
    assert (abs(default.params - mode.params) < 0.15 * mode.bse).all()
    np.testing.assert_allclose(default.bse, mode.bse, rtol=0.08)
