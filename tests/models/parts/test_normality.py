"""The warning that an answer depends on normality."""

import warnings

import numpy as np
import pandas as pd
import pytest
from examples import CASES, TRUTH, fit_of, model_of, under

import selectivity as sl

START = "The answer depends on the errors being normal"


def doubt(model, method="map", **options):
    with warnings.catch_warnings(action="ignore", category=sl.SelectivityWarning):
        fit = model.fit(method, seed=0, **options)
    return next((each for each in fit.diagnostics if each.startswith(START)), "")


def test_it_gives_the_move_and_the_call(mothers, short_mroz):
    """The figures are those of an independent likelihood."""
    assert "outcome:educ from -0.022 to 0.037" in doubt(mothers)
    text = doubt(short_mroz)
    assert "outcome:educ from 0.068 to 0.115" in text
    assert text.endswith("errors='sinh_arcsinh', or see robustness(model, 'outcome:educ').")


def test_a_posterior_and_a_large_sample_get_it_too(mothers):
    assert doubt(under(mothers, data=mothers.data[:2000]), "nuts")
    large = under(mothers, data=pd.concat([mothers.data] * 5, ignore_index=True))
    assert "on a random 48% of the rows" in doubt(large)


def test_heavy_tails_that_move_nothing_stay_quiet(map_a, nuts_a):
    assert map_a.diagnostics == nuts_a.diagnostics == ()


@pytest.mark.parametrize("name", CASES)
def test_true_models_stay_quiet(name):
    assert not any(each.startswith(START) for each in fit_of(name, "map").diagnostics)


def test_other_models_get_it():
    """The treatment is rare, so the normal model takes the outcome's skew for selection into it."""
    rng = np.random.default_rng(0)
    x, z, v, e = rng.normal(size=(4, 3000))
    data = pd.DataFrame({"x": x, "z": z, "d": 0.8 * x + 0.3 * z + v > 1})
    data["y"] = x + np.exp(0.7 * e)
    assert doubt(sl.EndogenousTreatment("y ~ x + d", "d ~ x + z", data=data))
    assert doubt(sl.Switching("y ~ x", "d ~ x + z", data))


@pytest.mark.study
@pytest.mark.parametrize(
    "name", ["heckman", "endogenous_heckman", "labor_supply", "switching", "treatment", "weak"]
)
def test_false_alarms(name):
    model, truth = (model_of(name), TRUTH[name]) if name in CASES else (None, None)
    if model is None:
        model = sl.Heckman("lwage ~ educ + city", "inlf ~ educ + age + kidslt6", sl.datasets.mroz())
        truth = under(model).fit("twostep")
    alarms = sum(bool(doubt(model.with_data(model.simulate(truth, seed=k)))) for k in range(200))
    print(f"{name}: {alarms} of 200")
    assert alarms <= 10
