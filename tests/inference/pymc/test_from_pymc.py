import numpy as np
import pandas as pd
import pymc as pm
import pytest

import selectivity as sl

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")
SELECTION = "inlf ~ educ + exper + age + kidslt6"
EDUC = ("outcome", "educ")


@pytest.fixture(scope="module")
def extended(mroz):
    """City enters through the offset alone, and rho is set to zero."""
    model = sl.Heckman("lwage ~ educ", SELECTION, mroz)
    with pm.Model() as built:
        city = pm.Normal("city", 0, 1)
        priors = {EDUC: pm.Laplace.dist(0, 10)}
        model.to_pymc(priors, offsets={"outcome": city * mroz.city.to_numpy()}, model=built)
    built = pm.do(built, {"rho": 0.0})
    trace = pm.sample(model=built, chains=2, draws=1500, random_seed=1, progressbar=False)
    return model, trace, built


@pytest.fixture(scope="module")
def fit(extended):
    return extended[0].from_pymc(*extended[1:])


@pytest.fixture(scope="module")
def ols(mroz):
    import statsmodels.formula.api as smf

    return smf.ols("lwage ~ educ + city", mroz).fit()


@pytest.mark.slow
def test_it_is_a_fit_that_includes_the_offsets(fit, ols, mroz):
    assert (fit.converged, fit.diagnostics, fit.priors) == (True, (), None)
    assert fit.params[EDUC] == pytest.approx(ols.params["educ"], abs=0.0015)
    assert fit.params["error", "rho"] == 0
    assert fit.margins("linear").params["educ"] == pytest.approx(fit.params[EDUC])
    np.testing.assert_allclose(fit.predict(), ols.predict(mroz), atol=0.015)
    assert "hold them fixed" in str(fit)
    assert "offset" not in fit.params.to_string() + str(sl.compare(fit))


def test_its_checks_use_the_offsets(fit, extended):
    _, trace, built = extended
    trace = pm.compute_log_likelihood(trace.copy(), model=built, progressbar=False)
    ours = fit.to_arviz("log_likelihood")["log_likelihood"]["observed"]
    np.testing.assert_allclose(ours, trace["log_likelihood"]["observed"], atol=1e-8)
    assert sl.ppc(fit).to_frame().loc[("outcome", "mean"), "p_value"] == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize("data", [True, False])
def test_it_is_saved_whole(fit, tmp_path, data):
    fit.save(tmp_path / "fit.nc", data=data)
    loaded = sl.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    if data:
        pd.testing.assert_series_equal(loaded.predict(), fit.predict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(fit.model.data), "own rows alone"),
        (lambda fit: fit.model.simulate(fit), "would leave out"),
        (sl.prior_sensitivity, "no priors that selectivity knows"),
        (sl.plot_profile, "leave your offsets out"),
        (lambda fit: sl.robustness(fit, "outcome:educ"), "leave your offsets out"),
        (lambda fit: fit.to_arviz("prior"), "no priors"),
    ],
)
def test_what_would_lose_the_offsets_or_the_priors_is_refused(fit, call, message):
    with pytest.raises(sl.SelectivityError, match=message):
        call(fit)


def test_another_models_trace_is_refused(extended, mroz):
    model, trace, built = extended
    with pytest.raises(sl.OptionError, match="other data"):
        model.with_data(mroz.assign(lwage=mroz.lwage + 1)).from_pymc(trace, built)
    with pytest.raises(sl.OptionError, match="no draws of"):
        model.from_pymc(
            model.fit("nuts", seed=1, priors={"rho": sl.Prior("Normal", sigma=0.01)}).idata, built
        )
    with pytest.raises(sl.OptionError, match=r"and then the pm\.Model"):
        model.from_pymc(built, trace)
