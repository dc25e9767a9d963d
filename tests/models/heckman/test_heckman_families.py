"""Heckman with a binary outcome, Student-t errors or a variance equation."""

import numpy as np
import pandas as pd
import pytest
from examples import TRUTH, fit_of, model_of
from scipy import integrate, special, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.of_problem import row_objective

SELECTION = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
VARIANCE = {"outcome_variance": {"Intercept": -0.4, "w": 0.6}}
BASE = TRUTH["heckman_probit"]
VARIANTS = {
    "probit": ({"family": "probit"}, BASE),
    "student_t": ({"family": "student_t"}, BASE | {"sigma": 0.8, "nu": 4.0}),
    "variance": ({"outcome_variance": "~ w"}, BASE | VARIANCE),
    "student_t, variance": (
        {"family": "student_t", "outcome_variance": "~ w"},
        BASE | VARIANCE | {"nu": 6.0},
    ),
}
PANEL = {"entity": "id", "mundlak": False}


def simulated(params, rows, seed=0, **options):
    data = pd.DataFrame(np.random.default_rng(5).normal(size=(rows, 3)), columns=["x", "z", "w"])
    return sl.Heckman.from_parameters(
        params,
        outcome="y ~ x",
        selection="s ~ x + z",
        data=data.assign(id=np.arange(rows) // 4),
        seed=seed,
        **options,
    )


def gaps(fit, truth):
    """Estimates less the truth, in standard errors."""
    flat = {("error", k): v for k, v in truth.items() if not isinstance(v, dict)}
    flat |= {(k, t): b for k, v in truth.items() if isinstance(v, dict) for t, b in v.items()}
    return np.array([(fit.params[key] - value) / fit.bse[key] for key, value in flat.items()])


@pytest.fixture(scope="module")
def well_paid(mroz):
    return sl.Heckman("wage >= 4 ~ educ + exper + expersq", SELECTION, mroz, family="probit")


def test_the_binary_outcome_matches_r(well_paid):
    """R's sampleSelection 1.2-12."""
    fit = well_paid.fit("map")
    assert fit.llf == pytest.approx(-651.915063, abs=1e-6)
    assert fit.params["outcome", "educ"] == pytest.approx(0.215776, abs=1e-6)
    assert fit.bse["outcome", "educ"] == pytest.approx(0.035573, abs=1e-6)
    assert fit.params["error", "rho"] == pytest.approx(-0.235877, abs=1e-5)


@pytest.mark.parametrize(("ours", "theirs"), [("oim", "nonrobust"), ("robust", "HC0")])
def test_the_naive_probit_matches_statsmodels(well_paid, mroz, ours, theirs):
    import statsmodels.api as sm

    working = mroz[mroz.inlf == 1]
    regressors = sm.add_constant(working[["educ", "exper", "expersq"]])
    expected = sm.Probit(working.wage >= 4, regressors).fit(disp=0, cov_type=theirs)
    fit = well_paid.fit("probit", cov_type=ours)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(working), expected.predict(), rtol=1e-6)
    assert fit.nobs == 428


def row_integral(row, p, family):
    """A row's likelihood from the latent errors' joint density alone."""
    mean = p["outcome", "Intercept"] + p["outcome", "x"] * row.x
    index = p["selection"] @ np.array([1, row.x, row.z])
    rho, nu = p["error", "rho"], p.get(("error", "nu"))

    def density(u, v):
        distance = (u * u - 2 * rho * u * v + v * v) / (1 - rho**2)
        kernel = np.exp(-distance / 2) if nu is None else (1 + distance / nu) ** (-nu / 2 - 1)
        return kernel / (2 * np.pi * np.sqrt(1 - rho**2))

    if not row.s:
        return integrate.dblquad(density, -np.inf, -index, -np.inf, np.inf)[0]
    if family == "probit":
        side = (-mean, np.inf) if row.y else (-np.inf, -mean)
        return integrate.dblquad(density, -index, np.inf, *side)[0]
    scale = p.get(("error", "sigma")) or np.exp(p["outcome_variance"] @ np.array([1, row.w]) / 2)
    return integrate.quad(lambda v: density((row.y - mean) / scale, v), -index, np.inf)[0] / scale


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_likelihood_is_the_integral_of_the_latent_model(variant):
    options, truth = VARIANTS[variant]
    model = simulated(truth, 2000, **options)
    fit = model.fit("map", search=False)
    ours = row_objective(problem_of(model)).row_terms(
        problem_of(model).layout.to_theta(result_of(fit).params)
    )[0]
    assert ours.sum() == pytest.approx(fit.llf)
    rows = model.data.head(12)
    assert set(rows.s) == {0, 1}
    expected = [row_integral(row, fit.params, options.get("family")) for row in rows.itertuples()]
    np.testing.assert_allclose(ours[:12], np.log(expected), atol=1e-7)


