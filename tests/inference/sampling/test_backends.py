import warnings

import arviz as az
import numpy as np
import nutpie.compile_pymc
import pytest
from examples import CASES, RARE, model_of

import selectivity as sl
from selectivity.inference.core.fronts import result_of


def assert_agree(one, other):
    """Means and sds, within 4.5 Monte Carlo errors."""
    a, b = (fit.tidy().set_index(["equation", "term"]) for fit in (one, other))
    errors = np.sqrt(a.std_error**2 / a.ess_bulk + b.std_error**2 / b.ess_bulk)
    gaps = (a.estimate - b.estimate).abs() / errors
    assert gaps.max() < 4.5, gaps.idxmax()
    errors = np.hypot(error_of_log_sd(one), error_of_log_sd(other))
    spreads = np.log(a.std_error / b.std_error).abs() / errors
    assert spreads.max() < 4.5, spreads.idxmax()
    return gaps, spreads


def error_of_log_sd(fit):
    """NUTS mixes slower in the squares than in the draws, so neither reported ESS gives this."""
    draws = np.moveaxis(result_of(fit).shown.draws, -1, 0)
    return np.array([az.mcse(each, method="sd") / each.std() for each in draws])


@pytest.mark.slow
def test_pymc_samples_the_same_posterior(case_a, nuts_a, tmp_path):
    fit = case_a.fit("nuts", seed=1, backend="pymc", cores=1)
    assert_agree(fit, nuts_a)
    assert (fit.converged, fit.diagnostics) == (True, ())
    assert fit.idata["sample_stats"]["tree_depth"].max() > 1
    assert set(fit.idata["sample_stats"]) == set(nuts_a.idata["sample_stats"])
    fit.save(tmp_path / "fit.nc")
    assert str(sl.load(tmp_path / "fit.nc")) == str(fit)


@pytest.mark.slow
def test_an_option_reaches_pymcs_sampler(case_a):
    options = {"draws": 50, "tune": 50, "chains": 2, "cores": 1, "max_treedepth": 1}
    with warnings.catch_warnings(action="ignore", category=sl.SelectivityWarning):
        fit = case_a.fit("nuts", seed=1, backend="pymc", **options)
    assert (fit.idata["sample_stats"]["tree_depth"] == 1).all()


@pytest.mark.study
@pytest.mark.parametrize("name", [*CASES, *RARE])
def test_both_agree_on_every_example(name):
    with warnings.catch_warnings(action="ignore", category=sl.SelectivityWarning):
        fits = [model_of(name).fit("nuts", seed=1, backend=each) for each in ("nutpie", "pymc")]
    gaps, spreads = assert_agree(*fits)
    print(
        name, len(gaps), f"{gaps.max():.2f} {spreads.max():.2f}", [each.converged for each in fits]
    )


@pytest.mark.slow
def test_pymc_takes_over_when_nutpie_has_changed(case_a, nuts_a, monkeypatch):
    monkeypatch.delattr(nutpie.compile_pymc, "CompiledPyMCModel")
    with pytest.warns(sl.SelectivityWarning, match="PyMC's own sampler takes over"):
        fit = case_a.fit("nuts", seed=1, chains=2)
    assert_agree(fit, nuts_a)
    assert fit.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "stan"}, "'nutpie'.*'pymc'"),
        ({"cores": 1}, "cores= is for pm.sample. Add backend='pymc'"),
        ({"backend": "pymc", "nuts_samplr": "pymc"}, "Did you mean 'nuts_sampler'"),
        ({"backend": "pymc", "nuts_sampler": "stan"}, "pm.sample failed, given nuts_sampler="),
        ({"backend": "pymc", "target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "twice"),
    ],
)
def test_a_bad_option_is_refused(case_a, options, message):
    with pytest.raises(sl.OptionError, match=message):
        case_a.fit("nuts", **options)
