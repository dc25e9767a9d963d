import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from examples import CASES, fit_of, model_of, under
from scipy import stats

import selectivity as sl

pytestmark = pytest.mark.filterwarnings("ignore:Variables selection in")
GROUPS = {
    *("posterior", "sample_stats", "log_likelihood", "log_prior", "prior", "prior_predictive"),
    *("posterior_predictive", "observed_data", "constant_data"),
}


@pytest.fixture(scope="module")
def tree(nuts_a):
    return nuts_a.to_arviz()


@pytest.mark.slow
def test_arviz_agrees_with_our_own_checks(tree, nuts_a):
    assert set(tree.children) == GROUPS
    np.testing.assert_allclose(az.summary(tree, round_to="none")["mean"], nuts_a.params)
    assert az.loo(tree).elpd == pytest.approx(sl.loo(nuts_a).elpd, abs=0.01)
    ours = sl.prior_sensitivity(nuts_a).to_frame()
    for group in ("prior", "likelihood"):
        theirs = az.psense(tree, group=group)["outcome"]
        np.testing.assert_allclose(theirs, ours.loc["outcome", group], atol=1e-6)


@pytest.mark.slow
def test_arviz_compares(tree, case_a, nuts_a):
    heavy = under(case_a, family="student_t").fit("nuts", seed=1)
    table = az.compare({"normal": tree, "t": heavy.to_arviz("log_likelihood")}, round_to="none")
    ours = sl.compare_loo({"normal": nuts_a, "t": heavy}).to_frame()
    np.testing.assert_allclose(table["elpd"], ours.loc[table.index, "elpd"], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plot",
    [
        az.plot_trace,
        lambda tree: az.plot_pair(tree, var_names=["rho", "sigma"]),
        az.plot_ppc_dist,
        lambda tree: az.plot_ppc_dist(tree, group="prior_predictive", var_names="outcome"),
        az.plot_loo_pit,
        lambda tree: az.plot_loo_pit(tree, var_names="outcome"),
    ],
)
def test_arviz_plots(nuts_a, plot):
    figure = plot(nuts_a.to_arviz(draws=400)).viz["figure"].item()
    assert any(ax.lines or ax.collections for ax in figure.axes)
    plt.close(figure)


@pytest.mark.slow
def test_an_outcome_is_replicated_given_that_it_is_seen():
    fit = model_of("heckman").fit("nuts", seed=1, draws=500)
    tree, seen = fit.to_arviz(), fit.model.data.y.dropna()
    drawn = tree["posterior_predictive"]["outcome"]
    assert drawn.notnull().all()
    assert tree["observed_data"]["outcome"].to_series().equals(seen.rename_axis("outcome_row"))
    gaps = drawn.mean(("chain", "draw")) - fit.predict(kind="selected")[seen.index].to_numpy()
    errors = drawn.std(("chain", "draw")) / np.sqrt(drawn[..., 0].size)
    assert stats.kstest(gaps / errors, "norm").pvalue > 0.001
    # The model is true here, so the LOO-PIT values are uniform.
    for values in az.loo_pit(tree).values():
        assert stats.kstest(values, "uniform").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_model_has_every_group(name):
    fit = fit_of(name, "nuts")
    with pytest.warns(sl.SelectivityWarning) if not fit.converged else np.errstate():
        tree = fit.to_arviz(draws=100)
    assert set(tree.children) == GROUPS
    for side, values in tree["posterior_predictive"].items():
        assert values.shape == (2, 50, tree["observed_data"][side].size)
        assert values.notnull().mean() > 0.999
    sampled = list(tree["log_prior"])
    built, few = model_of(name).to_pymc(), tree.isel(draw=slice(2))
    if "person" not in built:
        options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        theirs = pm.stats.compute_log_prior(few.copy(), var_names=sampled, model=built, **options)
        for each in sampled:
            np.testing.assert_allclose(few["log_prior"][each], theirs["log_prior"][each])


def test_frequency_weights_are_written_out(mroz):
    data = mroz.assign(copies=1 + mroz.kidslt6)
    formulas = "lwage ~ educ + exper", "inlf ~ educ + exper + age + kidslt6"
    model = sl.Heckman(*formulas, data, weights="copies", weight_type="frequency")
    fit = model.fit("nuts", seed=1, draws=500)
    tree = fit.to_arviz(["log_likelihood", "observed_data"])
    assert set(tree.children) == {"posterior", "log_likelihood", "observed_data"}
    assert tree["observed_data"]["selection"].sum() == data.inlf @ data.copies
    assert az.loo(tree).elpd == pytest.approx(sl.loo(fit).elpd, abs=0.01)


def test_a_point_fit_has_the_groups_that_need_no_posterior(map_a, nuts_a, monkeypatch):
    kept = {"posterior", "posterior_predictive", "observed_data", "constant_data"}
    assert set(map_a.to_arviz(draws=100).children) == kept
    with pytest.raises(sl.OptionError, match=r"no group 'log_likelihood'.*'nuts'"):
        map_a.to_arviz("log_likelihood")
    with pytest.raises(sl.OptionError, match=r"Choose from.*'log_prior'"):
        nuts_a.to_arviz("logprior")
    monkeypatch.setattr("selectivity.inference.inference_data._MOST_CELLS", 500_000)
    with pytest.raises(sl.OptionError, match="Pass draws=600 or fewer"):
        nuts_a.to_arviz()


def test_groups_must_be_names(map_a):
    with pytest.raises(sl.OptionError, match=r"groups=5.*draws="):
        map_a.to_arviz(5)


def test_by_default_a_fit_gives_the_groups_that_it_has(case_a, nuts_a, tmp_path):
    ols = case_a.fit("ols")
    assert set(ols.to_arviz().children) == {"posterior", "observed_data", "constant_data"}
    with pytest.raises(sl.OptionError, match="a fit of the whole model"):
        ols.to_arviz("posterior_predictive")
    nuts_a.save(tmp_path / "fit.nc", data=False)
    loaded = sl.load(tmp_path / "fit.nc")
    assert set(loaded.to_arviz().children) == {"posterior", "sample_stats"}
    with pytest.raises(sl.OptionError, match="without its data"):
        loaded.to_arviz("observed_data")
