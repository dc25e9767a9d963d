"""Our own parsers give a result or a SelectivityError, whatever the input. `make fuzz` runs longer."""

import json
import os
import warnings
from contextlib import suppress
from datetime import timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import selectivity as sl
from selectivity.inference.storage import container

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0"))
fuzz = settings(
    max_examples=EXAMPLES or 150,
    derandomize=not EXAMPLES,
    database=None,
    deadline=timedelta(seconds=20) if EXAMPLES else None,
    suppress_health_check=list(HealthCheck),
)
pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")

CELLS = [
    *(
        "",
        " ",
        ".",
        "NA",
        "a",
        "b c",
        "1",
        "-2",
        "0",
        "1.5",
        "1,5",
        "1,234",
        "1.234,5",
        "1e400",
        "1e",
        "+",
    ),
    *(
        "5%",
        "%",
        "(3)",
        "(1,5%)",
        "()",
        "$4",
        "\u20ac 1",
        "\u22121",
        "1 000",
        "9" * 30,
        "inf",
        "TRUE",
        "Total",
    ),
    *(
        '"',
        '"a,b"',
        '""',
        "years",
        "(USD)",
        "\u0663",
        "\x00",
        "\x1a",
        "\ufeff",
        "sep=;",
        "#N/A",
        "1.2.3",
        "$(2)",
    ),
]
FORMULA = [
    *(
        "educ",
        "age",
        "city",
        "lwage",
        "inlf",
        "0",
        "1",
        "2",
        "0.5",
        "1e999",
        ".",
        "'a'",
        "`a b`",
        "`",
        "_",
    ),
    *(
        "+",
        "-",
        "*",
        "/",
        ":",
        "**",
        "^",
        "|",
        "~",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        ",",
        "=",
        ">",
        "%in%",
        " ",
    ),
    *(
        "C(",
        "I(",
        "log(",
        "poly(",
        "bs(",
        "center(",
        "np.",
        "Q(",
        "interval(",
        "(1 | ",
        "\\",
        "#",
        "\n",
        "é",
    ),
]
RESTRICTION = [
    *(
        "rho",
        "sigma",
        "outcome",
        "outcome:educ",
        "educ",
        "age",
        "lambda",
        "0",
        "1",
        "1e999",
        "9" * 400,
        "1j",
    ),
    *(
        "+",
        "-",
        "*",
        "/",
        "**",
        "^",
        "=",
        "==",
        ">",
        "<=",
        "!=",
        ",",
        "(",
        ")",
        "[",
        "]",
        " ",
        ":",
        ".",
        "'",
    ),
    *(
        "exp(",
        "log(",
        "sqrt(",
        " and ",
        " or ",
        " not ",
        " if ",
        "True",
        "None",
        "#",
        "\\",
        "\x00",
        "_0",
    ),
]


def joined(tokens, most):
    return st.lists(st.sampled_from(tokens), max_size=most).map("".join)


@fuzz
@given(
    st.lists(st.lists(st.sampled_from(CELLS) | joined(CELLS, 3), max_size=4), max_size=6),
    st.sampled_from(",;\t| "),
    st.sampled_from(
        [{}, {"header": None}, {"header": 1}, {"decimal": ","}, {"thousands": ","}, {"sep": ","}]
    ),
    st.booleans(),
)
def test_delimited_text(tmp_path, rows, sep, options, named):
    lines = [sep.join(row) for row in [["x", "y", "z"]] * named + rows]
    (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
    with suppress(sl.SelectivityError):
        assert len(sl.read_data(tmp_path / "a.csv", **options)) <= len(lines)


@fuzz
@given(st.lists(st.sampled_from(CELLS) | joined(CELLS, 3), min_size=1, max_size=3))
def test_cells(tmp_path, cells):
    rows = [f'{k}\t"{cell.replace(chr(34), "")}"' for k, cell in enumerate(cells)]
    (tmp_path / "a.tsv").write_text("\n".join(["id\tx", *rows]), encoding="utf-8")
    with suppress(sl.SelectivityError):
        assert len(sl.read_data(tmp_path / "a.tsv", header=0, sep="\t")) == len(cells)


@fuzz
@given(
    st.sampled_from([b"", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"RDX3\nX\n", b"\xff\xfe"]),
    st.binary(max_size=60),
)
def test_bytes(tmp_path, start, rest):
    (tmp_path / "a").write_bytes(start + rest)
    with suppress(sl.SelectivityError):
        assert len(sl.read_data(tmp_path / "a")) <= 60


@fuzz
@given(st.sampled_from(["lwage ~ ", "lwage ~ educ + ", ""]), joined(FORMULA, 7))
def test_formulas(mroz, start, text):
    with (
        suppress(sl.SelectivityError),
        warnings.catch_warnings(action="ignore", category=SyntaxWarning),
    ):
        assert sl.Heckman(start + text, "inlf ~ age + kidslt6", mroz).methods


@fuzz
@given(joined(RESTRICTION, 7))
def test_restrictions(map_a, nuts_a, text):
    for ask in (map_a.wald_test, nuts_a.wald_test, map_a.combine, nuts_a.probability):
        with suppress(sl.SelectivityError):
            assert str(ask(text))


@pytest.fixture(scope="module")
def saved(mroz, tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "fit.nc"
    data = mroz.assign(area=mroz.city.map({0: "a", 1: "b"})).iloc[::4]
    sl.Heckman("lwage ~ center(educ) + area", "inlf ~ age + kidslt6", data).fit("twostep").save(
        path
    )
    return path


def _places(tree, path=()):
    yield path
    if isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _places(value, (*path, key))


@pytest.mark.slow
@fuzz
@given(
    st.data(), st.sampled_from([None, 0, -1, 1.5, True, "", "x", [], [[]], ["x"], {}, {"dict": 1}])
)
def test_a_saved_fit_with_another_value_anywhere(saved, tmp_path, choices, value):
    description, arrays = container.read(saved)
    *parents, last = choices.draw(st.sampled_from(list(_places(description))[1:]))
    owner = description
    for key in parents:
        owner = owner[key]
    owner[last] = json.loads(json.dumps(value))
    container.write(tmp_path / "a.nc", description, arrays)
    with suppress(sl.SelectivityError):
        assert len(sl.load(tmp_path / "a.nc").params)


@pytest.mark.slow
@fuzz
@given(st.floats(0, 1, exclude_max=True), st.binary(min_size=1, max_size=4))
def test_a_saved_fit_with_other_bytes_anywhere(saved, tmp_path, place, noise):
    content = bytearray(saved.read_bytes())
    start = int(place * len(content))
    content[start : start + len(noise)] = noise
    (tmp_path / "a.nc").write_bytes(content)
    with suppress(sl.SelectivityError):
        assert sl.load(tmp_path / "a.nc").params.equals(sl.load(saved).params)
