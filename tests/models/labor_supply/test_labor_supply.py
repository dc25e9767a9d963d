import pickle

import numpy as np
import pandas as pd
import pytest
from examples import TRUTH, fit_of, model_of
from scipy import integrate, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.of_problem import objective_of

NAMES = ["labor_supply", "labor_supply_tobit", "labor_supply_conditional"]
HOURS, WAGE = "hours ~ lwage + income", "lwage ~ income + educ + z"
SELECTION = "works ~ income + educ + q"


@pytest.fixture(scope="module")
def data():
    return model_of("labor_supply").data


@pytest.fixture(scope="module")
def censored():
    return model_of("labor_supply_tobit").data.drop(columns="hours > 0")


def index(params, equation, row):
    return sum(v * row.get(term, 1.0) for term, v in params[equation].items())


def latent_density(name, params, row):
    """One row's likelihood, by integrating the density of the structural errors."""
    error = params["error"]
    sd = np.array([error["sigma_wage"], error["sigma"], 1.0])
    a, b, c = error.get("rho_wage", 0.0), error.get("rho", 0.0), error["rho_wage_hours"]
    covariance = np.array([[1, c, a], [c, 1, b], [a, b, 1]]) * np.outer(sd, sd)
    offer = index(params, "wage", row)
    u, e = row["lwage"] - offer, row["hours"] - index(params, "hours", row)
    if name == "labor_supply":
        edge, law = -index(params, "selection", row), stats.multivariate_normal(cov=covariance)
        if not row["works"]:
            return integrate.quad(stats.norm.pdf, -np.inf, edge)[0]
        return integrate.quad(lambda v: law.pdf([u, e, v]), edge, np.inf, epsabs=1e-13)[0]

    def idle_at(u):
        needed = -index(params, "hours", row | {"lwage": offer + u})
        given = stats.norm.cdf(needed, c * sd[1] * u / sd[0], sd[1] * np.sqrt(1 - c**2))
        return given * stats.norm.pdf(u, scale=sd[0])

    idle = integrate.fixed_quad(idle_at, -9 * sd[0], 9 * sd[0], n=120)[0]
    if not row["hours"]:
        return idle
    density = stats.multivariate_normal.pdf([u, e], cov=covariance[:2, :2])
    return density / (1 - idle) if name.endswith("conditional") else density


@pytest.mark.parametrize("name", NAMES)
def test_likelihood_against_integration_of_the_latent_model(name):
    model, fit = model_of(name), fit_of(name, "map")
    theta = problem_of(model).layout.to_theta(problem_of(model).free(result_of(fit).params))
    ours = objective_of(problem_of(model)).pointwise(theta)
    rows = model.data[problem_of(model).sample.kept].head(25).to_dict("records")
    expected = [np.log(latent_density(name, fit.params, row)) for row in rows]
    np.testing.assert_allclose(ours[:25], expected, rtol=1e-7)
    assert fit.llf == pytest.approx(ours.sum())


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "map") for name in NAMES), ("labor_supply", "twostep")]
)
def test_the_truth_is_recovered(name, method):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(20_000, 4)), columns=["income", "educ", "z", "q"])
    model = model_of(name)
    options = {"search": False} if method == "map" else {}
    fit = model.with_data(model.simulate(TRUTH[name], data=frame, seed=4)).fit(method, **options)
    for (equation, term), value in fit.params.items():
        truth = (TRUTH[name] if equation == "error" else TRUTH[name][equation]).get(term)
        if truth is not None:
            assert abs(value - truth) < 4 * fit.bse[equation, term] < 0.2, term


@pytest.mark.parametrize("link", ["normal", "lognormal"])
def test_two_step_influence_is_the_derivative_in_a_weight(link):
    model = model_of("labor_supply")
    estimate = problem_of(model).estimate("twostep", link=link)
    for row in (0, 1, 2, 3):
        move = 1e-4 * (np.arange(600) == row)
        up, down = (
            problem_of(model).reweighted(1 + s * move).estimate("twostep", link=link).point
            for s in (1, -1)
        )
        # Appendix 2 holds the projection on the instruments fixed in a row's own part.
        np.testing.assert_allclose(estimate.influence()[row], (up - down) / 2e-4, atol=5e-4)


