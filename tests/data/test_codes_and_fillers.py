"""Missing-value codes and fillers are named or set aside, and real values are left alone."""

import numpy as np
import pandas as pd
import pytest
from examples import model_of

import selectivity as sl
from selectivity.data.codes import missing_codes

FORMULAS = "lwage ~ educ + exper", "inlf ~ exper + age + kidslt6"


def coded(data, name, code, rows=6):
    return data.assign(**{name: data[name].mask(np.arange(len(data)) < rows, code)})


@pytest.mark.parametrize(
    ("name", "code"),
    [
        *[("educ", code) for code in (-999, -100, -10, -9, -1, 90, 99, 1000, 9999, 999999)],
        *[("exper", -1), ("city", -1), ("city", 9), ("hours", 9999), ("faminc", -9)],
        *[("faminc", 9999), ("faminc", 999999), ("lwage", -9), ("lwage", -1), ("unem", 99.9)],
    ],
)
def test_a_code_is_found_in_a_real_column(mroz, name, code):
    values = coded(mroz, name, code, rows=8)[name].to_numpy(dtype=float)
    assert missing_codes(values) == [code]
    single = values.astype(np.float32).astype(float)
    assert missing_codes(single) == pytest.approx([code])


def test_several_codes_are_found_together(mroz):
    values = np.r_[mroz.educ, -1, -2, -2, -5, 98, 99, 99]
    assert missing_codes(values) == [-5, -2, -1, 98, 99]
    for codes in ([96, 97, 98, 99], [95, 99], [-10, -9, -8, -1]):
        assert missing_codes(np.r_[mroz.educ, codes, codes[-1], codes[-1]]) == codes


@pytest.mark.parametrize(("filler", "message"), [(-999, "looks like a code"), (0, "never missing")])
def test_lee_bounds_name_a_number_that_stands_for_no_outcome(mroz, filler, message):
    with pytest.warns(sl.SelectivityWarning, match=message):
        sl.lee_bounds("wage", "city", mroz.fillna({"wage": filler}))


def test_real_values_are_not_codes(mroz):
    rng = np.random.default_rng(0)
    made = {
        "change": np.diff(rng.integers(2, size=500)),
        "centred": mroz.age - 35,
        "event time": np.tile(range(-1, 12), 50),
        "percentile": rng.integers(1, 100, 500),
        "count": rng.poisson(2, 5000),
        "contrast": rng.choice([-3, -1, 1, 3], 500),
        "growth": np.maximum(rng.normal(size=500), -1),
        "prices": rng.integers(20, 300, 5000) * 100 - 1,
    }
    columns = {**mroz.select_dtypes("number"), **made}
    assert [name for name, v in columns.items() if missing_codes(np.asarray(v, float))] == []


@pytest.mark.parametrize(
    ("name", "code", "formulas", "options"),
    [
        ("educ", -999, FORMULAS, {}),
        ("lwage", -9, FORMULAS, {}),
        ("wage", 9999, ("log(wage) ~ educ", FORMULAS[1]), {}),
        ("hours", -9, ("educ ~ exper", "hours > 0 ~ age + kidslt6"), {}),
        ("mtr", 9999, FORMULAS, {"weights": "mtr"}),
        ("huseduc", -1, FORMULAS, {"outcome_variance": "~ huseduc"}),
    ],
)
def test_a_code_in_any_role_is_named_once(mroz, name, code, formulas, options):
    with pytest.warns(sl.SelectivityWarning, match=f"'{name}' is {code} on 6 of") as caught:
        sl.Heckman(*formulas, coded(mroz, name, code), **options).fit("ols")
    assert len(caught) == 1


def test_a_code_that_reaches_no_estimate_is_quiet(mroz):
    unseen = mroz.assign(wage=mroz.wage.where(mroz.inlf == 1, -999))
    flagged = coded(mroz, "educ", -9).assign(unknown=lambda f: f.educ == -9)
    models = [
        sl.Heckman("wage ~ educ", "wage > 0 ~ age + kidslt6", unseen),
        sl.Heckman("lwage ~ educ + unknown", FORMULAS[1], flagged),
        sl.Heckman("lwage ~ C(educ)", FORMULAS[1], flagged),
    ]
    assert not any(each.fit("twostep").diagnostics for each in models)


