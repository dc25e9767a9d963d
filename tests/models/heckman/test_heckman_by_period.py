"""Wooldridge's (1995) two-step, with a probit for each period."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import selectivity as sl

SLOPES = {2001: 0.8, 2002: 0.0, 2003: -0.6}


def panel(people=400, seed=0):
    """Selection's rule and its correlation with the outcome both change over time."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, people, 1)) + rng.normal(size=(2, people, 3))
    v, e = np.sqrt(0.5) * (rng.normal(size=(2, people, 1)) + rng.normal(size=(2, people, 3)))
    s = 0.3 + np.array([0.2, 0.5, -0.4]) * x + np.array([1.0, 0.6, 0.8]) * z + v > 0
    y = 1 + 0.5 * x + 0.4 * x.mean(axis=1, keepdims=True) + np.array([*SLOPES.values()]) * v + e
    columns = {"x": x, "z": z, "s": s * 1, "y": np.where(s, y, np.nan)}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(id=np.arange(len(data)) // 3, year=np.tile(list(SLOPES), people))


def model(data, **options):
    return sl.Heckman("y ~ x", "s ~ x + z", data, entity="id", time="year", **options)


def by_period(data, **options):
    return model(data, **options).fit("twostep", by_period=True)


def test_estimates_match_statsmodels_step_by_step():
    import statsmodels.formula.api as smf

    data = panel()
    fit = by_period(data)
    data[["xbar", "zbar"]] = data.groupby("id")[["x", "z"]].transform("mean")
    for year, rows in data.groupby("year"):
        first = smf.probit("s ~ x + z + xbar + zbar", rows).fit(disp=0)
        np.testing.assert_allclose(fit.params[f"selection_{year}"], first.params, atol=1e-7)
        index = first.fittedvalues
        data.loc[rows.index, "mills"] = stats.norm.pdf(index) / stats.norm.cdf(index)
    second = smf.ols("y ~ x + C(year) + xbar + zbar + mills:C(year)", data).fit().params
    assert fit.params["outcome", "x"] == pytest.approx(second["x"], abs=1e-7)
    np.testing.assert_allclose(fit.params["error"], second.filter(like="mills"), atol=1e-7)
    assert list(fit.params["error"].index) == [f"lambda_{year}" for year in SLOPES]
    assert (fit.cov_type, fit.tests["selection"].df) == ("cluster", 3)


@pytest.mark.study
def test_errors_match_the_sampling_spread():
    keys = [("outcome", "x"), *(("error", f"lambda_{year}") for year in SLOPES)]
    fits = [by_period(panel(seed=seed)) for seed in range(200)]
    scores = np.array([(f.params[keys] - [0.5, *SLOPES.values()]) / f.bse[keys] for f in fits])
    print((np.abs(scores) < 1.96).mean(axis=0), scores.std(axis=0))
    assert np.abs(scores.mean(axis=0)).max() < 3.5 / np.sqrt(len(fits))
    assert scores.std(axis=0) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_errors_match_the_bootstraps():
    fit = by_period(panel())
    options = {"cov_type": "bootstrap", "replications": 200, "seed": 0, "n_jobs": 1}
    resampled = fit.model.fit("twostep", by_period=True, **options)
    np.testing.assert_allclose(resampled.bse, fit.bse, rtol=0.2)


def test_frequency_weights_are_repeated_people():
    data = panel()
    twice = data[data.id % 3 == 0]
    repeated = by_period(pd.concat([data, twice.assign(id=twice.id + 1000)]))
    weighted = by_period(
        data.assign(n=1 + (data.id % 3 == 0)), weights="n", weight_type="frequency"
    )
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-7)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-5)


def test_terms_that_are_collinear_within_a_period_leave_its_probit():
    data = panel()
    data["age"] = data.year - np.random.default_rng(1).integers(1950, 1980, 400)[data.id]
    fit = sl.Heckman("y ~ x", "s ~ x + z + age", data, entity="id", time="year").fit(
        "twostep", by_period=True
    )
    terms = ["Intercept", "x", "z", "age", "mean(x)", "mean(z)"]
    assert all(list(fit.params[f"selection_{year}"].index) == terms for year in SLOPES)


def test_a_first_wave_without_attrition_has_no_correction():
    data = panel()
    first = data.year == 2001
    data = data.assign(s=data.s.mask(first, 1), y=data.y.mask(first, data.x + data.z**2))
    fit = by_period(data, effects="pooled")
    assert list(fit.params["error"].index) == ["lambda_2002", "lambda_2003"]
    assert "doesn't vary in '2001'" in str(fit.summary())


def test_only_the_linear_prediction_is_offered():
    fit = by_period(panel())
    assert fit.predict().notna().all()
    with pytest.raises(sl.OptionError, match="by_period=False"):
        fit.predict(kind="selected")


def test_refusals():
    data = panel(100)
    with pytest.raises(sl.OptionError, match="entity= and time="):
        sl.Heckman("y ~ x", "s ~ x + z", data, entity="id").fit("twostep", by_period=True)
    with pytest.raises(sl.OptionError, match="no link="):
        model(data).fit("twostep", by_period=True, link="logistic")
    with pytest.raises(sl.OptionError, match="applies to 'twostep'"):
        model(data).fit("map", by_period=True)