@pytest.mark.parametrize("name", NAMES)
def test_predictions_are_means_of_simulated_data(name):
    fit, row = fit_of(name, "map"), pd.DataFrame([{"income": 1.0, "educ": -0.5, "z": 0, "q": 0}])
    drawn = fit.model.simulate(fit, data=row.loc[[0] * 100_000].reset_index(drop=True), seed=0)
    means = {"selected": drawn.hours[drawn.lwage.notna()].mean()}
    if not name.endswith("conditional"):
        means |= {"probability": drawn.lwage.notna().mean(), "expected": drawn.hours.mean()}
    for kind, mean in means.items():
        assert np.asarray(fit.predict(data=row, kind=kind))[0] == pytest.approx(mean, rel=0.015)


def test_effects_at_table_one_and_elsewhere(data):
    frame = data.rename(columns={"income": "nwifeinc"})
    formulas = [text.replace("income", "nwifeinc") for text in (HOURS, WAGE)]
    fit = sl.LaborSupply(*formulas, frame, selection="works ~ q + educ").fit("2sls")
    terms, scale = ["lwage", "lwage", "nwifeinc", "nwifeinc"], [1 / 4.5, 1 / 1500, 1, 15 / 1500]
    with pytest.warns(sl.SelectivityWarning, match="hours end at"):
        effects = fit.effects().to_frame()
    np.testing.assert_allclose(effects.estimate, fit.params["hours"][terms] * scale, rtol=1e-7)
    np.testing.assert_allclose(effects.std_error, fit.bse["hours"][terms] * scale, rtol=1e-6)

    posterior = fit_of("labor_supply", "nuts")
    chosen = posterior.effects(wage=2, hours=6, income=3, income_column="income").to_frame()
    bounds = chosen.loc["income_elasticity", ["lower", "upper"]].astype(float)
    np.testing.assert_allclose(bounds, posterior.conf_int().loc["hours", "income"] / 2, rtol=1e-6)
    for options in ({"wage": 0}, {"income": 3}, {"income_column": "educ"}, {"hours": "many"}):
        with pytest.raises(sl.OptionError, match=next(iter(options))):
            posterior.effects(**options)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_curved_supply_has_its_effect_at_the_point(data):
    model = sl.LaborSupply(
        f"{HOURS} + I(lwage**2)", f"{WAGE} + I(educ**2)", data, selection=SELECTION
    )
    fit = model.fit("twostep")
    slope = fit.params["hours", "lwage"] + 2 * fit.params["hours", "I(lwage ** 2)"] * np.log(2)
    assert fit.effects(wage=2, hours=5).params["wage_effect"] == pytest.approx(slope / 2)
    with pytest.raises(sl.OptionError, match="must be linear"):
        fit.predict(kind="selected")


@pytest.mark.parametrize("kind", ["generalized", "tobit", "conditional"])
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_no_likelihood_takes_a_second_endogenous_regressor(censored, kind, method):
    model = sl.LaborSupply(HOURS, "lwage ~ educ + z + q", censored, kind=kind)
    with pytest.raises(sl.OptionError, match=r"'income'.*'twostep' or '2sls'"):
        model.fit(method)


def test_workers_alone(censored):
    workers = censored[censored.hours > 0]
    conditional = sl.LaborSupply(HOURS, WAGE, workers, kind="conditional").fit("map")
    pd.testing.assert_series_equal(conditional.params, fit_of(NAMES[2], "map").params)
    model = pickle.loads(pickle.dumps(sl.LaborSupply(HOURS, WAGE, workers)))
    pd.testing.assert_series_equal(model.fit("2sls").params, fit_of(NAMES[1], "2sls").params)
    for method in ("twostep", "map"):
        with pytest.raises(sl.EstimationError, match="needs non-workers"):
            model.fit(method)


def test_classical_estimators_do_not_depend_on_the_kind():
    for method in ("ols", "2sls", "twostep"):
        tobit, conditional = (fit_of(name, method) for name in NAMES[1:])
        pd.testing.assert_series_equal(tobit.bse, conditional.bse)