@pytest.mark.parametrize(("filler", "spared"), [(0, 0), (12.3, 0), (0, 10), (0, 100)])
def test_a_filler_in_an_endogenous_regressor_is_named(mroz, filler, spared):
    real = (mroz.inlf == 1) | (mroz.index >= len(mroz) - spared)
    data = mroz.assign(educ=mroz.educ.astype(float).where(real, filler))
    first = "educ ~ exper + age + kidslt6 + motheduc + huseduc"
    with pytest.warns(sl.SelectivityWarning, match=f"'educ' is {filler} on .* 325 rows"):
        sl.EndogenousHeckman(*FORMULAS, first, data).fit("ols")


@pytest.mark.parametrize("name", ["d", "z"])
def test_a_filler_in_a_treatment_or_its_instrument_is_named(name):
    data = model_of("treatment").data
    data = data.assign(**{name: data[name] * data.s})
    with pytest.warns(sl.SelectivityWarning, match=f"'{name}' is -?0 on all"):
        sl.EndogenousTreatment("y ~ x + d", "d ~ x + z", "s ~ x + w", data).fit("ols")


def test_a_rare_dummy_that_few_unselected_rows_lack_is_no_filler(mroz):
    data = mroz.head(440).assign(rare=lambda f: f.index.isin(range(0, 400, 40)))
    fit = sl.Heckman("lwage ~ educ + rare", "inlf ~ exper + age", data).fit("ols")
    assert fit.predict().notna().all()


@pytest.mark.parametrize("filler", [0, -999])
def test_a_filler_in_an_outcome_regressor_is_a_blank(mroz, filler):
    def margins(value):
        data = mroz.assign(tenure=mroz.exper.where(mroz.inlf == 1, value))
        fit = sl.Heckman("lwage ~ tenure + I(tenure**2)", "inlf ~ age + kidslt6", data).fit(
            "twostep"
        )
        return fit, fit.margins().to_frame()

    fit, ours = margins(filler)
    slope, bend = fit.params["outcome"].iloc[1:]
    workers = mroz.exper[mroz.inlf == 1].mean()
    assert ours.loc["tenure", "estimate"] == pytest.approx(slope + 2 * bend * workers)
    pd.testing.assert_frame_equal(ours, margins(np.nan)[1])
    assert "taken for a filler" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(("filler", "taken"), [(0, 0), (-999, 13)])
def test_an_answer_that_needs_a_filler_warns_and_takes_a_stand_in(mroz, filler, taken):
    """Workers have 13.04 years of experience on average."""
    data, meant = (mroz.assign(tenure=mroz.exper.where(mroz.inlf == 1, x)) for x in (filler, taken))
    outcomes = ["log(faminc) ~ age", "log(faminc) ~ age + tenure"]
    fit = sl.Switching(outcomes, "inlf ~ age + kidslt6", data).fit("twostep")
    for ask in [
        lambda rows: fit.predict(rows, "effect"),
        lambda rows: fit.effects(data=rows).params,
        lambda rows: fit.model.simulate(fit, data=rows, seed=1)[["log(faminc)", "tenure"]],
    ]:
        with pytest.warns(sl.SelectivityWarning, match=f"'tenure' is {filler} on all 325"):
            ours = ask(None)
        np.testing.assert_allclose(ours, ask(meant))
    assert fit.predict(kind="outcome0").notna().all()


def test_a_non_workers_wage_serves_her_own_prediction_alone(mroz):
    imputed = mroz.assign(lwage=mroz.lwage.fillna(0.1 * mroz.educ))
    formulas = "hours ~ lwage + I(lwage**2)", "lwage ~ educ + I(educ**2) + exper"
    with pytest.warns(sl.SelectivityWarning, match="weak"):
        ours, theirs = (sl.LaborSupply(*formulas, x).fit("2sls") for x in (imputed, mroz))
    pd.testing.assert_frame_equal(ours.margins().to_frame(), theirs.margins().to_frame())
    np.testing.assert_allclose(ours.predict(), theirs.predict(imputed))