@pytest.mark.parametrize("variant", VARIANTS)
def test_map_recovers_the_truth_in_a_pooled_panel(variant):
    options, truth = VARIANTS[variant]
    fit = simulated(truth, 8000, effects="pooled", **PANEL, **options).fit("map", search=False)
    assert fit.cov_type == "cluster"
    assert np.abs(gaps(fit, truth)).max() < 3.5


def test_a_binary_outcome_with_person_effects_recovers_the_truth():
    truth = BASE | {"share_selection": 0.4, "share_outcome": 0.4, "rho_person": 0.3}
    fit = simulated(truth, 2400, family="probit", **PANEL).fit("map", search=False)
    assert np.abs(gaps(fit, truth)).max() < 3.5


def test_the_t_tends_to_the_normal(case_a, map_a):
    model = sl.Heckman(**problem_of(case_a).arguments | {"family": "student_t"}, data=case_a.data)
    fits = [model.fit("map", fixed={"nu": nu}, search=False) for nu in (1e4, 1e6, 1e8)]
    distances = [abs(fit.llf - map_a.llf) for fit in fits]
    # The first-order term of the expansion is in 1 / nu.
    assert distances[0] / distances[1] == pytest.approx(100, rel=0.02)
    assert distances[2] < 1e-4
    keys = map_a.params.index
    np.testing.assert_allclose(fits[2].params[keys], map_a.params, atol=1e-5)
    np.testing.assert_allclose(fits[2].bse[keys], map_a.bse, rtol=1e-4)
    for kind in problem_of(case_a).predictions():
        np.testing.assert_allclose(fits[2].predict(kind=kind), map_a.predict(kind=kind), atol=1e-4)


def test_light_tails_send_nu_to_infinity_and_the_fit_says_so():
    data = simulated(BASE | {"sigma": 1.0}, 600).data
    light = data.assign(y=data.x + np.random.default_rng(1).uniform(-1, 1, len(data)))
    model = sl.Heckman("y ~ x", "s ~ x + z", light, family="student_t")
    with pytest.warns(sl.SelectivityWarning, match="nu goes to infinity.*family='normal'"):
        assert not model.fit("map").converged


@pytest.mark.parametrize("nu", [0.8, 1.5])
def test_the_default_start_copes_with_tails_that_have_no_variance(nu):
    truth = BASE | {"sigma": 0.8, "nu": nu}
    fit = simulated(truth, 2000, family="student_t").fit("map", search=False)
    assert np.abs(gaps(fit, truth)).max() < 3.5
    assert fit.predict(kind="selected").isna().all() == (nu < 1)


def test_the_ts_conditional_means_are_integrals():
    fit = fit_of("heckman_student_t", "map")
    rows, nu = fit.model.data.head(4), fit.params["error", "nu"]
    cuts = -fit.predict(rows, "selection_index")
    for kind, end in [("selected", "lb"), ("unselected", "ub")]:
        means = [stats.t(nu).expect(conditional=True, **{end: cut}) for cut in cuts]
        expected = fit.predict(rows) + fit.params["error", "lambda"] * np.array(means)
        np.testing.assert_allclose(fit.predict(rows, kind), expected, rtol=1e-7)


def test_the_binary_outcomes_probabilities_add_up():
    fit = fit_of("heckman_probit", "map")
    rows, rho = fit.model.data.head(5), fit.params["error", "rho"]
    p = {kind: fit.predict(rows, kind) for kind in problem_of(fit.model).predictions()}
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    both = law.cdf(np.column_stack([p["linear"], p["selection_index"]]))
    np.testing.assert_allclose(p["expected"], both, atol=1e-7)
    total = p["selected"] * p["probability"] + p["unselected"] * (1 - p["probability"])
    np.testing.assert_allclose(total, special.ndtr(p["linear"]))


