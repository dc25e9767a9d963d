import numpy as np
import pymc as pm
import pytest
from examples import CASES, fit_of, model_of
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.of_problem import given_groups

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")
QUICK = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
SELECTION = "inlf ~ educ + exper + age + kidslt6"


def log_likelihood(built):
    at = built.compile_logp([built["observed"]], mode="FAST_COMPILE")
    return at(built.initial_point())


def seen_mean(trace, built):
    drawn = pm.sample_posterior_predictive(trace, model=built, random_seed=1, **QUICK)
    drawn = drawn["posterior_predictive"]["observed"]
    works = drawn.sel(equation="selection") == 1
    return drawn.sel(equation="outcome").where(works).mean("row")


@pytest.mark.parametrize("priors", [None, "wide", {"outcome": sl.Prior("StudentT", nu=3, sigma=1)}])
def test_replicates_are_the_posteriors_under_any_priors(case_a, nuts_a, mroz, priors):
    means = seen_mean(nuts_a.idata.isel(draw=slice(50)), case_a.to_pymc(priors))
    assert float(means.mean()) == pytest.approx(mroz.lwage.mean(), abs=0.015)
    # The mean's sampling error, once from the posterior and once from the replicate.
    assert float(means.std()) == pytest.approx(mroz.lwage.sem() * np.sqrt(2), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_trace_has_every_sampled_variable(name):
    fit, problem = fit_of(name, "nuts"), problem_of(model_of(name))
    built, trace = fit.model.to_pymc(), fit.idata.isel(draw=slice(2))
    assert {each.name for each in built.free_RVs} - {*trace["posterior"]} <= {"person"}
    drawn = pm.sample_posterior_predictive(trace, model=built, random_seed=1, **QUICK)
    assert np.isfinite(drawn["posterior_predictive"]["observed"]).all()
    if not problem.random:
        result = result_of(fit)
        expected = given_groups(problem).pointwise(
            problem.internal(result.named(result.draws[1, 1]))
        )
        pm.compute_log_likelihood(trace, model=built, **QUICK)
        np.testing.assert_allclose(trace["log_likelihood"]["observed"][1, 1], expected, atol=1e-8)


@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_a_set_parameter_reaches_the_likelihood(case_a, map_a, change):
    values = {name: map_a.params[name].to_numpy() for name in ("outcome", "selection")}
    values |= map_a.params["error"][["rho", "sigma"]].to_dict()
    built = change(case_a.to_pymc(), values)
    assert log_likelihood(built) == pytest.approx(-832.885081, abs=1e-6)


def test_an_intervention_reaches_the_replicates(case_a, nuts_a):
    trace, means = nuts_a.idata.isel(draw=slice(25)), []
    for rho in (0.0, 0.8):
        means.append(float(seen_mean(trace, pm.do(case_a.to_pymc(), {"rho": rho})).mean()))
    works = nuts_a.predict(kind="probability")
    mills = stats.norm.pdf(stats.norm.ppf(works)).sum() / works.sum()
    assert means[1] - means[0] == pytest.approx(0.8 * 0.67 * mills, abs=0.02)


@pytest.mark.parametrize(
    ("name", "parameter"),
    [("heckman", "lambda"), ("treatment", "rho_selection_outcome"), ("heckman_panel", "rho")],
)
def test_setting_a_derived_parameter_raises(name, parameter):
    built = pm.do(model_of(name).to_pymc(), {parameter: 0.3})
    with pytest.raises(sl.OptionError, match=f"{parameter} follows from other.*'sigma"):
        log_likelihood(built)
    with pytest.raises(sl.OptionError, match="follows from other"):
        pm.sample_posterior_predictive(fit_of(name, "map").idata, model=built, **QUICK)
    with pytest.raises((NotImplementedError, RuntimeError, ValueError)):
        pm.observe(model_of(name).to_pymc(), {parameter: 0.3}).logp()


def test_it_raises_on_the_default_backend_too(case_a):
    built = pm.do(case_a.to_pymc(), {"lambda": 0.3})
    with pytest.raises(sl.OptionError, match="lambda follows"):
        built.compile_logp()(built.initial_point())


def test_offsets_may_be_on_the_users_rows(mroz):
    data = mroz.assign(age=mroz.age.mask(mroz.index % 7 == 0)).sample(frac=1, random_state=0)
    with pytest.warns(sl.SelectivityWarning, match="dropped"):
        model = sl.Heckman("lwage ~ educ", SELECTION, data).fit("ols").model
    offset, kept = 0.3 * data.city.where(data.inlf == 1), data.age.notna()
    # An offset in the outcome's index is the outcome less that offset.
    less = model.with_data(data.assign(lwage=data.lwage - offset))
    at = {"outcome": np.array([0.1, 0.1]), "selection": np.full(5, 0.01), "rho": 0.3, "sigma": 0.7}
    expected = log_likelihood(pm.do(less.to_pymc(), at))
    for given in (offset.to_numpy(), offset[kept].to_numpy(), offset.sort_index()):
        built = pm.do(model.to_pymc(offsets={"outcome": given}), at)
        assert log_likelihood(built) == pytest.approx(expected)
    with pytest.raises(sl.OptionError, match=r"'outcome' has the shape.*753 rows"):
        model.to_pymc(offsets={"outcome": np.zeros(10)})
    with pytest.raises(sl.OptionError, match="'selection' is missing on 279 rows"):
        model.to_pymc(offsets={"selection": offset})
