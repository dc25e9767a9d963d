import numpy as np
import pandas as pd
import pytest
from scipy import stats

import selectivity as sl

pytestmark = pytest.mark.filterwarnings(
    "ignore:(The answer depends|No variable|There is no exclusion)"
)


@pytest.fixture(scope="module")
def mirrored():
    """Mirrored rows make the likelihood symmetric in rho, and a skewed pair of halves splits it."""
    rng = np.random.default_rng(0)
    half = pd.DataFrame({"x": rng.normal(size=1500), "v": rng.normal(size=1500)})
    half["s"] = half.x + half.v > 0
    half["y"] = half.v + 0.2 * rng.normal(size=1500)
    return sl.Heckman("y ~ x", "s ~ x", pd.concat([half, half.assign(y=-half.y)]))


@pytest.mark.parametrize(("tilt", "backend"), [(0.0, "nutpie"), (0.8, "nutpie"), (0.8, "pymc")])
def test_each_mode_gets_the_draws_that_its_mass_is_due(mirrored, tilt, backend):
    """By symmetry, the masses are as the prior's density at the two."""
    priors = {"rho": sl.Prior("Normal", mu=tilt, sigma=1)}
    with pytest.warns(sl.SelectivityWarning) as caught:
        fit = mirrored.fit("nuts", seed=1, priors=priors, backend=backend)
    rho = fit.idata["posterior"]["rho"].to_numpy()
    odds = (stats.norm.pdf(rho, tilt) / stats.norm.pdf(-rho, tilt))[rho < 0].mean()
    assert (rho < 0).mean() == pytest.approx(odds / (1 + odds), abs=0.02)
    assert np.abs(rho).min() > 0.1
    assert fit.converged
    assert any("shared out by their mass" in str(each.message) for each in caught)


def test_on_real_data_the_shares_are_those_of_importance_sampling(short_mroz):
    """Its two maxima are 1.5 apart in height, with a shallow dip between."""
    with pytest.warns(sl.SelectivityWarning, match="2 maxima"):
        fit = short_mroz.fit("nuts", seed=1, priors="wide")
    from selectivity.inference.core.fronts import problem_of, result_of
    from selectivity.inference.kernel.of_problem import row_objective
    from selectivity.inference.kernel.priors import Priors

    problem, result = problem_of(short_mroz), result_of(fit)
    theta = problem.internal(result.named(result.draws)).reshape(4000, -1)
    proposal = stats.multivariate_t(theta.mean(axis=0), 1.3 * np.cov(theta.T), df=6)
    points, prior = proposal.rvs(20_000, random_state=0), Priors.build(problem, "wide")
    rows = row_objective(problem)
    logs = [rows.pointwise(each).sum() + prior(each, True).value for each in points]
    weights = np.exp(logs - proposal.logpdf(points) - np.max(logs))
    expected = np.average(problem.reported(points)["error", "rho"] < -0.4, weights=weights)
    assert 0.1 < expected < 0.9
    assert float((fit.idata["posterior"]["rho"] < -0.4).mean()) == pytest.approx(expected, abs=0.05)
