"""Semykina and Wooldridge's (2010) panel: selection, and a continuous endogenous regressor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS, PanelOLS
from scipy import stats

import selectivity as sl

FORMULAS = "y ~ x + e", "s ~ x + z + w", "e ~ x + z + w"


def panel(people, seed, selection=0.6):
    """Person effects follow the regressors' means, and e's slope is one."""
    rng, shape = np.random.default_rng(seed), (people, 4)
    x, z, w = rng.normal(size=(3, people, 1)) + rng.normal(size=(3, *shape))
    v, u, noise = rng.normal(size=(3, *shape))
    effect = 0.5 * x.mean(axis=1, keepdims=True) + 0.5 * rng.normal(size=(people, 1))
    e = 0.3 * x + 0.8 * z + effect + u + selection * v
    s = 0.3 + 0.3 * x + 0.4 * z + 0.8 * w + v > 0
    y = 1 + 0.5 * x + e + effect + 0.5 * u + 2 * selection * v + 0.5 * noise
    columns = {"x": x, "z": z, "w": w, "e": e, "s": s * 1, "y": np.where(s, y, np.nan)}
    ids = {"id": np.repeat(np.arange(people), 4), "t": np.tile(np.arange(4), people)}
    return pd.DataFrame({k: each.ravel() for k, each in columns.items()} | ids)


def model_on(data):
    return sl.EndogenousHeckman(*FORMULAS, data, entity="id", time="t")


@pytest.fixture(scope="module")
def data():
    return panel(1500, 0)


def _with_ratios(data):
    """With period dummies, the person means, and each period's Mills ratio."""
    means = data.groupby("id")[["x", "z", "w"]].transform("mean").add_prefix("m")
    data = data.join(means).join(pd.get_dummies(data.t, prefix="t", dtype=float))
    for t, rows in data.groupby("t"):
        terms = sm.add_constant(rows[["x", "z", "w", *means]])
        index = sm.Probit(rows.s, terms).fit(disp=0).fittedvalues
        data[f"l{t}"] = (stats.norm.pdf(index) / stats.norm.cdf(index) * 1.0) * pd.Series(
            1.0, rows.index
        )
    return data.fillna({f"l{t}": 0 for t in range(4)})[data.s == 1]


def _within(data, exogenous):
    names = ["y", "e", "z", "w", *exogenous]
    less = data[names] - data.groupby("id")[names].transform("mean")
    iv = IV2SLS(less.y, less[exogenous], less.e, less[["z", "w"]])
    return iv.fit(cov_type="clustered", clusters=data.id)


def test_fixed_effects_agree_with_linearmodels(data):
    seen = data[data.s == 1].set_index(["id", "t"])
    theirs = PanelOLS(seen.y, seen[["x", "e"]], entity_effects=True, time_effects=True).fit()
    ours = model_on(data).fit("fe").params["outcome"]
    np.testing.assert_allclose(ours[["x", "e"]], theirs.params, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_fe2sls_and_its_test_of_selection_agree_with_linearmodels(data):
    fit, seen = model_on(data).fit("fe2sls"), _with_ratios(data)
    periods, ratios = ["t_1", "t_2", "t_3"], [f"l{t}" for t in range(4)]
    theirs, groups = _within(seen, ["x", *periods]), seen.id.nunique()
    factor = groups / (groups - 1)
    np.testing.assert_allclose(
        fit.params["outcome"][["x", "e"]], theirs.params[["x", "e"]], rtol=1e-8
    )
    np.testing.assert_allclose(
        fit.bse["outcome", "e"], theirs.std_errors["e"] * factor**0.5, rtol=1e-6
    )
    added = _within(seen, ["x", *periods, *ratios])
    slopes = added.params[ratios]
    statistic = slopes @ np.linalg.solve(added.cov.loc[ratios, ratios] * factor, slopes)
    assert fit.tests["selection"].statistic == pytest.approx(statistic, rel=1e-5)


def test_the_correction_by_period_agrees_with_linearmodels(data):
    fit, seen = (
        model_on(data).fit("twostep", second_step="2sls", by_period=True),
        _with_ratios(data),
    )
    included = ["x", "t_0", "t_1", "t_2", "t_3", "mx", "mz", "mw", "l0", "l1", "l2", "l3"]
    theirs = IV2SLS(seen.y, seen[included], seen.e, seen[["z", "w"]]).fit()
    np.testing.assert_allclose(
        fit.params["outcome"][["x", "e"]], theirs.params[["x", "e"]], rtol=1e-6
    )


@pytest.mark.parametrize("method", ["twostep", "map"])
def test_the_corrected_estimators_find_the_slope(data, method):
    fit = model_on(data).fit(method)
    assert abs(fit["outcome:e"] - 1) < 3 * fit.bse["outcome", "e"] < 0.1
    assert fit.cov_type == "cluster"


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_coverage_and_the_size_of_the_test():
    ways = {
        "twostep": {},
        "2sls": {"second_step": "2sls", "by_period": True},
        "map": {"search": False},
    }
    covered, rejected = dict.fromkeys(ways, 0), 0
    for seed in range(400):
        model = model_on(panel(400, seed))
        for name, options in ways.items():
            low, high = (
                model.fit(name.replace("2sls", "twostep"), **options).conf_int().loc["outcome", "e"]
            )
            covered[name] += (low < 1 < high) / 400
        rejected += (
            model_on(panel(400, seed, 0)).fit("fe2sls").tests["selection"].pvalue < 0.05
        ) / 400
    print(covered, rejected)
    assert all(0.92 < each < 0.98 for each in covered.values())
    assert 0.02 < rejected < 0.085
