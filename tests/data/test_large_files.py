"""A file that is read in pieces must give what it gives when read whole."""

import gzip

import numpy as np
import pandas as pd
import pytest

import selectivity as sl
from selectivity.data.files import plain, quick

ROWS = [f'{k},{k / 8},"a, {k % 3}",{k % 7 or ""}' for k in range(1_000)]


@pytest.fixture(params=[1, 64, 1_000])
def read(request, monkeypatch, tmp_path):
    monkeypatch.setattr(quick, "PIECE", request.param)
    monkeypatch.setattr(plain, "LARGE", 100)
    monkeypatch.setattr(plain, "_GLANCE", 50)

    def from_rows(rows, end="\n", last="\n", pack=bytes):
        path = tmp_path / "data.csv"
        path.write_bytes(pack((end.join(["id,x,word,gap", *rows]) + last).encode()))
        return path, sl.read_data(path)

    return from_rows


@pytest.mark.parametrize(
    "late",
    ["5,0.5,b,1", "5.5,1,b,", '5,1,"two\nlines",1', "5,1,née,1", "5,1,b,1\r", "", "5,NA,b,1"],
)
@pytest.mark.parametrize("last", ["\n", "", "\n\n"])
def test_a_late_oddity_is_read_as_pandas_reads_it(read, late, last):
    path, frame = read([*ROWS[:900], late, *ROWS[900:]], last=last)
    pd.testing.assert_frame_equal(frame, pd.read_csv(path))


def test_line_ends_and_compression(read):
    frame = read(ROWS)[1]
    np.testing.assert_array_equal(frame.id, np.arange(1_000))
    for options in ({"end": "\r\n"}, {"pack": gzip.compress}):
        pd.testing.assert_frame_equal(read(ROWS, **options)[1], frame)


@pytest.mark.parametrize(
    ("late", "message"),
    [
        ("5,1,b,1,9", "Line 902 has 5 fields"),
        ('5,1,b,"open', "Line 902 opens a quote"),
        ("5,1,\0,1", "Line 902 holds a zero byte"),
    ],
)
def test_a_late_fault_is_named(read, late, message):
    with pytest.raises(sl.DataError, match=message):
        read(
            [*ROWS[:900], late, *(row.replace('"a, ', "a").replace('"', "") for row in ROWS[900:])]
        )


def test_a_late_long_identifier_keeps_its_digits(read):
    frame = read([*ROWS, "9007199254740993,1,b,1"])[1]
    assert frame.id.iloc[-1] == "9007199254740993"


def test_a_quoted_line_end_that_looks_like_a_row_is_no_row(read):
    frame = read([*ROWS, '5,1,b,"one', '6,2,c,two"'])[1]
    assert len(frame) == len(ROWS) + 1


@pytest.mark.parametrize(("row", "mark"), [(5, "-nan"), (900, "-nan"), (900, "+nan")])
def test_the_nan_that_c_prints_leaves_a_column_numeric(tmp_path, row, mark):
    cells = [mark if k == row else f"{k}.5" for k in range(1_000)]
    path = tmp_path / "data.csv"
    path.write_text("id,y\n" + "".join(f"a{k},{cell}\n" for k, cell in enumerate(cells)))
    np.testing.assert_array_equal(sl.read_data(path).y, [float(each) for each in cells])
