"""Effects and predictions at the truth, against potential outcomes that are drawn here."""

import numpy as np
import pytest
from scipy import stats

from selectivity import Equation, OptionError
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.point import Point

from .small_systems import HOURS, LEVEL, TREATED, WORKS, draws, people, system


def at_truth(model, rho, **equations):
    problem = problem_of(model)
    params = {(name, term): x for name, each in equations.items() for term, x in each.items()}
    errors = model._errors
    params |= {("error", name): rho for name in errors.rhos.values()}
    params |= {("error", name): 1.0 for name in errors.sigmas.values()}
    return problem, Point(problem.rows(), params)


def effects_at_truth(model, rho, **equations):
    problem, at = at_truth(model, rho, **equations)
    return problem.effects(at, np.full(len(at), 1 / len(at)))


def near_mean(values):
    return pytest.approx(np.mean(values), abs=4 * stats.sem(values))


@pytest.mark.parametrize(("path", "words"), [(0.0, ""), (0.5, " with m held")])
def test_effects_allow_for_another_endogenous_regressor(path, words):
    data, (u, v, e), _ = draws(20_000, rho=0.6)
    d = 1 * (data.z + u > 0)
    m = data.w + path * d + v
    zero, one = (1 * (0.8 * x - m + e > 0.4) for x in (0, 1))
    model = system(
        Equation("d", "d ~ z", "binary"),
        Equation("m", "m ~ w + d" if path else "m ~ w"),
        Equation("y", "y ~ d + m", "binary"),
        data=data.assign(d=d, m=m, y=np.where(d, one, zero)),
    )
    found = effects_at_truth(
        model,
        0.6,
        d={"Intercept": 0, "z": 1},
        m={"Intercept": 0, "w": 1, "d": path},
        y={"Intercept": -0.4, "d": 0.8, "m": -1},
    )
    gain = one - zero
    assert found == {f"ATE{words}": near_mean(gain), f"ATT{words}": near_mean(gain[d == 1])}


def test_the_effect_of_one_more_allows_for_the_count_that_a_row_has():
    data, (u, _, e), rng = draws(20_000, rho=0.8)
    c = rng.poisson(np.exp(0.3 * data.z + u))
    none, now, more = (1 * (0.5 - 0.6 * x + e > 0) for x in (0, c, c + 1))
    model = system(
        Equation("c", "c ~ z", "count"),
        Equation("y", "y ~ c", "binary"),
        data=data.assign(c=c, y=now),
    )
    found = effects_at_truth(
        model, 0.8, c={"Intercept": 0, "z": 0.3}, y={"Intercept": 0.5, "c": -0.6}
    )
    assert found == {"ATE": near_mean(more - now), "ATT": near_mean((now - none)[c > 0])}


def test_conditional_predictions_are_given_the_regime():
    regimes = [Equation(f"y{k}", "y ~ x", seen=("treated", k)) for k in (0, 1)]
    problem, at = at_truth(
        system(TREATED, *regimes),
        0.5,
        treated={"Intercept": 0, "x": 0, "z": 1},
        y0={"Intercept": 1, "x": 1},
        y1={"Intercept": 2, "x": 1},
    )
    data, kinds = people(), problem.conditional()
    sign = 2 * data.d - 1
    error = 0.5 * sign * stats.norm.pdf(data.z) / stats.norm.cdf(sign * data.z)
    for kind, level in {"linear": 1 + data.d, "expected": 1 + data.d, "y0:linear": 1}.items():
        np.testing.assert_allclose(kinds[kind](at), level + data.x + error, atol=1e-10)


def test_a_row_has_its_regime_though_it_is_not_selected():
    equations, truth = [TREATED], {"treated": {"Intercept": 0, "x": 0, "z": 1}}
    for k in (0, 1):
        equations += [
            Equation(f"s{k}", "s ~ w", "binary", ("treated", k)),
            Equation(f"y{k}", "y ~ x", seen=(f"s{k}", 1)),
        ]
        truth |= {f"s{k}": {"Intercept": k, "w": 1}, f"y{k}": {"Intercept": 1 + k, "x": 1}}
    problem, at = at_truth(system(*equations), 0.0, **truth)
    data = people()
    mean = 1 + data.d + data.x
    np.testing.assert_allclose(problem.predictions()["linear"](at), mean, atol=1e-10)
    np.testing.assert_allclose(
        problem.conditional()["expected"](at), stats.norm.cdf(data.d + data.w) * mean, atol=1e-10
    )


def test_a_censored_regressors_margin_is_its_slope_at_the_limit_too():
    fit = system(HOURS, Equation("wage", "y ~ x + h")).fit()
    assert fit.margins().params["h"] == pytest.approx(fit.params["wage", "h"], rel=1e-6)


def test_the_margin_of_ordered_codes_is_their_slope():
    fit = system(LEVEL, Equation("wage", "y ~ x + lev")).fit()
    assert fit.margins().params["lev"] == pytest.approx(fit.params["wage", "lev"], rel=1e-6)


def test_a_two_step_says_why_it_is_refused_and_what_it_leaves_out():
    with pytest.raises(OptionError, match="consistent only where"):
        system(TREATED, Equation("works", "s ~ x + d", "binary")).fit("twostep")
    assert "needs no rho_treated_works" in str(system(TREATED, WORKS).fit("twostep"))
