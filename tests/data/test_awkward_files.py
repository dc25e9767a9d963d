"""Files that are cut short, oversized, or hold dates, formulas, percentages or units."""

import datetime
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import selectivity as sl
from selectivity.data.files import packing


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(content, **options):
    with open("a.csv", "w", encoding="utf-8") as file:
        file.write(content)
    return sl.read_data("a.csv", **options)


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_anywhere_is_refused(mroz, tmp_path, version):
    pyreadstat.write_xport(
        mroz[["lwage", "educ", "age"]].astype(float), "a.xpt", file_format_version=version
    )
    whole = (tmp_path / "a.xpt").read_bytes()
    assert len(sl.read_data("a.xpt")) == 753
    start = len(whole) - -(-753 * 24 // 80) * 80
    # Version 5 doesn't count its rows, so a cut that ends a row and a record can't be seen.
    for end in [
        end for end in range(start + 1, len(whole), 199) if version == 8 or (end - start) % 240
    ]:
        (tmp_path / "a.xpt").write_bytes(whole[:end])
        with pytest.raises(sl.DataError):
            sl.read_data("a.xpt")
    (tmp_path / "a.xpt").write_bytes(whole[: start + 800])
    with pytest.raises(sl.DataError, match="cut short"):
        sl.read_data("a.xpt")


@pytest.mark.parametrize(
    ("name", "town"),
    [
        ("latin-1", "Zürich"),
        ("latin_1", "Zürich"),
        ("L2", "Łódź12"),
        ("mac_roman", "Zürich"),
        ("euc_kr", "서울시"),
    ],
)
def test_pythons_names_of_encodings(tmp_path, name, town):
    pd.DataFrame({"town": ["XXXXXX"]}).to_stata("a.dta", version=118, write_index=False)
    (tmp_path / "a.dta").write_bytes(
        (tmp_path / "a.dta").read_bytes().replace(b"XXXXXX", town.encode(name))
    )
    assert sl.read_data("a.dta", encoding=name).town.tolist() == [town]
    with pytest.raises(sl.OptionError, match="is unknown"):
        sl.read_data("a.dta", encoding="klingon")


@pytest.mark.parametrize(
    ("write", "path", "display", "good", "bad"),
    [
        (pyreadstat.write_sav, "a.sav", "DATETIME20", 13_797_216_000, 6.3e12),
        (pyreadstat.write_sav, "a.sav", "DATE11", 13_797_216_000, -1e15),
        (pyreadstat.write_xport, "a.xpt", "DATE9", 21_915, 9e9),
        (pyreadstat.write_xport, "a.xpt", "DATETIME20", 21_915 * 86_400, 9e18),
    ],
)
def test_an_impossible_date_costs_one_cell(write, path, display, good, bad):
    frame = pd.DataFrame({"wage": [1.0, 2], "when": [bad, good], "fine": [good, good]}, dtype=float)
    write(frame, path, variable_format={"when": display, "fine": display})
    with pytest.warns(sl.SelectivityWarning, match="'when' holds 1 impossible date"):
        read = sl.read_data(path)
    assert read.wage.tolist() == [1, 2]
    assert pd.isna(read.when[0])
    assert read.when[1] == read.fine[1] == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize("unit", ["td", "tc", "tw", "tm", "tq", "th"])
def test_statas_dates_on_request(unit):
    days = pd.DataFrame(
        {"when": pd.to_datetime(["1931-11-17", None, "2020-12-31"]), "year": [1, 2, 3]}
    )
    days.to_stata("a.dta", convert_dates={"when": unit}, write_index=False)
    assert sl.read_data("a.dta").when.dtype == np.float64
    assert sl.read_data("a.dta", dates=True).when.tolist() == pd.read_stata("a.dta").when.tolist()
    with pytest.raises(sl.OptionError, match="'dates' can't be used with text"):
        text("a,b\n1,2", dates=True)


def test_a_formula_without_a_value_is_named():
    workbook([["wage", "double"], [1, "=2*A2"], [2, 4], [3, "=2*A4"]]).save("a.xlsx")
    with pytest.warns(sl.SelectivityWarning, match="no saved value in 2 cells of 'double'"):
        assert sl.read_data("a.xlsx").double.isna().tolist() == [True, False, True]


def test_a_formulas_placeholder_isnt_a_value():
    workbook([["wage", "double"], [1, "=2*A2"], [2, "=2*A3"]]).save("a.xlsx")
    for saved, path in [(b"0", "zeros.xlsx"), (b"7", "saved.xlsx")]:
        with zipfile.ZipFile("a.xlsx") as source, zipfile.ZipFile(path, "w") as copy:
            for name in source.namelist():
                content = (
                    source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
                )
                copy.writestr(name, content.replace(b"<v></v>", b"<v>" + saved + b"</v>"))
    assert sl.read_data("saved.xlsx").double.tolist() == [7, 7]
    with pytest.warns(sl.SelectivityWarning, match="no saved value"):
        assert sl.read_data("zeros.xlsx").double.isna().all()


def test_an_impossible_date_in_a_workbook():
    book = workbook([["wage", "when"], [1, datetime.date(2020, 1, 1)], [2, 9e9]])
    book.active["B3"].number_format = "yyyy-mm-dd"
    book.save("a.xlsx")
    with pytest.warns(sl.SelectivityWarning, match="impossible date"):
        assert sl.read_data("a.xlsx").when.isna().tolist() == [False, True]


@pytest.mark.slow
def test_a_stray_cell_far_away_is_refused_before_the_grid_is_made():
    book = workbook([["a", "b"], [1, 2]])
    book.active["XFD1000000"] = 1
    book.save("a.xlsx")
    with pytest.raises(sl.DataError, match="stray cell"):
        sl.read_data("a.xlsx")


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["12.3%", "0", "-5 %", ""], [0.123, 0, -0.05, np.nan]),
        (["12,5%", "3%"], [0.125, 0.03]),
        (["(1.5)", "2", "($3)"], [-1.5, 2, -3]),
        (["$(1,234.5)", "$2.5"], [-1234.5, 2.5]),
        (["(2%)", "3%"], [-0.02, 0.03]),
        (["12%", "12"], None),
        (["(1)", "(2)"], None),
        (["(1)", "-2"], None),
    ],
)
def test_percentages_and_brackets_are_read_where_they_have_one_meaning(cells, numbers):
    column = text("id;x\n" + "\n".join(f"{k};{cell}" for k, cell in enumerate(cells))).x
    np.testing.assert_array_equal(column.tolist(), numbers or cells)


