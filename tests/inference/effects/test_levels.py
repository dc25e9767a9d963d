"""Means of an outcome whose log the model has, against the model's own simulator."""

import numpy as np
import pandas as pd
import pytest
from examples import fit_of, under

import selectivity as sl

pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
WAGE, WORK = "lwage ~ educ + city", "inlf ~ educ + age + kidslt6"
COPIES = 600


def simulated(fit):
    return fit.model.simulate(
        fit, data=pd.concat([fit.model.data] * COPIES, ignore_index=True), seed=1
    )


def near(ours, draws):
    assert abs(ours - draws.mean()) < 4 * draws.std() / np.sqrt(len(draws))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "fixed"),
    [
        ({}, {"rho": -0.6}),
        ({"outcome_variance": "~ educ"}, {"rho": 0.5}),
        ({"errors": "sinh_arcsinh"}, {"rho": -0.6, "tail": 0.8}),
        ({"errors": "sinh_arcsinh", "outcome_variance": "~ educ"}, {"rho": 0.5, "tail": 0.8}),
        ({"errors": "spline"}, {"rho": 0.3}),
        ({"copula": "frank"}, {"theta": -4}),
    ],
)
def test_levels_are_the_means_of_simulated_wages(mroz, law, fixed):
    fit = sl.Heckman(WAGE, WORK, mroz, **law).fit("map", fixed=fixed, search=False)
    drawn = np.exp(simulated(fit).lwage).fillna(0)
    near(fit.means("expected", levels=True).params["mean"], drawn)
    chance, parts = fit.predict(kind="probability"), ["selected", "unselected", "linear"]
    seen, unseen, whole = (fit.predict(kind=kind, levels=True) for kind in parts)
    np.testing.assert_allclose(chance * seen + (1 - chance) * unseen, whole, rtol=1e-6)


def test_a_switching_regression_has_them_in_both_regimes():
    fit = fit_of("switching", "map")
    near(fit.means("expected", levels=True).params["mean"], np.exp(simulated(fit).y))


@pytest.mark.parametrize("errors", ["normal", "sinh_arcsinh"])
def test_a_system_gives_the_named_models(mroz, errors):
    equations = [
        sl.Equation("selection", WORK, "binary"),
        sl.Equation("outcome", WAGE, seen=("selection", 1)),
    ]
    fixed = {"tail": 0.8} if errors != "normal" else {}
    named = sl.Heckman(WAGE, WORK, mroz, errors=errors).fit("map", fixed=fixed)
    general = sl.System(equations, mroz, errors=errors).fit("map", fixed=fixed)
    for kind in ("linear", "selected", "expected"):
        ours, theirs = (each.predict(kind=kind, levels=True) for each in (named, general))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_a_treatments_effect_in_levels_is_a_share_of_the_untreated_mean():
    fit = fit_of("treatment", "map")
    untreated, effect = (fit.predict(kind=kind, levels=True) for kind in ("outcome0", "effect"))
    np.testing.assert_allclose(effect / untreated, np.expm1(fit["outcome:d"]))


def test_in_levels_a_log_coefficient_is_a_semi_elasticity(map_a):
    margin = map_a.margins(variables="educ", form="eydx", levels=True)
    assert margin.params["educ"] == pytest.approx(map_a["outcome:educ"], rel=1e-7)
    assert margin.bse["educ"] == pytest.approx(map_a.bse["outcome", "educ"], rel=1e-4)


def test_a_mean_that_doesnt_exist_is_refused(case_a):
    heavy = under(case_a, errors="johnson_su").fit("map")
    for fit in (heavy, under(case_a, family="student_t").fit("map")):
        with pytest.raises(sl.OptionError, match="no finite mean in levels"):
            fit.predict(levels=True)


@pytest.mark.parametrize(
    "side", ["log10(wage)", "log1p(wage)", "I(log10(wage))", "I(wage / 10)", "hours"]
)
def test_what_is_no_natural_log_is_refused(mroz, side):
    with pytest.raises(sl.OptionError, match="undoes a natural log"):
        sl.Heckman(f"{side} ~ educ", WORK, mroz).fit("twostep").predict(levels=True)


def test_a_column_that_looks_like_levels_is_questioned(mroz):
    fit = sl.Heckman("wage ~ educ", WORK, mroz).fit("twostep")
    with pytest.warns(sl.SelectivityWarning, match="doesn't look like one"):
        means = fit.means(levels=True)
    assert (means.conf_int(0.5).diff(axis=1).upper < means.conf_int().diff(axis=1).upper / 2).all()
