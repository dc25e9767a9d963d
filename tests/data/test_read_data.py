import bz2
import gzip
import lzma
import tarfile
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.datasets.macrodata as macrodata
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.io.sas import sas_constants

import selectivity as sl
from selectivity.data.stray import check_text_column

CLEAN = "wage,income,âge,home town\n3.25,16310,32,Zürich\n,1234567,30,Köln\n-0.5,900,35,Zürich\n"
EXPECTED = pd.DataFrame(
    {
        "wage": [3.25, np.nan, -0.5],
        "income": [16310, 1234567, 900],
        "âge": [32, 30, 35],
        "home town": ["Zürich", "Köln", "Zürich"],
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEAD, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sl.read_data(path, **options)

    return write_and_read


def same(frame, expected=EXPECTED, **options):
    pd.testing.assert_frame_equal(frame, expected, check_exact=True, **options)


def grouped(text, mark, quote=""):
    for number in (16310, 1234567):
        text = text.replace(str(number), quote + f"{number:,}".replace(",", mark) + quote)
    return text


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"separator {sep!r}": CLEAN.replace(",", sep) for sep in ("\t", ";", "|", " , ", ", ")},
    **{f"mark {m}": CLEAN.replace("\n,", f"\n{m},") for m in (".", ".a", ".z", "NA", "#N/A", " ")},
    **{f"groups {m!r}": grouped(SEMICOLONS, m) for m in (".", " ", "\u00a0", "\u202f", "'")},
    "decimal commas": SEMICOLONS,
    "decimal commas and tabs": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": CLEAN.replace("3.25", '"3,25"').replace("-0.5", '"-0,5"'),
    "quoted groups": grouped(CLEAN, ",", '"'),
    "Indian groups": CLEAN.replace("1234567", '"12,34,567"'),
    "dollars": CLEAN.replace("3.25", "$3.25").replace("-0.5", "-$0.50"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "title": "Women, 1975\n\n" + CLEAN,
    "padded title": "Women;;;\nYear:;1975;;\n;;;\n" + SEMICOLONS,
    "comments": "# Extract of 3 May\n# Don't edit\n" + CLEAN,
    "empty rows": "\n \n" + CLEAN.replace("Köln\n", "Köln\n,,,\n  \n") + ",,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing separators": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "padded names": CLEAN.replace("wage,", " wage\u00a0,\t"),
    "name on two lines": CLEAN.replace("home town", '"home\ntown"'),
    "decomposed name": unicodedata.normalize("NFD", HEAD) + "\n" + BODY,
    "space before a quote": CLEAN.replace("Köln", ' "Köln"'),
    "aligned": CLEAN.replace("\n,", "\n.,").replace(",", "   ").replace("home town", '"home town"'),
    "Ctrl-Z": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    same(read(FORMS[form]))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(-1e15, 1e15), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ","), (" ", ",")]),
)
def test_floats_come_back_to_the_last_bit(tmp_path_factory, values, style):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    frame = pd.DataFrame({"x": values, "y": 0.5})
    frame.to_csv(path, sep=style[0], decimal=style[1], index=False)
    same(sl.read_data(path), frame, check_dtype=False)


def test_what_comes_late_in_a_long_file_counts(read):
    frame = read("a;b;c\n" + "1.000;2;3\n" * 5000 + "2.000;2,5;x\n")
    assert frame.iloc[-1].tolist() == [2000, 2.5, "x"]


def test_a_late_word_or_empty_row_among_plain_numbers(read):
    start = "a,b\n" + "1.5,2\n" * 5000
    assert read(start + "2.5,x\n").b.iloc[-2:].tolist() == ["2", "x"]
    assert len(read(start + ",\nNA,NA\n3,4\n")) == 5002


def test_the_frame_can_be_edited(read):
    frame = read("a,b\n1.5,2\n2.5,3\n")
    frame.iloc[0] = 0
    assert frame.sum().tolist() == [2.5, 3]


