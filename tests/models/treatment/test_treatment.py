"""EndogenousTreatment in a cross-section."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import CASES, TRUTH, fit_of, model_of
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of
from selectivity.models.parts.classical.bivariate_probit import bivariate_probit, cell_terms

DELTA = ("outcome", "d")
FORMULAS = {"outcome": "y ~ x + d", "treatment": "d ~ x + z", "selection": "s ~ x + w + d"}
BASE = TRUTH["treatment"]


def simulated(n, truth=BASE, seed=0, **formulas):
    data = pd.DataFrame(np.random.default_rng(5).normal(size=(n, 3)), columns=["x", "z", "w"])
    return sl.EndogenousTreatment.from_parameters(
        truth, data=data, seed=seed, **FORMULAS | formulas
    )


def rebuilt(data=None, **changes):
    data = model_of("treatment").data if data is None else data
    return sl.EndogenousTreatment(**FORMULAS | changes, data=data)


@pytest.fixture(scope="module")
def young(mroz):
    return sl.EndogenousTreatment(
        "lwage ~ young + educ + exper",
        "young ~ age + educ + husage",
        "inlf ~ young + educ + exper + age + nwifeinc",
        mroz.assign(young=mroz.kidslt6 > 0),
    )


@pytest.fixture(scope="module")
def college(mroz):
    return sl.EndogenousTreatment(
        "nwifeinc ~ coll + huseduc + age + city",
        "coll ~ motheduc + fatheduc + huseduc + age",
        data=mroz.assign(coll=1 * (mroz.educ > 12)),
    )


def test_twostep_matches_an_independent_numpy_computation(young):
    with pytest.warns(sl.SelectivityWarning, match="instruments are weak"):
        four, two = (young.fit("twostep", by_regime=each).params for each in (None, False))
    assert four["outcome", "young"] == pytest.approx(0.447759, abs=5e-6)
    assert two["outcome", "young"] == pytest.approx(-0.043197, abs=5e-6)
    assert four["selection", "young"] == pytest.approx(-1.730438, abs=5e-6)
    assert four["error", "rho_treatment_selection"] == pytest.approx(0.468616, abs=5e-6)
    designs = [problem_of(young).designs[name] for name in ("treatment", "selection")]
    first = bivariate_probit(*designs, problem_of(young).sample.weights)
    lines = cell_terms(*first.indices.values(), *(each.response for each in designs))
    assert lines[0].sum() == pytest.approx(-688.28159, abs=1e-5)


def test_map_matches_an_independent_numpy_computation(young):
    with pytest.warns(sl.SelectivityWarning, match="instruments are weak"):
        fit = young.fit("map")
    assert fit.llf == pytest.approx(-1121.7503, abs=1e-4)
    keys = [("outcome", "young"), ("selection", "young"), ("error", "sigma")]
    np.testing.assert_allclose(fit.params[keys], [-0.05782, -1.71631, 0.66631], atol=2e-5)


@pytest.mark.filterwarnings("ignore:The answer depends on the errors being normal")
def test_without_selection_map_matches_rs_sample_selection(college):
    fit = college.fit("map")
    assert fit.llf == pytest.approx(-3147.101059, abs=2e-6)
    keys = [("outcome", "coll"), ("error", "rho"), ("error", "sigma")]
    np.testing.assert_allclose(fit.params[keys], [4.635764, -0.095100, 10.568589], atol=5e-5)
    assert fit.bse["outcome", "coll"] == pytest.approx(1.893110, abs=5e-5)
    assert college.methods == ("ols", "twostep", "map", "laplace", "nuts")


def test_without_selection_twostep_is_maddalas(college):
    """By statsmodels and the textbook's formulas (Maddala 1983, section 9.7)."""
    data, fit = college.data, college.fit("twostep")
    w = sm.add_constant(data[["motheduc", "fatheduc", "huseduc", "age"]]).to_numpy()
    probit = sm.Probit(data.coll.to_numpy(), w).fit(disp=0, tol=1e-12)
    index = w @ probit.params
    hazard = stats.norm.pdf(index) / (stats.norm.cdf(index) - 1 + data.coll.to_numpy())
    x = np.column_stack([sm.add_constant(data[["coll", "huseduc", "age", "city"]]), hazard])
    second = sm.OLS(data.nwifeinc.to_numpy(), x).fit()
    slope, delta = second.params[-1], hazard * (hazard + index)
    variance = np.mean(second.resid**2 + slope**2 * delta)
    passed, bread = (x.T * delta) @ w, np.linalg.inv(x.T @ x)
    meat = (x.T * (variance - slope**2 * delta)) @ x
    meat += slope**2 * passed @ probit.cov_params() @ passed.T
    keys = [*(key for key in fit.params.index if key[0] == "outcome"), ("error", "lambda")]
    np.testing.assert_allclose(fit.params[keys], second.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse[keys], np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-5)
    assert fit.params["error", "sigma"] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("d", [0, 1])
