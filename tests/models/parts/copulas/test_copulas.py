"""`copula=`, against independent likelihoods, the copulas' own CDFs and the simulator."""

from itertools import product

import mpmath
import numpy as np
import pandas as pd
import pytest
from examples import TRUTH, fit_of, mean_score_pvalue, model_of, row_densities, under
from scipy import integrate, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.point import Point
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.resampling.simulation import known_parameters
from selectivity.models.parts.latent.copula import COPULAS

THETAS = {"frank": -4.0, "clayton": 1.5, "gumbel": 1.8, "joe": 2.2}
CDFS = {
    "frank": lambda a, b, t: (
        -mpmath.log1p(mpmath.expm1(-t * a) * mpmath.expm1(-t * b) / mpmath.expm1(-t)) / t
    ),
    "clayton": lambda a, b, t: (a**-t + b**-t - 1) ** (-1 / t),
    "gumbel": lambda a, b, t: mpmath.exp(
        -(((-mpmath.log(a)) ** t + (-mpmath.log(b)) ** t) ** (1 / t))
    ),
    "joe": lambda a, b, t: 1 - ((1 - a) ** t + (1 - b) ** t - ((1 - a) * (1 - b)) ** t) ** (1 / t),
}
BASE = {k: v for k, v in TRUTH["heckman_clayton"].items() if k != "theta"}


def family_of(copula):
    return copula.rstrip("0123456789")


def simulated(copula, rows):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 2)), columns=["x", "z"])
    truth = BASE | {"theta": THETAS[family_of(copula)]}
    formulas = {"outcome": "y ~ x", "selection": "s ~ x + z"}
    return sl.Heckman.from_parameters(truth, data=data, seed=1, copula=copula, **formulas), truth


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (log likelihood has 2|answer depends)")
@pytest.mark.parametrize(
    ("copula", "llf", "educ", "theta", "tau"),
    [
        ("frank", -829.2085, (0.124744, 0.014544), (3.170357, 0.907359), 0.32193),
        ("gumbel", -831.2920, (0.113800, 0.015000), (1.096093, 0.088521), 0.08767),
        ("joe", -831.3317, (0.111816, 0.014520), (1.089404, 0.075050), 0.04895),
        ("clayton90", -832.0957, (0.105502, 0.014200), (0.082066, 0.074445), -0.03942),
        ("clayton180", -831.6506, (0.112849, 0.014706), (0.154871, 0.127540), 0.07187),
        ("gumbel90", -830.7385, (0.095660, 0.015045), (1.363752, 0.200181), -0.26673),
        ("gumbel270", -831.8921, (0.105396, 0.014226), (1.043315, 0.042920), -0.04152),
    ],
)
def test_the_wage_equation_matches_an_independent_likelihood(case_a, copula, llf, educ, theta, tau):
    fit = under(case_a, copula=copula).fit("map")
    assert fit.llf == pytest.approx(llf, abs=1e-4)
    for key, expected in {("outcome", "educ"): educ, ("error", "theta"): theta}.items():
        assert (fit.params[key], fit.bse[key]) == pytest.approx(expected, abs=5e-6)
    assert fit.params["error", "tau"] == pytest.approx(tau, abs=1e-5)
    if copula == "frank":
        assert list(fit.modes["llf"]) == pytest.approx([-829.2085, -832.7712], abs=1e-4)
        assert fit.modes["theta"][1] == pytest.approx(-4.87, abs=0.01)


def test_a_fit_at_independence_says_so(case_a):
    model = under(case_a, copula="clayton")
    with pytest.warns(sl.SelectivityWarning, match="theta is at the end of its range"):
        fit = model.fit("map", seed=0)
    assert fit.converged
    assert fit.llf == pytest.approx(-832.9012, abs=1e-4)
    assert fit.params["outcome", "educ"] == pytest.approx(0.107490, abs=1e-6)
    assert list(fit.params["error"][["theta", "tau"]]) == pytest.approx([0, 0], abs=1e-9)
    assert list(fit.bse.index[fit.bse.isna()]) == [("error", "theta"), ("error", "tau")]
    assert fit.tests["selection_lr"].pvalue == pytest.approx(1, abs=1e-3)
    # What follows a fit takes theta as known.
    given, plain = (fit.predict(kind=kind, interval=True) for kind in ("selected", "linear"))
    np.testing.assert_allclose(given, plain, atol=1e-6)
    np.testing.assert_allclose(fit.margins("expected").bse.isna(), False)
    assert not sl.ppc(fit, draws=100).passed
    with pytest.warns(sl.SelectivityWarning, match="theta is at the end of its range"):
        robust = model.fit("map", cov_type="robust")
    assert "Wald" not in robust.tests["selection_lr"].reason
    assert model.fit("map", fixed={"theta": 0}).llf == pytest.approx(fit.llf)


def test_the_likelihood_ratio_allows_for_the_boundary(case_a):
    test = under(case_a, copula="gumbel").fit("map").tests["selection_lr"]
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (832.9012 - 831.2920), 1) / 2, abs=1e-4)


def rotated(copula, theta):
    def cdf(a, b):
        return CDFS[family_of(copula)](a, b, mpmath.mpf(theta))

    return {
        "": cdf,
        "90": lambda a, b: b - cdf(1 - a, b),
        "180": lambda a, b: a + b - 1 + cdf(1 - a, 1 - b),
        "270": lambda a, b: a - cdf(a, 1 - b),
    }[copula.removeprefix(family_of(copula))]


