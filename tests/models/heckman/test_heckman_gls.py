"""The paper's GLS step, and its footnote 6, against matrices written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import selectivity as sl


def sample(seed, size=500):
    x, z, v, e = np.random.default_rng(seed).normal(size=(4, size))
    hours = 0.5 * x + z + v
    y = np.where(hours > 0, 1 + x + 0.8 * v + 0.6 * e, np.nan)
    return pd.DataFrame({"x": x, "z": z, "s": hours > 0, "hours": hours, "y": y})


def test_gls_is_that_of_the_whole_covariance_matrix():
    data = sample(0)
    z, seen = sm.add_constant(data[["x", "z"]]).to_numpy(), data.s.to_numpy()
    probit = sm.Probit(seen, z).fit(disp=0, tol=1e-12)
    index, y = z[seen] @ probit.params, data.y[seen].to_numpy()
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    x, delta = np.column_stack([z[seen, :2], mills]), mills * (mills + index)

    def covariance(coefficients):
        slope, moved = coefficients[-1], delta[:, None] * z[seen]
        variance = np.mean((y - x @ coefficients) ** 2 + slope**2 * delta)
        shared = slope**2 * moved @ probit.cov_params() @ moved.T
        return np.diag(variance - slope**2 * delta) + shared

    precision = np.linalg.inv(covariance(np.linalg.lstsq(x, y)[0]))
    weights = np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    model = sl.Heckman("y ~ x", "s ~ x + z", data)
    fit = model.fit("twostep", gls=True)
    keys = [("outcome", "Intercept"), ("outcome", "x"), ("error", "lambda")]
    np.testing.assert_allclose(fit.params[keys], weights @ y, rtol=1e-7)
    expected = weights @ covariance(weights @ y) @ weights.T
    np.testing.assert_allclose(fit.cov_params().loc[keys, keys], expected, rtol=1e-5)
    robust = model.fit("twostep", gls=True, cov_type="robust")
    np.testing.assert_allclose(robust.bse[keys], fit.bse[keys], rtol=0.15)


def test_gls_refuses_another_link():
    with pytest.raises(sl.OptionError, match="one probit"):
        sl.Heckman("y ~ x", "s ~ x + z", sample(0)).fit("twostep", gls=True, link="logistic")


def test_a_selection_variable_that_is_seen_gives_its_residual_as_the_correction():
    data = sample(1, 2000).assign(hours=lambda f: f.hours.clip(lower=0))
    equations = [
        sl.Equation("hours", "hours ~ x + z", "censored"),
        sl.Equation("y", "y ~ x", seen=("hours", 1)),
    ]
    fit = sl.System(equations, data).fit("twostep")
    first = fit.params["hours"]
    np.testing.assert_allclose(first, [0, 0.5, 1], atol=0.09)
    residual = data.hours - first["Intercept"] - first["x"] * data.x - first["z"] * data.z
    second = sm.OLS.from_formula("y ~ x + residual", data.assign(residual=residual)).fit()
    np.testing.assert_allclose(fit.params["y"], second.params[:2], rtol=1e-6)
    assert fit.params["error", "rho_hours_y"] == pytest.approx(0.8, abs=0.04)
