import io
import warnings

import numpy as np
import pandas as pd
import pytest
from examples import CASES, TRUTH, fit_of, model_of
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of


def quiet_fit(model, method="map", **options):
    with warnings.catch_warnings(action="ignore", category=sl.SelectivityWarning):
        return model.fit(method, seed=0, **options)


def with_hidden_regressor(seed, skew=False, n=1500):
    """x moves the outcome, and is recorded only for the selected, whose errors are high."""
    rng = np.random.default_rng(seed)
    x, z, v, e = rng.normal(size=(4, n))
    s = z + v > 0
    y = x + 0.8 * v + 0.6 * (np.exp(e) if skew else e)
    data = pd.DataFrame({"s": s, "z": z, "x": np.where(s, x, np.nan), "y": np.where(s, y, np.nan)})
    return sl.Heckman("y ~ x", "s ~ z", data)


@pytest.mark.parametrize(
    ("method", "options"), [("twostep", {}), ("map", {}), ("map", {"search": False}), ("nuts", {})]
)
def test_the_wage_in_levels_is_flagged(case_b, method, options):
    check = sl.ppc(quiet_fit(case_b, method, **options), draws=200)
    assert not check.passed
    assert check.to_frame().loc[("outcome", "skewness"), "fails"]
    assert "skewness" in check.verdict
    assert "try its log" in check.verdict


def test_observed_statistics_are_the_datas(map_a, mroz):
    observed, wage = sl.ppc(map_a, draws=100).to_frame()["observed"], mroz.lwage.dropna()
    assert observed["selection", "share"] == pytest.approx(428 / 753)
    assert observed["outcome", "sd"] == pytest.approx(wage.std(ddof=0))
    assert observed["outcome", "skewness"] == pytest.approx(stats.skew(wage))
    assert observed["outcome", "99th percentile"] == np.quantile(wage, 0.99, method="inverted_cdf")
    top = map_a.predict(kind="probability").rank() > 603
    key = ("selection", "share, highest fifth by selection probability")
    assert observed[key] == pytest.approx(mroz.inlf[top].mean())


def test_a_fit_has_one_check(map_a):
    first, again, other = (sl.ppc(map_a, draws=100, seed=s).to_frame() for s in (None, None, 5))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_a_missing_term_shows_in_the_calibration():
    rng = np.random.default_rng(0)
    x, z, u, v = rng.normal(size=(4, 2000))
    data = pd.DataFrame({"x": x, "z": z, "s": z + 0.5 * z**2 - 0.5 + v > 0, "y": x + u})
    check = sl.ppc(quiet_fit(sl.Heckman("y ~ x", "s ~ z", data)), draws=200)
    assert "share by selection probability of s" in check.verdict


def test_hidden_regressors_are_checked_conditionally():
    check = sl.ppc(with_hidden_regressor(0).fit("map", seed=0), draws=200)
    assert check.passed
    assert "conditionally on the observed selection" in " ".join(str(check).split())
    assert 0.2 < check.to_frame().loc[("outcome", "mean"), "p_value"] < 0.8
    assert not sl.ppc(quiet_fit(with_hidden_regressor(0, skew=True)), draws=200).passed


def test_a_hidden_regressor_of_the_variance_is_conditioned_on_too():
    model = model_of("heckman_heteroskedastic")
    data = model.data.assign(w=lambda d: d.w.where(d.s == 1))
    assert "conditionally" in str(sl.ppc(model.with_data(data).fit("map", seed=0), draws=100))


def test_heavy_tails_get_the_models_remedy(map_a):
    assert "errors='sinh_arcsinh'" in sl.ppc(map_a, draws=100).verdict


def test_frequency_weights_equal_repeated_rows(mroz):
    data, formulas = (
        mroz.assign(w=1 + mroz.kidsge6),
        ("lwage ~ educ", "inlf ~ educ + kidslt6 + age"),
    )
    weighted = sl.Heckman(*formulas, data, weights="w", weight_type="frequency")
    repeated = sl.Heckman(*formulas, data.loc[data.index.repeat(data.w)])
    a, b = (sl.ppc(quiet_fit(each, search=False)).to_frame() for each in (weighted, repeated))
    np.testing.assert_allclose(a["observed"], b["observed"], rtol=1e-6)
    np.testing.assert_allclose(a["upper"] - a["lower"], b["upper"] - b["lower"], rtol=0.25)