@pytest.mark.slow
@pytest.mark.parametrize("copula", COPULAS)
def test_the_likelihood_is_the_integral_of_the_latent_model(copula):
    fit = simulated(copula, 600)[0].fit("map", search=False)
    p, data = fit.params["error"], fit.model.data.head(4)
    cdf = rotated(copula, p["theta"])
    rows = zip(
        data.y - fit.predict(data),
        fit.predict(data, "selection_index"),
        row_densities(fit),
        strict=False,
    )
    for residual, index, ours in rows:
        expected = stats.norm.cdf(-index)
        if not np.isnan(residual):
            b = stats.norm.cdf(residual / p["sigma"])
            mass = integrate.fixed_quad(
                lambda vs, b=b: (
                    np.array([float(mpmath.diff(cdf, (mpmath.ncdf(v), b), (1, 1))) for v in vs])
                    * stats.norm.pdf(vs)
                ),
                -index,
                7,
                n=40,
            )[0]
            expected = stats.norm.pdf(residual, scale=p["sigma"]) * mass
        assert ours == pytest.approx(np.log(expected), abs=1e-5)


@pytest.mark.parametrize("name", THETAS)
def test_conditional_chances_hold_in_the_tails(name):
    family = COPULAS[name][0]
    with mpmath.workdps(400):
        for a, b, theta in product([-9, -1, 0.3, 8], [-7, 0.5, 9], [THETAS[name], 1.001, 6]):
            below = mpmath.diff(rotated(name, theta), (mpmath.ncdf(a), mpmath.ncdf(b)), (0, 1))
            ours = [
                each(np.float64(a), np.float64(b), theta)
                for each in (family.log_below, family.log_above)
            ]
            expected = [float(mpmath.log(below)), float(mpmath.log(1 - below))]
            np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("name", THETAS)
def test_the_quantile_inverts_the_conditional_chance(name):
    family, rng = COPULAS[name][0], np.random.default_rng(0)
    for theta in family.theta(np.array([1e-4, 0.3, 0.9])):
        surprise, b = rng.standard_exponential(2000), 1.5 * rng.standard_normal(2000)
        a = family.quantile(surprise, b, theta)
        np.testing.assert_allclose(-family.log_below(a, b, theta), surprise, rtol=1e-6)


@pytest.mark.parametrize("copula", COPULAS)
def test_the_simulator_has_the_likelihood_and_the_reported_tau(copula):
    model, truth = simulated(copula, 30_000)
    assert mean_score_pvalue(model, truth) > 1e-3
    problem = problem_of(model)
    at = Point(problem.rows(), known_parameters(problem, truth))
    tau = stats.kendalltau(*model._errors.draw(at, np.random.default_rng(0))).statistic
    assert tau == pytest.approx(at["tau"], abs=0.012)


def test_both_regimes_agree_with_the_simulator():
    from examples import CASES

    name = "switching_gumbel90"
    assert mean_score_pvalue(CASES[name](rows=30_000), TRUTH[name]) > 1e-3


def test_effects_on_the_treated_and_the_others_average_to_the_ate():
    fit = fit_of("switching_gumbel90", "map")
    effects, treated = fit.effects().params, fit.predict(kind="probability").mean()
    assert effects["ATE"] == pytest.approx(
        treated * effects["ATT"] + (1 - treated) * effects["ATU"]
    )
    assert effects["ATT"] != pytest.approx(effects["ATE"])


def test_the_profile_peaks_at_the_fit():
    fit = fit_of("heckman_clayton", "map")
    curve = sl.plot_profile(fit).axes[0].lines[0]
    peak = curve.get_xdata()[np.nanargmax(curve.get_ydata())]
    assert peak == pytest.approx(fit.params["error", "theta"], rel=1e-4)


def test_sensitivity_holds_the_regimes_own_theta():
    fit = fit_of("switching_gumbel90", "map")
    frame = sl.selection_sensitivity(fit, "outcome1:x").to_frame()
    assert frame.index.name == "theta_1"
    np.testing.assert_allclose(frame["tau_1"], 1 / frame.index - 1)
    held = fit.model.fit("map", fixed={"theta_1": frame.index[3]})
    assert frame["estimate"].iloc[3] == pytest.approx(held.params["outcome1", "x"])


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (None, stats.expon(1, 1 / 0.6)),
        (sl.Prior("Gamma", alpha=3, beta=2), stats.gamma(3, 1, 1 / 2)),
        (sl.Prior("Normal", mu=1.5, sigma=1), stats.truncnorm(-0.5, np.inf, 1.5, 1)),
    ],
)
def test_priors_on_a_theta_above_one(prior, law):
    layout = problem_of(model_of("heckman_joe270")).layout
    priors = Priors.build(problem_of(model_of("heckman_joe270")), prior and {"theta": prior})
    thetas = priors.draw(np.random.default_rng(0), 2000)
    values = layout.to_free(thetas)["error", "theta"]
    assert stats.kstest(values, law.cdf).pvalue > 1e-3
    moved = np.where([key[1] == "theta" for key in layout.keys], thetas[1], thetas[0])
    change = priors(moved, False).value - priors(thetas[0], False).value
    assert change == pytest.approx(law.logpdf(values[1]) - law.logpdf(values[0]))


@pytest.mark.parametrize(
    ("name", "copula", "message"),
    [
        ("heckman", "frank90", "Choose from 'gaussian'"),
        ("heckman_probit", "frank", "family='probit'"),
        ("heckman_student_t", "frank", "family='student_t'"),
        ("heckman_panel", "frank", "effects='pooled'"),
    ],
)
def test_refusals(name, copula, message):
    with pytest.raises(sl.OptionError, match=message):
        under(model_of(name), copula=copula)
