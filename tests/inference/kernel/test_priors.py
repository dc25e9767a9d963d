import numpy as np
import pymc as pm
import pytest
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.priors import Priors

EDUC = ("outcome", "educ")


@pytest.mark.parametrize(
    ("name", "prior", "law"),
    [
        (EDUC, sl.Prior("Normal", mu=0.2, sigma=0.1), stats.norm(0.2, 0.1)),
        (EDUC, sl.Prior("StudentT", nu=3, mu=0.1, sigma=0.2), stats.t(3, 0.1, 0.2)),
        (("outcome", "Intercept"), sl.Prior("Normal", mu=1, sigma=2), stats.norm(1, 2)),
        (("error", "rho"), sl.Prior("Beta", alpha=5, beta=2), stats.beta(5, 2, -1, 2)),
        (("error", "rho"), sl.Prior("Normal", mu=0.5, sigma=0.5), stats.truncnorm(-3, 1, 0.5, 0.5)),
        (("error", "rho"), sl.Prior("Flat"), stats.uniform(-1, 2)),
        (("error", "sigma"), sl.Prior("HalfNormal", sigma=2), stats.halfnorm(0, 2)),
        (("error", "sigma"), sl.Prior("HalfStudentT", nu=1, sigma=2), stats.halfcauchy(0, 2)),
        (
            ("error", "sigma"),
            sl.Prior("LogNormal", mu=1, sigma=0.5),
            stats.lognorm(0.5, scale=np.e),
        ),
        (("error", "sigma"), pm.Gamma.dist(alpha=3, beta=2), stats.gamma(3, scale=0.5)),
        (("error", "sigma"), pm.Exponential.dist(lam=4), stats.expon(scale=0.25)),
        (("error", "sigma"), pm.HalfNormal.dist(3), stats.halfnorm(0, 3)),
        (EDUC, pm.StudentT.dist(nu=4, mu=1, sigma=2), stats.t(4, 1, 2)),
    ],
)
def test_each_family_has_scipys_density_and_draws(case_a, map_a, name, prior, law):
    layout = problem_of(case_a).layout
    chosen = Priors.build(problem_of(case_a), {name: prior})
    others_flat = Priors.build(
        problem_of(case_a), dict.fromkeys(layout.keys, sl.Prior("Flat")) | {name: prior}
    )
    low, high = (layout.to_theta({**result_of(map_a).params, name: value}) for value in (0.2, 0.7))
    rise = others_flat(high, False).value - others_flat(low, False).value
    assert rise == pytest.approx(law.logpdf(0.7) - law.logpdf(0.2), abs=1e-10)

    step = 1e-6 * (high - low)
    for jacobian in (False, True):
        at, up, down = (chosen(low + move, jacobian) for move in (0, step, -step))
        assert (up.value - down.value) / 2 == pytest.approx(at.gradient @ step, rel=1e-5)
        np.testing.assert_allclose(
            (up.gradient - down.gradient) / 2, at.hessian @ step, rtol=1e-4, atol=1e-13
        )
    draws = layout.to_free(chosen.draw(np.random.default_rng(0), 2000))[name]
    assert stats.kstest(draws, law.cdf).pvalue > 0.001


@pytest.mark.parametrize("method", ["map", "nuts"])
def test_a_normal_prior_combines_with_the_likelihood_by_precision(case_a, method):
    fit = case_a.fit(
        method, priors={"outcome:educ": sl.Prior("Normal", mu=0.09, sigma=0.01)}, seed=1
    )
    precisions = np.array([0.0148607, 0.01]) ** -2
    assert fit.params[EDUC] == pytest.approx(
        np.average([0.1083502, 0.09], weights=precisions), abs=8e-4
    )
    assert fit.bse[EDUC] == pytest.approx(precisions.sum() ** -0.5, rel=0.06)
    assert "outcome:educ ~ Normal(mu=0.09, sigma=0.01)" in str(fit)


def test_map_with_flat_priors_has_no_jacobian(case_a, map_a):
    fit = case_a.fit("map", priors=dict.fromkeys(problem_of(case_a).layout.keys, sl.Prior("Flat")))
    np.testing.assert_allclose(fit.params, map_a.params, rtol=1e-7)
    np.testing.assert_allclose(fit.bse, map_a.bse, rtol=1e-6)


def test_an_equations_name_covers_its_slopes_and_a_term_overrides_it(case_a):
    priors = {EDUC: sl.Prior("Flat"), "outcome": sl.Prior("Normal", sigma=7)}
    texts = case_a.fit("map", priors=priors).priors["outcome"]
    assert texts.iloc[1:].tolist() == ["Flat()", *["Normal(mu=0, sigma=7)"] * 2]
    assert "means" in texts["Intercept"]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"outcome:eduk": sl.Prior("Flat")}, "Did you mean 'outcome:educ'"),
        (lambda: {"educ": sl.Prior("Flat")}, "ambiguous.*'outcome:educ' and 'selection:educ'"),
        (lambda: {"lambda": sl.Prior("Flat")}, "not those derived"),
        (lambda: {"rho": sl.Prior("HalfNormal", sigma=1)}, "doesn't fit the range of rho"),
        (lambda: {"rho": sl.Prior("Normal", sd=1)}, "takes 'mu' and 'sigma'"),
        (lambda: {"rho": sl.Prior("Normal", sigma=-1)}, "must be positive"),
        (lambda: {"rho": pm.Laplace.dist(0, 1)}, "to_pymc"),
        (lambda: "weak", "'default' or a dictionary"),
    ],
)
def test_a_bad_prior_is_refused(case_a, priors, message):
    with pytest.raises(sl.OptionError, match=message):
        case_a.fit("nuts", priors=priors())
