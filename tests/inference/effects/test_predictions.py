import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from examples import fit_of, model_of
from scipy import stats

import selectivity as sl


def heckit(data, outcome, selection="inlf ~ educ + age + kidslt6 + nwifeinc", **options):
    return sl.Heckman(outcome, selection, data, **options).fit("twostep")


@pytest.mark.parametrize(
    ("kind", "expected"),
    {
        "linear": 1.183086,
        "selected": 1.191996,
        "unselected": 1.162835,
        "probability": 0.694451,
    }.items(),
)
def test_first_row_matches_sample_selection(map_a, mroz, kind, expected):
    """R's sampleSelection 1.2-12."""
    assert map_a.predict(kind=kind).iloc[0] == pytest.approx(expected, abs=1e-6)
    new = mroz.drop(columns=["lwage", "wage", "inlf"]).head(1)
    assert map_a.predict(new, kind).iloc[0] == pytest.approx(expected, abs=1e-6)


def test_errors_match_statsmodels(case_a, mroz):
    theirs = smf.ols("lwage ~ educ + exper + expersq", mroz).fit()
    fit = case_a.fit("ols")
    errors = fit.predict(interval=True)["std_error"]
    np.testing.assert_allclose(errors, theirs.get_prediction(mroz).se_mean, rtol=1e-6)
    np.testing.assert_allclose(fit.residuals().dropna(), theirs.resid, atol=1e-9)


def test_probit_margins_match_statsmodels(mroz):
    data = mroz.assign(young=(mroz.kidslt6 > 0) * 1)
    formula = "inlf ~ educ + age + young + nwifeinc"
    theirs = (
        smf.probit(formula, data).fit(disp=0, tol=1e-12).get_margeff(dummy=True).summary_frame()
    )
    ours = heckit(data, "lwage ~ educ", formula).margins("probability")
    np.testing.assert_allclose(ours.params[theirs.index], theirs["dy/dx"], rtol=1e-6)
    np.testing.assert_allclose(ours.bse[theirs.index], theirs["Std. Err."], rtol=1e-4)


def test_generalized_residuals_are_the_textbook_scores(map_a, mroz):
    rho, sigma = map_a.params["error", "rho"], map_a.params["error", "sigma"]
    index, u = map_a.predict(kind="selection_index"), (mroz.lwage - map_a.predict()) / sigma
    root = np.sqrt(1 - rho**2)
    mills = stats.norm.pdf((index + rho * u) / root) / stats.norm.cdf((index + rho * u) / root)
    selection = np.where(mroz.inlf, mills / root, -stats.norm.pdf(index) / stats.norm.sf(index))
    np.testing.assert_allclose(map_a.residuals("generalized", equation="selection"), selection)
    np.testing.assert_allclose(map_a.residuals("generalized"), (u - rho * mills / root) / sigma)


def test_twostep_residuals_given_selection_average_zero(twostep_a):
    residuals = twostep_a.residuals("selected")
    assert residuals.count() == 428
    assert residuals.mean() == pytest.approx(0, abs=1e-9)
    with pytest.raises(sl.OptionError, match="generalized"):
        twostep_a.residuals(equation="selection")


def test_nuts_averages_the_prediction_over_draws(nuts_a, mroz):
    draws = nuts_a.idata["posterior"]["selection"]
    terms = draws.coords["selection_term"].to_numpy()
    matrix = mroz.assign(Intercept=1.0)[terms].to_numpy()
    values = stats.norm.cdf(draws.to_numpy().reshape(-1, len(terms)) @ matrix.T)
    table = nuts_a.predict(pd.concat([mroz, mroz]), "probability", interval=True, alpha=0.1)
    np.testing.assert_allclose(table["estimate"], np.tile(values.mean(axis=0), 2))
    np.testing.assert_allclose(table["lower"], np.tile(np.quantile(values, 0.05, axis=0), 2))


def test_probability_intervals_stay_in_range(map_a, mroz):
    table = map_a.predict(mroz.assign(kidslt6=mroz.index % 60), "probability", interval=True)
    assert table[["lower", "upper"]].stack().between(0, 1).all()


