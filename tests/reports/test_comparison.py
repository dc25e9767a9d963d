import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from examples import CASES, altered, fit_of

import selectivity as sl

AWKWARD = ["a<b>c", "R&D", "x_1_", "5% share", "a|b", "=SUM(A1)"]


@pytest.fixture(scope="module")
def three(twostep_a, map_a, nuts_a):
    return sl.compare(twostep_a, map_a, nuts_a)


@pytest.fixture(scope="module")
def awkward(mroz):
    columns = ["educ", "exper", "age", "city", "huseduc", "unem"]
    data = mroz.rename(columns=dict(zip(columns, AWKWARD, strict=True)))
    right = " + ".join(f"`{name}`" for name in AWKWARD)
    fit = sl.Heckman(f"lwage ~ {right}", f"inlf ~ {right} + kidslt6", data).fit("twostep")
    return sl.compare(fit, labels=["=<i>&_"], equations="outcome")


def test_the_text_shows_statas_figures_within_a_terminal(three):
    lines = str(three).splitlines()
    row = next(k for k, line in enumerate(lines) if line.startswith("  educ"))
    assert lines[row].split()[:5] == ["educ", "0.1091", "(0.0155)", "0.1084", "(0.0149)"]
    assert lines[row + 1].split()[:2] == ["[0.0786,", "0.1395]"]
    assert re.search(r"1\.00\d +\d{3,}$", lines[row])
    assert "-0.000859 (0.000439)" in str(three)
    assert re.search(
        r"Observations +753 +753 +753\nSelected +428.*\n.*\nLog likelihood +-832\.885 ", str(three)
    )
    assert max(map(len, lines)) <= 110
    seams = {tuple(m.start() for m in re.finditer(r" \(\d", line)) for line in lines}
    assert len(seams - {()}) == 1


def test_the_frame_is_unrounded_and_has_arvizs_diagnostics(three, map_a, nuts_a):
    import arviz as az

    frame = three.to_frame()
    assert frame["MAP", "estimate"].equals(map_a.params.loc[frame.index])
    rho = frame.loc["error", "rho"]["NUTS"]
    assert rho["r_hat"] == pytest.approx(float(az.rhat(nuts_a.idata)["rho"]))
    assert rho["ess_bulk"] == pytest.approx(float(az.ess(nuts_a.idata)["rho"]))
    assert rho["lower"] == pytest.approx(float(nuts_a.idata.posterior["rho"].quantile(0.025)))


def test_options(case_a, map_a):
    table = sl.compare(
        case_a.fit("ols"), map_a, equations=["error", "outcome"], alpha=0.1, digits=3
    )
    frame = table.to_frame()
    assert list(frame.index.unique("equation")) == ["error", "outcome"]
    assert np.isnan(frame.loc[("error", "rho"), ("OLS", "estimate")])
    upper = frame.loc[("outcome", "educ"), ("MAP", "upper")]
    assert upper == pytest.approx(0.1083502 + 1.644854 * 0.0148607, abs=1e-6)
    assert "[90% interval]" in str(table)
    assert "0.108 (0.015)" in str(table)
    assert re.search(r"Observations +428 +753", str(table))
    assert "(2) MAP" in str(sl.compare(map_a, map_a))


@pytest.mark.parametrize("form", ["__repr__", "to_markdown", "to_latex", "to_html", "to_csv"])
def test_no_format_hides_a_doubt(map_a, twostep_a, form):
    failed = altered(map_a, converged=False, diagnostics=("The climb stalled.",))
    text = getattr(sl.compare(twostep_a, failed, equations="error"), form)()
    assert "The climb stalled." in text
    assert (",False," if form == "to_csv" else "NOT CONVERGED") in text


def test_names_stay_text_in_html(awkward):
    page = ElementTree.fromstring(awkward.to_html().replace("<br>", "<br/>"))
    cells = [(each.text or "").strip() for each in page.iter() if each.tag in ("td", "th")]
    assert {*AWKWARD, "=<i>&_"} <= set(cells)


def test_names_stay_text_in_markdown(awkward):
    from markdown_it import MarkdownIt

    page = ElementTree.fromstring(
        f"<div>{MarkdownIt().enable('table').render(awkward.to_markdown())}</div>"
    )
    assert set(AWKWARD) <= {row[0].text for row in page.iter("tr") if row[1].text}
    assert page.find(".//th[2]").text == "=<i>&_"


def test_names_stay_text_in_latex(awkward):
    text = awkward.to_latex()
    for name in [
        r"a\textless{}b\textgreater{}c",
        r"R\&D",
        r"x\_1\_",
        r"5\% share",
        r"a\textbar{}b",
    ]:
        assert rf"\quad {name} & " in text
    rows = [line for line in text.splitlines() if line.endswith(r"\\") and "multicol" not in line]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {1}
    assert not re.search(r"(?<!\\)[%_]", text.split("\n", 1)[1])
    assert all(rule in text for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


def test_csv_is_exact_and_starts_no_formula(awkward, tmp_path):
    text = awkward.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == text
    table = pd.read_csv(io.StringIO(text), float_precision="round_trip")
    assert table["term"].tolist() == ["Intercept", *AWKWARD[:-1], "'=SUM(A1)"]
    assert set(table["fit"]) == {"'=<i>&_"}
    assert np.allclose(table["estimate"], awkward.to_frame().iloc[:, 0], rtol=1e-13, atol=0)


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1e5, 1e12])
def test_any_units_keep_their_digits(mroz, unit):
    fit = sl.Heckman("lwage ~ e", "inlf ~ e + kidslt6", mroz.assign(e=mroz.educ * unit)).fit("ols")
    row = next(line for line in str(sl.compare(fit)).splitlines() if line.startswith("  e "))
    shown = [float(each.strip("()")) for each in row.split()[1:]]
    assert shown == pytest.approx([fit.params["outcome", "e"], fit.bse["outcome", "e"]], rel=5e-3)


def test_all_models_share_one_table():
    fits = [fit_of(name, "map") for name in CASES]
    table = sl.compare(*fits, labels=list(CASES))
    frame = table.to_frame()
    for name, fit in zip(CASES, fits, strict=True):
        assert frame[name, "estimate"].dropna().to_dict() == fit.params.to_dict()
    assert all(name in str(table) for name in CASES)
    assert "KleinVella MAP" in str(sl.compare(*fits))


def test_mistakes(case_a, map_a):
    for fits, options, message in [
        ((), {}, "at least one fit"),
        (([map_a],), {}, "Unpack"),
        ((case_a,), {}, "Fit it first"),
        ((map_a, map_a), {"labels": ["a", "a"]}, "2 different names"),
        ((map_a,), {"equations": "wage"}, "Choose from 'outcome'"),
        ((map_a,), {"equations": []}, "Choose from"),
        ((map_a,), {"alpha": 95}, "alpha"),
        ((map_a,), {"digits": 0}, "digits"),
    ]:
        with pytest.raises(sl.OptionError, match=message):
            sl.compare(*fits, **options)


def test_csv_tells_a_fit_with_priors_from_maximum_likelihood(case_a, map_a):
    table = sl.compare(map_a, case_a.fit("map", priors="default"), labels=["ML", "mode"]).to_csv()
    flags = pd.read_csv(io.StringIO(table)).has_priors
    assert flags.drop_duplicates().tolist() == [False, True]
