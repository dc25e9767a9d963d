import numpy as np
import pytest

import selectivity as sl

WORK = "inlf ~ educ + age + kidslt6"


@pytest.fixture
def women(mroz):
    return mroz.assign(months=12 * mroz.educ, both=mroz.educ + mroz.exper, one=1.0)


def test_every_needless_term_is_named_at_once(women):
    with pytest.raises(sl.DataError, match=r"(?s)months.*both.*collinear='drop'"):
        sl.Heckman("lwage ~ educ + months + exper + both", WORK, women)


@pytest.mark.filterwarnings("ignore:The answer depends")
@pytest.mark.parametrize("method", ["twostep", "map"])
def test_dropping_gives_the_fit_without_them(women, method, tmp_path):
    outcome = "lwage ~ educ + months + exper + both"
    fit = sl.Heckman(outcome, f"{WORK} + one", women, collinear="drop").fit(method)
    plain = sl.Heckman("lwage ~ educ + exper", WORK, women).fit(method)
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-7)
    assert all(name in " ".join(fit.summary().notes) for name in ("'months'", "'both'", "'one'"))
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(sl.load(tmp_path / "fit.nc").predict(women), plain.predict(women))


def test_a_margin_through_a_dropped_term_warns(women):
    noisy = women.assign(sum=women.educ + women.exper + women.age)
    fit = sl.Heckman("lwage ~ educ + exper + age + sum", WORK, noisy, collinear="drop").fit(
        "twostep"
    )
    with pytest.warns(sl.SelectivityWarning, match="dropped as collinear"):
        fit.margins(variables="sum")


@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_the_margin_is_of_the_column_that_was_kept(mroz):
    formulas = "lwage ~ educ + exper + twice", "inlf ~ educ + age + kidslt6"
    fit = sl.Heckman(*formulas, mroz.assign(twice=2 * mroz.educ), collinear="drop").fit("twostep")
    assert fit.margins("linear").params["educ"] == pytest.approx(fit.params["outcome", "educ"])
