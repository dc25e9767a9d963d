"""The panel estimators that Arnold and Joshi compare theirs with, against linearmodels."""

import numpy as np
import pandas as pd
import pytest
from examples import model_of
from linearmodels import IV2SLS, PanelOLS, PooledOLS

import selectivity as sl
from selectivity.inference.core.fronts import result_of

pytestmark = pytest.mark.filterwarnings("ignore::linearmodels.shared.exceptions.SingletonWarning")


@pytest.fixture(scope="module")
def data():
    rng, frame = np.random.default_rng(0), model_of("treatment_pooled").data
    frame = frame.assign(
        t=frame.groupby("id").cumcount(),
        fixed=rng.normal(size=150)[frame.id],
        weight=rng.uniform(0.5, 2, 150)[frame.id],
    )
    return frame.sample(frac=0.9, random_state=0)


def model(data, outcome="y ~ x + d", treatment="d ~ x + z", **options):
    return sl.EndogenousTreatment(outcome, treatment, "s ~ x + w + d", data, entity="id", **options)


def seen(data):
    return data[data.s == 1].set_index(["id", "t"], drop=False).rename_axis(["person", "period"])


def assert_same(fit, theirs, terms, people):
    np.testing.assert_allclose(fit.params["outcome"][terms], theirs.params[terms], rtol=1e-8)
    factor = np.sqrt(people / (people - 1))
    np.testing.assert_allclose(fit.bse["outcome"][terms], factor * theirs.std_errors[terms], 1e-6)


CLUSTERED = {"cov_type": "clustered", "cluster_entity": True, "debiased": False}


def test_pooled_ols(data):
    theirs = PooledOLS.from_formula("y ~ 1 + x + d", seen(data)).fit(**CLUSTERED)
    fit = model(data, mundlak=False).fit("ols")
    assert_same(fit, theirs, ["Intercept", "x", "d"], seen(data).id.nunique())


@pytest.mark.parametrize("weighted", [False, True])
def test_fixed_effects(data, weighted):
    rows = seen(data)
    options = {"weights": "weight", "weight_type": "sampling"} if weighted else {}
    theirs = PanelOLS.from_formula(
        "y ~ 1 + x + d + C(t) + EntityEffects", rows, weights=rows.weight if weighted else None
    ).fit(**CLUSTERED, auto_df=False, count_effects=False)
    fit = model(data, time="t", **options).fit("fe")
    assert_same(fit, theirs, ["x", "d", "C(t)[T.2]"], rows.id.nunique())
    assert fit.params["outcome", "Intercept"] == pytest.approx(theirs.params["Intercept"])
    assert fit.nobs == len(rows)
    np.testing.assert_allclose(fit.predict()[data.s == 1], theirs.fitted_values.iloc[:, 0])


@pytest.mark.parametrize("interacted", [False, True])
def test_fixed_effects_2sls(data, interacted):
    rows = seen(data).assign(**{"x:d": lambda f: f.x * f.d, "xz": lambda f: f.x * f.z})
    columns = rows[["y", "x", "d", "z", "x:d", "xz"]]
    within = columns - columns.groupby(level=0).transform("mean")
    inside, outside = ["d", "x:d"][: 1 + interacted], ["z", "xz"][: 1 + interacted]
    theirs = IV2SLS(within.y, within[["x"]], within[inside], within[outside]).fit(
        cov_type="clustered", clusters=rows.id
    )
    fit = model(data, "y ~ x * d" if interacted else "y ~ x + d").fit("fe2sls")
    assert_same(fit, theirs, ["x", *inside], rows.id.nunique())
    if not interacted:
        strength = theirs.first_stage.diagnostics.loc["d", "f.stat"]
        # Ours has small-sample factors, each about 1% here.
        assert fit.tests["first_stage"].statistic == pytest.approx(strength, rel=0.02)


def test_absorbed_terms_are_listed_and_block_predictions_but_not_effects(data):
    fit = model(data, "y ~ x + d + fixed").fit("fe")
    assert "The fixed effects absorb 'fixed'." in result_of(fit).notes
    assert fit.effects().params.to_dict() == {"ATE": pytest.approx(fit.params["outcome", "d"])}
    with pytest.raises(sl.OptionError, match="outcome:fixed"):
        fit.predict()


def test_what_is_constant_within_a_person_is_refused(data):
    with pytest.raises(sl.EstimationError, match="instrument that changes within a person"):
        model(data, treatment="d ~ x + fixed").fit("fe2sls")
    always = data.assign(d=data.groupby("id").d.transform("first"))
    with pytest.raises(sl.EstimationError, match="can't estimate 'd'"):
        model(always).fit("fe")


@pytest.mark.parametrize("method", ["fe2sls", "twostep"])
def test_the_panel_bootstrap_agrees_with_the_sandwich(data, method):
    panel = model(data)
    resampled = panel.fit(method, cov_type="bootstrap", replications=80, seed=0, n_jobs=1)
    ratios = (resampled.bse / panel.fit(method).bse)["outcome"]
    # An sd from 80 replications has a relative error of 8%.
    assert ratios.between(0.75, 1.3).all()


def test_fe2sls_warns_of_an_interaction_that_its_instrument_doesnt_move():
    """The instrument works only where g = 0, so it identifies d and not d:g."""
    rng = np.random.default_rng(0)
    z, v, u = rng.normal(size=(3, 2000))
    g = rng.integers(2, size=2000)
    d = 2 * z * (1 - g) + v > 0
    data = pd.DataFrame({"y": d + v + u, "d": d, "z": z, "g": g, "id": np.arange(2000) // 5})

    def fit(outcome):
        return sl.EndogenousTreatment(outcome, "d ~ z + g", data=data, entity="id").fit("fe2sls")

    assert fit("y ~ d + g").tests["first_stage"].statistic > 100
    with pytest.warns(sl.SelectivityWarning, match="instruments are weak"):
        fit("y ~ d * g")