def test_correction_terms_are_simulated_conditional_moments(d):
    covariance = np.array([[1, 0.5, 0.9], [0.5, 1, -0.3], [0.9, -0.3, 2.25]])
    v, e, u = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 400_000).T
    cell = u[((0.3 + v > 0) == d) & (e - 0.2 > 0)]
    lines = cell_terms(*np.array([[0.3, -0.2, np.arctanh(0.5), d, 1]]).T)[:, 0]
    slopes, error = covariance[2, :2], cell.std() / np.sqrt(len(cell))
    assert slopes @ lines[1:3] == pytest.approx(cell.mean(), abs=4 * error)
    assert 2.25 + slopes @ lines[[[4, 5], [5, 7]]] @ slopes == pytest.approx(cell.var(), rel=0.03)


@pytest.mark.parametrize("by_regime", [True, False])
def test_twostep_influence_is_its_slope_in_a_rows_weight(by_regime):
    """That defines the influence function, so this checks the whole stacked sandwich."""
    model = model_of("treatment")
    influence = problem_of(model).estimate("twostep", by_regime=by_regime).influence()
    change = np.random.default_rng(0).normal(size=len(influence))
    up, down = (
        problem_of(model)
        .reweighted(1 + step * change)
        .estimate("twostep", by_regime=by_regime)
        .point
        for step in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(change @ influence, (up - down) / 2e-4, atol=1e-6)


def test_heckman_is_the_heckman_models_twostep():
    ours = fit_of("treatment", "heckman")
    theirs = sl.Heckman(FORMULAS["outcome"], FORMULAS["selection"], ours.model.data).fit("twostep")
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])
    assert list(ours.params["error"].index) == [
        "rho_selection_outcome",
        "sigma",
        "lambda_selection",
    ]


INTERACTED = BASE | {
    "outcome": BASE["outcome"] | {"x:d": -0.5},
    "selection": BASE["selection"] | {"w:d": -0.4},
}


@pytest.fixture(scope="module")
def interacted():
    return simulated(12_000, INTERACTED, outcome="y ~ x * d", selection="s ~ x + w * d")


@pytest.mark.parametrize(
    ("method", "options"),
    [("twostep", {}), ("twostep", {"by_regime": False}), ("map", {"search": False})],
)
def test_estimators_recover_the_truth_with_interactions(interacted, method, options):
    fit = interacted.fit(method, **options)
    truth = {(name, t): v for name in FORMULAS for t, v in INTERACTED[name].items()}
    truth |= {("error", name): value for name, value in BASE.items() if name not in FORMULAS}
    for suffix in ("", "_0", "_1"):
        truth |= {("error", f"lambda_treatment{suffix}"): 0.32}
        truth |= {("error", f"lambda_selection{suffix}"): -0.24}
    assert ((fit.params - pd.Series(truth)[fit.params.index]) / fit.bse).abs().max() < 3.5
    assert fit.tests["selection"].pvalue < 1e-4
    assert fit.tests["exogeneity"].pvalue < 1e-4


