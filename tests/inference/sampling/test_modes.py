import numpy as np
import pytest
from examples import under
from scipy import special, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.of_problem import row_objective
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.sampling import nuts

pytestmark = pytest.mark.filterwarnings("ignore:The answer depends")


def share_below(fit, cut):
    """The chance that rho is under the cut: by the draws, and by importance sampling.

    The draws on either side shape a proposal, and the two are used equally whatever their counts.
    """
    problem, result = problem_of(fit.model), result_of(fit)
    theta = problem.internal(result.named(result.draws)).reshape(4000, -1)
    below = problem.reported(theta)["error", "rho"] < cut
    laws = [
        stats.multivariate_t(x.mean(0), np.cov(x.T), df=8) for x in (theta[below], theta[~below])
    ]
    points = np.vstack([law.rvs(5000, random_state=k) for k, law in enumerate(laws)])
    rows, prior = row_objective(problem), Priors.of_fit(result, "")
    logs = [rows.pointwise(each) @ rows.weights + prior(each, True).value for each in points]
    weights = special.softmax(logs - np.logaddexp(*(law.logpdf(points) for law in laws)))
    return below.mean(), weights @ (problem.reported(points)["error", "rho"] < cut)


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "backend"), [(19, "nutpie"), (20, "nutpie"), (19, "pymc")])
def test_modes_far_apart_get_the_draws_that_their_mass_is_due(short_mroz, tilt, backend):
    """Forty copies of each row put a gulf between its two maxima, and the prior levels them."""
    data = short_mroz.data.assign(copies=40)
    model = under(short_mroz, data=data, weights="copies", weight_type="frequency")
    priors = {"rho": sl.Prior("Normal", mu=tilt, sigma=0.5)}
    with pytest.warns(sl.SelectivityWarning, match="2 maxima.*shared out by their mass"):
        fit = model.fit("nuts", seed=1, priors=priors, backend=backend)
    rho = fit.idata["posterior"]["rho"]
    assert not ((rho > -0.6) & (rho < -0.3)).any()
    ours, expected = share_below(fit, -0.45)
    assert 0.03 < expected < 0.97
    assert ours == pytest.approx(expected, abs=0.015)
    assert fit.converged


@pytest.mark.slow
def test_modes_with_a_shallow_dip_between_them(short_mroz):
    with pytest.warns(sl.SelectivityWarning, match="2 maxima"):
        fit = short_mroz.fit("nuts", seed=1)
    ours, expected = share_below(fit, -0.4)
    assert 0.1 < expected < 0.9
    assert ours == pytest.approx(expected, abs=0.03)


@pytest.mark.filterwarnings("ignore:The likelihood and the two-step")
def test_a_mode_without_mass_goes_unmentioned(short_mroz):
    data = short_mroz.data.assign(copies=20)
    model = under(short_mroz, data=data, weights="copies", weight_type="frequency")
    assert model.fit("nuts", seed=1).params["error", "rho"] == pytest.approx(-0.745, abs=0.01)


def test_a_mode_that_the_chains_miss_is_named(short_mroz, monkeypatch):
    """Both runs are started at the first mode, and the gulf keeps them there."""
    monkeypatch.setattr(nuts, "_worth_sampling", lambda *_: [0, 0])
    data = short_mroz.data.assign(copies=40)
    model = under(short_mroz, data=data, weights="copies", weight_type="frequency")
    with pytest.warns(sl.SelectivityWarning):
        fit = model.fit("nuts", seed=1, priors={"rho": sl.Prior("Normal", mu=19, sigma=0.5)})
    assert len(np.unique(fit.idata["posterior"]["rho"] < -0.45)) == 1
    assert any(each.startswith("The draws don't cover the mode") for each in fit.diagnostics)
    assert not fit.converged
