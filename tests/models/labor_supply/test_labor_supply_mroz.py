"""Mroz's (1987) figures. The decimals are from an independent NumPy computation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS

import selectivity as sl

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")
HOURS = "hours ~ lwage + nwifeinc + kidslt6 + kidsge6 + age + educ"
WAGE = ("hours", "lwage")


def model(data, sets, **options):
    instruments = sl.datasets.mroz_instruments("B", "C", "I", *sets.split())
    return sl.LaborSupply(HOURS, f"lwage ~ {instruments}", data, **options)


@pytest.mark.parametrize(
    ("method", "sets", "subsample", "estimate", "error"),
    [
        ("ols", "", False, -17.4, 80.7),
        ("2sls", "E", False, 1261.6, 460.8),
        ("2sls", "E F2", False, 831.3, 312.2),
        ("2sls", "E F3", False, 672.3, 217.1),
        ("2sls", "E F4", False, 638.6, 197.4),
        ("2sls", "F2", False, -182.5, 355.1),
        ("2sls", "F3", False, 45.7, 220.6),
        ("2sls", "F4", False, 129.3, 200.8),
        ("ols", "", True, -32.4, 126.1),
        ("2sls", "F3 W76", True, 347.8, 132.5),
        ("2sls", "F3", True, -243.8, 260.5),
    ],
)
def test_tables_iv_and_vi(mroz, method, sets, subsample, estimate, error):
    data = mroz.query("hours > 0 and repwage > 0") if subsample else mroz
    fit = model(data, sets).fit(method)
    assert (fit.params[WAGE], fit.bse[WAGE]) == pytest.approx((estimate, error), abs=0.051)
    assert fit.nobs == (326 if subsample else 428)


@pytest.mark.parametrize(("sets", "estimate"), [("E F3 H3", 495.4), ("F3 H3", -18.0)])
def test_rows_with_the_husbands_instruments(mroz, sets, estimate):
    assert model(mroz, sets).fit("2sls").params[WAGE] == pytest.approx(estimate, abs=0.051)


@pytest.mark.parametrize(
    ("sets", "kind", "estimate", "printed_error"),
    [
        ("F3", "tobit", 261.5, 357),
        ("F3", "conditional", 155.4, 395),
        ("F3 E", "tobit", 4098.2, 1094),
        ("F3 E", "conditional", 1903.1, 502),
    ],
)
def test_likelihoods_of_tables_ix_and_x(mroz, sets, kind, estimate, printed_error):
    fit = model(mroz, sets, kind=kind).fit("map", cov_type="opg", search=False)
    assert fit.params[WAGE] == pytest.approx(estimate, abs=0.051)
    assert fit.bse[WAGE] == pytest.approx(printed_error, abs=1)
    assert fit.nobs == (753 if kind == "tobit" else 428)


@pytest.mark.parametrize(
    ("sets", "estimates", "shape", "printed_errors"),
    [
        ("F3", (64.4, 110.1, 65.6), 0.782, (227, 408)),
        ("F3 E", (121.7, 161.0, 156.7), 0.390, (225, 173)),
    ],
)
@pytest.mark.filterwarnings("ignore:The exclusion restriction is weak")
def test_multi_stage_rows_of_tables_ix_and_x(mroz, sets, estimates, shape, printed_errors):
    specification = model(mroz, sets)
    fits = [specification.fit("twostep", link=k) for k in ("normal", "lognormal", "logistic")]
    assert [fit.params[WAGE] for fit in fits] == pytest.approx(estimates, abs=0.051)
    assert fits[1].params["error", "shape"] == pytest.approx(shape, abs=5e-4)
    assert list(fits[0].bse["hours"][["lwage", "kidslt6"]]) == pytest.approx(
        printed_errors, rel=0.03
    )


def test_printed_errors_of_the_tobit_differences(mroz):
    fits = [
        model(mroz, "F3 E", kind=kind).fit("map", cov_type="opg", search=False)
        for kind in ("tobit", "conditional")
    ]
    errors = sl.difference_test(*fits).bse["hours"][["lwage", "nwifeinc", "kidslt6", "kidsge6"]]
    assert list(errors) == pytest.approx([788, 12.8, 237, 95], rel=0.005)


def test_two_endogenous_regressors_against_linearmodels(mroz):
    instruments = "age + educ + exper + huseduc + husage + motheduc"
    fit = sl.LaborSupply("hours ~ lwage + nwifeinc + age", f"lwage ~ {instruments}", mroz).fit(
        "2sls"
    )
    theirs = IV2SLS.from_formula(
        f"hours ~ 1 + age + [lwage + nwifeinc ~ {instruments[6:]}]", mroz[mroz.hours > 0]
    ).fit(cov_type="robust")
    np.testing.assert_allclose(fit.params["hours"][theirs.params.index], theirs.params)
    np.testing.assert_allclose(fit.bse["hours"][theirs.params.index], theirs.std_errors, rtol=1e-6)
    assert set(fit.tests) == {"first_stage", "first_stage_nwifeinc", "overidentification"}
    # Sargan's statistic is n R^2, and the likelihood ratio is -n log(1 - R^2).
    test = fit.tests["overidentification"]
    assert test.statistic == pytest.approx(-428 * np.log1p(-theirs.sargan.stat / 428))
    assert test.df == theirs.sargan.df


def test_weak_instruments_are_flagged(mroz):
    with pytest.warns(sl.SelectivityWarning, match="weak for 'lwage'"):
        model(mroz, "F3").fit("2sls")


def test_instrument_sets():
    assert sl.datasets.mroz_instruments("C", "C") == "age + educ + kidslt6 + kidsge6"
    assert len(sl.datasets.mroz_instruments("F4").split(" + ")) == 14
    with pytest.raises(sl.OptionError, match="'F3'"):
        sl.datasets.mroz_instruments("F5")


def test_effects_check_their_units(mroz):
    hours, wage = "hours ~ lwage + nwifeinc", "lwage ~ nwifeinc + educ + exper"
    thousands = sl.LaborSupply(hours, wage, mroz).fit("ols").effects()
    dollars = sl.LaborSupply(hours, wage, mroz.assign(nwifeinc=1000 * mroz.nwifeinc)).fit("ols")
    with pytest.raises(sl.OptionError, match="income=15000"):
        dollars.effects()
    elasticity = dollars.effects(income=15000).params["income_elasticity"]
    assert elasticity == pytest.approx(thousands.params["income_elasticity"])
    with pytest.warns(sl.SelectivityWarning, match="to be a log wage") as caught:
        sl.LaborSupply("hours ~ wage", "wage ~ educ + exper", mroz).fit("ols").effects()
    assert len(caught) == 1


def test_effects_need_no_rows(mroz, tmp_path):
    model = sl.LaborSupply("hours ~ w + nwifeinc", "w ~ nwifeinc + educ", mroz.assign(w=mroz.lwage))
    fit = model.fit("ols")
    fit.save(tmp_path / "fit.nc", data=False)
    a1, a2 = fit.params["hours"][["w", "nwifeinc"]]
    effects = sl.load(tmp_path / "fit.nc").effects().params
    np.testing.assert_allclose(effects, [a1 / 4.5, a1 / 1500, a2, a2 * 15 / 1500])


def test_a_function_of_an_endogenous_regressor_cant_be_in_selection(mroz):
    with pytest.raises(sl.DataError, match="treats as endogenous"):
        sl.LaborSupply(
            "hours ~ lwage + nwifeinc",
            "lwage ~ educ + exper + huseduc",
            mroz,
            selection="inlf ~ educ + I(nwifeinc / 10)",
        )


def test_the_two_step_predicts_alike_under_every_kind(mroz):
    formulas = "hours ~ lwage + nwifeinc", "lwage ~ nwifeinc + educ + exper"
    probit = smf.probit("inlf ~ nwifeinc + educ + exper", mroz).fit(disp=0).predict()
    for kind in ("generalized", "tobit", "conditional"):
        fit = sl.LaborSupply(*formulas, mroz, kind=kind).fit("twostep")
        np.testing.assert_allclose(fit.predict(kind="probability"), probit, atol=1e-6)
