"""The control-function estimators, against the paper's steps written out plainly."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import TRUTH, model_of
from scipy import optimize

import selectivity as sl
from selectivity.data.arrays import one_blas_thread
from selectivity.inference.core.fronts import problem_of
from selectivity.models.klein_vella.twostep import Steps, System
from selectivity.reports.replications.klein_vella_monte_carlo import (
    draw,
    estimates,
    generators,
    is_warned,
)

VARIANTS = ["residuals", "control"]


@one_blas_thread()
def point(model, variance_from="residuals"):
    return pd.Series(problem_of(model).estimate("twostep", variance_from=variance_from).params)


def first_steps(data):
    x = sm.add_constant(data[["x1", "x2"]]).to_numpy()
    first = sm.OLS(data["y2"].to_numpy(), x).fit()
    variance = sm.OLS(np.log(first.resid**2), x).fit()
    return x, first, variance, first.resid / np.exp(variance.fittedvalues / 2)


def by_dense_grid(data, grid):
    """Equation (9) at each coefficient, then the final regression at the lowest."""
    x, _, _, shock = first_steps(data)
    y, d, inverse = data["y1"].to_numpy(), data["y2"].to_numpy(), np.linalg.pinv(x)
    floor = 1e-3 * np.abs(sm.OLS(y, np.column_stack([x, d])).fit().resid).mean()

    def control(slope):
        u = y - slope * d
        u = u - x @ (inverse @ u)
        return u, np.exp(x @ (inverse @ np.log(np.maximum(np.abs(u), floor)))) * shock

    values = np.array([u @ u - (u @ c) ** 2 / (c @ c) for u, c in map(control, grid)])
    final = sm.OLS(y, np.column_stack([x, d, control(grid[values.argmin()])[1]])).fit()
    return values, final.params[:4]


def test_the_first_two_steps_are_least_squares():
    model = draw(np.random.default_rng(0))
    _, first, variance, shock = first_steps(model.data)
    params = point(model)
    np.testing.assert_allclose(params["y2"], first.params)
    level = [np.log(np.mean(shock**2)), 0, 0]
    np.testing.assert_allclose(params["endogenous_variance"], variance.params + level)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_lowest_point_of_a_dense_grid(seed):
    model = draw(np.random.default_rng(seed))
    values, expected = by_dense_grid(model.data, np.linspace(0.3, 1.7, 14_001))
    assert ((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])).sum() > 20
    np.testing.assert_allclose(point(model)["outcome"], expected, atol=2e-3)


def test_the_search_stays_off_the_false_floor():
    """Some samples have their lowest point far out, where the control reproduces the residual."""
    far = []
    for rng in generators(40):
        model = draw(rng)
        candidates = Steps(
            System.of(problem_of(model)), problem_of(model).sample.weights
        ).candidates
        angles = np.linspace(-1.4, 1.4, 400)
        low, high = candidates.valley()
        if not low < angles[candidates.objective(angles).argmin()] < high:
            far.append(point(model)["outcome", "y2"])
    assert len(far) >= 2
    assert np.median(np.abs(np.subtract(far, 1))) < 0.25


def test_the_control_variant_is_nonlinear_least_squares():
    model = draw(np.random.default_rng(0), n=3000)
    data = model.data
    x, _, _, shock = first_steps(data)

    def errors(p):
        control = p[4] * np.exp(x[:, 1:] @ p[5:] / 2) * shock
        return data["y1"] - x @ p[:3] - p[3] * data["y2"] - control

    best = optimize.least_squares(errors, [1, 1, 1, 1, 0.2, 0.4, 1.2], xtol=1e-14, ftol=1e-14).x
    params = point(model, "control")
    np.testing.assert_allclose(params["outcome"], best[:4], atol=1e-5)
    np.testing.assert_allclose(params["outcome_variance"].iloc[1:], best[5:], atol=1e-4)
    product = params["error", "rho"] * np.exp(params["outcome_variance", "Intercept"] / 2)
    assert product == pytest.approx(best[4] * np.sqrt(np.mean(shock**2)), rel=1e-4)


def test_a_control_variant_that_runs_off_says_so():
    runs = (draw(rng) for rng in generators(40))
    model = next(
        m for m in runs if not problem_of(m).estimate("twostep", variance_from="control").converged
    )
    assert (
        "ran off to fit a few rows"
        in problem_of(model).estimate("twostep", variance_from="control").doubts[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("variance_from", VARIANTS)
@pytest.mark.parametrize("name", ["klein_vella", "klein_vella_interaction"])
def test_a_large_sample_gives_back_every_parameter(name, variance_from):
    # With 40,000 rows the control variant's variance slope still has an sd of 0.06.
    size = 200_000 if variance_from == "control" else 40_000
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(size, 2)), columns=["x", "z"])
    small = model_of(name)
    params = point(small.with_data(small.simulate(TRUTH[name], data=rows, seed=1)), variance_from)
    for (equation, term), value in params.items():
        truth = TRUTH[name][term] if equation == "error" else TRUTH[name][equation][term]
        assert value == pytest.approx(truth, abs=0.1 if "variance" in equation else 0.05)


def test_rho_is_a_correlation_when_the_errors_differ_in_shape():
    """A regression of log squares misses the level by -1.27 for u, and by -0.33 for v."""
    rng = np.random.default_rng(0)
    x, rest = rng.normal(size=(2, 40_000))
    v = rng.choice([-1, 1], len(x)) * rng.uniform(0.1, 1.0, len(x)) / np.sqrt(0.37)
    d = x + np.exp(0.6 * x) * v
    data = pd.DataFrame({"x": x, "d": d, "y": d + 0.5 * v + np.sqrt(0.75) * rest})
    params = point(sl.KleinVella("y ~ x + d", "d ~ x", "~ 1", "~ x", data))
    assert params["error", "rho"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("variance_from", VARIANTS)
@pytest.mark.parametrize("name", ["klein_vella", "klein_vella_interaction"])
def test_weights_order_and_units_change_nothing(name, variance_from):
    model = model_of(name)
    data, counts = model.data, np.arange(len(model.data)) % 3
    repeated = data.loc[data.index.repeat(counts)].sample(frac=1, random_state=0)
    expected = point(model.with_data(repeated), variance_from)
    weighted = pd.Series(
        problem_of(model)
        .reweighted(1.0 * counts)
        .estimate("twostep", variance_from=variance_from)
        .params
    )
    np.testing.assert_allclose(weighted, expected, atol=1e-6)
    moved = repeated.assign(y=-1e4 * repeated["y"] + 5e6, x=repeated["x"] / 50 + 2000)
    slope = point(model.with_data(moved), variance_from)["outcome", "d"]
    assert slope == pytest.approx(-1e4 * expected["outcome", "d"], rel=1e-6)


def test_errors_come_from_a_seeded_bootstrap():
    model = model_of("klein_vella")
    first, again, other = (model.fit("twostep", replications=20, seed=seed) for seed in (1, 1, 2))
    assert first.cov_type == "bootstrap"
    assert first.bse.equals(again.bse)
    assert first.params.equals(other.params)
    assert not first.bse.equals(other.bse)
    with pytest.raises(sl.OptionError, match="Choose from 'bootstrap'"):
        model.fit("twostep", cov_type="robust")
    with pytest.raises(sl.OptionError, match="'residuals' and 'control'"):
        model.fit("twostep", variance_from="b")


def test_a_row_fitted_by_its_own_dummy_does_no_harm():
    model = model_of("klein_vella")
    data = model.data.assign(first=1.0 * (np.arange(len(model.data)) == 0))
    marked = sl.KleinVella("y ~ x + z + first + d", "d ~ x + z + first", "~ z", "~ x + z", data)
    np.testing.assert_allclose(
        point(marked)["endogenous_variance"], point(model)["endogenous_variance"], atol=0.05
    )


@pytest.mark.study
@pytest.mark.parametrize(("design", "lowest"), [("normal", 0.93), ("skewed", 0.90)])
def test_bias_and_coverage(design, lowest):
    runs = estimates(design, ["(3) two-step", "MAP"], 500)
    for method in ("(3) two-step", "MAP"):
        slopes = runs.loc[(method, "y2"), "estimate"]
        assert len(slopes) == 500
        assert abs(slopes.median() - 1) < 0.03
    mode = runs.loc[("MAP", "y2")]
    assert lowest <= ((mode["lower"] < 1) & (mode["upper"] > 1)).mean() <= 0.97


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_homoskedastic_data_draws_the_warning():
    assert np.mean([is_warned(draw(rng, "homoskedastic")) for rng in generators(500)]) >= 0.9


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_bootstrap_intervals_cover():
    fits = [draw(rng).fit("twostep", replications=60, seed=0, n_jobs=1) for rng in generators(200)]
    low, high = np.transpose([fit.conf_int().loc["outcome", "y2"] for fit in fits])
    print(f"coverage {np.mean((low < 1) & (high > 1))}, median width {np.median(high - low)}")
    assert np.mean((low < 1) & (high > 1)) >= 0.9
