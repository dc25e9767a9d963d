import dataclasses
import datetime
import json
import os
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from examples import CASES, fit_of, model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.result import Result
from selectivity.inference.storage import container, fields
from selectivity.inference.storage.values import pack_frame, unpack_frame

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(3)
    x, z, u, v = rng.normal(size=(4, 400))
    s = x + z + v > -0.5
    return pd.DataFrame(
        {
            "y": np.where(s, 1 + x + 0.5 * v + u, np.nan),
            "s": s,
            "x": x,
            "z": z,
            "höhe m": rng.uniform(1, 2, 400),
            "g": pd.Categorical(rng.choice(["lo", "mid", "hi"], 400), ["lo", "mid", "hi"], True),
            "code": rng.integers(1, 4, 400).astype(np.int8),
            "town": [f"town-{k}" for k in rng.integers(60, size=400)],
            "secret": 1.0,
        },
        index=[f"person-{k}" for k in range(400)],
    )


def twostep(frame, right="x", **options):
    return sl.Heckman(f"y ~ {right}", "s ~ x + z", frame).fit("twostep", **options)


def again(fit, path, data=True, **options):
    fit.save(path, data=data)
    return sl.load(path, **options)


def rewrite(path, change):
    description, arrays = container.read(path)
    change(description)
    container.write(path, description, arrays)


def outcome_of(function):
    """A table's text, or the refusal of a method that can't give it."""
    try:
        return function().to_csv()
    except sl.OptionError as error:
        return str(error)


def check_round_trip(fit, path):
    new = fit.model.data.iloc[:40]
    for data in (True, False):
        loaded = again(fit, path, data)
        # The effects come last, and may need the rows.
        assert str(loaded) == str(fit) if data else str(fit).startswith(str(loaded))
        assert sl.compare(loaded).to_csv() == sl.compare(fit).to_csv()
        pd.testing.assert_frame_equal(loaded.cov_params(), fit.cov_params(), check_exact=True)
        for name, encoder in problem_of(fit.model).encoders.items():
            assert problem_of(loaded.model).encoders[name].sources == encoder.sources
        assert outcome_of(lambda f=loaded: f.predict(new)) == outcome_of(lambda: fit.predict(new))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_model_comes_back(name, path):
    check_round_trip(fit_of(name, "map"), path)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The fit did not converge")  # The examples' chains are short.
@pytest.mark.parametrize("name", CASES)
def test_every_method_gives_the_same_tables_in_another_process(name, tmp_path):
    fits = [fit_of(name, method) for method in model_of(name).methods]
    for fit in fits:
        check_round_trip(fit, tmp_path / "fit.nc")
    check_in_another_process(fits, tmp_path)