def test_archives(tmp_path):
    (tmp_path / "a.csv").write_bytes(CLEAN.encode())
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as tar:
        tar.add(tmp_path / "a.csv", "a.csv")
    same(sl.read_data(tmp_path / "a.tgz"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("__MACOSX/._a.csv", "x")
    same(sl.read_data(tmp_path / "a.zip"))
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", CLEAN)
    with pytest.raises(sl.DataError, match=r"'a\.csv' and 'b\.csv'"):
        sl.read_data(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["âge", "Größe"]),
        ("cp1251", ["заработная плата", "возраст женщины"]),
        ("cp932", ["女性の賃金", "ねんれい"]),
    ],
)
def test_a_guessed_code_page_is_announced(read, encoding, names):
    raw = (",".join(names) + "\n1.5,2\n").encode(encoding)
    expected = pd.DataFrame([[1.5, 2]], columns=names)
    with pytest.warns(sl.SelectivityWarning, match=f"encoding='{encoding}'"):
        same(read(raw), expected)
    same(read(raw, encoding=encoding), expected)


@pytest.mark.parametrize(
    ("text", "message", "options", "last"),
    [
        ("a;b\n1;1.234\n", "'b' holds '1.234'.*decimal=", {"decimal": ","}, 1234),
        ("a\tb\n1\t1.234\n", "decimal=", {"decimal": "."}, 1.234),
        ("a;b\n1;1,234\n", "1.234 or 1234", {"thousands": "."}, 1.234),
        ('a,b\n1,"1,234"\n', "decimal=", {"thousands": ","}, 1234),
        ("a;b\n1.5;2,5\n", "'a' holds '1.5'.*'b' holds '2,5'", {"decimal": ","}, 2.5),
        ("1,2\n3,4\n", "header=None", {"header": None}, 4),
        ("land,2019,2020\nPeru,3,4\n", "header=0", {"header": 0}, 4),
        ("Pay,Age\n\nw,a\n1,2\n3,4\n", "row 1.*row 3.*header=2", {"header": 2}, 4),
        ("a:b\n1:2\n3:4\n", "sep=", {"sep": ":"}, 4),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, message, options, last):
    with pytest.raises(sl.DataError, match=message):
        read(text)
    assert read(text, **options).iloc[-1, -1] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n1,2,5\n3,4\n", "Line 3 has 3 fields"),
        ("a,b\n1,2,5\n3,4,5\n", "Line 2 has 3 fields"),
        ("a b c\n1 2 3\n1 3\n1 2 3\n", "Line 3 has 2 fields"),
        ("a,b\n" + "1,x\n" * 400 + '2,"y\n3,z\n', "Line 402 opens a quote"),
        ('{"a": [1, 2]}', "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "format"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged"),
        (CLEAN.encode() + "1,2,3,Köln".encode("cp1252"), "UTF-8 but for line 5"),
        (CLEAN + "1,2,3,x\0", "Line 5 holds a zero byte"),
        (sas_constants.magic + bytes(300), "SAS file is damaged"),
        (b"<stata_dta><header>", "Stata file is damaged"),
        (b"\xd0\xcf\x11\xe0", "Excel file is damaged"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(sl.DataError, match=f"data.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"sheet": "a"}, {"sep": ";;"}, {"decimal": "x"}, {"header": -1}, {"header": 99},
        {"encoding": "nonesuch"}, {"decimal": ",", "thousands": ","}, {"na_values": {"wag": 1}},
    ],
)  # fmt: skip
def test_a_bad_option_is_named(read, options):
    with pytest.raises(sl.OptionError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_missing_file_suggests_its_neighbour(read, tmp_path):
    read(CLEAN, "women.csv")
    with pytest.raises(sl.DataError, match=r"Did you mean 'women\.csv'"):
        sl.read_data(tmp_path / "woman.csv")


def test_short_lines_are_filled_with_a_warning(read):
    with pytest.warns(sl.SelectivityWarning, match="Line 3 has fewer"):
        assert read("a,b,c\n1,2,3\n4,5\n6,7,8\n").c.isna().tolist() == [False, True, False]


@pytest.mark.parametrize("footer", ["\nSource: PSID\n", "Total,1251777,97,\n"])
def test_a_footer_is_left_out_with_a_warning(read, footer):
    with pytest.warns(sl.SelectivityWarning, match="Left out"):
        same(read(CLEAN + footer))


def test_r_row_names_do_not_shift_the_columns(read):
    frame = read('"a" "b"\n"1" 2.5 TRUE\n"2" NA FALSE\n')
    same(frame, pd.DataFrame({"v1": [1, 2], "a": [2.5, np.nan], "b": [True, False]}))


def test_a_stray_word_waits_until_the_column_is_used(read):
    text = "a;wage\n1;1,5\n2;.\n3;refused\n4;2,5\n5;n/a\n"
    with pytest.raises(sl.DataError, match=r"'wage'.*row 3 .*'refused'\. Correct"):
        check_text_column(read(text).wage)
    assert read(text, na_values="refused").wage.dropna().tolist() == [1.5, 2.5]


def test_missing_codes_match_as_numbers_and_by_column(read):
    text = "a,b\n-99.0,-99\n1.5,2\n"
    assert read(text, na_values=["-99"]).isna().sum().tolist() == [1, 1]
    assert read(text, na_values={"b": -99}).isna().sum().tolist() == [0, 1]


def test_words_that_look_missing(read):
    assert read("x,degree\n1,None\n2,BA (hons)\n3,NA\n").degree.isna().tolist() == [0, 0, 1]
    with pytest.warns(sl.SelectivityWarning, match="keep_default_na"):
        read("x,land\n1,NA\n2,ZA\n")
    assert read("x,land\n1,NA\n2,ZA\n", keep_default_na=False).land.tolist() == ["NA", "ZA"]


def test_long_identifiers_stay_distinct(read):
    assert read("id,x\n90071992547409921,1\n90071992547409922,2\n,3\n").id.nunique() == 2


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_codes_stay_numbers_and_labels_keep_their_order(tmp_path, version):
    labels = {3: "high", 1: "low", 2: "médium"}
    frame = pd.DataFrame(
        {"educ": np.int8([3, 1, 2]), "age": np.int8([60, 30, 45]), "town": ["Köln", "", "Bonn"]}
    )
    path = tmp_path / "a.dta"
    frame.to_stata(path, write_index=False, version=version, value_labels={"educ": labels})
    result = sl.read_data(path)
    assert result.educ.tolist() == [3, 1, 2]
    assert (result.age**2).tolist() == [3600, 900, 2025]
    assert result.town.fillna("?").tolist() == ["Köln", "?", "Bonn"]
    assert repr(result.attrs["value_labels"]) == "{'educ': {1: 'low', 2: 'médium', 3: 'high'}}"
    with pytest.raises(sl.OptionError, match=r"'sep'.*Stata"):
        sl.read_data(path, sep=";")
    result.to_parquet(tmp_path / "a.parquet")
    assert sl.read_data(tmp_path / "a.parquet").attrs == result.attrs


def test_stata_extended_missing_values(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1, "a", 2]}),
        tmp_path / "a.dta",
        missing_user_values={"x": ["a"]},
        variable_value_labels={"x": {1: "yes", "a": "refused"}},
    )
    result = sl.read_data(tmp_path / "a.dta")
    same(result, pd.DataFrame({"x": [1, np.nan, 2]}))
    assert result.attrs["value_labels"] == {"x": {1: "yes"}}


