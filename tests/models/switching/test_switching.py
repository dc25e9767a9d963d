"""Endogenous switching regression."""

import numpy as np
import pandas as pd
import pytest
from examples import TRUTH, fit_of, model_of
from scipy import integrate, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.of_problem import row_objective

FORMULAS = {"outcome": ["y ~ x", "y ~ x + w"], "selection": "s ~ x + z"}


def roy(rows, seed):
    """Data with both potential outcomes, drawn without the model's simulator."""
    rng = np.random.default_rng(seed)
    x, z, w = np.random.default_rng(0).normal(size=(3, rows))
    covariance = [[1, -0.6, 0.9], [-0.6, 0.64, -0.4], [0.9, -0.4, 1.44]]
    v, u0, u1 = rng.multivariate_normal(np.zeros(3), covariance, rows).T
    s, y0, y1 = 0.3 + 0.4 * x + z + v > 0, 1 + 0.5 * x + u0, 1.5 + 0.9 * x - 0.3 * w + u1
    return pd.DataFrame({"x": x, "z": z, "w": w, "s": s, "y": np.where(s, y1, y0), "gain": y1 - y0})


def test_the_maximum_matches_r(mroz):
    """R's sampleSelection 1.2-12."""
    model = sl.Switching(
        "log(huswage) ~ huseduc + age + city",
        "coll ~ motheduc + fatheduc + huseduc + age",
        mroz.assign(coll=mroz.educ > 12),
    )
    with pytest.warns(sl.SelectivityWarning, match="2 maxima"):
        fit = model.fit("map")
    assert fit.llf == pytest.approx(-862.196367, abs=1e-6)
    slopes = fit.params.xs("huseduc", level="term")[["outcome0", "outcome1"]]
    np.testing.assert_allclose(slopes, [0.042564, 0.089318], atol=1e-6)
    rhos = fit.params["error"][["rho_0", "rho_1"]]
    np.testing.assert_allclose(rhos, [-0.183667, 0.073361], atol=1e-5)


def test_the_likelihood_is_the_integral_of_the_latent_model():
    fit = fit_of("switching", "map")
    model, p = fit.model, fit.params

    def integral(row):
        j = int(row.s)
        sigma, slope = p["error", f"sigma_{j}"], p["error", f"lambda_{j}"]
        law = stats.multivariate_normal(cov=[[sigma**2, slope], [slope, 1]])
        u = row.y - p[f"outcome{j}"] @ np.array([1, row.x, row.w][: 2 + j])
        cut = -p["selection"] @ np.array([1, row.x, row.z])
        return integrate.quad(lambda v: law.pdf([u, v]), *((cut, 12) if j else (-12, cut)))[0]

    ours = row_objective(problem_of(model)).row_terms(
        problem_of(model).layout.to_theta(result_of(fit).params)
    )[0]
    expected = [integral(row) for row in model.data.head(30).itertuples()]
    np.testing.assert_allclose(ours[:30], np.log(expected), atol=1e-8)
    assert ours.sum() == pytest.approx(fit.llf)


def test_map_recovers_the_simulators_parameters():
    truth, data = TRUTH["switching"], roy(8000, 0)[["x", "z", "w"]]
    fit = sl.Switching.from_parameters(truth, data=data, seed=1, **FORMULAS).fit(search=False)
    for (equation, term), estimate in fit.params.drop(["lambda_0", "lambda_1"], level=1).items():
        true = truth[term] if equation == "error" else truth[equation][term]
        assert abs(estimate - true) < 3.5 * fit.bse[equation, term]


