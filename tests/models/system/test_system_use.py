"""Ordinary use that crosses several parts of the library."""

import numpy as np
import pandas as pd
import pytest
from systems import PARENTS, women

import selectivity as sl
from selectivity import Equation
from selectivity.inference.core.progress import announce, showing


@pytest.mark.slow
def test_a_labelled_ordered_regressor_is_checked_as_its_codes_are():
    data = women().query("inlf == 1")
    labels = pd.Categorical.from_codes(
        data.lev, ["less", "school", "some", "college"], ordered=True
    )
    equations = [
        Equation("lev", f"lev ~ exper + {PARENTS}", "ordered"),
        Equation("wage", "lwage ~ C(lev) + exper"),
    ]
    checks = [
        sl.ppc(sl.System(equations, each).fit(seed=1), seed=1).to_frame()
        for each in (data, data.assign(lev=labels))
    ]
    np.testing.assert_allclose(*(each.select_dtypes("number") for each in checks), atol=1e-6)


def test_what_decides_selection_is_no_filler_where_it_is_a_regressor():
    equations = [
        Equation("works", "inlf ~ educ + age + kidslt6 + nwifeinc", "binary"),
        Equation("wage", "lwage ~ educ + exper", seen=("works", 1)),
        Equation("income", "log(faminc) ~ inlf + educ + age + huseduc"),
    ]
    assert not [each for each in sl.System(equations, women())._sample.doubts if "filler" in each]


def test_a_count_that_varies_too_little_is_a_doubtful_fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x", "z"])
    data["s"] = data.z + rng.normal(size=600) > 0
    data["y"] = np.where(data.s, rng.binomial(4, 0.5, 600), np.nan)
    with pytest.warns(sl.SelectivityWarning) as caught:
        sl.Heckman("y ~ x", "s ~ x + z", data, family="count").fit()
    assert any("Poisson" in str(each.message) for each in caught)


def test_a_wait_is_explained_once_in_a_fit(capsys):
    for _ in range(2):
        with showing(None):
            announce("Wait.")
            with showing(None):
                announce("Wait.")
    assert capsys.readouterr().err == "Wait.\n" * 2