def test_sampling_weights_undo_a_stratified_sample():
    model, rng = model_of("heckman"), np.random.default_rng(0)
    population = model.simulate(TRUTH["heckman"], data=pd.concat([model.data] * 8), seed=2)
    population["w"] = np.where(population.s == 1, 4.0, 1.0)
    data = population[rng.random(len(population)) < 1 / population.w]
    arguments = problem_of(model).arguments | {"weights": "w", "weight_type": "sampling"}
    check = sl.ppc(sl.Heckman(data=data, **arguments).fit("map", seed=0), draws=200)
    share = check.to_frame().loc[("selection", "share")]
    assert share["observed"] == pytest.approx(np.average(data.s, weights=data.w))
    assert share["lower"] < population.s.mean() < share["upper"]


def test_persistence_tells_person_effects_from_pooling():
    random = fit_of("heckman_panel", "map")
    keys = [(name, "correlation within a person") for name in ("selection", "outcome")]
    assert not sl.ppc(random, draws=200).to_frame().loc[keys, "fails"].any()
    pooled = sl.Heckman(
        data=random.model.data, **problem_of(random.model).arguments | {"effects": "pooled"}
    )
    assert sl.ppc(pooled.fit("map", seed=0), draws=200).to_frame().loc[keys, "fails"].all()


def test_a_large_sample_is_checked_in_part():
    check = sl.ppc(fit_of("heckman_panel", "map"), draws=100, max_rows=200)
    assert "Checked on 200 of 600 observations" in str(check)
    assert ("outcome", "correlation within a person") in check.to_frame().index


def test_a_prior_that_rules_the_data_out_is_named(case_a):
    assert sl.prior_predictive(case_a, draws=200, seed=0).passed
    priors = {
        "outcome:Intercept": sl.Prior("Normal", mu=50, sigma=1),
        "outcome": sl.Prior("Normal", sigma=0.001),
    }
    check = sl.prior_predictive(case_a, priors=priors, draws=200, seed=0)
    assert check.verdict.startswith("The prior fails to reproduce the mean")
    assert check.to_frame().loc[("outcome", "mean"), "replicated"] == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize("name", ["heckman", "labor_supply_tobit"])
def test_the_plot_shows_every_equation(name):
    figure = sl.plot_ppc(fit_of(name, "map"), draws=100)
    figure.savefig(io.BytesIO())
    titles = [axes.get_title().split(":")[0] for axes in figure.axes]
    # A continuous left side has a QQ plot too.
    equations = problem_of(model_of(name)).equations
    assert titles == [x.name for x in equations for _ in range(2 + (x.kind == "continuous"))]


def test_refusals(case_a, map_a):
    for call, message in [
        (lambda: sl.ppc(case_a), "takes a fit"),
        (lambda: sl.ppc(case_a.fit("ols")), "use a fit of the whole model"),
        (lambda: sl.ppc(map_a, draws=5), "at least 100"),
        (lambda: sl.prior_predictive(map_a), "fit.model"),
        (lambda: sl.plot_ppc(sl.ppc(map_a, draws=100), seed=1), "already run"),
    ]:
        with pytest.raises(sl.OptionError, match=message):
            call()


@pytest.mark.study
@pytest.mark.parametrize("name", [*CASES, "hidden regressor"])
def test_false_alarms(name):
    samples = 100 if name in ("heckman", "hidden regressor") else 10
    alarms = 0
    for seed in range(1, samples + 1):
        if name in CASES:
            model = model_of(name).with_data(model_of(name).simulate(TRUTH[name], seed=seed))
        else:
            model = with_hidden_regressor(seed, n=600)
        alarms += not sl.ppc(quiet_fit(model, search=False), draws=200, seed=seed).passed
    print(f"{name}: {alarms} false alarms in {samples} samples")
    assert alarms <= stats.binom.ppf(0.995, samples, 0.05)


def test_a_p_value_is_the_share_of_replicates_above_the_data(map_a):
    """Mroz's log wages are skewed to the left, so a normal model's replicates are all less so."""
    check = sl.ppc(map_a, draws=100)
    frame = check.to_frame()
    assert frame.loc[("outcome", "skewness"), "p_value"] == 1
    above = (
        check.replicates["outcome", "mean"] > frame.loc[("outcome", "mean"), "observed"]
    ).mean()
    assert frame.loc[("outcome", "mean"), "p_value"] == pytest.approx(above)
