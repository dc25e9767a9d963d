"""One quantity under each assumption."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from examples import fit_of, model_of

import selectivity as sl
from selectivity.reports.robustness.verdict import verdict_of


@pytest.fixture(scope="module")
def table(short_mroz):
    return sl.robustness(short_mroz, "outcome:educ", seed=1)


def test_the_rows_match_independent_fits(table, mroz):
    import statsmodels.formula.api as smf

    frame = table.to_frame()
    assert list(frame.columns[:7]) == [
        "estimate",
        "std_error",
        "lower",
        "upper",
        "llf",
        "aic",
        "passed",
    ]
    assert list(frame.index[:4]) == ["OLS", "two-step", "series", "normal"]
    assert sum(" + " in each for each in frame.index) == 13
    ols = smf.ols("lwage ~ educ + city", mroz).fit()
    assert list(frame.loc["OLS"][:2]) == pytest.approx([ols.params["educ"], ols.bse["educ"]])
    rows = frame.loc[["normal", "sinh_arcsinh"]]
    np.testing.assert_allclose(rows["estimate"], [0.06793, 0.11509], atol=1e-5)
    np.testing.assert_allclose(rows["aic"], [2 * (905.3582 + 9), 2 * (868.0338 + 11)], atol=1e-3)
    assert list(rows["passed"]) == [False, True]
    assert table.verdict.startswith("The conclusion survives in sign, but not in size.")


def test_the_plot_and_the_page_show_every_row(table, short_mroz, tmp_path):
    axes = sl.plot_robustness(table).axes[0]
    assert [each.get_text() for each in axes.get_yticklabels()] == list(table.to_frame().index)
    drawn = [line.get_xdata()[0] for line in axes.lines[: len(table.to_frame())]]
    np.testing.assert_allclose(drawn, table.to_frame()["estimate"])
    page = sl.report(table.fits["normal"], path=tmp_path / "a.html", robustness=table).read_text()
    assert "survives in sign" in page
    assert "johnson_su" in page


@pytest.mark.slow
def test_an_effect_and_a_failure_as_a_row():
    """The Johnson SU's tails can't be as light as these."""
    rng = np.random.default_rng(0)
    x, z, v = rng.normal(size=(3, 600))
    data = pd.DataFrame({"x": x, "z": z, "d": z + v > 0})
    data["y"] = x + 2 * data.d + rng.beta(4, 4, 600) * 5
    table = sl.robustness(
        sl.EndogenousTreatment("y ~ x + d", "d ~ x + z", data=data), "ATE", seed=1
    )
    frame = table.to_frame()
    assert frame.loc["johnson_su", "note"] == "did not converge"
    assert "a limit of the Johnson SU shape" in " ".join(str(table).split())
    fitted = frame.dropna(subset="estimate")
    assert len(fitted) >= 4
    assert ((fitted["estimate"] - 2).abs() < 3 * fitted["std_error"]).all()
    assert table.verdict.startswith("The conclusion survives.")


@pytest.mark.slow
def test_posteriors_are_stacked(case_a):
    table = sl.robustness(case_a, "rho", method="nuts", seed=1)
    frame = table.to_frame().dropna(subset="weight")
    assert list(frame.index) == ["normal", "sinh_arcsinh", "johnson_su", "spline"]
    assert frame.loc["normal", "elpd"] == pytest.approx(sl.loo(table.fits["normal"]).elpd)
    assert frame["weight"].sum() == pytest.approx(1)
    mean = frame["weight"] @ frame["estimate"]
    variance = frame["weight"] @ (frame["std_error"] ** 2 + (frame["estimate"] - mean) ** 2)
    assert list(table.to_frame().loc["stacked"][:2]) == pytest.approx(
        [mean, variance**0.5], rel=1e-3
    )


@pytest.mark.slow
def test_the_users_own_model_is_a_row():
    frame = sl.robustness(model_of("heckman_student_t"), "rho", seed=1).to_frame()
    assert frame.loc["as specified", "llf"] == pytest.approx(
        model_of("heckman_student_t").fit("map").llf
    )
    assert frame.loc["normal", "llf"] < frame.loc["as specified", "llf"]


@pytest.mark.slow
def test_a_fit_passes_on_robust_errors_and_each_row_its_warnings(mroz):
    data, terms = mroz.rename(columns={"exper": "rhode"}), "educ + rhode + kidslt6 + age"
    with warnings.catch_warnings(action="ignore", category=sl.SelectivityWarning):
        model = sl.Heckman(f"lwage ~ {terms}", f"inlf ~ {terms} + kidsge6", data)
        fit = model.fit("map", cov_type="robust", seed=1)
    table = sl.robustness(fit, "outcome:rhode")
    frame = table.to_frame()
    assert frame.loc["normal", "std_error"] == pytest.approx(fit.bse["outcome", "rhode"])
    assert len(frame) == 20
    assert frame.loc["series", "note"] == "warns"
    assert "exclusion restriction is weak" in " ".join(str(table).split())
    assert re.search("See the notes on .*'series'", table.verdict)


def test_rows_that_lack_the_quantity_are_left_out(case_a):
    frame = sl.robustness(case_a, "error:lambda", seed=1).to_frame()
    assert list(frame.index) == ["two-step", "normal"]


@pytest.mark.slow
def test_an_effect_takes_its_options():
    model = model_of("labor_supply")
    options = {"wage": 2.0, "hours": 10.0, "income": 0.5, "income_column": "income"}
    table = sl.robustness(model, "wage_elasticity", effect_options=options, seed=1)
    expected = model.fit("map").effects(**options).params["wage_elasticity"]
    assert table.to_frame().loc["normal", "estimate"] == pytest.approx(expected)


def rows(*lines):
    columns = ["estimate", "lower", "upper", "aic", "passed"]
    frame = pd.DataFrame(lines, ["normal", "a", "b"], columns)
    return frame.astype({"passed": "boolean"}).assign(note="")


@pytest.mark.parametrize(
    ("frame", "opening"),
    [
        (
            rows((-2, -3, -1, 90, False), (2, 1, 3, 0, True), (3, 2, 4, 1, True)),
            "does not survive.",
        ),
        (rows((2, 1, 3, 90, False), (1, -1, 3, 0, True), (2, 1, 3, 1, False)), "does not survive."),
        (
            rows((2, 1, 3, 90, False), (2, 1, 3, 0, True), (1, -1, 3, 1, True)),
            "survives only in part.",
        ),
        (rows((2, 1, 3, 90, False), (2, 1, 3, 0, False), (-2, -3, -1, 50, False)), "survives."),
        (
            rows((-2, -4, 0.1, 90, False), (1, -1, 3, 0, True), (1, -1, 3, 1, True)),
            "survives only in part.",
        ),
        (rows((0, -1, 1, 0, True), (0.5, -1, 2, 1, True), (np.nan,) * 4 + (None,)), "survives."),
    ],
)
def test_verdicts(frame, opening):
    verdict = verdict_of(frame, "b")
    assert verdict.startswith(f"The conclusion {opening}")
    assert ("No model passes" in verdict) == (not frame["passed"].any())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantity": "outcome:edu"}, "Did you mean"),
        ({"method": "twostep"}, "Choose from 'map'"),
        ({"draws": 100}, "only with method='nuts'"),
        ({"search": False}, "An option of robustness"),
        ({"method": "nuts", "cluster": "age"}, "ignore dependence"),
    ],
)
def test_refusals(case_a, arguments, message):
    with pytest.raises(sl.OptionError, match=message):
        sl.robustness(case_a, **{"quantity": "outcome:educ", **arguments})


def test_a_check_that_breaks_down_gives_its_reason(short_mroz, monkeypatch):
    def singular(fit):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr("selectivity.reports.robustness.table.ppc", singular)
    table = sl.robustness(short_mroz, "rho", seed=1)
    assert table.to_frame()["passed"].isna().all()
    assert any("check could not be run: Singular matrix" in note for note in table.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_robust_errors_dont_fail_an_estimator_that_has_only_the_bootstrap(monkeypatch):
    monkeypatch.setattr("selectivity.inference.fitting.REPLICATIONS", 4)
    rows = sl.robustness(fit_of("klein_vella", "map"), "outcome:d").to_frame()
    assert rows.std_error["two-step"] > 0
