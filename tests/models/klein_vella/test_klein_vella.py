"""The model, its likelihood, its tests and its warnings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import fit_of, model_of
from scipy import optimize, stats
from statsmodels.stats.diagnostic import het_breuschpagan, het_white

import selectivity as sl
from selectivity.reports.replications.klein_vella_monte_carlo import draw

D = ("outcome", "d")
FORMULAS = {
    "outcome": "y ~ x + z + d",
    "endogenous": "d ~ x + z",
    "outcome_variance": "~ z",
    "endogenous_variance": "~ x + z",
}


@pytest.fixture(scope="module")
def data():
    return model_of("klein_vella").data


def build(data, **changes):
    return sl.KleinVella(**(FORMULAS | changes), data=data)


def row_densities(p, data):
    """log f(d) + log f(y | d), in the order of `params`."""
    x, z, d, y = (data[name].to_numpy() for name in "xzdy")
    v = d - p[4] - p[5] * x - p[6] * z
    u = y - p[0] - p[1] * x - p[2] * z - p[3] * d
    s_u, s_v = np.exp((p[7] + p[8] * z) / 2), np.exp((p[9] + p[10] * x + p[11] * z) / 2)
    given = stats.norm.logpdf(u, p[12] * s_u / s_v * v, s_u * np.sqrt(1 - p[12] ** 2))
    return stats.norm.logpdf(v, 0, s_v) + given


def test_map_is_the_maximum_that_scipy_finds(data):
    fit = fit_of("klein_vella", "map")
    bounds = [(None, None)] * 12 + [(-0.95, 0.95)]
    best = optimize.minimize(
        lambda p: -row_densities(p, data).mean(), np.zeros(13), bounds=bounds, tol=1e-14
    )
    assert fit.llf == pytest.approx(-best.fun * len(data), abs=1e-5)
    np.testing.assert_allclose(fit.params, best.x, atol=1e-4)
    assert fit.diagnostics == ()


def test_the_default_covariance_is_the_sandwich(data):
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    fit = fit_of("klein_vella", "map")
    p = fit.params.to_numpy()
    scores = approx_fprime(p, row_densities, args=(data,), centered=True)
    bread = np.linalg.inv(approx_hess(p, lambda q: row_densities(q, data).sum()))
    assert fit.cov_type == "robust"
    np.testing.assert_allclose(
        fit.bse, np.diag(bread @ scores.T @ scores @ bread) ** 0.5, rtol=1e-4
    )


def test_map_keeps_its_options_and_falls_back_with_priors():
    model = model_of("klein_vella")
    assert model.fit("map", priors="default", search=False).cov_type == "oim"
    held = model.fit("map", fixed={"rho": 0.0}, cov_type="oim")
    free = model.fit("map", cov_type="oim")
    assert free.tests["exogeneity_lr"].statistic == pytest.approx(2 * (free.llf - held.llf))
    with pytest.raises(sl.OptionError, match="It applies to 'twostep'"):
        model.fit("map", variance_from="control")


def test_simulated_errors_have_the_stated_moments(data):
    truth = {
        "outcome": {"Intercept": 0, "x": 0, "z": 0, "d": 2.0},
        "d": {"Intercept": 1.0, "x": 0, "z": 0},
        "outcome_variance": {"Intercept": 0.0, "z": np.log(9)},
        "endogenous_variance": {"Intercept": np.log(4), "x": 0, "z": 0},
        "rho": -0.6,
    }
    rows = pd.DataFrame({"x": np.zeros(40_000), "z": 1.0})
    drawn = build(data).simulate(truth, data=rows, seed=0)
    covariance = np.cov(drawn["y"] - 2 * drawn["d"], drawn["d"] - 1)
    np.testing.assert_allclose(covariance, [[9, -3.6], [-3.6, 4]], rtol=0.04)


def test_predictions(data):
    fit = fit_of("klein_vella", "map")
    p = fit.params
    np.testing.assert_allclose(
        fit.predict(kind="outcome_sd") ** 2,
        np.exp(p["outcome_variance", "Intercept"] + p["outcome_variance", "z"] * data["z"]),
    )
    np.testing.assert_allclose(
        fit.predict(), sm.add_constant(data[["x", "z", "d"]]).to_numpy() @ p["outcome"].to_numpy()
    )


def test_white_and_breusch_pagan_match_statsmodels(data):
    tests = fit_of("klein_vella", "ols").tests
    exogenous = sm.add_constant(data[["x", "z"]])
    residuals = {
        "outcome": sm.OLS(data["y"], exogenous.assign(d=data["d"])).fit().resid,
        "endogenous": sm.OLS(data["d"], exogenous).fit().resid,
    }
    for role, values in residuals.items():
        for name, peer in {"white": het_white, "breusch_pagan": het_breuschpagan}.items():
            statistic, pvalue = peer(values, exogenous)[:2]
            assert tests[f"{name}_{role}"].statistic == pytest.approx(statistic)
            assert tests[f"{name}_{role}"].pvalue == pytest.approx(pvalue, abs=0, rel=1e-6)


def test_white_does_not_count_the_square_of_a_dummy(data):
    tests = build(data.assign(z=data["z"] > 0)).fit("ols").tests
    assert tests["white_endogenous"].df == 4


def test_tests_count_frequency_weights_as_rows_and_clusters_as_one(data):
    counts = 1 + np.arange(len(data)) % 3
    weighted = build(data.assign(w=counts), weights="w", weight_type="frequency").fit("ols")
    repeated = build(data.loc[data.index.repeat(counts)]).fit("ols")
    for name, test in repeated.tests.items():
        assert weighted.tests[name].statistic == pytest.approx(test.statistic)
    # Copies within a cluster add no information.
    numbered = data.assign(id=np.arange(len(data)))
    once = build(numbered).fit("ols", cluster="id")
    thrice = build(pd.concat([numbered] * 3)).fit("ols", cluster="id")
    for name, test in once.tests.items():
        assert thrice.tests[name].statistic == pytest.approx(test.statistic)


def proportional(rng, n=1000):
    """Both errors are skewed and strongly heteroskedastic, but alike: nothing is identified."""
    x, z = rng.normal(size=(2, n))
    v, rest = np.exp(0.5 * x) * (rng.chisquare(4, (2, n)) - 4)
    d = x + z + v
    return pd.DataFrame({"x": x, "z": z, "d": d, "y": d + x + 0.5 * v + rest})


@pytest.mark.parametrize("method", ["twostep", "map"])
def test_proportional_variances_draw_the_warning(method):
    model = build(proportional(np.random.default_rng(0)), outcome_variance="~ x + z")
    options = {"replications": 2} if method == "twostep" else {"search": False}
    with pytest.warns(sl.SelectivityWarning):
        fit = model.fit(method, seed=0, **options)
    assert any(doubt.startswith("Identification is weak") for doubt in fit.diagnostics)
    assert fit.tests["white_endogenous"].pvalue < 1e-6


def test_the_warning_names_an_instrument_if_there_is_one():
    model = build(
        proportional(np.random.default_rng(0)), outcome="y ~ x + d", outcome_variance="~ x"
    )
    with pytest.warns(sl.SelectivityWarning, match="rests on 'z' as instruments"):
        fit = model.fit("map")
    assert fit.params[D] == pytest.approx(1, abs=4 * fit.bse[D])


@pytest.mark.study
@pytest.mark.parametrize("instrument", [False, True])
def test_the_identification_test_holds_its_size(instrument):
    changes = {"outcome_variance": "~ x + z"} | ({"outcome": "y ~ x + d"} if instrument else {})
    pvalues = [
        build(proportional(rng), **changes).fit("ols").tests["identification"].pvalue
        for rng in np.random.default_rng(0).spawn(500)
    ]
    assert 0.025 < np.mean(np.less(pvalues, 0.05)) < 0.08


def test_nuts_agrees_with_map_under_normal_errors():
    model = model_of("klein_vella")
    posterior, mode = model.fit("nuts", seed=0), fit_of("klein_vella", "map")
    assert posterior.converged
    assert ((posterior.params - mode.params).abs() < 0.3 * mode.bse).all()


def test_nuts_warns_when_the_sandwich_is_much_wider():
    model = draw(np.random.default_rng(0), "skewed")
    with pytest.warns(
        sl.SelectivityWarning, match="sandwich disagree on .*_variance.*report 'map'"
    ):
        model.fit("nuts", seed=0)


def test_a_tight_prior_is_not_taken_for_a_disagreement():
    priors = {"outcome:x": sl.Prior("Normal", mu=0.5, sigma=0.005)}
    posterior = model_of("klein_vella").fit("nuts", seed=0, priors=priors)
    assert posterior.bse["outcome", "x"] < 0.006
    assert posterior.diagnostics == ()


def test_default_priors_follow_the_units(data):
    plain = build(data).fit("map", priors="default")
    scaled = build(data.assign(y=1e6 * data["y"], d=1e-3 * data["d"])).fit("map", priors="default")
    assert scaled.params[D] == pytest.approx(1e9 * plain.params[D], rel=1e-6)
    shift = scaled.params["outcome_variance"] - plain.params["outcome_variance"]
    np.testing.assert_allclose(shift, [np.log(1e12), 0], atol=1e-6)


def test_the_spread_checks_see_a_wrong_shape(data):
    def pvalues(frame):
        table = sl.ppc(build(frame).fit("map"), seed=0).to_frame().loc["model"]
        assert len(table) == 6
        return table["p_value"]

    assert pvalues(data).between(0.01, 0.99).all()
    # The middle of the index gets more spread than its exponential can give it.
    u = data["y"] - fit_of("klein_vella", "map").predict()
    bulged = data.assign(y=data["y"] + u * (data["z"].abs() < 0.4))
    assert not 0.01 < pvalues(bulged)["residual sd, middle outcome_variance"] < 0.99


def test_the_profile_is_that_of_the_endogenous_coefficient():
    fit = fit_of("klein_vella", "map")
    axes = sl.plot_profile(fit).axes[0]
    grid, heights = axes.lines[0].get_data()
    assert axes.get_xlabel() == "outcome:d"
    assert grid[np.argmax(heights)] == pytest.approx(fit.params[D], abs=0.3 * fit.bse[D])


def test_the_endogenous_variable_may_be_an_expression_or_an_odd_name(data):
    expected = fit_of("klein_vella", "map").params[D]
    frame = data.assign(e=np.exp(data["d"]), **{"years of school": data["d"]})
    for typed, name in {"log(e)": "log(e)", "`years of school`": "years of school"}.items():
        model = build(frame, outcome=f"y ~ x + z + {typed}", endogenous=f"{typed} ~ x + z")
        assert model.fit("map").params["outcome", name] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome_variance": "~ 1", "endogenous_variance": "~ 1"}, "Both variances are constant"),
        ({"outcome": "y ~ x + z"}, r"'d' is not a term of the outcome formula. Add '\+ d'"),
        ({"outcome": "y ~ x + d:z"}, "'d' is not a term"),
        ({"outcome_variance": "~ I(d**2)"}, "can't be in the outcome_variance formula"),
        ({"endogenous_variance": "~ y"}, "'y' is the left side"),
        ({"outcome_variance": "y ~ z"}, "No left side belongs"),
        ({"endogenous_variance": "~ 0 + x"}, "no intercept in the endogenous_variance"),
        ({"endogenous": "~ x"}, "no left side in the endogenous formula"),
        ({"endogenous": ["d ~ x"]}, "endogenous formula as a string"),
        ({"endogenous": "d ~ x + twice"}, "fit its left side exactly"),
    ],
)
def test_bad_specifications(data, changes, message):
    with pytest.raises(sl.DataError, match=message):
        build(data.assign(twice=2 * data["d"]), **changes)


def test_a_binary_regressor_is_doubted(data):
    with pytest.warns(sl.SelectivityWarning, match="d equation takes two values"):
        build(data.assign(d=1.0 * (data["d"] > 0))).fit("ols")
