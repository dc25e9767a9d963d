import pytest
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.priors import Priors

SHORT = {"seed": 1, "chains": 2, "draws": 500, "tune": 200}
WAGE = ("hours", "lwage")
pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")


@pytest.fixture(scope="module")
def model(mroz):
    shared = "nwifeinc + kidslt6 + kidsge6 + age + educ"
    wage = f"lwage ~ {shared} + exper + expersq"
    return sl.LaborSupply(f"hours ~ lwage + {shared}", wage, mroz, kind="tobit")


def doubts(fit):
    return [each for each in fit.diagnostics if each.startswith("The default priors pull")]


def test_default_priors_that_shrink_a_coefficient_are_named(model):
    fit, wide = (model.fit("nuts", priors=each, **SHORT) for each in (None, "wide"))
    assert wide.params[WAGE] - fit.params[WAGE] > 0.5 * fit.bse[WAGE]
    (doubt,) = doubts(fit)
    assert doubt.startswith("The default priors pull 'hours:lwage'")
    assert 'priors="wide"' in doubt
    assert not doubts(wide)


def test_the_users_own_priors_may_pull(case_a):
    priors = {"outcome:educ": sl.Prior("Normal", mu=0.05, sigma=0.01)}
    fit = case_a.fit("nuts", priors=priors, **SHORT)
    assert fit.params["outcome", "educ"] < 0.08
    assert not doubts(fit)


@pytest.mark.parametrize("mu", [-20, 20])
def test_a_prior_centred_far_out_of_range_has_a_density(case_a, map_a, mu):
    problem, rho = problem_of(case_a), ("error", "rho")
    priors = Priors.build(problem, {"rho": sl.Prior("Normal", mu=mu, sigma=0.5)})
    ours = priors.log_densities(problem.free(result_of(map_a).params))[rho]
    law = stats.truncnorm((-1 - mu) / 0.5, (1 - mu) / 0.5, mu, 0.5)
    assert ours == pytest.approx(law.logpdf(map_a.params[rho]))
