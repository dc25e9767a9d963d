import arviz as az
import numpy as np
import pandas as pd
import pytest
from examples import altered, model_of
from scipy import special, stats

import selectivity as sl
from selectivity.inference.checks import pointwise
from selectivity.inference.core.fronts import problem_of

SHORT = {"seed": 0, "draws": 500, "chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore:.*(converge|ESS|R-hat|effective)")


def log_likelihood(fit, data):
    """Heckman's log density by (chain, draw, row), from SciPy."""
    draws = fit.idata["posterior"]

    def index(name):
        terms = draws[f"{name}_term"].to_numpy()
        return draws[name].to_numpy() @ data.assign(Intercept=1.0)[terms].to_numpy().T

    rho, sigma = (draws[name].to_numpy()[..., None] for name in ("rho", "sigma"))
    u = (data.lwage.fillna(0).to_numpy() - index("outcome")) / sigma
    seen = special.log_ndtr((index("selection") + rho * u) / np.sqrt(1 - rho**2))
    seen += stats.norm.logpdf(u) - np.log(sigma)
    return np.where(data.inlf == 1, seen, special.log_ndtr(-index("selection")))


def tree(fit, values):
    posterior = {"rho": fit.idata["posterior"]["rho"].to_numpy()}
    return az.from_dict({"posterior": posterior, "log_likelihood": {"y": values}})


@pytest.fixture(scope="module")
def small(mroz):
    return sl.Heckman("lwage ~ educ + exper", "inlf ~ educ + exper + age + kidslt6", mroz).fit(
        "nuts", **SHORT
    )


@pytest.mark.slow
def test_loo_and_its_comparison_match_arviz_on_an_independent_likelihood(nuts_a, small, mroz):
    fits = {"small": small, "full": nuts_a}
    trees = {name: tree(fit, log_likelihood(fit, mroz)) for name, fit in fits.items()}
    theirs, ours = az.compare(trees, round_to="none"), sl.compare_loo(fits)
    names = {"p": "p_loo", "dse": "se_diff"}
    columns = ["elpd", "se", "p_loo", "elpd_diff", "se_diff", "weight"]
    expected = theirs.rename(columns=names)[columns].astype(float)
    pd.testing.assert_frame_equal(ours.to_frame()[columns], expected, atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_blocks_of_rows_give_the_same_answer(small, monkeypatch):
    whole = sl.loo(small, draws=200).pointwise
    monkeypatch.setattr(pointwise, "_CELLS", 200 * 300)
    pd.testing.assert_frame_equal(sl.loo(small, draws=200).pointwise, whole)


def test_frequency_weights_leave_out_one_copy(mroz):
    data, formulas = (
        mroz.assign(w=1 + mroz.city),
        ("lwage ~ educ + exper", "inlf ~ educ + exper + age + kidslt6"),
    )
    fit = sl.Heckman(*formulas, data, weights="w", weight_type="frequency").fit("nuts", **SHORT)
    repeated = altered(fit, model=sl.Heckman(*formulas, data.loc[data.index.repeat(data.w)]))
    columns = ["elpd", "se", "p_loo"]
    np.testing.assert_allclose(*(sl.loo(each).to_frame()[columns] for each in (fit, repeated)))


@pytest.mark.filterwarnings("ignore:The pooled likelihood", "ignore:.*Pareto k")
def test_a_panel_leaves_out_people():
    model = model_of("heckman_panel")
    data = model.data.assign(id=lambda d: "p" + d.id.astype(str)).sample(frac=1, random_state=0)
    fits = {
        effects: sl.Heckman(data=data, **problem_of(model).arguments | {"effects": effects}).fit(
            "nuts", **SHORT
        )
        for effects in ("pooled", "random")
    }
    assert "random predicts best" in str(sl.compare_loo(fits, draws=100))
    fit = fits["pooled"]
    means = data.groupby("id")[["x", "z"]].transform("mean").rename(columns="mean({})".format)
    rows = log_likelihood(fit, data.join(means).assign(lwage=data.y, inlf=data.s))
    people = pd.get_dummies(data.id)
    expected = az.loo(tree(fit, rows @ people.to_numpy(float)), pointwise=True).elpd_i
    by_person = sl.loo(fit).pointwise["elpd"]
    np.testing.assert_allclose(by_person[people.columns], expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:The log posterior has")
def test_an_outlier_is_named(small, mroz):
    data = mroz.set_axis([f"w{k}" for k in mroz.index])
    data.loc["w7", "lwage"] = -25.0
    with pytest.warns(sl.SelectivityWarning, match=r"Pareto k is above .* \(worst: 'w7'"):
        sl.loo(small.model.with_data(data).fit("nuts", **SHORT))


def test_other_data_is_refused(small, map_a, mroz):
    for data, message in [
        (mroz.iloc[1:], "differ in their rows"),
        (mroz.assign(lwage=mroz.lwage * 2), "densities of different data"),
        (mroz.iloc[::-1], "densities of different data"),
    ]:
        with pytest.raises(sl.OptionError, match=message):
            sl.compare_loo(small, altered(small, model=small.model.with_data(data)))
    with pytest.raises(sl.OptionError, match="at least two"):
        sl.compare_loo(small)
    for function in (sl.loo, sl.prior_sensitivity):
        with pytest.raises(sl.OptionError, match=r"model.fit\('nuts'\)"):
            function(map_a)


def test_default_priors_do_not_move_the_wage_equation(nuts_a):
    table = sl.prior_sensitivity(nuts_a, draws=1000)
    assert "No posterior is sensitive" in str(table)
    assert (table.to_frame()["likelihood"] > 0.05).all()


@pytest.mark.parametrize(
    ("mu", "sigma", "diagnosis"),
    [(0.05, 0.01, "prior-data conflict"), (0.1, 5e-4, "prior dominates")],
)
def test_a_strong_prior_is_diagnosed(small, mu, sigma, diagnosis):
    priors = {"outcome:educ": sl.Prior("Normal", mu=mu, sigma=sigma)}
    table = sl.prior_sensitivity(small.model.fit("nuts", priors=priors, seed=0), draws=2000)
    assert table.to_frame().loc[("outcome", "educ"), "diagnosis"] == diagnosis
    assert "outcome:educ" in str(table)