def test_effects_and_predictions_are_those_of_an_experiment(interacted):
    fit = interacted.fit("twostep", by_regime=False)
    data, p = interacted.data, fit.params
    gain = p["outcome", "d"] + p["outcome", "x:d"] * data.x
    treated = fit.model.simulate(fit, seed=1).d == 1
    effects = fit.effects().params
    assert effects["ATE"] == pytest.approx(gain.mean())
    assert effects["ATT"] == pytest.approx(gain[treated].mean(), abs=0.015)
    np.testing.assert_allclose(fit.predict(kind="effect"), gain)

    # An intercept that decides the treatment sets it from outside.
    worlds = []
    for d in (0, 1):
        forced = p.copy()
        forced["treatment", "Intercept"] = 100 * d - 50
        worlds.append(world := interacted.simulate(forced, seed=2))
        expected = fit.predict(data.assign(d=d), "selected")[world.s == 1].mean()
        assert expected == pytest.approx(world.y.mean(), abs=0.03)
    shift = worlds[1].s.mean() - worlds[0].s.mean()
    assert effects["ATE on selection"] == pytest.approx(shift, abs=0.012)


def test_an_effect_needs_only_the_regressors_it_depends_on():
    data = model_of("treatment").data
    data = data.assign(tenure=np.random.default_rng(1).normal(size=len(data)))
    data.loc[data.s == 0, "tenure"] = np.nan
    fit = rebuilt(data, outcome="y ~ x + tenure + C(d)").fit("twostep")
    assert fit.effects().params["ATE"] == pytest.approx(fit.params["outcome", "C(d)[T.1]"])
    with pytest.raises(sl.DataError, match="missing on"):
        rebuilt(data, outcome="y ~ x + tenure * d").fit("twostep").effects()


def test_the_lr_test_of_endogeneity_compares_with_a_probit_and_heckman():
    fit = fit_of("treatment", "map")
    data = fit.model.data
    apart = sl.Heckman(FORMULAS["outcome"], FORMULAS["selection"], data).fit("map").llf
    apart += sm.Probit(data.d, sm.add_constant(data[["x", "z"]])).fit(disp=0).llf
    test = fit.tests["exogeneity_lr"]
    assert (test.statistic, test.df) == (pytest.approx(2 * (fit.llf - apart), abs=1e-5), 2)


def test_checks_cover_the_cells_and_regimes_under_frequency_weights():
    data = model_of("treatment").data.assign(k=np.tile([1, 3], 300))
    fit = rebuilt(data, weights="k", weight_type="frequency").fit("map", search=False)
    seen = sl.ppc(fit, draws=100, seed=0).to_frame().loc["model", "observed"]
    assert len(seen) == 8
    cell = (data.d == 1) & (data.s == 0)
    assert seen["share treated and unselected"] == pytest.approx(np.average(cell, weights=data.k))
    own = data.query("d == 0 and s == 1")
    assert seen["outcome mean, untreated"] == pytest.approx(np.average(own.y, weights=own.k))


def test_the_treatment_may_be_text_or_an_expression():
    data, expected = model_of("treatment").data, fit_of("treatment", "twostep").params.to_numpy()
    words = rebuilt(data.assign(d=np.where(data.d == 1, "yes", "no")))
    np.testing.assert_allclose(words.fit("twostep").params, expected)
    computed = {"outcome": "y ~ x + I(k > 2)", "treatment": "I(k > 2) ~ x + z"}
    model = rebuilt(data.assign(k=2 + data.d), **computed, selection="s ~ x + w + I(k > 2)")
    fit = model.fit("twostep")
    np.testing.assert_allclose(fit.params, expected)
    assert fit.effects().params["ATE"] == pytest.approx(expected[2])


