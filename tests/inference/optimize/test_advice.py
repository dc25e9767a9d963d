"""A warning suggests only what the fit allows."""

import numpy as np
import pytest
from examples import model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.optimize import advice

pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
RIGHT, SELECTION = "exper + expersq + educ + city", "inlf ~ age + I(age**2) + faminc + educ"


def may_log(left, data):
    problem = problem_of(sl.Heckman(f"{left} ~ {RIGHT}", SELECTION, data))
    return advice.log_may_help(problem, problem.equations[-1])


@pytest.mark.parametrize(
    "name", ["lwage", "lnw", "logwage", "log_pay", "wage_ln", "WageLog", "LWAGE", "linc", "l_pay"]
)
def test_a_log_is_known_by_its_name(mroz, name):
    assert not may_log(name, mroz.assign(**{name: mroz.wage}))


@pytest.mark.parametrize("name", ["pay", "leisure", "labinc", "loans", "logins", "backlog"])
def test_other_names_may_be_logged(mroz, name):
    assert may_log(name, mroz.assign(**{name: mroz.wage}))


@pytest.mark.parametrize(
    "left", ["log(wage + 1)", "I(100 * np.log1p(wage))", "asinh(wage)", "I(wage - 1)", "y"]
)
def test_logs_and_outcomes_that_go_negative_may_not(mroz, left):
    assert not may_log(left, mroz.assign(y=np.log(mroz.faminc)))


@pytest.mark.parametrize(("left", "offered"), [("wage", True), ("lwage", False), ("gap", False)])
def test_two_maxima_and_a_failed_check_offer_the_log_alike(mroz, left, offered):
    data = mroz.assign(lwage=mroz.wage, gap=mroz.wage - 3)
    fit = sl.Heckman(f"{left} ~ {RIGHT}", SELECTION, data).fit("map", seed=1)
    assert "2 maxima" in fit.diagnostics[0]
    assert ("its log" in fit.diagnostics[0]) == offered
    assert ("its log" in sl.ppc(fit, draws=100).verdict) == offered


def test_a_posterior_is_not_sent_to_modes_it_lacks(mroz):
    data = mroz.assign(college=mroz.educ > 12)
    selection = "college ~ motheduc + fatheduc + huseduc + age"
    model = sl.Switching("log(huswage) ~ huseduc + age + city", selection, data)
    # The likelihood has a second maximum at rho_0 = 0.7, which the default prior would flatten.
    priors = {"rho_0": sl.Prior("Beta", alpha=4, beta=1)}
    fit = model.fit("nuts", priors=priors, draws=50, tune=100, chains=1, seed=1)
    text = " ".join(fit.diagnostics)
    assert "2 maxima" in text
    assert "fit.modes" not in text


def test_a_boundary_names_only_methods_that_the_model_has(mroz):
    def text(model):
        return advice.for_boundary(problem_of(model), has_priors=False)

    weighted = text(sl.Heckman("lwage ~ educ", SELECTION, mroz.assign(w=0.5), weights="w"))
    assert "NUTS" in weighted
    assert "two-step" in weighted
    probit = text(sl.Heckman("city ~ educ", SELECTION, mroz, family="probit"))
    assert "NUTS" in probit
    assert "two-step" not in probit
    assert "skewed" not in probit
    assert "exclusion" not in text(model_of("klein_vella"))


def test_a_partial_correlation_at_its_boundary_is_no_maximum(mroz):
    """The reported correlations are all well inside their range here."""
    common = "nwifeinc + kidslt6 + age + educ"
    formulas = f"hours ~ lwage + {common}", f"lwage ~ {common} + exper + expersq + unem"
    fit = sl.LaborSupply(*formulas, mroz).fit("map")
    assert not fit.converged
    assert "rho_wage_hours_partial goes to the boundary" in fit.diagnostics[0]
