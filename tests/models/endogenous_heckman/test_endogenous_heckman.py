"""The likelihood and the estimators, against published figures and independent computations."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import TRUTH, fit_of, model_of
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

import selectivity as sl
from selectivity.inference.core.fronts import problem_of
from selectivity.reports.replications.schwiebert import (
    FIRST_STAGE,
    OUTCOME,
    SELECTION,
    TABLE_8_IV,
)

ONE, TWO = "endogenous_heckman", "endogenous_heckman_two"
REDUCED = SELECTION.removesuffix(" + educ")


@pytest.fixture(scope="module")
def wages(mroz):
    return sl.EndogenousHeckman(OUTCOME, SELECTION, FIRST_STAGE, mroz)


@pytest.fixture(scope="module")
def fiml(wages):
    return wages.fit("map")


def index(params, equation, data):
    coefficients = params[equation]
    return data.assign(Intercept=1.0)[coefficients.index].to_numpy() @ coefficients.to_numpy()


def latent_covariance(error, names):
    """Of (u, v, first-stage errors), from the structural parameters alone."""
    sds = [error["sigma"], error["sigma_selection"], *(error[f"sigma_{n}"] for n in names)]
    matrix = np.diag(np.square(sds)) / 2
    matrix[0, 1] = error["rho"] * sds[0] * sds[1]
    matrix[:2, 2:] = [
        [error[f"cov_{side}_{n}"] for n in names] for side in ("outcome", "selection")
    ]
    for (j, a), (k, b) in combinations(enumerate(names, 2), 2):
        matrix[j, k] = error[f"rho_{a}_{b}"] * sds[j] * sds[k]
    return matrix + matrix.T


def test_fiml_matches_table_8(fiml):
    for key, (estimate, error) in TABLE_8_IV.items():
        assert f"{fiml.params[key]:.4f}" == estimate
        assert fiml.bse[key] == pytest.approx(float(error), abs=1e-4)
    # These three are from an independent NumPy computation.
    assert fiml.llf == pytest.approx(-2279.052796, abs=1e-6)
    test = fiml.tests["exogeneity"]
    assert (test.statistic, test.pvalue) == pytest.approx((2.7469, 0.2532), abs=5e-5)
    assert (test.df, fiml.diagnostics) == (2, ())


def three_endogenous():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(400, 4)), columns=["z", "p", "q", "r"])
    noise = rng.multivariate_normal(np.zeros(5), 0.6 * np.eye(5) + 0.4, len(data)).T
    data = data.assign(a=data.p + noise[2], b=data.q + 2 * noise[3], c=data.r - noise[4])
    data = data.assign(y=data.a - data.b + noise[0], s=data.z + 0.3 * data.c + noise[1] > 0)
    return sl.EndogenousHeckman("y ~ a + b", "s ~ z + c", ["a ~ p", "b ~ q", "c ~ r"], data)


@pytest.mark.parametrize("names", ["e", "ef", pytest.param("abc", marks=pytest.mark.study)])
def test_likelihood_is_the_latent_normal_density_integrated_over_v(names):
    model = {"e": lambda: model_of(ONE), "ef": lambda: model_of(TWO), "abc": three_endogenous}[
        names
    ]()
    fit, data = model.fit("map"), model.data
    params = fit.params.sort_index()
    covariance = latent_covariance(params["error"], names)
    first = np.column_stack([data[n] - index(params, n, data) for n in names])
    u, cut = data.y.to_numpy() - index(params, "outcome", data), -index(params, "selection", data)
    on = (data.s == 1).to_numpy()
    joint, without_u = (stats.multivariate_normal(cov=c) for c in (covariance, covariance[1:, 1:]))

    def densities(distance):
        selected = joint.pdf(np.column_stack([u, cut + distance, first])[on])
        return np.append(selected, without_u.pdf(np.column_stack([cut - distance, first])[~on]))

    rows = integrate.quad_vec(densities, 0, 20, epsabs=1e-15, epsrel=1e-13)[0]
    assert fit.llf == pytest.approx(np.log(rows).sum(), abs=1e-7)


def with_residual(mroz, coefficients):
    data = mroz.assign(Intercept=1.0)
    data["eps"] = mroz.educ - data[coefficients.index] @ coefficients
    return sl.Heckman(OUTCOME + " + eps", SELECTION + " + eps", data)


def first_stage(mroz):
    return sm.OLS.from_formula(FIRST_STAGE, mroz).fit()


AS_HECKMAN = {
    ("outcome", "educ"): ("outcome", "educ"),
    ("selection", "educ"): ("selection", "educ"),
    ("error", "psi_outcome_educ"): ("outcome", "eps"),
    ("error", "psi_selection_educ"): ("selection", "eps"),
    ("error", "rho_conditional"): ("error", "rho"),
    ("error", "sigma_conditional"): ("error", "sigma"),
}


@pytest.mark.parametrize(("method", "plain"), [("liml", "map"), ("twostep", "twostep")])
def test_is_heckman_with_the_residual_as_a_regressor(wages, mroz, method, plain):
    first, fit = first_stage(mroz), wages.fit(method)
    expected = with_residual(mroz, first.params).fit(plain).params[list(AS_HECKMAN.values())]
    np.testing.assert_allclose(fit.params[list(AS_HECKMAN)], expected, rtol=1e-7)
    np.testing.assert_allclose(fit.params.sort_index()["educ"][first.params.index], first.params)
    assert fit.params["error", "sigma_educ"] == pytest.approx(np.sqrt(first.ssr / len(mroz)))


def test_liml_covariance_adds_the_first_stages_error_as_in_appendix_a():
    """H^-1 J is how Heckman's maximum moves with the first stage, here found by refitting."""
    data = model_of(ONE).data
    first = sm.OLS.from_formula("e ~ x + z + q", data).fit()

    def heckman(coefficients):
        eps = data.e - first.model.exog @ coefficients
        model = sl.Heckman("y ~ x + e + eps", "s ~ x + z + e + eps", data.assign(eps=eps))
        return model.fit("map", search=False)

    keys = [("outcome", "e"), ("selection", "e"), ("outcome", "x"), ("outcome", "Intercept")]
    at = first.params.to_numpy()
    moves = approx_fprime(at, lambda a: heckman(a).params[keys].to_numpy(), 1e-4, centered=True)
    own = heckman(at).cov_params().loc[keys, keys].to_numpy()
    added = moves @ first.cov_params().to_numpy() @ moves.T * first.df_resid / first.nobs
    ours = fit_of(ONE, "liml").cov_params().loc[keys, keys]
    np.testing.assert_allclose(ours, own + added, rtol=1e-4)
    assert added[0, 0] > 0.1 * own[0, 0]