def test_row_labels_and_missing_regressors(mroz):
    data = mroz.set_axis([f"w{k // 2}" for k in range(len(mroz))])
    fit = heckit(data.assign(exper=data.exper.where(data.inlf == 1)), "lwage ~ educ + exper")
    assert fit.predict().index.equals(data.index)
    assert (fit.predict().isna() == (data.inlf == 0)).all()
    assert fit.predict(data[["educ", "exper"]]).notna().all()
    assert fit.predict(data.head(0)).empty
    assert "325 that lack a regressor" in str(fit.margins())


def test_margins_run_through_squares_logs_and_interactions(mroz):
    fit = heckit(mroz, "lwage ~ educ * city + exper + I(exper**2) + log(faminc)")
    b, effects = fit.params["outcome"], fit.margins()
    expected = {
        "educ": b["educ"] + b["educ:city"] * mroz.city.mean(),
        "city": b["city"] + b["educ:city"] * mroz.educ.mean(),
        "exper": b["exper"] + 2 * b["I(exper ** 2)"] * mroz.exper.mean(),
        "faminc": b["log(faminc)"] * (1 / mroz.faminc).mean(),
    }
    assert effects.params.to_dict() == pytest.approx(expected, rel=1e-6)
    slope = np.array([1, 2 * mroz.exper.mean()])
    keys = [("outcome", "exper"), ("outcome", "I(exper ** 2)")]
    variance = slope @ fit.cov_params().loc[keys, keys] @ slope
    assert effects.bse["exper"] == pytest.approx(np.sqrt(variance), rel=1e-5)
    grid = fit.margins(variables="exper", at={"exper": [0, 20], "city": 1}).params
    assert grid["exper = 20", "exper"] == pytest.approx(b["exper"] + 40 * b["I(exper ** 2)"])
    at_means = fit.margins(at="means").params["faminc"]
    assert at_means == pytest.approx(b["log(faminc)"] / mroz.faminc.mean())