def test_spss_labels_and_declared_missing_values(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"x": [1.0, 9.0, 2.0]}),
        tmp_path / "a.sav",
        missing_ranges={"x": [9]},
        variable_value_labels={"x": {1: "yes", 2: "no"}},
    )
    result = sl.read_data(tmp_path / "a.sav")
    same(result, pd.DataFrame({"x": [1, np.nan, 2]}))
    assert repr(result.attrs["value_labels"]) == "{'x': {1: 'yes', 2: 'no'}}"


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.dta.gz", lambda frame, path: frame.to_stata(path, write_index=False)),
        ("a.zsav", lambda frame, path: pyreadstat.write_sav(frame, path, compress=True)),
        ("a.por", pyreadstat.write_por),
        pytest.param(
            "a.sas7bdat",
            getattr(pyreadstat, "write_sas7bdat", None),
            marks=pytest.mark.skipif(
                not hasattr(pyreadstat, "write_sas7bdat"), reason="this pyreadstat can't write one"
            ),
        ),
        ("a.xpt", pyreadstat.write_xport),
        ("a.parquet", pd.DataFrame.to_parquet),
        ("a.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
        ("a.xls", lambda frame, path: frame.to_csv(path, sep="\t", index=False)),
    ],
)
def test_each_format_and_its_missing_codes(tmp_path, name, write):
    frame = pd.DataFrame({"X": [1.5, np.nan, -99], "Y": ["1", "no", "2.5"], "Z": list("abc")})
    write(frame, tmp_path / name)
    same(sl.read_data(tmp_path / name), frame)
    expected = frame.assign(X=[1.5, np.nan, np.nan], Y=[1, np.nan, 2.5])
    same(sl.read_data(tmp_path / name, na_values=[-99, "no"]), expected)


