"""Programs written for a release keep working, and the fits that it saved keep opening."""

import json
from pathlib import Path

import numpy as np
import pytest
import released

import selectivity as sl

FOLDER = Path(__file__).parent / "releases"
RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8")) for path in FOLDER.glob("*.json")
}
FITS = [(name, file) for name, record in sorted(RELEASES.items()) for file in record["fits"]]


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_every_name_and_argument_is_still_there(release):
    now = released.names()
    for name, then in RELEASES[release]["names"].items():
        positional = [each for each in then if "POSITIONAL" in each[1]]
        assert [x[0] for x in now[name][: len(positional)]] == [x[0] for x in positional], name
        defaults = {each[0]: each[2] for each in now[name]}
        for argument, _, default in then:
            assert default in (None, defaults[argument]), (name, argument)
        added = [x for x in now[name] if x[0] not in [each[0] for each in then]]
        assert all(x[2] is not None or x[1].startswith("VAR") for x in added), name


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_every_command_and_flag_is_still_there(release):
    now = released.flags()
    for command, flags in RELEASES[release]["flags"].items():
        assert set(flags) <= set(now[command])


@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
@pytest.mark.parametrize(("release", "file"), FITS)
def test_a_saved_fit_opens_with_equal_values(release, file):
    fit = sl.load(FOLDER / release / file)
    now, then = released.values(fit), RELEASES[release]["fits"][file]
    assert (now["names"], now["facts"]) == (then["names"], then["facts"])
    for key in ("params", "bse", "llf", "tests"):
        np.testing.assert_equal(now[key], then[key])
    for key in ("intervals", "predictions"):
        np.testing.assert_allclose(now[key], then[key], rtol=1e-9)
    assert len(fit.model.data) == 240
    assert fit.params.index[0][1] in str(fit)
