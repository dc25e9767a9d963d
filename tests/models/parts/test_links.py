import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of
from selectivity.models.parts.classical.heckit import heckit
from selectivity.models.parts.classical.links import binary_choice, selected_mean

LAWS = {
    ("normal", 0.0): stats.norm(),
    ("logistic", 0.0): stats.logistic(),
    ("lognormal", 0.8): stats.lognorm(0.8, -1 / 0.8, 1 / 0.8),
    ("lognormal", 0.01): stats.lognorm(0.01, -100, 100),
}


@pytest.mark.parametrize(("link", "shape"), LAWS)
def test_selected_mean_against_quadrature(link, shape):
    law, index = LAWS[link, shape], np.array([-4.0, -1.0, 0.0, 0.7, 2.0])
    starts = np.maximum(-index, law.support()[0])
    tails = [integrate.quad(lambda v: v * law.pdf(v), start, np.inf)[0] for start in starts]
    expected = (tails / law.sf(-index) - law.mean()) / law.std()
    np.testing.assert_allclose(selected_mean(link, index, shape), expected, rtol=1e-5, atol=1e-8)


def test_a_negative_shape_is_the_mirror_image():
    index = np.array([-1.0, 0.0, 2.0])
    chosen = LAWS["lognormal", 0.8].cdf(index)
    # The means given chosen and given not chosen average to zero.
    total = chosen * selected_mean("lognormal", index, -0.8)
    np.testing.assert_allclose(total, (1 - chosen) * selected_mean("lognormal", -index, 0.8))


def test_selected_mean_is_finite_in_the_tails():
    index = np.array([-800.0, 800.0])
    # Far in its tail a logistic is exponential, with a mean excess of one.
    expected = np.array([801.0, 0.0]) / stats.logistic.std()
    np.testing.assert_allclose(selected_mean("logistic", index), expected, atol=1e-12)
    assert np.isfinite(selected_mean("lognormal", index, 0.5)).all()


def test_logit_against_statsmodels(case_a, mroz):
    design = problem_of(case_a).designs["selection"]
    choice = binary_choice(design, np.ones(len(mroz)), "logistic")
    theirs = sm.Logit(mroz.inlf, design.columns()).fit(disp=False, cov_type="HC0")
    np.testing.assert_allclose(design.to_user @ choice.coef, theirs.params, rtol=1e-6)
    errors = np.linalg.norm(choice.influence() @ design.to_user.T, axis=0)
    np.testing.assert_allclose(errors, theirs.bse, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_lognormal_against_scipy_in_mroz_form(case_a, mroz):
    design = problem_of(case_a).designs["selection"]
    choice = binary_choice(design, np.ones(len(mroz)), "lognormal")

    def minus_llf(theta):
        threshold = 1 - theta[-1] * design.basis @ theta[:-1]
        chance = stats.lognorm.sf(threshold, theta[-1])
        return -np.log(np.where(mroz.inlf, chance, 1 - chance)).sum()

    best = optimize.minimize(minus_llf, np.append(0.9 * choice.coef[:-1], 0.2))
    assert choice.llf == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(choice.coef, best.x, atol=1e-4)
    hessian = sm.tools.numdiff.approx_hess(choice.coef, minus_llf)
    np.testing.assert_allclose(np.linalg.inv(choice.covariance), hessian, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(
    ("link", "shape"), [("logistic", 0.0), ("lognormal", 0.8), ("lognormal", -0.8)]
)
def test_the_two_step_recovers_the_truth_under_its_link(link, shape):
    rng, n, law = np.random.default_rng(0), 20_000, LAWS[link, abs(shape)]
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    sign = -1 if shape < 0 else 1
    v = law.rvs(n, random_state=rng)
    y = 1 + 0.5 * data.x + 0.6 * sign * (v - law.mean()) / law.std() + rng.uniform(-1, 1, n)
    data = data.assign(y=y, s=0.5 * data.x + data.z + sign * v > 0)
    designs = problem_of(sl.Heckman("y ~ x", "s ~ x + z", data)).designs
    estimate = heckit(designs["outcome"], designs["selection"], np.ones(n), link)
    influence = estimate.influence()
    errors = np.linalg.norm(
        influence @ estimate.jacobian(np.linalg.norm(influence, axis=0)).T, axis=0
    )
    truth = {"outcome": {"Intercept": 1, "x": 0.5}, "selection": {"Intercept": 0, "x": 0.5, "z": 1}}
    truth["error"] = {"lambda": 0.6, "shape": shape}
    for ((equation, term), value), error in zip(estimate.params.items(), errors, strict=True):
        assert abs(value - truth[equation][term]) < 3.5 * error < 0.3
    assert link in estimate.off_model


def test_a_shape_that_the_data_cannot_tell_is_an_error(mroz):
    model = sl.Heckman("lwage ~ educ", "inlf ~ city", mroz)
    with pytest.raises(sl.EstimationError, match="shape"):
        binary_choice(problem_of(model).designs["selection"], np.ones(len(mroz)), "lognormal")
    with pytest.raises(sl.OptionError, match="'logistic'"):
        binary_choice(problem_of(model).designs["selection"], np.ones(len(mroz)), "logit")
