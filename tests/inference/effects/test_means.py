"""Predictive margins, contrasts, elasticities and the population's uncertainty, by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import fit_of
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import selectivity as sl

X, Z = ["educ", "exper", "expersq"], ["nwifeinc", "age", "kidslt6", "kidsge6"]


def expected(values, data):
    """Of the textbook model, by row, from the parameters in their order."""
    outcome = values[..., :4] @ sm.add_constant(data[X], has_constant="add").to_numpy().T
    index = values[..., 4:12] @ sm.add_constant(data[X + Z], has_constant="add").to_numpy().T
    return stats.norm.cdf(index) * outcome + values[..., 14:] * stats.norm.pdf(index)


def cells(values, data):
    parts = [data[data.city == city].assign(educ=educ) for city in (0, 1) for educ in (8, 16)]
    return np.stack([expected(values, each).mean(axis=-1) for each in parts], axis=-1)


def test_means_and_contrasts_agree_with_the_delta_method_by_hand(map_a, mroz):
    means, values = (
        map_a.means("expected", at={"educ": [8, 16]}, by="city"),
        map_a.params.to_numpy(),
    )
    slopes = approx_fprime(values, cells, args=(mroz,), centered=True)
    covariance = slopes @ map_a.cov_params().to_numpy() @ slopes.T
    assert means.params.index[1] == ("city = 0", "educ = 16")
    np.testing.assert_allclose(means.params, cells(values, mroz), rtol=1e-10)
    np.testing.assert_allclose(means.cov_params(), covariance, rtol=1e-4, atol=1e-9)
    for over, rows in {
        "by": [[-1, 0, 1, 0], [0, -1, 0, 1]],
        "at": [[-1, 1, 0, 0], [0, 0, -1, 1]],
    }.items():
        gaps, rows = means.contrast(over), np.array(rows)
        np.testing.assert_allclose(gaps.params, rows @ cells(values, mroz), rtol=1e-9)
        np.testing.assert_allclose(gaps.bse**2, np.diag(rows @ covariance @ rows.T), rtol=1e-4)
    assert means.contrast(base="city = 1").params.index[0] == ("city = 0 vs city = 1", "educ = 8")


def test_a_posteriors_means_keep_their_draws(nuts_a, mroz):
    means = nuts_a.means("expected", at={"educ": [8, 16]}, by="city")
    draws = cells(nuts_a.__result__().draws.reshape(-1, 15), mroz)
    np.testing.assert_allclose(means.draws, draws, rtol=1e-9)
    gaps = draws[:, 2:] - draws[:, :2]
    np.testing.assert_allclose(
        means.contrast().conf_int(), np.quantile(gaps, [0.025, 0.975], axis=0).T
    )
    np.testing.assert_allclose(means.params, draws.mean(axis=0))


@pytest.mark.parametrize("form", ["dydx", "eyex", "eydx", "dyex"])
def test_elasticities_agree_with_statsmodels(twostep_a, mroz, form):
    probit = sm.Probit(mroz.inlf, sm.add_constant(mroz[X + Z])).fit(disp=0)
    theirs, names = probit.get_margeff(method=form).summary_frame(), ["educ", "age", "nwifeinc"]
    ours = twostep_a.margins("probability", variables=names, form=form)
    np.testing.assert_allclose(ours.params, theirs.loc[names].iloc[:, 0], rtol=1e-5)
    np.testing.assert_allclose(ours.bse, theirs.loc[names].iloc[:, 1], rtol=1e-4)


def test_margins_by_group_are_those_on_its_rows(map_a, mroz):
    both = map_a.margins("expected", by="city")
    for city, rows in mroz.groupby("city"):
        own = map_a.margins("expected", data=rows)
        np.testing.assert_allclose(both.params[f"city = {city}"], own.params, rtol=1e-6)
        np.testing.assert_allclose(both.bse[f"city = {city}"], own.bse, rtol=1e-4)


def test_a_probabilitys_interval_stays_in_range(map_a):
    ends = map_a.means("probability", at={"kidslt6": [3, 4]}).conf_int()
    assert (ends["lower"] > 0).all()


@pytest.mark.parametrize("cluster", [None, "age"])
def test_in_the_population_a_regressions_mean_has_the_sample_means_error(mroz, cluster):
    """Least squares' mean prediction is the mean of y, whatever the parameters' own errors."""
    model = sl.EndogenousTreatment(
        "huswage ~ educ + city", "city ~ educ + motheduc + age", data=mroz
    )
    fit = model.fit("ols", **({"cluster": cluster} if cluster else {"cov_type": "robust"}))
    gaps = (
        (mroz.huswage - mroz.huswage.mean()).groupby(mroz[cluster] if cluster else mroz.index).sum()
    )
    factor = len(gaps) / (len(gaps) - 1) if cluster else 1
    error = np.sqrt(factor * (gaps**2).sum()) / len(mroz)
    assert fit.means(uncertainty="population").bse["mean"] == pytest.approx(error, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("name", ["treatment_no_selection", "switching"])
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_an_ate_in_the_population_is_the_mean_effects(name, method):
    fit = fit_of(name, method)
    ate, mean = fit.effects(uncertainty="population"), fit.means("effect", uncertainty="population")
    assert ate.bse["ATE"] == pytest.approx(mean.bse["mean"], rel=0.02)
    added = fit.predict(kind="effect").var() / fit.nobs
    assert ate.bse["ATE"] ** 2 == pytest.approx(fit.effects().bse["ATE"] ** 2 + added, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, d: f.means(by="cty"), "Did you mean 'city'"),
        (lambda f, d: f.means(by="faminc"), "groups"),
        (lambda f, d: f.means(at={"edu": 1}), "Did you mean 'educ'"),
        (lambda f, d: f.means().contrast(), "several values"),
        (lambda f, d: f.means(uncertainty="population", data=d), "Leave data= out"),
        (lambda f, d: f.means(uncertainty="population", at="means"), "can't be combined"),
        (lambda f, d: f.predict(interval=True, uncertainty="population"), "not available"),
        (lambda f, d: f.margins(form="eyex"), "log twice"),
        (lambda f, d: f.margins("selection_index", form="eydx"), "isn't positive"),
    ],
)
def test_a_mistake_is_named(map_a, mroz, call, message):
    with pytest.raises(sl.SelectivityError, match=message):
        call(map_a, mroz)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
@pytest.mark.parametrize("method", ["twostep", "map", "nuts"])
def test_intervals_cover_the_populations_ate(method):
    rng, runs = np.random.default_rng(0), 200 if method == "nuts" else 600
    covered = dict.fromkeys([None, "population"], 0.0)
    for seed in range(runs):
        x, z, v, e = rng.normal(size=(4, 600))
        d = 1.0 * (0.3 * x + 1.2 * z + v > 0)
        data = pd.DataFrame({"x": x, "z": z, "d": d, "y": x + d * (1 + 3 * x) + 0.3 * v + 0.6 * e})
        options = {"seed": seed, "draws": 400, "chains": 2} if method == "nuts" else {}
        fit = sl.EndogenousTreatment("y ~ x * d", "d ~ x + z", data=data).fit(method, **options)
        for how in covered:
            low, high = fit.effects(uncertainty=how).conf_int().loc["ATE"]
            covered[how] += (low < 1 < high) / runs
    print(covered)
    assert covered[None] < 0.85
    assert 0.915 < covered["population"] < 0.985