def test_the_treatment_may_be_left_out_of_selection():
    assert list(rebuilt(selection="s ~ x + w").fit("twostep").effects().params.index) == ["ATE"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": "y ~ x"}, r"not in the outcome formula.*'y ~ x \+ d'"),
        ({"selection": "d ~ x + w"}, "left side of two formulas"),
        ({"treatment": "z ~ x", "outcome": "y ~ z"}, "'z'"),
        ({"treatment": "d ~ z + s"}, "'s' is the left side"),
    ],
)
def test_bad_formulas_are_refused(changes, message):
    with pytest.raises(sl.DataError, match=message):
        rebuilt(**changes)


def test_bad_calls_are_refused(college):
    with pytest.raises(sl.DataError, match="pass the data by name"):
        sl.EndogenousTreatment("y ~ d", "d ~ z", college.data)
    with pytest.raises(sl.OptionError, match="Switching"):
        college.fit("twostep", by_regime=True)
    with pytest.raises(sl.OptionError, match="by_regime"):
        rebuilt().fit("twostep", by_regime="yes")
    with pytest.raises(sl.OptionError, match="fe"):
        rebuilt().fit("fe")


def test_a_bivariate_probit_on_the_boundary_says_so():
    rng = np.random.default_rng(0)
    x, z, w, shared, u = rng.normal(size=(5, 300))
    data = pd.DataFrame({"x": x, "z": z, "w": w, "d": z + shared > 0, "s": w + shared > 0, "y": u})
    with pytest.raises(sl.EstimationError, match="goes to the boundary"):
        rebuilt(data).fit("twostep")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": "y ~ x + z + d"}, "of the treatment equation is also in the outcome"),
        ({"outcome": "y ~ x + w + d"}, "of the selection equation is also in the outcome"),
        ({"selection": "s ~ x + w + z + d"}, "of the treatment equation is also in the selection"),
        ({"treatment": "d ~ x + noise"}, "instruments are weak for 'd'"),
    ],
)
def test_weak_identification_is_warned_of(changes, message):
    data = model_of("treatment").data.assign(noise=np.random.default_rng(1).normal(size=600))
    with pytest.warns(sl.SelectivityWarning) as caught:
        rebuilt(data, **changes).fit("twostep")
    assert any(message in str(each.message) for each in caught)


def test_impossible_twostep_correlations_are_warned_of():
    data = model_of("treatment").data
    # The selection equation's own variable belongs in this outcome, and is left out.
    with pytest.warns(sl.SelectivityWarning, match="not those of any three errors"):
        rebuilt(data.assign(y=data.y + 5 * data.w)).fit("twostep", by_regime=False)


def test_nuts_agrees_with_map():
    mode, posterior = fit_of("treatment", "map"), fit_of("treatment", "nuts")
    assert ((posterior.params - mode.params) / mode.bse).abs().max() < 0.6
    np.testing.assert_allclose(posterior.bse, mode.bse, rtol=0.25)


@pytest.mark.study
@pytest.mark.parametrize("name", ["treatment", "treatment_no_selection"])
def test_intervals_cover(name):
    table = sl.monte_carlo(CASES[name](), TRUTH[name], replications=300, seed=0).to_frame()
    assert table.sort_index().loc[DELTA, "coverage"].between(0.92, 0.98).all()


@pytest.mark.study
def test_tests_have_their_size():
    independent = BASE | {name: 0.0 for name in BASE if name.startswith("rho")}
    model, rejected = simulated(1500, independent), []
    for seed in range(300):
        sample = model.with_data(model.simulate(independent, seed=seed))
        fits = [sample.fit("twostep"), sample.fit("map", search=False)]
        tests = [t for f in fits for name, t in f.tests.items() if name != "first_stage"]
        rejected.append([test.pvalue < 0.05 for test in tests])
    # Three binomial standard errors.
    np.testing.assert_allclose(np.mean(rejected, axis=0), 0.05, atol=0.038)