def check_in_another_process(fits, folder):
    paths = [folder / f"{fit.method}.nc" for fit in fits]
    for fit, each in zip(fits, paths, strict=True):
        fit.save(each)
    script = (
        "import sys, selectivity as sl; fits = [sl.load(p) for p in sys.argv[1:]];"
        "print(*fits, sl.compare(*fits).to_csv()); assert 'pymc' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout == " ".join([*map(str, fits), sl.compare(*fits).to_csv()]) + "\n"


@pytest.mark.slow
def test_another_process_gives_the_same_tables(twostep_a, map_a, nuts_a, tmp_path):
    check_in_another_process([twostep_a, map_a, nuts_a], tmp_path)


def test_a_loaded_fit_checks_and_refits_as_before(map_a, nuts_a, path):
    loaded = again(nuts_a, path)
    assert str(sl.ppc(loaded, draws=100)) == str(sl.ppc(nuts_a, draws=100))
    pd.testing.assert_series_equal(loaded.priors, nuts_a.priors)
    for group in ("posterior", "sample_stats"):
        assert loaded.idata[group].to_dataset().equals(nuts_a.idata[group].to_dataset())
    assert result_of(loaded).stats["diverging"].dtype == bool
    assert loaded.model.fit("map").llf == pytest.approx(-832.885081, abs=1e-6)  # Stata's output
    pd.testing.assert_frame_equal(again(map_a, path).modes, map_a.modes, check_index_type=False)


def test_the_file_covers_every_field_of_a_fit_and_every_model():
    by_hand = {"problem", "params", "root", "saved_errors", "priors", "draws", "stats"}
    by_hand |= {"strata", "infinite", "curves"}
    covered = {*fields.VALUES, *fields.FRAMES, *by_hand}
    assert covered == {field.name for field in dataclasses.fields(Result)}
    assert set(fields.TEST_FIELDS) == {f.name for f in dataclasses.fields(sl.HypothesisTest)}
    assert {type(model_of(name)).__name__ for name in CASES} == set(fields.MODELS)


@pytest.mark.filterwarnings("ignore:The fit did not converge")  # Its chains are short.
@pytest.mark.parametrize("file", ["version-1.nc", "version-1-no-data.nc"])
def test_files_of_format_1_still_open(file):
    """These files were written once, from simulated data. Never write them again."""
    fit = sl.load(SAVED / file)
    expected = json.loads((SAVED / "version-1.json").read_text())
    assert fit.params.tolist() == expected[file]["params"]
    assert fit.bse.tolist() == pytest.approx(expected[file]["bse"], rel=1e-12)
    predicted = fit.predict(pd.DataFrame(expected["new"]), kind="linear")
    assert predicted.tolist() == pytest.approx(expected[file]["linear"], rel=1e-10)
    assert "C(code)[T.rural]" in str(fit)


def test_the_data_of_format_1_still_gives_its_fit():
    fit = sl.load(SAVED / "version-1.nc")
    refit = fit.model.fit("map", cluster="town")
    assert np.allclose(refit.params, fit.params, atol=1e-6)
    assert np.allclose(refit.bse, fit.bse, rtol=1e-4)


def test_netcdf_readers_open_it(map_a, path):
    import xarray

    map_a.save(path)
    with xarray.open_dataset(path, engine="h5netcdf") as file:
        assert file.attrs["format_version"] == 1
        assert file["estimates"].values.tolist() == map_a.params.tolist()
        assert json.loads(file["description"].values.tobytes())["fit"]["method"] == "map"


def test_only_the_needed_columns_are_stored(frame, path):
    frame = frame.assign(w=1.5 + frame.z**2, family=1.0)
    frame.loc["person-7", "z"] = np.nan
    frame.attrs["value_labels"] = {"code": {1: "a", 2: "b", 3: "c"}, "secret": {1: "hush"}}
    model = sl.Heckman("y ~ X + g + C(code)", "s ~ X + z", frame, weights="w")
    with pytest.warns(sl.SelectivityWarning, match="dropped"):
        fit = model.fit("twostep", cluster="town")
    data = again(fit, path).model.data
    assert set(data) == {"y", "s", "X", "z", "g", "code", "w", "town"}
    pd.testing.assert_frame_equal(data, frame.rename(columns={"x": "X"})[list(data)])
    assert data.attrs["value_labels"] == {"code": {1: "a", 2: "b", 3: "c"}}


@pytest.mark.parametrize(
    "values",
    [
        pd.array([2**60 + 1, None, 2**60 + 2], "Int64"),
        pd.array([True, None, False], "boolean"),
        pd.array(["é", None, ""], "str"),
        pd.array([1.5, None, 2.5], "float64[pyarrow]"),
        np.array([1, 2, 2**63 + 5], np.uint64),
        np.array([0.1, np.nan, np.inf], np.float32),
        np.array([1, "a", None], object),
        pd.cut([1, 5, 9], [0, 3, 6, 10]),
        pd.to_datetime(["2020-01-01", None, "2021-06-01"]).tz_localize("Europe/Paris"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.to_timedelta([1, 2, 3], unit="D"),
        [datetime.date(2020, 1, 1), Decimal("1.10"), b"x"],
    ],
    ids=lambda values: str(pd.Series(values).dtype),
)
def test_columns_and_row_labels_of_any_type_keep_their_values(values):
    def plain(column):
        return [None if pd.isna(each) else each for each in column]

    index = pd.MultiIndex.from_arrays([pd.Series(values), [7, 7, 7]], names=["id", None])
    given, arrays = pd.DataFrame({"v": pd.Series(values)}).set_axis(index), {}
    text = json.dumps(pack_frame(given, "data", arrays), allow_nan=False)
    result = unpack_frame(json.loads(text), arrays)
    assert plain(result["v"]) == plain(given["v"])
    assert plain(result.index.get_level_values("id")) == plain(index.get_level_values("id"))
    assert result.index.names == ["id", None]


KNOWN = [
    "center(x) + scale(z):g",
    "poly(x, 3) + np.log(`höhe m`)",
    "0 + g + g:x + I(x^2)",
    "C(g, Treatment('mid')) + C(code, contr.sum) * x",
    "C(x > 0) + np.where(z > 0, z, 0) + {x * `höhe m`} + 2:x",
    "bs(x, knots=[-0.5, 1], lower_bound=-9, upper_bound=9)",
]


@pytest.mark.filterwarnings("ignore:.*exclu", "ignore:.*multiplies a term by 2")
@pytest.mark.parametrize("right", KNOWN)
def test_what_formulas_learnt_carries_over_without_data(frame, right, path):
    fit = twostep(frame, right)
    new = frame.iloc[:2].assign(x=[0.3, 0.4], g="hi")
    expected = fit.predict(new, kind="linear")
    assert np.isfinite(np.asarray(expected)).all()
    assert again(fit, path, data=False).predict(new, kind="linear").equals(expected)


@pytest.mark.parametrize("labels", [{99: "refused"}, {1: "one"}, {1: "same", 2: "same"}, {}])
def test_partly_labelled_codes_carry_over(frame, labels, path):
    frame = frame.copy()
    frame.attrs["value_labels"] = {"code": labels}
    fit = twostep(frame, "C(code)")
    assert again(fit, path, data=False).predict(frame).equals(fit.predict(frame))


def test_without_data_no_row_remains(frame, path):
    frame = frame.copy()
    frame.attrs["value_labels"] = {"code": {1: "a", 2: "b", 3: "c", 4: "unused label"}}
    loaded = again(twostep(frame, "center(x) + C(code)", cluster="town"), path, data=False)
    description, arrays = container.read(path)
    text = json.dumps(description)
    for private in ("person-", "town-", "secret", "unused label"):
        assert private not in text
    values = frame[["x", "y", "z"]].stack().dropna()
    assert not any(repr(abs(value))[:8] in text for value in values)
    assert set(arrays) == {"estimates", "std_errors", "covariance_root", "curves"}
    for needs_rows in (loaded.predict, loaded.model.fit, lambda: loaded.model.data):
        with pytest.raises(sl.OptionError, match="without its data"):
            needs_rows()
    with pytest.raises(sl.OptionError, match="data=False"):
        loaded.save(path)
    assert str(again(loaded, path, data=False)) == str(loaded)


@pytest.mark.parametrize("right", ["bs(x, df=4)", "cr(x, df=3) - 1"])
def test_knots_that_are_rows_are_not_published(frame, right, path):
    fit = twostep(frame, right)
    with pytest.raises(sl.OptionError, match="took its knots and bounds from rows"):
        fit.save(path, data=False)
    assert not path.exists()
    assert again(fit, path).predict(frame[frame.s]).equals(fit.predict(frame[frame.s]))


def test_priors_and_fixed_values_survive(case_a, path):
    import pymc as pm

    priors = {
        ("outcome", "educ"): pm.Normal.dist(0.1, 0.25),
        "rho": sl.Prior("Beta", alpha=3, beta=3),
    }
    fit = case_a.fit("map", priors=priors, fixed={("error", "sigma"): np.float32(0.75)})
    loaded = again(fit, path)
    assert str(loaded) == str(fit)
    assert result_of(loaded).options["priors"]["outcome", "educ"].parameters == {
        "mu": 0.1,
        "sigma": 0.25,
    }
    assert np.allclose(loaded.model.fit("map", **result_of(loaded).options).params, fit.params)


class Heckman(sl.Heckman):
    """A user's class, named like one of ours."""


def test_a_users_class_must_be_passed(frame, path):
    fit = Heckman("y ~ x", "s ~ x + z", frame).fit("twostep")
    with pytest.raises(sl.OptionError, match=r"load\(path, model=Heckman\)"):
        again(fit, path)
    with pytest.raises(sl.OptionError, match="must be that class"):
        sl.load(path, model=sl.KleinVella)
    assert type(sl.load(path, model=Heckman).model) is Heckman


def test_an_unknown_function_needs_trust(frame, path):
    fit = twostep(frame, "np.hypot(x, 1)")
    with pytest.raises(sl.OptionError, match=r"np\.hypot.*trust=True"):
        again(fit, path)
    assert str(sl.load(path, trust=True)) == str(fit)


UNKNOWN = [
    "np.save('ran', x)",
    "I(x.to_csv('ran.npy'))",
    "I(open('ran.npy', 'w'))",
    "I(`open`('ran.npy', 'w'))",
    "I(np.log.__class__)",
    "I(np)",
    "I(x[0])",
    "I((lambda: x)())",
    "I([k for k in x])",
    "I(f'{x}')",
    "I((k := x))",
    "C(x, **z)",
    "C(x, _state=z)",
    "center(x, 'a\"b')",
    "center(x, 'a`b')",
    "I(`a'b` + x)",
    "I(__builtins__)",
]


def _in_encoder(description, term):
    description["model"]["designs"]["outcome"]["terms"][1]["factors"] = [[term, "expression"]]


PLACES = {
    "right": lambda d, t: d["model"]["arguments"].update(outcome=f"y ~ {t}"),
    "left": lambda d, t: d["model"]["arguments"].update(selection=f"{t} ~ x"),
    "option": lambda d, t: d["fit"].update(options={"dict": [["anything", [f"~ {t}"]]]}),
    "encoder": _in_encoder,
    "levels": lambda d, t: d["model"]["designs"]["outcome"]["levels"].update({t: [1]}),
}


@pytest.mark.parametrize("place", PLACES)
def test_code_is_refused_wherever_it_stands(frame, place, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    twostep(frame).save(path)
    original, arrays = container.read(path)
    for term in UNKNOWN:
        description = json.loads(json.dumps(original))
        PLACES[place](description, term)
        monkeypatch.setattr(container, "read", lambda _, d=description: (d, arrays))
        with pytest.raises(sl.OptionError, match="trust=True"):
            sl.load(path)
    assert os.listdir() == [path.name]


def test_a_level_is_never_read_as_a_formula(frame, path):
    odd = frame.g.cat.rename_categories({"mid": 'Q("mid")'})
    panel = frame.assign(g=odd, id=np.arange(400) // 4)
    fit = sl.Heckman("y ~ x + g", "s ~ x + z + g", panel, entity="id").fit("ols")
    assert ("outcome", 'mean(g[T.Q("mid")])') in again(fit, path).model.fit("ols").params.index


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["model"].update({"class": "read_data"}), "no model 'read_data'"),
        (lambda d: d["model"]["arguments"].update(novelty=1), "no argument 'novelty'"),
        (
            lambda d: d["model"]["arguments"].update(outcome="y ~ z"),
            "now gives the outcome formula",
        ),
        (lambda d: d["fit"].pop("method"), "damaged"),
        (lambda d: d["fit"]["parameters"].pop(), "damaged"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(frame, change, message, path):
    twostep(frame).save(path)
    rewrite(path, change)
    with pytest.raises(sl.DataError, match=message):
        sl.load(path)


def test_bad_files_get_clear_errors(map_a, path):
    with pytest.raises(sl.DataError, match="Can't open"):
        sl.load(path)
    map_a.save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        start = file["estimates"].id.get_chunk_info(0).byte_offset + 20
        file.attrs["format_version"] = 2
    with pytest.raises(sl.DataError, match=r"format version 2.*Upgrade"):
        sl.load(path)
    flipped = whole[:start] + bytes([whole[start] ^ 1]) + whole[start + 1 :]
    for content in (b"", whole[:5], whole[:600], whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(content)
        with pytest.raises(sl.DataError, match="truncated or damaged"):
            sl.load(path)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(sl.DataError, match="isn't a saved fit"):
        sl.load(path)
    map_a.idata.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(sl.DataError, match="isn't a saved fit"):
        sl.load(path)


def test_an_interrupted_save_leaves_the_old_file(twostep_a, map_a, path, monkeypatch):
    import h5netcdf

    twostep_a.save(path)
    path.chmod(0o600)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(h5netcdf.File, "create_variable", interrupt)
        with pytest.raises(KeyboardInterrupt):
            map_a.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert sl.load(path).method == "twostep"
    assert again(map_a, path).method == "map"
    assert path.stat().st_mode & 0o777 == 0o600


def test_bad_destinations(twostep_a, tmp_path):
    for target, message in [(tmp_path, "folder"), (tmp_path / "a" / "b.nc", "exist"), (3, "path")]:
        with pytest.raises(sl.OptionError, match=message):
            twostep_a.save(target)
    with pytest.raises(sl.OptionError, match="data='no'"):
        twostep_a.save(tmp_path / "fit.nc", data="no")


def test_without_data_a_count_is_not_taken_for_an_indicator(map_a, mroz, path):
    few = mroz[mroz.kidslt6 < 2]
    before, after = (
        each.margins("probability", data=few).params for each in (map_a, again(map_a, path, False))
    )
    pd.testing.assert_series_equal(after, before)
