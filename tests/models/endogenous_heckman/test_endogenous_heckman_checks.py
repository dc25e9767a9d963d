"""What EndogenousHeckman refuses, and what it warns of."""

import numpy as np
import pandas as pd
import pytest
from examples import TRUTH, model_of

import selectivity as sl

FORMULAS = {"outcome": "y ~ x + e", "selection": "s ~ x + z + e", "endogenous": "e ~ x + z + q"}


@pytest.fixture(scope="module")
def data():
    data = model_of("endogenous_heckman_two").data
    noise = np.random.default_rng(1).normal(size=len(data))
    return data.assign(
        noise=noise,
        high=(data.e > 0).astype(int),
        flag=data.e > 0,
        word=np.where(data.e > 0, "yes", "no"),
        conditional=data.f,
        exact=data.x + data.q,
        twin=2 * data.q,
        positive=np.exp(data.e),
    )


def build(data, **changes):
    return sl.EndogenousHeckman(data=data, **FORMULAS | changes)


def alone(name, right="x + z + q"):
    return {
        "outcome": f"y ~ x + {name}",
        "selection": "s ~ x + z",
        "endogenous": f"{name} ~ {right}",
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"endogenous": "e ~ x"}, "no instrument for 'e'.*outcome"),
        ({"endogenous": "e ~ x + z"}, "no instrument for 'e'.*selection"),
        ({"endogenous": "e ~ x + I(2 * z)"}, "no instrument for 'e'"),
        ({"endogenous": "e"}, "no left side.*whole first stage"),
        ({"endogenous": []}, "empty.*use Heckman"),
        ({"endogenous": None}, "as a string"),
        ({"endogenous": ["e ~ q", "e ~ r"]}, "two first stages"),
        ({"endogenous": ["e ~ q", "f ~ r"]}, "'f'.*neither the outcome nor"),
        ({"outcome": "y ~ e + f", "endogenous": ["e ~ q + f", "f ~ r"]}, "reduced form"),
        ({"outcome": "y ~ e + f", "endogenous": ["e ~ q", "f ~ q"]}, "2 endogenous.*only.*'q'"),
        ({"outcome": "y ~ e + f", "endogenous": ["e ~ q", "f ~ twin"]}, "rank condition"),
        (alone("high"), "'high'.*two values.*EndogenousTreatment"),
        (alone("flag"), "EndogenousTreatment"),
        (alone("word"), "EndogenousTreatment"),
        (alone("exact"), "fits it exactly"),
        (alone("conditional"), "sigma_conditional.*Rename"),
    ],
)
def test_refuses(data, changes, message):
    with pytest.raises(sl.DataError, match=message):
        build(data, **changes)


def test_2sls_is_refused_when_selection_has_an_endogenous_regressor(data):
    with pytest.raises(sl.OptionError, match=r"without endogenous regressors.*'e'"):
        build(data).fit("twostep", second_step="2sls")
    with pytest.raises(sl.OptionError, match="'control_function' and '2sls'"):
        build(data).fit("twostep", second_step="iv")


def test_weak_instruments_warn(data):
    model = build(data, endogenous="e ~ x + z + noise")
    with pytest.warns(sl.SelectivityWarning) as caught:
        model.fit("twostep")
    assert any("instruments are weak for 'e'" in str(each.message) for each in caught)
    assert model.fit("ols").diagnostics == ()


def test_instruments_that_move_two_variables_alike_are_weak_though_each_f_is_large(data):
    data = data.assign(g=data.e + data.noise)
    model = build(data, outcome="y ~ x + e + g", endogenous=[f"{n} ~ x + z + q + r" for n in "eg"])
    with pytest.warns(sl.SelectivityWarning, match="instruments are weak"):
        tests = model.fit("twostep").tests
    assert tests["first_stage_g"].statistic < 10
    assert tests["first_stage_g"].name.startswith("Conditional")
    single = build(data, **alone("g", "x + z + q + r")).fit("twostep")
    assert single.tests["first_stage_g"].statistic > 50


def test_one_variable_cant_be_both_instrument_and_exclusion_restriction(data):
    model = build(data, selection="s ~ x + q", endogenous="e ~ x + q")
    with pytest.warns(sl.SelectivityWarning, match="no exclusion restriction"):
        model.fit("ols")


