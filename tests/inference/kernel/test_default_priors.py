from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import model_of
from published import MODELS, predicted
from scipy import integrate, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.priors import Priors


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_they_predict_outcomes_on_the_datas_scale(name):
    model = MODELS[name]()
    kinds = {each.name: each.kind for each in problem_of(model).equations}
    for equation, value in predicted(model, draws=600).items():
        assert 0.02 < value < 0.25 if kinds[equation] == "binary" else 3 < value < 6.5, equation


@pytest.mark.parametrize("terms", ["educ", "educ + I(educ**2)"])
def test_the_joint_density_is_normalised_and_is_that_of_the_draws(mroz, terms):
    problem = problem_of(sl.Heckman(f"lwage ~ {terms}", "inlf ~ educ + age + kidslt6", mroz))
    priors = Priors.build(problem)
    joint, columns = priors.joint[0], problem.designs["outcome"].columns()[mroz.inlf == 1, 1:]
    # Slopes along one ray, in coordinates where the index has an sd of one.
    root = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(columns.T, bias=True)))).T

    def radial(sd):
        surface = 2 if len(root) == 1 else 2 * np.pi * sd
        return surface * np.linalg.det(root) * np.exp(joint.log_density(sd * root[:, 0]))

    assert integrate.quad(radial, 0, 1000, points=[0.5, 1, 10])[0] == pytest.approx(1, abs=1e-6)
    free = problem.layout.to_free(priors.draw(np.random.default_rng(0), 500))
    sds = (columns @ np.array([free[key] for key in joint.keys])).std(axis=0)
    assert stats.kstest(sds, np.vectorize(lambda x: integrate.quad(radial, 0, x)[0])).pvalue > 0.001


def test_the_derivatives_hold_where_the_density_bends(case_a):
    problem, rng = problem_of(case_a), np.random.default_rng(0)
    priors = Priors.build(problem, {"selection:age": sl.Prior("Normal", sigma=1)})
    for theta, step in zip(priors.draw(rng, 10), rng.normal(0, 1e-6, (10, 14)), strict=True):
        at, up, down = (priors(theta + move, True) for move in (0, step, -step))
        assert (up.value - down.value) / 2 == pytest.approx(at.gradient @ step, rel=1e-5)
        np.testing.assert_allclose((up.gradient - down.gradient) / 2, at.hessian @ step, atol=1e-10)


def test_one_strong_regressor_among_fifty_is_not_shrunk():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 51))).add_prefix("x")
    data["s"] = 0.3 + 0.6 * data.x50 + rng.normal(size=1500) > 0
    data["y"] = data.x0 + rng.normal(size=1500)
    terms = " + ".join(data.columns[:50])
    model = sl.Heckman(f"y ~ {terms}", f"s ~ {terms} + x50", data)
    free, under = (model.fit("map", priors=each) for each in (None, "default"))
    assert ((under.params - free.params) / free.bse).abs().max() < 0.1


def test_they_depend_on_the_span_of_the_terms_and_not_on_their_form(mroz):
    fits = [
        sl.Heckman(f"lwage ~ {terms}", f"inlf ~ kidslt6 + educ + {terms}", mroz).fit(
            priors="default"
        )
        for terms in ("age + I(age**2) + exper", "exper + poly(age, 2)")
    ]
    assert fits[0].params["error", "rho"] == pytest.approx(fits[1].params["error", "rho"], abs=1e-7)


@pytest.mark.parametrize("name", ["heckman_panel", "treatment_panel"])
def test_correlations_between_person_effects_are_gently_peaked(name):
    problem = problem_of(model_of(name))
    drawn = problem.reported(Priors.build(problem).draw(np.random.default_rng(0), 20_000))
    for values in [each for key, each in drawn.items() if key[1].endswith("_person")]:
        shares = np.histogram(values, 10, (-1, 1))[0] / len(values)
        assert 0.02 < shares.min() <= shares[[0, -1]].max() < 0.1 < shares[4] < 0.2


def test_the_wide_set_is_as_documented(case_a, mroz):
    priors = case_a.fit("map", priors={"*": "wide", "sigma": sl.Prior("Flat")}).priors
    workers = mroz[mroz.inlf == 1]
    left = np.linalg.inv(workers[["educ", "exper", "expersq"]].cov(ddof=0))[0, 0] ** -0.5
    assert (
        priors["outcome", "educ"]
        == f"Normal(mu=0, sigma={2.5 * workers.lwage.std(ddof=0) / left:.4g})"
    )
    assert priors["error"].tolist() == ["Beta(alpha=2, beta=2) on (-1, 1)", "Flat()"]


def test_a_fit_that_the_first_release_saved_keeps_its_priors():
    fit = sl.load(Path(__file__).parent.parent / "storage" / "saved" / "version-1-priors.nc")
    assert fit.priors["error", "rho"] == "Beta(alpha=2, beta=2) on (-1, 1)"
    assert Priors.of_fit(result_of(fit), "").described().equals(fit.priors)
