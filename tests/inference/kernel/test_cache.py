"""The compiled cache after an upgrade, after damage, and where nothing can be written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import selectivity as sl
from selectivity.data import folders
from selectivity.inference.kernel import cache

FIT = """
import selectivity as sl
model = sl.Heckman(
    "lwage ~ educ + exper + expersq",
    "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6",
    sl.datasets.mroz(),
)
print(model.fit("map", search=False).llf)
"""
# The quadrature's sum, which compiles in `dot` from another file. 2 * 3 + 4 * 5 is 26.
SUM = """
import numpy as np
from selectivity.inference.kernel.quadrature import _add_moments
mean = np.zeros(1)
_add_moments(np.array([[2.0, 4.0]]), np.array([3.0, 5.0]), 1.0, mean, np.zeros((0, 1)), np.zeros((1, 1)))
print(mean[0], sum(_add_moments.stats.cache_hits.values()))
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX users and limits")


@pytest.fixture
def installed(tmp_path):
    """A copy of the library, to upgrade or to lock."""
    package = tmp_path / "site" / "selectivity"
    shutil.copytree(Path(sl.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    return package


def run(script, package, **settings):
    settings = {"SELECTIVITY_CACHE": package.parent / "cache", **settings}
    environment = os.environ | {"PYTHONPATH": package.parent} | settings
    environment = {name: str(value) for name, value in environment.items() if value is not None}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.split()]


@pytest.mark.slow
def test_an_upgrade_of_a_called_function_is_not_served_stale(installed):
    assert run(SUM, installed) == [26, 0]
    assert run(SUM, installed) == [26, 1]
    sums = installed / "inference" / "kernel" / "sums.py"
    sums.write_text(sums.read_text().replace("total = 0.0", "total = 100.0"))
    assert run(SUM, installed) == [126, 0]


@pytest.mark.slow
def test_a_process_that_outlives_an_upgrade_does_not_poison_the_new_entries(installed):
    upgrade = """
import pathlib, time
from selectivity.inference.kernel import cache, sums
time.sleep(0.05)
file = pathlib.Path(sums.__file__)
file.write_text(file.read_text().replace("total = 0.0", "total = 100.0"))
cache._source.cache_clear()
"""
    assert run(upgrade + SUM, installed) == [26, 0]
    assert run(SUM, installed) == [126, 0]


@pytest.mark.parametrize(
    ("compiled", "part"),
    [
        ("inference/sampling/posterior.py", "inference/sampling/directory.py"),
        ("inference/sampling/posterior.py", "inference/kernel/sums.py"),
        ("inference/sampling/posterior.py", "inference/core/prior.py"),
        ("models/parts/special/event_jets.py", "models/parts/special/plackett.py"),
        ("models/parts/special/spline_jet.py", "models/parts/special/spline.py"),
    ],
)
def test_the_key_covers_what_is_compiled_in_from_afar(compiled, part, monkeypatch):
    package, source = Path(sl.__file__).parent, cache._source
    before = cache.fingerprint("", [package / compiled])
    monkeypatch.setattr(cache, "_source", lambda f: source(f) + b"#" * (f == package / part))
    assert cache.fingerprint("", [package / compiled]) != before


def test_nothing_escapes_the_key():
    """It follows absolute imports, and only for our own two decorators."""
    for file in Path(sl.__file__).parent.rglob("*.py"):
        source = file.read_text(encoding="utf-8")
        assert not re.search(r"^ *from \.", source, re.M), file
        assert not re.search(r"from numba import .*\b(n?jit|cfunc|\w*vectorize)\b", source), file


@pytest.mark.slow
def test_damaged_entries_are_rebuilt(installed):
    # Stata's heckman gives -832.8851.
    assert run(FIT, installed) == [pytest.approx(-832.8851, abs=1e-4)]
    entries = sorted((installed.parent / "cache").iterdir())
    assert {entry.suffix for entry in entries} == {".source", ".compiled"}
    damaged = {}
    for k, entry in enumerate(entries):
        whole = entry.read_bytes()
        half = len(whole) // 2
        damaged[entry] = [whole[:half] + b"\xff" * 8 + whole[half + 8 :], whole[:half], b""][k % 3]
        entry.write_bytes(damaged[entry])
    assert run(FIT, installed) == [pytest.approx(-832.8851, abs=1e-4)]
    assert all(entry.read_bytes() != content for entry, content in damaged.items())


@pytest.mark.slow
@posix
def test_a_read_only_installation_without_a_home(installed, tmp_path):
    # Files in the place of folders stop the superuser too, whom permissions don't.
    for folder in [installed, *(each for each in installed.rglob("*") if each.is_dir())]:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    (temporary := tmp_path / "tmp").mkdir()
    unset = ["SELECTIVITY_CACHE", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "PYTENSOR_FLAGS"]
    script = FIT + "print(model.fit('nuts', seed=1).params['outcome', 'educ'])"
    llf, educ = run(script, installed, HOME=home, TMPDIR=temporary, **dict.fromkeys(unset))
    assert (llf, educ) == (pytest.approx(-832.8851, abs=1e-4), pytest.approx(0.108, abs=0.01))
    assert list(temporary.glob("selectivity-*/*.compiled"))


@posix
def test_a_full_cache_only_costs_time(installed):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert run(full + SUM, installed, PYTHONDONTWRITEBYTECODE=1) == [26, 0]
    assert not list((installed.parent / "cache").iterdir())


@posix
def test_a_temporary_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    usual = folders.private_folder()
    assert usual == folders.private_folder()
    usual.chmod(0o777)
    assert folders.private_folder() != usual