def test_a_percentage_beside_true_numbers_stays_text():
    workbook([["id", "x", "y"], [1, 12, 5], [2, "12%", "(3)"]]).save("a.xlsx")
    read = sl.read_data("a.xlsx")
    assert (read.x.tolist(), read.y.tolist()) == ([12, "12%"], [5, -3])


@pytest.mark.parametrize("title", [[], [["Survey of 1975"]]])
@pytest.mark.parametrize(
    ("row", "units"),
    [
        (["", "USD/hour", "years"], {"wage": "USD/hour", "age": "years"}),
        (["", "(1975 crowns)", ""], {"wage": "1975 crowns"}),
    ],
)
def test_a_row_of_units(title, row, units):
    rows = [*title, ["town", "wage", "age"], row, ["a", 3.5, 30], ["b", 4, 41]]
    workbook(rows).save("a.xlsx")
    lines = "\n".join(",".join(map(str, each)) for each in rows)
    for read in (text(lines), text(lines, header=len(title)), sl.read_data("a.xlsx")):
        assert read.to_dict("list") == {"town": ["a", "b"], "wage": [3.5, 4], "age": [30, 41]}
        assert read.attrs["units"] == units


def test_a_long_answer():
    assert text('a,b\n1,"' + "x\n" * 100_000 + '"\n2,y').b.str.len().tolist() == [199_999, 1]


def test_a_file_that_unpacks_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "UNPACKED_ALWAYS", 1e6)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1,2\n" * 10**7))
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("a.csv", b"1,2\n" * 10**6)
    for name in ("a.gz", "a.zip"):
        with pytest.raises(sl.DataError, match="unpack it first"):
            sl.read_data(name)


def test_rs_files(mroz):
    frame = mroz[["lwage", "educ"]].assign(
        town=pd.Categorical(mroz.city.map({0: "Zürich", 1: "Bern"}), ["Zürich", "Bern"]),
        kids=mroz.kidslt6.astype("Int32").where(mroz.age > 31),
    )
    rdata.write_rds("a.rds", frame)
    rdata.write_rda(
        "a.rda", {"women": frame, "few": frame.head(2), "n": np.arange(3.0)}, compression="xz"
    )
    for read in (sl.read_data("a.rds"), sl.read_data("a.rda", sheet="women")):
        pd.testing.assert_frame_equal(read, frame.astype({"kids": float}), check_dtype=False)
    with pytest.raises(sl.DataError, match=r"'women' and 'few'. Pick one with sheet="):
        sl.read_data("a.rda")


def test_a_label_that_spells_another_code(mroz):
    data = mroz.assign(h=mroz.age % 4 + 1)
    data.to_stata("a.dta", value_labels={"h": {1: "3", 2: "two"}}, variable_labels={"h": "Region"})
    read = sl.read_data("a.dta")
    fits = [
        sl.Heckman("lwage ~ C(h)", "inlf ~ age + kidslt6", x).fit("twostep") for x in (read, data)
    ]
    np.testing.assert_allclose(*(fit.params for fit in fits), atol=1e-6)
    np.testing.assert_allclose(*(fit.margins().params for fit in fits), atol=1e-6)
    assert "Region: 3 (unlabelled)" in str(sl.table(fits[0]))


def test_control_characters_reach_no_terminal(mroz):
    name = "b\x1b[31m\nc\u202e"
    data = mroz.assign(g=mroz.city.map({0: "a", 1: name}))
    fit = sl.Heckman("lwage ~ g", "inlf ~ age + kidslt6", data).fit("twostep")
    tables = [sl.table(fit), sl.compare(fit)]
    shown = [
        fit,
        fit.margins(),
        fit.means(by="g"),
        *tables,
        *(each.to_markdown() for each in tables),
    ]
    with pytest.raises(sl.DataError) as caught:
        sl.Heckman("lwage ~ g + I(2 * city)", "inlf ~ age", data)
    for each in map(str, [*shown, caught.value, fit.wald_test("g")]):
        assert not {"\x1b", "\u202e"} & set(each)
        assert "\nc" not in each
