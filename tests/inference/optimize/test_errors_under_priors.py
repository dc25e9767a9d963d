"""MAP with priors: its errors keep the priors' uncertainty, and it has no bare p-values."""

import numpy as np
import pandas as pd
import pytest

import selectivity as sl

TIGHT = {"outcome:educ": sl.Prior("Normal", mu=0.08, sigma=0.005)}
EDUC = ("outcome", "educ")


@pytest.mark.parametrize("cluster", [None, "age"])
def test_the_sandwich_is_that_of_mixed_estimation(mroz, cluster):
    """With rho and sigma known, this is least squares with the prior as one more row."""
    model = sl.Heckman("lwage ~ educ", "inlf ~ educ + age", mroz)
    fit = model.fit(
        "map",
        priors=TIGHT | {"outcome:Intercept": sl.Prior("Flat")},
        fixed={"rho": 0, "sigma": 0.7},
        cov_type="cluster" if cluster else "robust",
        cluster=cluster,
    )
    x = np.column_stack([np.ones(len(mroz)), mroz.educ]) * mroz[["inlf"]].to_numpy() / 0.7
    y, precision = mroz.lwage.fillna(0).to_numpy() / 0.7, np.diag([0, 0.005**-2])
    bread = np.linalg.inv(x.T @ x + precision)
    slopes = bread @ (x.T @ y + precision @ [0, 0.08])
    scores = pd.DataFrame(x * (y - x @ slopes)[:, None])
    scores -= scores.mean()
    if cluster:
        scores = scores.groupby(mroz.age.to_numpy()).sum()
        scores *= np.sqrt(len(scores) / (len(scores) - 1))
    covariance = bread @ ((scores.T @ scores).to_numpy() + precision) @ bread
    np.testing.assert_allclose(fit.params["outcome"], slopes, rtol=1e-6)
    np.testing.assert_allclose(fit.bse["outcome"], np.diag(covariance) ** 0.5, rtol=1e-5)


def test_every_kind_of_error_keeps_a_tight_priors_sd(mroz):
    """The data's error is about 0.014, so the posterior's is near 0.0047."""
    formulas = "lwage ~ educ + exper", "inlf ~ educ + exper + age + kidslt6"
    model = sl.Heckman(*formulas, mroz)
    weighted = sl.Heckman(*formulas, mroz.assign(w=1.5 + mroz.city), weights="w")
    options = {"priors": TIGHT, "search": False}
    resampling = {"replications": 30, "n_jobs": 1, "seed": 1}
    fits = [
        model.fit("map", **options, cluster="age"),
        model.fit("map", **options, cov_type="bootstrap", **resampling),
        model.fit("map", **options, cluster="age", **resampling),
        weighted.fit("map", **options),
    ]
    assert [fit.cov_type for fit in fits] == ["cluster", "bootstrap", "bootstrap", "robust"]
    for fit in fits:
        assert fit.bse[EDUC] == pytest.approx(0.0047, rel=0.1)
        row = sl.selection_sensitivity(fit, EDUC, [0.0]).to_frame().iloc[0]
        assert row["std_error"] == pytest.approx(0.0047, rel=0.1)


def test_p_values_are_left_out_or_labelled(case_a, twostep_a):
    fit = case_a.fit("map", priors=TIGHT)
    for table in (fit.summary(), fit.margins()):
        assert "no p-values" in " ".join(table.notes)
    assert "p_value" not in fit.summary().to_frame()
    assert fit.tidy()["p_value"].isna().all()
    assert fit.margins().to_frame()["p_value"].isna().all()
    assert fit.__maketables_coef_table__["p"].isna().all()
    for test in (*fit.tests.values(), fit.wald_test("outcome:educ = 0")):
        assert "priors" in str(test)
    difference = sl.difference_test(fit, twostep_a, terms=EDUC, replications=5, seed=1, n_jobs=1)
    assert "priors" in " ".join(difference.notes)


@pytest.mark.study
def test_clustered_intervals_cover_a_slope_drawn_from_its_prior():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    priors, covered = {"outcome:x": sl.Prior("Normal", mu=1, sigma=0.05)}, []
    for _ in range(400):
        slope, (z, v, e) = rng.normal(1, 0.05), rng.normal(size=(3, len(group)))
        x, shock = rng.normal(size=(2, 60))[:, group]
        y = slope * x + 0.6 * shock + 0.3 * v + e
        data = pd.DataFrame({"x": x, "z": z, "s": 0.5 + z + v > 0, "y": y, "group": group})
        model = sl.Heckman("y ~ x", "s ~ z", data)
        fit = model.fit("map", priors=priors, cluster="group", search=False)
        low, high = fit.conf_int().loc["outcome", "x"]
        covered.append(low < slope < high)
    print(f"coverage {np.mean(covered):.3f}")
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)