@pytest.mark.parametrize(
    ("method", "options"),
    [("twostep", {}), ("liml", {"search": False}), ("twostep", {"second_step": "2sls"})],
)
def test_influence_is_the_derivative_in_a_rows_weight(mroz, method, options):
    model = model_of(TWO)
    if "second_step" in options:
        # Exactly identified, where 2SLS's influence holds in any sample.
        model = sl.EndogenousHeckman(
            "y ~ x + z + e", "s ~ x + z", "e ~ x + z + q", model_of(ONE).data
        )
    direction = np.random.default_rng(0).normal(size=len(model.data))

    def estimate(step):
        return problem_of(model).reweighted(1 + step * direction).estimate(method, **options)

    slope = (estimate(1e-4).point - estimate(-1e-4).point) / 2e-4
    np.testing.assert_allclose(direction @ estimate(0).influence(), slope, rtol=1e-4, atol=1e-6)


def test_mills_ratio_2sls_matches_r(mroz):
    fit = sl.EndogenousHeckman(OUTCOME, REDUCED, FIRST_STAGE, mroz).fit(
        "twostep", second_step="2sls"
    )
    assert fit.params["outcome", "educ"] == pytest.approx(0.0877631, abs=1e-7)
    assert fit.params["error", "lambda"] == pytest.approx(0.0404355, abs=2e-7)
    assert set(fit.tests) == {"selection", "first_stage_educ", "exclusion"}
    with pytest.raises(sl.OptionError, match="outcome equation alone"):
        fit.model.simulate(fit)


def test_first_stage_f_tests_the_instruments_alone(fiml, mroz):
    expected = first_stage(mroz).f_test("motheduc = 0, fatheduc = 0, huseduc = 0")
    test = fiml.tests["first_stage_educ"]
    assert (test.statistic, test.df) == (pytest.approx(expected.fvalue), 3)