@pytest.mark.parametrize(
    ("changes", "omitted"),
    [
        ({"endogenous": "e ~ z + q"}, "'e' leaves out 'x'"),
        ({"selection": "s ~ z + e", "endogenous": "e ~ z + q"}, "'e' leaves out 'x'"),
        (
            {"outcome": "y ~ x + e + f", "endogenous": ["e ~ x + z + q + r", "f ~ x + z + r"]},
            "'f' leaves out 'q'",
        ),
    ],
)
def test_a_first_stage_that_omits_a_relevant_regressor_warns(data, changes, omitted):
    with pytest.warns(sl.SelectivityWarning, match=f"{omitted}.*inconsistent"):
        build(data, **changes).fit("twostep")


def test_omitting_an_irrelevant_regressor_is_silent_even_if_only_the_selected_have_it():
    """Selection on w makes the first-stage error depend on it among the selected."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20_000, 5)), columns=["w", "z", "q", "v", "u"])
    data = data.assign(e=data.q + data.v + 0.5 * rng.normal(size=len(data)))
    data = data.assign(s=data.z + data.v > 0, y=data.e + data.u)
    data["tenure"] = (data.z + 0.5 * data.w).where(data.s)
    model = sl.EndogenousHeckman("y ~ tenure + e", "s ~ z", "e ~ q", data)
    assert model.fit("twostep").diagnostics == ()


def test_a_computed_endogenous_variable_and_its_square_work(data):
    logged = build(data, **alone("log(positive)")).fit("liml")
    plain = build(data, **alone("e")).fit("liml")
    np.testing.assert_allclose(logged.params, plain.params, rtol=1e-6)
    model = build(data, outcome="y ~ x + e + I(e**2)")
    fit = model.fit("map")
    drawn = model.with_data(model.simulate(fit, seed=0)).fit("map")
    key = ("outcome", "I(e ** 2)")
    assert abs(drawn.params[key] - fit.params[key]) < 4 * drawn.bse[key]


def test_simulation_refuses_what_no_normal_errors_can_give(data):
    truth = TRUTH["endogenous_heckman"]
    for impossible in ({"cov_outcome_e": 2.0}, {"rho": -0.99}):
        with pytest.raises(sl.OptionError, match="not those of any covariance matrix"):
            build(data).simulate(truth | impossible)
    model = build(data, **alone("positive") | {"outcome": "y ~ x + log(positive)"})
    with pytest.raises(sl.DataError, match="undefined at some simulated values"):
        model.simulate(model.fit("twostep"), seed=0)


def test_predictive_checks_cover_the_endogenous_variable_when_a_regressor_is_unseen(data):
    data = data.assign(tenure=data.noise.where(data.s == 1))
    fit = build(data, outcome="y ~ x + e + tenure").fit("twostep")
    table = sl.ppc(fit, seed=0).to_frame()
    assert set(table.index.get_level_values(0)) == {"e", "selection", "outcome"}
    assert table["replicated"]["e", "sd"] == pytest.approx(data.e.std(), rel=0.03)


def test_a_name_that_is_a_term_and_an_equation_must_say_which():
    model, prior = model_of("endogenous_heckman"), sl.Prior("Normal", sigma=7)
    fits = model.fit("twostep"), model.fit("liml")
    with pytest.raises(sl.OptionError, match="both a term and an equation"):
        model.fit("map", priors={"e": prior})
    with pytest.raises(sl.OptionError, match="both a term and an equation"):
        sl.difference_test(*fits, terms="e")
    priors = model.fit("map", priors={"e:*": prior}, search=False).priors
    assert priors.index[priors.str.contains("sigma=7)", regex=False)].tolist() == [
        ("e", term) for term in "xzq"
    ]


def test_2sls_warns_of_an_interaction_without_an_instrument():
    rng = np.random.default_rng(0)
    x, z, q, v, u, e = rng.normal(size=(6, 2000))
    w = x + z + q + v
    data = pd.DataFrame({"x": x, "z": z, "q": q, "w": w, "y": w * x + v + u, "s": z + e > -1})

    def fit(first):
        model = sl.EndogenousHeckman("y ~ x + w + w:x", "s ~ x + z", first, data)
        return model.fit("twostep", second_step="2sls")

    with pytest.warns(sl.SelectivityWarning, match="weak for '(w:x|x:w|w)'"):
        fit("w ~ x + z + q")
    assert not fit("w ~ x + z + q + q:x").diagnostics
