"""The data rules, through the model that a user would build."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import selectivity as sl

OUTCOME, SELECTION = "lwage ~ educ + exper", "inlf ~ educ + exper + age + kidslt6"


def fit(data, outcome=OUTCOME, selection=SELECTION, method="twostep", **arguments):
    return sl.Heckman(outcome, selection, data, **arguments).fit(method)


def same(first, second, rtol=1e-10):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol)
    np.testing.assert_allclose(first.bse, second.bse, rtol=max(rtol, 1e-7))


@pytest.mark.parametrize("filler", [np.nan, 0.0, -np.inf, 1e300])
def test_unselected_outcomes_and_outcome_regressors_are_ignored(mroz, filler):
    works = mroz.inlf == 1
    data = mroz.assign(lwage=mroz.lwage.where(works, filler), unem=mroz.unem.where(works, filler))
    for method in ("twostep", "map"):
        same(
            fit(data, OUTCOME + " + unem", method=method),
            fit(mroz, OUTCOME + " + unem", method=method),
        )


def test_both_left_sides_may_be_expressions(mroz):
    computed = fit(
        mroz.fillna({"wage": 0}),
        "log(wage) ~ educ + exper",
        "hours > 0 ~ educ + exper + age + kidslt6",
    )
    same(computed, fit(mroz.assign(lwage=np.log(mroz.wage))))


def test_incomplete_rows_are_counted_by_cause(mroz):
    data = mroz.astype({"inlf": float, "age": float})
    data.loc[[0, 1], "inlf"], data.loc[[1, 2, 700], "age"], data.loc[3, "lwage"] = (
        np.nan,
        np.nan,
        np.nan,
    )
    message = "5 of 753 rows.*: 2 with missing 'inlf'; 2 with missing 'age'; 1 with missing 'lwage'"
    with pytest.warns(sl.SelectivityWarning, match=message):
        result = fit(data)
    same(result, fit(mroz.drop(index=[0, 1, 2, 3, 700])))


@pytest.mark.parametrize("term", ["I(city > 0)", "C(city)"])
def test_a_missing_value_never_becomes_a_zero_dummy(mroz, term):
    with pytest.warns(sl.SelectivityWarning, match="10 with missing 'city'"):
        assert fit(mroz.assign(city=mroz.city[10:]), f"{OUTCOME} + {term}").nobs == 743


@pytest.mark.parametrize(
    "recode",
    [
        lambda s: s.astype(bool),
        lambda s: s.astype("boolean"),
        lambda s: s.map({0: "no", 1: "Yes "}),
        lambda s: s.map({0: "no", 1: "yes"}).astype("category"),
        lambda s: s.astype("category"),
        lambda s: s.astype(bool).astype(object),
    ],
)
def test_the_indicator_may_be_coded_in_any_usual_way(mroz, recode):
    same(fit(mroz.assign(inlf=recode(mroz.inlf))), fit(mroz))


def test_categories_interactions_and_transforms_match_statsmodels(mroz):
    data = mroz.assign(
        kids=pd.Categorical(np.where(mroz.kidsge6 > 1, "many", "few"), ["many", "few"])
    )
    formula = "lwage ~ educ * kids + C(city) + np.log(age) + I(exper ** 2)"
    expected = smf.ols(formula, data).fit().params
    ours = fit(data, formula, method="ols").params["outcome"]
    pd.testing.assert_series_equal(ours[expected.index], expected, check_names=False, rtol=1e-9)


@pytest.mark.parametrize(
    "term", ["I(exper^2)", "{exper^2}", "I(100 * exper^2 / 100)", "sqrt(exper^4)"]
)
def test_a_caret_is_a_power(mroz, term):
    same(fit(mroz, f"{OUTCOME} + {term}"), fit(mroz, f"{OUTCOME} + expersq"))


def test_a_caret_between_brackets_still_crosses_terms(mroz):
    same(fit(mroz, "lwage ~ (educ + exper)^2"), fit(mroz, "lwage ~ educ * exper"))


def test_a_level_of_unselected_rows_alone_gets_no_column(mroz):
    job = np.where(mroz.inlf == 0, "none", np.where(mroz.city == 1, "town", "farm"))
    same(fit(mroz.assign(job=job), f"{OUTCOME} + job"), fit(mroz, f"{OUTCOME} + city"))


def test_value_labels_name_the_levels_in_code_order(mroz):
    data = mroz.copy()
    data.attrs["value_labels"] = {"city": {0: "rural", 1: "metro"}}
    assert "C(city)[T.metro]" in fit(data, f"{OUTCOME} + C(city)").params["outcome"]
    same(fit(data, f"{OUTCOME} + city"), fit(mroz, f"{OUTCOME} + city"))


def test_numbers_in_text_are_categories_only_when_asked(mroz):
    data = mroz.assign(kids=mroz.kidsge6.astype(str).where(mroz.kidsge6 < 4, "4+"))
    assert "C(kids)[T.4+]" in fit(data, f"{OUTCOME} + C(kids)").params["outcome"]
    with pytest.raises(sl.DataError, match=r"'kids'.*4\+"):
        fit(data, f"{OUTCOME} + kids")


def test_awkward_names(mroz):
    data = mroz.rename(
        columns={"educ": "années d'école", "lwage": "log wage", "exper": " Exper ", "age": "age.1"}
    )
    right = "`années d'école` + exper"
    same(
        fit(data, f"`log wage` ~ {right}", f"inlf ~ {right} + I(`age.1` * 1) + kidslt6"), fit(mroz)
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"age": "int8", "educ": "uint8", "exper": "float32", "inlf": "int8"}),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.set_index(["age", "city"]),
        lambda d: d.astype(object),
        pl.from_pandas,
    ],
)
def test_column_types_and_indices_change_nothing(mroz, convert):
    selection = f"{SELECTION} + I(age**2) + age:educ"
    same(fit(convert(mroz), selection=selection), fit(mroz, selection=selection))


def test_the_model_and_the_users_frame_are_independent(mroz):
    data = mroz.copy()
    model = sl.Heckman(OUTCOME, SELECTION, data)
    model.simulate(model.fit("map"))
    pd.testing.assert_frame_equal(data, mroz)
    data.loc[:, "educ"] = 0
    data.iloc[:400, data.columns.get_loc("age")] = 1
    same(
        model.fit("map", cluster="age"),
        sl.Heckman(OUTCOME, SELECTION, mroz).fit("map", cluster="age"),
    )
    with pytest.raises(AttributeError, match="immutable"):
        model.data = data


def test_raw_quartics_lose_no_digits(mroz):
    raw = fit(mroz, f"{OUTCOME} + age + I(age**2) + I(age**3) + I(age**4)", method="map")
    orthogonal = fit(mroz, f"{OUTCOME} + poly(age, 4)", method="map")
    assert raw.llf == pytest.approx(orthogonal.llf, abs=1e-8)
    assert raw.bse["outcome", "educ"] == pytest.approx(orthogonal.bse["outcome", "educ"], rel=1e-7)


def test_no_exclusion_restriction_is_a_warning_even_in_disguise(mroz):
    with pytest.warns(sl.SelectivityWarning, match="no exclusion restriction"):
        fit(mroz, "lwage ~ educ + exper + expersq", "inlf ~ educ + I(exper**2 / 100)", "ols")


MISTAKES = {
    "unknown column": (
        {"outcome": "lwage ~ eduk"},
        {},
        "'eduk'.*outcome formula.*Did you mean 'educ'",
    ),
    "Stata syntax": ({"outcome": "lwage ~ i.city"}, {}, r"C\(x\)"),
    "unknown function": ({"outcome": "lwage ~ ln(age)"}, {}, "ln.*Formulas know"),
    "no left side": ({"outcome": "educ + exper"}, {}, "no left side in the outcome formula"),
    "bad syntax": ({"outcome": "lwage ~ educ +* "}, {}, "Can't read.*outcome formula"),
    "bare power": ({"outcome": "lwage ~ exper + exper**2"}, {}, r"I\(exper\*\*2\)"),
    "lag": ({"outcome": "lwage ~ lag(educ)"}, {}, "groupby"),
    "own regressor": ({"outcome": "lwage ~ lwage + educ"}, {}, "'lwage' is on both sides"),
    "outcome in selection": ({"selection": "inlf ~ lwage"}, {}, "'lwage' is the left side"),
    "not binary": ({"selection": "kidslt6 ~ age"}, {}, "'kidslt6'.*0/1.*2"),
    "coded 1 and 2": ({}, {"inlf": lambda d: d.inlf + 1}, "'inlf'.*0/1"),
    "all selected": ({}, {"inlf": 1}, "'inlf'.*doesn't vary"),
    "text outcome": ({}, {"lwage": "high"}, "'lwage'.*numeric"),
    "collinear": (
        {"outcome": "lwage ~ educ + age + exper + both"},
        {"both": lambda d: d.educ + 2 * d.exper},
        "'both' is collinear with 'educ' and 'exper'",
    ),
    "collinear in single precision": (
        {"outcome": "lwage ~ unem + huswage + both"},
        {"both": lambda d: (d.unem + d.huswage).astype("float32")},
        "'both' is collinear",
    ),
    "constant when selected": (
        {"outcome": "lwage ~ I(hours > 0)"},
        {},
        r"hours > 0\)' is constant",
    ),
    "separating column": (
        {"selection": "inlf ~ age + hours"},
        {},
        "'hours' predicts 'inlf' perfectly",
    ),
    "separating combination": (
        {"selection": "inlf ~ age + a + b"},
        {"a": lambda d: d.faminc, "b": lambda d: d.faminc + 50 * d.hours.clip(upper=1)},
        "Perfect prediction.*'a' and 'b'",
    ),
    "infinite": (
        {},
        {"age": lambda d: d.age.where(d.index != 5, np.inf)},
        "'age'.*infinite.*row 5",
    ),
    "log of zero": ({"outcome": "lwage ~ log(exper)"}, {}, r"log\(exper\).*infinite"),
    "log of a negative": ({"outcome": "log(wage - 1) ~ educ"}, {}, r"log\(wage - 1\).*undefined"),
    "stray word": (
        {},
        {"age": lambda d: d.age.astype(str).where(d.index != 9, "refused")},
        "'age'.*refused",
    ),
    "dates": ({}, {"age": pd.Timestamp("1975")}, "'age'.*year"),
    "too few rows": (
        {},
        {"lwage": lambda d: d.lwage[:3]},
        "Too few rows.*425 with missing 'lwage'",
    ),
    "no rows": ({}, {"age": np.nan}, "Too few rows.*753 with missing 'age'"),
    "negative weights": ({"weights": "w"}, {"w": -1}, "'w' are negative"),
    "fractional frequencies": (
        {"weights": "w", "weight_type": "frequency"},
        {"w": 0.5},
        "sampling",
    ),
    "type without weights": ({"weight_type": "sampling"}, {}, "needs weights="),
    "time without entity": ({"time": "age"}, {}, "needs entity="),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named(mroz, name):
    arguments, columns, message = MISTAKES[name]
    with pytest.raises(sl.SelectivityError, match=message):
        fit(mroz.assign(**columns), **arguments)


def test_an_id_as_a_category_is_refused_with_its_size(mroz):
    data = pd.concat([mroz] * 300, ignore_index=True).reset_index(names="id")
    with pytest.raises(sl.DataError, match=r"225,90\d columns.*GB.*C\(id\)"):
        fit(data, selection="inlf ~ age + C(id)")


def test_a_two_step_fit_loads_no_compiler():
    script = (
        "import sys, selectivity as sl;"
        f"print(sl.Heckman({OUTCOME!r}, {SELECTION!r}, sl.datasets.mroz()).fit('twostep'));"
        "print({'pymc', 'pytensor', 'numba', 'arviz', 'matplotlib'} & set(sys.modules))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert output.stdout.splitlines()[-1] == "set()"


def test_fitted_transforms_carry_over_to_new_rows_and_beyond_the_knots(mroz):
    result = fit(mroz, "lwage ~ bs(exper, df=4) + scale(educ) + C(city)")
    everyone = result.predict(mroz)
    some = mroz[(mroz.city == 1) & (mroz.exper > 25)].drop(columns=["lwage", "inlf"])
    assert some.exper.max() > mroz.exper[mroz.inlf == 1].max()
    assert everyone.notna().all()
    pd.testing.assert_series_equal(result.predict(some), everyone[some.index])


def test_selection_may_be_read_from_a_missing_outcome(mroz):
    same(fit(mroz, selection=SELECTION.replace("inlf", "notna(lwage)")), fit(mroz))


@pytest.mark.parametrize(
    "term", ["I(educ - educ.mean())", "I(educ / np.max(educ))", "I(educ > educ.median())"]
)
def test_a_term_that_reads_other_rows_is_refused(mroz, term):
    with pytest.raises(sl.DataError, match="depends on other rows"):
        sl.Heckman(f"lwage ~ {term}", "inlf ~ educ + kidslt6", mroz)


def test_two_spellings_of_one_column_are_refused(mroz):
    formulas = "lwage ~ exper", "inlf ~ Exper + kidslt6"
    with pytest.raises(sl.DataError, match="'Exper' and 'exper' are the same column"):
        sl.Heckman(*formulas, mroz)
    assert sl.Heckman(*formulas, mroz.assign(Exper=mroz.age)).fit("twostep").converged


def test_a_computed_left_side_cant_be_given_away(mroz):
    selection = "inlf ~ educ + kidslt6"
    for right, variance in [("educ + wage", None), ("educ", "~ wage")]:
        with pytest.raises(sl.DataError, match="gives away"):
            sl.Heckman(f"log(wage) ~ {right}", selection, mroz, outcome_variance=variance)
    assert sl.Heckman("log(wage / age) ~ age", selection, mroz).fit("ols").nobs == 428


@pytest.mark.parametrize(
    "term",
    [
        "C(np.floor(educ / 4))",
        "C(np.floor(educ / 4) / 2)",
        "np.log(faminc):C(city)",
        "poly(np.log(faminc), 2)",
        "bs(np.log(faminc), df=4)",
        "center(np.log(faminc))",
        "np.maximum(educ - 12, 0)",
    ],
)
def test_a_term_that_reads_one_row_predicts_it_alone(mroz, term):
    fit = sl.Heckman(f"lwage ~ {term}", "inlf ~ educ + kidslt6", mroz).fit("ols")
    assert fit.predict(mroz.iloc[[4]]).item() == pytest.approx(fit.predict().iloc[4])