@pytest.mark.parametrize(
    ("method", "options"),
    [("map", {}), ("liml", {}), ("twostep", {}), ("twostep", {"second_step": "2sls"})],
)
@pytest.mark.filterwarnings("ignore:The answer depends on the errors being normal")
def test_frequency_weights_equal_repeated_rows(mroz, method, options):
    data = mroz.assign(w=1 + mroz.kidsge6)
    formulas = (OUTCOME, REDUCED, FIRST_STAGE)
    weighted = sl.EndogenousHeckman(*formulas, data, weights="w", weight_type="frequency")
    repeated = sl.EndogenousHeckman(*formulas, data.loc[data.index.repeat(data.w)])
    a, b = weighted.fit(method, **options), repeated.fit(method, **options)
    np.testing.assert_allclose(a.params, b.params, rtol=1e-6)
    np.testing.assert_allclose(a.bse, b.bse, rtol=1e-5)
    for name, test in a.tests.items():
        assert test.statistic == pytest.approx(b.tests[name].statistic, rel=1e-5)


@pytest.mark.parametrize("method", ["twostep", "liml", "map"])
def test_units_and_offsets_of_the_endogenous_variable_dont_matter(wages, mroz, method):
    moved = wages.with_data(mroz.assign(educ=1e6 * mroz.educ + 1e10, motheduc=mroz.motheduc + 1e6))
    a, b = wages.fit(method), moved.fit(method)
    for key, factor in [(("outcome", "educ"), 1e6), (("error", "rho"), 1)]:
        assert b.params[key] * factor == pytest.approx(a.params[key], rel=1e-6)
        assert b.bse[key] * factor == pytest.approx(a.bse[key], rel=1e-5)


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(60_000, 4)), columns=["x", "z", "q", "r"])
    return model_of(TWO).simulate(TRUTH[TWO], data=data, seed=2)


def test_every_estimator_recovers_the_structural_truth(large):
    model = model_of(TWO).with_data(large)
    for method in ("twostep", "liml", "map"):
        fit = model.fit(method)
        for name, value in TRUTH[TWO].items():
            terms = value.items() if isinstance(value, dict) else [(name, value)]
            for term, truth in terms:
                key = (name if isinstance(value, dict) else "error", term)
                assert abs(fit.params[key] - truth) < 4 * fit.bse[key], (method, key)


def test_predictions_are_those_of_setting_the_regressor_from_outside():
    fit = fit_of(TWO, "map")
    params, row = fit.params.sort_index(), fit.model.data.iloc[:1].assign(e=2.0, f=-1.0)
    covariance = latent_covariance(params["error"], "ef")[:2, :2]
    u, v = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 2_000_000).T
    y, selected = index(params, "outcome", row) + u, index(params, "selection", row) + v > 0
    expected = {
        "probability": selected.mean(),
        "selected": y[selected].mean(),
        "unselected": y[~selected].mean(),
    }
    for kind, value in expected.items():
        assert np.asarray(fit.predict(row, kind=kind))[0] == pytest.approx(value, abs=0.004)


def test_either_set_of_error_parameters_simulates_the_same_data():
    fit = fit_of(TWO, "map")
    terms = fit.params.index.get_level_values("term")
    conditional = fit.params[~terms.str.fullmatch("rho|sigma|lambda|sigma_selection|cov_.*")]
    structural = fit.params[~terms.str.fullmatch("psi_.*|.*_conditional|lambda|sigma_selection")]
    a, b = (fit.model.simulate(each, seed=1) for each in (conditional, structural))
    pd.testing.assert_frame_equal(a, b)
    assert not np.allclose(a.e, fit.model.data.e)


def test_nuts_converges_near_fiml_on_the_mroz_data(wages, fiml):
    posterior = wages.fit("nuts", seed=1)
    assert posterior.converged
    assert posterior.diagnostics == ()
    keys = list(TABLE_8_IV)
    assert (abs(posterior.params - fiml.params) < 0.25 * fiml.bse)[keys].all()
    np.testing.assert_allclose(posterior.bse[keys], fiml.bse[keys], rtol=0.12)