def test_a_log_of_a_very_skewed_variable(mroz):
    data = mroz.assign(wealth=np.exp(np.random.default_rng(0).normal(0, 2.5, len(mroz))))
    fit = heckit(data, "lwage ~ educ + log(wealth)")
    expected = fit.params["outcome", "log(wealth)"] * (1 / data.wealth).mean()
    assert fit.margins().params["wealth"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_margins_follow_the_units(twostep_a, mroz, scale, shift):
    fit = twostep_a.model.with_data(mroz.assign(exper=mroz.exper * scale + shift)).fit("twostep")
    ours, base = (
        each.margins("expected", variables="exper").to_frame() for each in (fit, twostep_a)
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(ours[columns] * scale, base[columns], rtol=1e-3)


def test_categories_change_from_their_base(mroz):
    data = mroz.assign(kids=mroz.kidsge6.clip(upper=2), area=np.where(mroz.city, "town", "farm"))
    data.attrs["value_labels"] = {"kids": {0: "none", 1: "one", 2: "more"}}
    fit = heckit(data, "lwage ~ C(kids) + C(area, contr.treatment(base='town'))")
    np.testing.assert_allclose(fit.margins().params, fit.params["outcome"].iloc[1:])
    assert list(fit.margins().params.index) == ["kids[one]", "kids[more]", "area[farm]"]
    by_label, by_code = (fit.margins("expected", at={"kids": v}).params for v in ("more", 2))
    pd.testing.assert_series_equal(by_label, by_code)
    with pytest.raises(sl.OptionError, match="Its levels are"):
        fit.margins(at={"area": "moon"})


def test_a_step_gets_a_unit_change_and_not_a_spike(mroz):
    fit = heckit(mroz, "lwage ~ educ + I(educ > 12)")
    b = fit.params["outcome"]
    expected = b["educ"] + b.iloc[2] * (mroz.educ == 12).mean()
    assert fit.margins().params.to_dict() == pytest.approx({"educ + 1": expected})


def test_a_spline_is_differentiated_up_to_its_ends(mroz):
    spline = heckit(mroz, "lwage ~ bs(age, df=3)").margins().params
    cubic = heckit(mroz, "lwage ~ age + I(age**2) + I(age**3)").margins().params
    assert spline["age"] == pytest.approx(cubic["age"], abs=1e-6)


def test_frequency_weights_equal_repeated_rows(mroz):
    data = mroz.assign(w=1 + mroz.kidsge6)
    weighted = heckit(data, "lwage ~ educ", weights="w", weight_type="frequency")
    repeated = heckit(data.loc[data.index.repeat(data.w)], "lwage ~ educ").margins("expected")
    for each in (weighted.margins("expected"), weighted.margins("expected", data=data)):
        pd.testing.assert_frame_equal(each.to_frame(), repeated.to_frame(), rtol=1e-4)


def test_person_means_are_held_fixed():
    fit = fit_of("heckman_panel", "map")
    assert fit.margins().params.to_dict() == pytest.approx({"x": fit.params["outcome", "x"]})


def test_effects_are_the_hook_with_its_errors():
    fit = fit_of("labor_supply", "2sls")
    with pytest.warns(sl.SelectivityWarning, match="hours end at"):
        effects = fit.effects(wage=2.0)
    assert effects.params["wage_effect"] == pytest.approx(fit.params["hours", "lwage"] / 2)
    assert effects.bse["wage_effect"] == pytest.approx(fit.bse["hours", "lwage"] / 2)
    assert "With wage=2.0, hours=1500" in str(effects)


def test_a_fit_off_the_model_keeps_to_what_is_linear():
    fit = model_of("labor_supply").fit("twostep", link="logistic")
    assert fit.margins().params["lwage"] == pytest.approx(fit.params["hours", "lwage"])
    assert fit.effects(wage=1, hours=5).params["wage_effect"] == pytest.approx(
        fit.params["hours", "lwage"]
    )
    for call in (fit.predict, fit.margins):
        with pytest.raises(sl.OptionError, match="only kind='linear'"):
            call(kind="probability")
    with pytest.raises(sl.OptionError, match="can't give a predictive check"):
        sl.ppc(fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(kind="mean"), "Choose from 'linear'"),
        (lambda fit: fit.predict(alpha=0.1), "interval=True"),
        (lambda fit: fit.predict(interval=True, alpha=95), "between 0 and 1"),
        (lambda fit: fit.predict(fit.model.data[["educ"]]), "no column 'exper'"),
        (lambda fit: fit.margins(variables="eudc"), "Did you mean 'educ'"),
        (lambda fit: fit.margins(at={"age": 40}), "'age' in at= is not a variable"),
        (lambda fit: fit.margins(at={"educ": "high"}), "finite number"),
        (lambda fit: fit.margins(at={"educ": []}), "no value"),
        (lambda fit: fit.margins(at="median"), "'means' or a dictionary"),
        (lambda fit: fit.margins(uncertainty="bootstrap"), "Choose from 'delta'"),
        (lambda fit: fit.margins(data=fit.model.data.head(0)), "no rows"),
        (lambda fit: fit.residuals("pearson"), "Choose from 'linear'"),
    ],
)
def test_bad_input(map_a, call, message):
    with pytest.raises(sl.SelectivityError, match=message):
        call(map_a)


def test_an_undefined_slope_is_an_error(mroz):
    with pytest.raises(sl.DataError, match="'exper' is undefined on 39 rows"):
        heckit(mroz, "lwage ~ educ + sqrt(exper)").margins()


@pytest.mark.parametrize("term", ["I(educ.gt(12))", "np.trunc(educ / 13)"])
def test_a_step_of_any_spelling_gets_a_discrete_change(mroz, term):
    fit = sl.Heckman(f"lwage ~ {term}", "inlf ~ educ + kidslt6", mroz).fit("twostep")
    expected = fit.params["outcome"].iloc[1] * (mroz.educ == 12).mean()
    assert fit.margins().params["educ + 1"] == pytest.approx(expected)
