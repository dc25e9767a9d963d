"""Restricted fits and profiles search as the main fit does, along the correlation that matters."""

import numpy as np
import pytest
from examples import model_of

import selectivity as sl
from selectivity.inference.checks import profile
from selectivity.inference.checks.held import correlation_for
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.parameters import resolve

pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")

# With an unrelated treatment the likelihood is that of Greene's wage in levels, which has these
# two maxima, plus that of a probit of city.
HIGH, LOW = -1479.6539 - 458.4786, -1581.2577 - 458.4786


@pytest.fixture(scope="module")
def treatment(mroz):
    return sl.EndogenousTreatment(
        "wage ~ exper + expersq + educ + city",
        "city ~ huseduc + unem",
        "inlf ~ age + I(age**2) + faminc + kids + educ",
        mroz.assign(kids=mroz.kidslt6 + mroz.kidsge6 > 0),
    )


@pytest.fixture(scope="module")
def switching(mroz):
    return sl.Switching(
        "log(huswage) ~ huseduc + age + city",
        "college ~ motheduc + fatheduc + huseduc + age",
        mroz.assign(college=mroz.educ > 12),
    )


def test_a_likelihood_ratio_is_not_taken_from_a_lower_restricted_maximum(treatment):
    fit = treatment.fit("map")
    assert LOW < fit.llf < HIGH
    assert "restricted fit is higher" in fit.tests["exogeneity_lr"].reason


def test_without_the_search_both_maxima_are_the_nearest(treatment):
    fit = treatment.fit("map", search=False)
    assert fit.tests["exogeneity_lr"].statistic == pytest.approx(2 * (fit.llf - LOW), abs=1e-3)


@pytest.mark.parametrize(("search", "height"), [(True, HIGH), (False, LOW)])
def test_a_profile_searches_if_the_fit_did(treatment, search, height):
    fit = treatment.fit("map", search=search, fixed={"rho_treatment_selection": 0})
    table = sl.selection_sensitivity(fit, "outcome:city", [0.0])
    assert table.to_frame().loc[0.0, "llf"] == pytest.approx(height, abs=1e-3)


def test_a_maximum_found_at_one_value_is_followed_to_the_others(treatment, monkeypatch):
    monkeypatch.setattr(profile, "_MANY_ROWS", 0)
    fit = treatment.fit("map", fixed={"rho_treatment_selection": 0})
    table = sl.selection_sensitivity(fit, "outcome:city", np.arange(-1, 9) / 100)
    assert table.to_frame().loc[0.0, "llf"] == pytest.approx(HIGH, abs=1e-3)


def test_a_row_below_a_boundary_says_so(treatment):
    table = sl.selection_sensitivity(treatment, "outcome:city", [0.3])
    assert "Only a local maximum was found at rho_treatment_outcome = 0.3" in table.warnings[0]


def test_each_regime_has_its_own_correlation_held(switching):
    table = sl.selection_sensitivity(switching, "outcome1:huseduc", [-0.9, 0.9])
    np.testing.assert_allclose(sorted(table.to_frame()["estimate"]), [-0.0371, 0.2053], atol=1e-3)
    assert "rho_0 anew" in " ".join(table.notes)


def test_the_correlation_that_is_held(mroz, treatment, switching):
    hours = sl.LaborSupply("hours ~ lwage + age", "lwage ~ age + educ + exper", mroz)
    expected = {
        switching: {
            "outcome0:age": "rho_0",
            "outcome1:age": "rho_1",
            "sigma_1": "rho_1",
            "lambda_1": "rho_1",
            "lambda_0": "rho_0",
        },
        treatment: {
            "outcome:city": "rho_treatment_outcome",
            "outcome:educ": "rho_selection_outcome_partial",
            "selection:educ": "rho_treatment_selection",
            "treatment:unem": "rho_treatment_outcome",
        },
        hours: {"hours:lwage": "rho", "wage:educ": "rho_wage", "lambda": "rho"},
        model_of("endogenous_heckman"): {"outcome:Intercept": "rho_conditional"},
    }
    for model, wanted in expected.items():
        problem = problem_of(model)
        keys = problem.reported(next(problem.internal_starts()))
        held = {name: correlation_for(problem, resolve(name, keys, ""))[1] for name in wanted}
        assert held == wanted