def test_parquet_keeps_the_order_of_categories(tmp_path):
    frame = pd.DataFrame({"x": pd.Categorical(["high", "low"], ["low", "high"], ordered=True)})
    frame.to_parquet(tmp_path / "a.parquet")
    same(sl.read_data(tmp_path / "a.parquet"), frame)


def test_an_untidy_workbook(tmp_path):
    path = tmp_path / "a.xlsx"
    untidy = EXPECTED.assign(wage=[3.25, "#N/A", " -0,5"], income=["16.310", 1234567, 900])
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["Made in May"]]).to_excel(book, sheet_name="notes", header=False)
        untidy.to_excel(book, sheet_name="women", index=False, startrow=3, startcol=1)
        book.sheets["women"]["A1"] = "Married women"
    same(sl.read_data(path), check_dtype=False)
    with pd.ExcelWriter(path, mode="a") as book:
        EXPECTED.to_excel(book, sheet_name="men")
    with pytest.raises(sl.DataError, match=r"'women' and 'men'.*sheet="):
        sl.read_data(path)
    same(sl.read_data(path, sheet="women"), EXPECTED.astype({"income": float}))
    same(sl.read_data(path, sheet=1, header=3), check_dtype=False)
    with pytest.raises(sl.OptionError, match="Did you mean 'women'"):
        sl.read_data(path, sheet="womenn")


def test_an_old_workbook():
    path = Path(macrodata.__file__).parent / "src" / "macrodata.xls" / "macrodata.xls"
    frame = sl.read_data(path, sheet="Monthly")
    # The size and names that pandas' own reader finds.
    assert (frame.shape, list(frame)[:3]) == ((911, 5), ["DATE", "CPIAUCSL", "M1SL"])
    assert [dtype.kind for dtype in frame.dtypes] == list("Mffff")


def test_a_fractional_code_is_found_in_single_precision(tmp_path):
    frame = pd.DataFrame({"x": np.array([1.5, -99.9, 999.99], dtype="float32")})
    frame.to_stata(tmp_path / "x.dta", write_index=False)
    frame.to_parquet(tmp_path / "x.parquet")
    for name in ("x.dta", "x.parquet"):
        read = sl.read_data(tmp_path / name, na_values=[-99.9, 999.99])
        assert read.x.isna().tolist() == [False, True, True]