def test_a_computed_log_wage(censored):
    frame = censored.assign(pay=np.exp(censored.lwage)).drop(columns="lwage")
    formulas = [text.replace("lwage", "log(pay)") for text in (HOURS, WAGE)]
    fit = sl.LaborSupply(*formulas, frame, kind="tobit").fit("map")
    np.testing.assert_allclose(fit.params, fit_of(NAMES[1], "map").params, rtol=1e-6)


def test_tobit_posterior_does_not_depend_on_the_currency(censored):
    fits = [
        sl.LaborSupply(
            HOURS, WAGE, censored.assign(lwage=censored.lwage + shift), kind="tobit"
        ).fit("map", priors="default", search=False)
        for shift in (0, 10)
    ]
    a, b = (fit.params["hours", "lwage"] for fit in fits)
    assert abs(a - b) < 0.02 * fits[0].bse["hours", "lwage"]


def test_no_spare_instrument_is_doubted(censored):
    model = sl.LaborSupply(HOURS, "lwage ~ income + educ", censored)
    assert "exactly identified" in model.fit("2sls").tests["overidentification"].reason
    with pytest.warns(sl.SelectivityWarning) as caught:
        model.fit("twostep")
    assert any("no exclusion restriction" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "probit"}, "kind='probit'"),
        ({"kind": "tobit", "selection": "hours > 0 ~ q"}, "selection= would be ignored"),
        ({"hours": "hours ~ income"}, "not a regressor of hours"),
        ({"wage": "lwage ~ income"}, "Too few instruments"),
        ({"wage": "lwage ~ educ + z", "selection": "hours > 0 ~ income"}, "treats as endogenous"),
        ({"hours": "log(hours) ~ lwage + income", "kind": "tobit"}, "positive for every worker"),
        ({"hours": "coded ~ lwage + income"}, "negative on"),
        ({"wage": "lwage ~ income + nowhere"}, "no column 'nowhere'"),
    ],
)
def test_bad_specifications(censored, arguments, message):
    frame = censored.assign(coded=censored.hours.replace(0, -9))
    with pytest.raises(sl.SelectivityError, match=message):
        sl.LaborSupply(**{"hours": HOURS, "wage": WAGE} | arguments, data=frame)


@pytest.mark.parametrize("heeds", [True, False])
def test_rosen_tests_tell_who_heeds_taxes(heeds):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2000, 7)), columns=[*"abcdefg"])
    gross, rate, virtual = frame.a + frame.e, frame.b + frame.f, frame.c + frame.g
    budget = gross + rate - virtual if heeds else gross - frame.d
    frame = frame.assign(
        hours=30 + budget + frame.e + rng.normal(size=2000),
        log_net_wage=gross + rate,
        log_net_of_tax=rate,
        virtual_income=virtual,
    )
    fit = sl.LaborSupply(
        "hours ~ log_net_wage + log_net_of_tax + virtual_income + d",
        "log_net_wage ~ a + b + c + d",
        frame,
    ).fit("2sls")
    tests = sl.rosen_tests(fit, "d")
    true, false = [tests["heeds_taxes"], tests["ignores_taxes"]][:: 1 if heeds else -1]
    assert (true.df, false.df) == (2, 2)
    assert true.pvalue > 0.01 > 1e-10 > false.pvalue
    with pytest.raises(sl.OptionError, match="four different terms"):
        sl.rosen_tests(fit, "virtual_income")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
@pytest.mark.parametrize("name", NAMES)
def test_intervals_cover(name):
    methods = {"map": {"method": "map", "search": False}}
    methods |= {"twostep": "twostep"} if name == "labor_supply" else {}
    study = sl.monte_carlo(model_of(name), TRUTH[name], methods, replications=500, seed=0, n_jobs=1)
    rows = study.estimates.query("equation == 'hours'")
    covered = (rows.lower < rows.truth) & (rows.truth < rows.upper)
    shares = covered.groupby([rows.method, rows.term]).mean()
    print(shares)
    assert shares.between(0.92, 0.98).all()
