import numpy as np
import pytest
from arviz_stats.base import array_stats
from examples import CASES, model_of, under

import selectivity as sl
from selectivity.inference.core.pareto import smoothed


@pytest.mark.parametrize("efficiency", [1.0, 0.3])
def test_smoothing_is_arvizs(efficiency):
    ratios = np.random.default_rng(0).standard_t(5, (6, 1000)) * np.geomspace(1e-3, 3, 6)[:, None]
    logs, shapes = array_stats.psislw(-ratios, r_eff=efficiency)
    weights, ours = smoothed(ratios, efficiency)
    np.testing.assert_allclose(ours, shapes, rtol=1e-7)
    np.testing.assert_allclose(weights, np.exp(logs), rtol=1e-7)


@pytest.fixture(scope="module")
def laplace_a(case_a):
    return case_a.fit("laplace", seed=1)


def test_it_is_the_posterior_that_nuts_samples(laplace_a, nuts_a, map_a):
    assert laplace_a.converged
    assert ((laplace_a.params - nuts_a.params) / nuts_a.bse).abs().max() < 0.1
    np.testing.assert_allclose(laplace_a.bse, nuts_a.bse, rtol=0.1)
    # The mode itself is further off, so the weights have done their work.
    assert abs(map_a["sigma"] - nuts_a["sigma"]) > 0.2 * nuts_a.bse["error", "sigma"]
    assert "Pareto k" in str(laplace_a)


def test_all_that_takes_a_posterior_takes_it(laplace_a, nuts_a, tmp_path):
    assert laplace_a.idata.attrs["draws_from"].startswith("Laplace")
    assert sl.loo(laplace_a).elpd == pytest.approx(sl.loo(nuts_a).elpd, abs=1)
    assert laplace_a.probability("rho > 0") == pytest.approx(
        nuts_a.probability("rho > 0"), abs=0.05
    )
    assert {"log_likelihood", "posterior_predictive"} <= set(laplace_a.to_arviz(draws=200).children)
    assert len(sl.prior_sensitivity(laplace_a).to_frame())
    laplace_a.save(tmp_path / "fit.nc")
    assert str(sl.load(tmp_path / "fit.nc")) == str(laplace_a)
    assert "Laplace" in str(sl.compare(laplace_a, nuts_a))


def test_a_funnel_is_sent_to_nuts(mroz):
    terms = "nwifeinc + kidslt6 + age + educ"
    model = sl.LaborSupply(
        f"hours ~ lwage + {terms}", f"lwage ~ {terms} + unem + city + motheduc", mroz
    )
    with pytest.warns(sl.SelectivityWarning) as caught:
        fit = model.fit("laplace", seed=1, draws=400)
    assert not fit.converged
    assert any("Use the method 'nuts'" in str(each.message) for each in caught)


def test_sampling_weights_rescale_it(case_a, mroz):
    model = under(case_a, data=mroz.assign(w=1 + mroz.age / 7), weights="w")
    fit = model.fit("laplace", seed=1)
    np.testing.assert_allclose(fit.bse["outcome"], model.fit("map").bse["outcome"], rtol=0.12)
    assert fit.cov_type == "rescaled"


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
@pytest.mark.parametrize("name", CASES)
def test_where_it_passes_its_means_are_nutss(name):
    model = model_of(name)
    if "laplace" in model.methods and (fit := model.fit("laplace", seed=1)).converged:
        exact = model.fit("nuts", seed=1, draws=2000)
        gap = ((fit.params - exact.params) / exact.bse).abs().max()
        print(f"{name}: {gap:.3f}")
        assert gap < 0.1