def test_ols_and_the_two_step_match_statsmodels():
    import statsmodels.formula.api as smf

    data = model_of("switching").data
    index = smf.probit(FORMULAS["selection"], data).fit(disp=0).fittedvalues
    sign = 2 * data.s - 1
    data = data.assign(mills=sign * stats.norm.pdf(index) / stats.norm.cdf(sign * index))
    naive, twostep = fit_of("switching", "ols"), fit_of("switching", "twostep")
    for j, formula in enumerate(FORMULAS["outcome"]):
        name, rows = f"outcome{j}", data[data.s == j]
        plain, corrected = (smf.ols(formula + more, rows).fit() for more in ("", " + mills"))
        np.testing.assert_allclose(naive.params[name], plain.params)
        np.testing.assert_allclose(naive.bse[name], plain.bse, rtol=1e-6)
        ours = [*twostep.params[name], twostep.params["error", f"lambda_{j}"]]
        np.testing.assert_allclose(ours, corrected.params, atol=1e-7)


def test_the_two_steps_covariance_across_regimes_matches_the_sandwich():
    model = sl.Switching(data=roy(40_000, 1), **FORMULAS)
    own, robust = (model.fit("twostep", cov_type=each) for each in ("oim", "robust"))
    keys = [key for key in own.params.index if not key[1].startswith(("rho", "sigma"))]
    scale = np.outer(own.bse[keys], own.bse[keys])
    first, second = (fit.cov_params().loc[keys, keys] / scale for fit in (own, robust))
    np.testing.assert_allclose(first, second, atol=0.04)
    assert abs(first.loc[("outcome0", "x"), ("outcome1", "x")]) > 0.08


@pytest.mark.parametrize("method", ["twostep", "map"])
def test_effects_are_the_means_of_the_true_gains(method):
    data = roy(40_000, 2)
    effects = sl.Switching(data=data, **FORMULAS).fit(method).effects()
    true = [data.gain.mean(), data.gain[data.s].mean(), data.gain[~data.s].mean()]
    assert list(effects.params.index) == ["ATE", "ATT", "ATU"]
    assert (np.abs(effects.params - true) < 3.5 * effects.bse).all()
    assert effects.bse.max() < 0.03 < true[1] - true[2]


def test_ols_gives_only_the_effect_on_everyone():
    fit = fit_of("switching", "ols")
    assert fit.effects().params.to_dict() == pytest.approx(
        {"ATE": fit.predict(kind="effect").mean()}
    )


def test_a_regressor_of_one_regime_may_be_missing_in_the_other():
    data = model_of("switching").data
    fit = sl.Switching(data=data.assign(w=data.w.where(data.s == 1)), **FORMULAS).fit("map")
    assert fit.llf == pytest.approx(fit_of("switching", "map").llf)
    assert fit.predict().notna().all()
    with pytest.raises(sl.DataError, match=f"on {(data.s == 0).sum()} rows one is missing"):
        fit.effects()


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (["y ~ x"] * 3, "has 3 formulas"),
        ([], "has 0 formulas"),
        (("y ~ x", "w ~ x"), "different left sides"),
        ("y ~ x + s", "can't be a regressor"),
    ],
)
def test_refusals(outcome, message):
    with pytest.raises(sl.SelectivityError, match=message):
        sl.Switching(outcome, "s ~ x + z", model_of("switching").data)


def test_no_exclusion_restriction_is_warned_of():
    model = sl.Switching(["y ~ x", "y ~ x + z"], "s ~ x + z", model_of("switching").data)
    with pytest.warns(sl.SelectivityWarning, match="also in the outcome1 equation"):
        model.fit("ols")


@pytest.mark.study
@pytest.mark.parametrize("method", ["twostep", "map"])
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_intervals_of_the_effects_cover(method):
    samples = [roy(1500, seed) for seed in range(1, 301)]
    true = np.mean([[d.gain.mean(), d.gain[d.s].mean(), d.gain[~d.s].mean()] for d in samples], 0)
    options = {"search": False} if method == "map" else {}
    found = [sl.Switching(data=d, **FORMULAS).fit(method, **options).effects() for d in samples]
    covered = np.mean([np.abs(each.params - true) < 1.96 * each.bse for each in found], axis=0)
    print(method, covered)
    assert covered == pytest.approx(0.95, abs=0.04)
