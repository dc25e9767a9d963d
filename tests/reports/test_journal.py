import re
import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import pytest
from examples import altered, fit_of

import selectivity as sl
from selectivity.reports.plots.style import colour_of

HOSTILE = r"=1+1 <b>50% & $5_{x} \input{x} [a]|*b*"


@pytest.fixture(scope="module")
def fit(mroz):
    data = mroz.assign(area=np.where(mroz.city, "city", np.where(mroz.unem > 8, "poor", "rural")))
    data.attrs["variable_labels"] = {"educ": "Years of schooling", "lwage": "Log wage"}
    model = sl.Heckman("lwage ~ educ + exper + area", "inlf ~ educ + exper + age + kidslt6", data)
    return model.fit("twostep")


def cells(table):
    lines = table.to_markdown().splitlines()
    return [
        [x.strip() for x in line.split(" | ")]
        for line in (y[1:-1] for y in lines if y.startswith("| "))
    ]


def test_estimates_stand_over_their_errors_with_stars(twostep_a, map_a, nuts_a):
    rows = cells(sl.table(twostep_a, map_a, nuts_a, keep="outcome:educ", stars=True))
    # Wooldridge's Table 17.7 has .109 (.016) for the two-step.
    assert rows[2][:3] == ["educ", r"0.109\*\*\*", r"0.108\*\*\*"]
    assert rows[3][1:3] == ["(0.016)", "(0.015)"]
    assert "*" not in rows[2][3]
    assert rows[4:6] == [["Observations", *["753"] * 3], ["Selected", *["428"] * 3]]


def test_rows_are_chosen_ordered_and_named(fit, map_a):
    table = sl.table(
        fit,
        map_a,
        equations="outcome",
        drop="expersq",
        order="exper",
        rename={"exper": "Experience"},
        indicate={"Area effects": "area"},
        statistics=["aic", "rho"],
    )
    rows = {row[0]: row[1:] for row in cells(table) if row[0]}
    assert list(rows) == [
        "Experience",
        "Years of schooling",
        "Constant",
        "Area effects",
        "AIC",
        "rho",
    ]
    assert (rows["Area effects"], rows["AIC"]) == (["yes", "no"], ["", "1693.77"])
    assert "Dependent variable: Log wage" in str(table)
    assert "Base levels: area = city" in str(sl.table(fit))


def test_labels_outlive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert str(sl.table(sl.load(tmp_path / "fit.nc"))) == str(sl.table(fit))


def test_effects_stand_side_by_side():
    fits = [fit_of("treatment", method) for method in ("twostep", "map", "nuts")]
    effects = [each.effects() for each in fits]
    for table in (sl.table(*effects), sl.compare(*effects), sl.table(*fits, effects=True)):
        shown = table.to_frame().loc["effects", "ATE"].xs("estimate", level="statistic")
        assert shown.tolist() == [each.params["ATE"] for each in effects]
    axes = sl.plot_forest(*effects, shared=True).axes[0]
    marks = [line for line in axes.lines if line.get_marker() != "None"][::2]
    assert [line.get_xdata()[0] for line in marks] == [each.params["ATE"] for each in effects]
    assert [line.get_color() for line in marks] == [colour_of(each.method) for each in fits]
    assert all("ATE on selection" in text for text in (str(fits[2]), fits[0]._repr_html_()))


def test_every_format_keeps_text_as_text_and_shows_a_failure(fit, tmp_path):
    table = sl.table(
        altered(fit, converged=False), rename={"educ": HOSTILE}, title=HOSTILE, stars=True
    )
    table.to_docx(tmp_path / "t.docx")
    table.to_excel(tmp_path / "t.xlsx")
    word = [
        cell.text for row in docx.Document(tmp_path / "t.docx").tables[0].rows for cell in row.cells
    ]
    sheet = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row]
    assert {HOSTILE, "NOT CONVERGED"} <= set(word) & {cell.value for cell in sheet}
    assert "f" not in {cell.data_type for cell in sheet}
    assert round(fit["outcome:educ"], 3) in [cell.value for cell in sheet]
    assert "<b>" not in table.to_html() + table.to_markdown().replace(r"\<", "")
    assert r"\input" not in table.to_latex()
    assert all(
        "NOT CONVERGED" in x
        for x in (str(table), table.to_html(), table.to_latex(), table.to_markdown())
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(fit, map_a, tmp_path):
    names = {"educ": HOSTILE, "rho": "\u03c1 \u2265 0, âge"}
    tables = (
        sl.table(fit, map_a, rename=names, title=HOSTILE, stars=True),
        sl.table(fit, intervals=True),
    )
    body = "\n".join(each.to_latex() for each in (*tables, sl.compare(fit, map_a)))
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{start}\n{body}\\end{{document}}", encoding="utf-8")
    run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-500:]


def test_a_compact_comparison_fits_a_notebook(twostep_a, map_a, nuts_a):
    lines = str(sl.compare(twostep_a, map_a, nuts_a, compact=True)).splitlines()
    assert max(map(len, lines)) <= 100
    assert sum(bool(re.search(r"\d \(\d", line)) for line in lines) == len(map_a.params)


def test_the_predictions_plot_draws_the_means(fit):
    axes = sl.plot_predictions(fit, "educ", "area", kind="selected", at={"educ": [8, 12, 16]}).axes[
        0
    ]
    means = fit.means("selected", at={"educ": [8, 12, 16]}, by="area")
    np.testing.assert_allclose(np.concatenate([x.get_ydata() for x in axes.lines]), means.params)
    assert [x.get_label() for x in axes.lines] == ["area = city", "area = poor", "area = rural"]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (means.conf_int().iloc[0, 0], means.conf_int().iloc[2, 1])
    assert axes.get_xlabel() == "Years of schooling"


def test_the_qq_panel_shows_the_wages_heavy_left_tail(map_a):
    axes = next(each for each in sl.plot_ppc(map_a).axes if "QQ" in each.get_title())
    model, data = axes.lines[1].get_data()
    assert data[0] < model[0] - 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "edu"}, "Did you mean 'educ'"),
        ({"rename": {"edu": "x"}}, "Did you mean 'educ'"),
        ({"indicate": {"Areas": "aera"}}, "no result has"),
        ({"statistics": "AIC"}, "Did you mean 'aic'"),
        ({"stars": [5]}, "levels such as"),
        ({"alpha": 0.1}, "only with intervals=True"),
        ({"labels": ["a", "b"]}, "needs 1 names"),
        ({"keep": "educ", "drop": "educ"}, "no row"),
        ({"effects": True}, "no effects of its own"),
    ],
)
def test_a_mistake_is_named(fit, options, message):
    with pytest.raises(sl.OptionError, match=message):
        sl.table(fit, **options)


@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_a_column_says_which_errors_it_has(mroz):
    formulas = "lwage ~ educ", "inlf ~ educ + age + kidslt6"
    laws = [{}, {"errors": "sinh_arcsinh"}, {"copula": "frank"}]
    text = sl.table(*(sl.Heckman(*formulas, mroz, **each).fit() for each in laws)).to_markdown()
    assert "(1) has" not in text.replace("\\", "")
    assert "has a sinh-arcsinh error" in text
    assert "has a Frank copula" in text
