"""Systems against figures from elsewhere, and against the named models."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from examples import fit_of, model_of
from statsmodels.miscmodels.ordinal_model import OrderedModel
from systems import FIGURES, PARENTS, W, X, Z, cards, system, women

import selectivity as sl
from selectivity import Equation
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.parameters import resolve


@pytest.mark.parametrize("name", FIGURES)
def test_maximum_likelihood_gives_the_reference_figures(name):
    fit, (llf, figures) = system(name).fit(), FIGURES[name]
    assert fit.llf == pytest.approx(llf, abs=1e-4)
    for term, expected in figures.items():
        key, expected = resolve(term, fit.params.index, "a test"), np.atleast_1d(expected)
        np.testing.assert_allclose(
            [fit.params[key], fit.bse[key]][: len(expected)], expected, atol=1e-6, rtol=0
        )


def test_the_bivariate_probits_effects():
    effects = system("biprobit").fit().effects()
    assert effects.params.tolist() == pytest.approx([0.166524, 0.168134], abs=1e-6)
    assert effects.bse["ATE"] == pytest.approx(0.065101, abs=1e-6)


def test_the_type_3_tobits_two_step():
    assert system("type3").fit("twostep").params["wage", "educ"] == pytest.approx(
        0.1032996, abs=1e-7
    )


@pytest.mark.parametrize("name", ["ivprobit", "ivtobit"])
def test_with_one_instrument_control_functions_are_maximum_likelihood(name):
    two, full = system(name).fit("twostep"), system(name).fit(cov_type="robust")
    assert two.params.index.equals(full.params.index)
    np.testing.assert_allclose(two.params, full.params, rtol=1e-6)
    np.testing.assert_allclose(two.bse, full.bse, rtol=2e-3)


def test_a_generalised_residual_gives_heckmans_two_step(case_a):
    equations = [
        Equation("s", f"inlf ~ {Z}", "binary"),
        Equation("y", f"lwage ~ {X}", seen=("s", 1)),
    ]
    ours, his = (
        m.fit("twostep", cov_type="robust") for m in (sl.System(equations, women()), case_a)
    )
    assert ours.params["y", "educ"] == pytest.approx(0.1090655, abs=1e-7)
    np.testing.assert_allclose(ours.params, his.params, rtol=1e-6)
    np.testing.assert_allclose(ours.bse, his.bse, rtol=1e-4)


def test_one_ordered_equation_is_an_ordered_probit():
    data = women().assign(lev=lambda d: 10 * d.lev + 5)
    fit = sl.System([Equation("lev", "lev ~ 0 + age + motheduc", "ordered")], data).fit()
    other = OrderedModel(data.lev, data[["age", "motheduc"]]).fit(method="newton", disp=0)
    cuts = other.model.transform_threshold_params(other.params)[1:-1]
    np.testing.assert_allclose(fit.params, [*other.params[:2], *cuts], atol=1e-5)
    chances = [fit.predict(kind=f"probability[{k}]") for k in (5, 15, 25, 35)]
    np.testing.assert_allclose(np.transpose(chances), other.predict(), atol=1e-5)


def test_exact_values_among_intervals_count_by_their_density():
    data = women().query("inlf == 1").assign(low=lambda d: d.lwage, high=lambda d: d.lwage)
    fit = sl.System([Equation("y", f"interval(low, high) ~ {X}", "interval")], data).fit()
    other = sm.OLS.from_formula(f"lwage ~ {X}", data).fit()
    assert fit.llf == pytest.approx(other.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params["y"], other.params, atol=1e-7)
    np.testing.assert_allclose(fit.bse["y"], other.bse * (424 / 428) ** 0.5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "heckman",
        "heckman_probit",
        "endogenous_heckman",
        "treatment",
        "treatment_pooled",
        "switching",
    ]
    + [
        pytest.param(name, marks=pytest.mark.study)
        for name in ("endogenous_heckman_two", "treatment_no_selection", "heckman_sinh_arcsinh")
    ],
)
def test_a_named_model_is_a_system(name):
    model, named = model_of(name), fit_of(name, "map")
    problem = problem_of(model)
    shared = {k: v for k, v in problem.arguments.items() if k in ("entity", "errors")}
    with warnings.catch_warnings(action="ignore"):
        fit = sl.System(list(problem.equations), model.data, **shared).fit()
    assert fit.llf == pytest.approx(named.llf, abs=1e-7)
    outcome = problem.equations[-1].name
    np.testing.assert_allclose(fit.params[outcome], named.params[outcome], atol=1e-6)
    np.testing.assert_allclose(fit.bse[outcome], named.bse[outcome], rtol=1e-5)
    for conditional in (False, True):
        kind = "expected" if "expected" in problem.predictions() else "linear"
        if name != "switching" or not conditional:
            ours, theirs = (
                each.predict(kind=kind, conditional=conditional) for each in (fit, named)
            )
            np.testing.assert_allclose(ours, theirs, atol=1e-5)


CARD = "card ~ age + income + owner + selfemp + reports + majorcards"
SHORTCUTS = {
    "heckoprobit": lambda: sl.Heckman(f"band ~ {X}", f"inlf ~ {Z}", women(), family="ordered"),
    "interval": lambda: sl.Heckman(
        f"interval(low, high) ~ {X}", f"inlf ~ {Z}", women(), family="interval"
    ),
    "heckpoisson": lambda: sl.Heckman(
        "active ~ age + income + owner", CARD, cards(), family="count"
    ),
    "biprobit": lambda: sl.EndogenousTreatment(
        f"inlf ~ coll + {W}", f"coll ~ {W} + {PARENTS}", data=women(), family="probit"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHORTCUTS)
def test_a_family_is_a_shortcut(name, tmp_path):
    model = SHORTCUTS[name]()
    fit, whole = model.fit(), system(name).fit()
    assert fit.llf == pytest.approx(FIGURES[name][0], abs=1e-4)
    assert set(fit.params["error"].index) <= {"rho", "sigma"}
    assert type(model).__name__ in str(fit.summary())
    assert [each.statistic for each in fit.tests.values()] == pytest.approx(
        [each.statistic for each in whole.tests.values()], rel=1e-5
    )
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        loaded = sl.load(tmp_path / "fit.nc")
        assert type(loaded.model) is type(model)
        np.testing.assert_allclose(loaded.predict(model.data), whole.predict(), rtol=1e-6)


def test_endogenous_heckman_takes_a_family():
    formulas = ["y ~ x + e", "s ~ x + w", "e ~ x + z"]
    data = model_of("system_count").data
    fit = sl.EndogenousHeckman(*formulas, data, family="count", exposure="years").fit()
    whole = fit_of("system_count", "map")
    assert fit.llf == pytest.approx(whole.llf, abs=1e-6)
    assert fit.params["error", "rho"] == pytest.approx(
        whole.params["error", "rho_outcome_selection"], abs=1e-5
    )