# The outliers are what the normal model can't predict, so they have a large Pareto k under it.
@pytest.mark.filterwarnings("ignore:normal. Pareto k")
@pytest.mark.study
def test_loo_prefers_the_t_on_heavy_tailed_data():
    # A few outliers make most of the gap's standard error, so it takes some rows to be sure.
    heavy = simulated(TRUTH["heckman_student_t"], 2000, family="student_t")
    models = {"normal": sl.Heckman("y ~ x", "s ~ x + z", heavy.data), "t": heavy}
    fits = {name: model.fit("nuts", seed=0, draws=500) for name, model in models.items()}
    table = sl.compare_loo(fits).to_frame()
    print(table)
    assert table.index[0] == "t"
    assert table.loc["normal", "elpd_diff"] < -2 * table.loc["normal", "se_diff"]


def test_a_constant_variance_equation_is_the_plain_model(case_a, map_a):
    arguments = problem_of(case_a).arguments | {"outcome_variance": "~ 1"}
    fit = sl.Heckman(**arguments, data=case_a.data).fit("map")
    assert fit.llf == pytest.approx(-832.885081, abs=1e-6)
    assert np.exp(fit.params["outcome_variance", "Intercept"] / 2) == pytest.approx(0.6633975)
    np.testing.assert_allclose(fit.bse["outcome"], map_a.bse["outcome"], rtol=1e-6)


def test_variance_regressors_are_not_needed_on_unselected_rows():
    model = model_of("heckman_heteroskedastic")
    fit = model.with_data(model.data.assign(w=model.data.w.where(model.data.s == 1))).fit("map")
    assert fit.llf == pytest.approx(fit_of("heckman_heteroskedastic", "map").llf)


@pytest.mark.parametrize("variant", VARIANTS)
def test_no_invalid_two_step_is_offered(variant):
    options, truth = VARIANTS[variant]
    naive = "probit" if variant == "probit" else "ols"
    series = ("series",) if variant == "student_t" else ()
    assert simulated(truth, 100, **options).methods == (naive, *series, "map", "laplace", "nuts")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "student"}, "Choose from.*'student_t'"),
        ({"family": "probit", "outcome_variance": "~ w"}, "takes no outcome_variance"),
        ({"family": "student_t", **PANEL}, "student_t.*effects='pooled'"),
        ({"outcome_variance": "~ w", **PANEL}, "outcome_variance=.*effects='pooled'"),
        ({"outcome_variance": "~ 0 + w"}, "no intercept"),
        ({"outcome_variance": "y ~ w"}, "No left side"),
        ({"family": "probit"}, "'y'"),
    ],
)
def test_refusals(options, message):
    data = simulated(BASE | {"sigma": 1.0}, 100).data
    with pytest.raises(sl.SelectivityError, match=message):
        sl.Heckman("y ~ x", "s ~ x + z", data, **options)


def test_a_continuous_model_warns_of_a_binary_outcome():
    model = sl.Heckman("y ~ x", "s ~ x + z", model_of("heckman_probit").data)
    with pytest.warns(sl.SelectivityWarning, match="family='probit'"):
        model.fit("twostep")


def test_a_link_reaches_the_two_step(case_a, mroz):
    import statsmodels.formula.api as smf

    fit = case_a.fit("twostep", link="logistic")
    np.testing.assert_allclose(
        fit.params["selection"], smf.logit(SELECTION, mroz).fit(disp=0).params, rtol=1e-6
    )
    assert fit.tests["selection"].df == 1


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
@pytest.mark.parametrize("variant", VARIANTS)
def test_intervals_cover(variant):
    options, truth = VARIANTS[variant]
    model = simulated(truth, 2000, **options)
    samples = (model.with_data(model.simulate(truth, seed=seed)) for seed in range(100))
    fits = [sample.fit(search=False) for sample in samples]
    covered = np.abs([gaps(fit, truth) for fit in fits]) < 1.96
    print(variant, covered.mean(axis=0))
    assert all(fit.converged for fit in fits)
    assert covered.mean() == pytest.approx(0.95, abs=0.03)
    assert covered.sum(axis=0).min() >= stats.binom.ppf(0.001, len(fits), 0.95)
