import numpy as np
import pytest
import statsmodels.formula.api as smf
from examples import altered, fit_of

import selectivity as sl


def test_linear_restrictions_match_statsmodels(case_a, mroz):
    text = "educ = 0.1, exper = -50 * expersq"
    theirs = smf.ols("lwage ~ educ + exper + expersq", mroz).fit()
    expected = theirs.wald_test(text, use_f=False, scalar=True)
    for given in (text, text.split(",")):
        test = case_a.fit("ols").wald_test(given)
        assert (test.statistic, test.df) == (pytest.approx(expected.statistic), 2)


def test_a_nonlinear_restriction_is_the_delta_method(map_a):
    keys = [("outcome", "exper"), ("outcome", "expersq")]
    a, b = map_a.params[keys]
    slope = np.array([-1 / (2 * b), a / (2 * b**2)])
    expected = (-a / (2 * b) - 20) ** 2 / (slope @ map_a.cov_params().loc[keys, keys] @ slope)
    test = map_a.wald_test("-outcome:exper / (2 * outcome:expersq) = 2e1")
    assert test.statistic == pytest.approx(expected, rel=1e-5)


def test_chains_and_repeats(map_a):
    plain = map_a.wald_test("kidslt6, kidsge6")
    for text in ("kidslt6 = kidsge6 = 0", "kidslt6 == 0, kidsge6 = 0, kidslt6 + kidsge6 = 0"):
        test = map_a.wald_test(text)
        assert (test.statistic, test.df) == (pytest.approx(plain.statistic), 2)
    assert "contradict" in map_a.wald_test("age = 0, age = 1").reason


def test_bounded_parameters_agree_with_their_intervals(map_a):
    for name in ("rho", "sigma"):
        upper = map_a.conf_int().loc[("error", name), "upper"]
        assert map_a.wald_test(f"{upper} = {name}").pvalue == pytest.approx(0.05)
    assert "edge" in map_a.wald_test("sigma = 0").reason


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("I(x^2) = 0", "I(x ** 2)"),
        ("outcome : I(x**2)", "I(x ** 2)"),
        ("exp(0) * group[T.b] = 0", "group[T.b]"),
        ("`outcome:x` = 0", "x"),
    ],
)
def test_names_that_are_not_python(text, key):
    fit = fit_of("heckman", "map")
    expected = (fit.params["outcome", key] / fit.bse["outcome", key]) ** 2
    assert fit.wald_test(text).statistic == pytest.approx(expected)


def test_a_posterior_gets_an_interval_and_no_p_value(nuts_a):
    test = nuts_a.wald_test("outcome:educ = 0")
    assert np.isnan(test.pvalue)
    assert f"to {nuts_a.conf_int().loc[('outcome', 'educ'), 'upper']:.4f}" in test.reason


def test_a_fit_that_did_not_converge_says_so(map_a):
    failed = altered(map_a, converged=False)
    assert "did not converge" in failed.wald_test("age = 0").reason
    assert "did not converge" in str(failed.margins())
    with pytest.warns(sl.SelectivityWarning, match="did not converge"):
        failed.predict()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("educ = 0", "ambiguous"),
        ("kidslt7 = 0", "no parameter 'kidslt7'"),
        ("age > 0", "inequality"),
        ("age >= 0", "inequality|Can't read"),
        ("1 = 1", "names no parameter"),
        ("", "Can't read"),
        ("age =", "Can't read"),
        ("age = 0 # , rho = 0", "Can't read"),
        ("age = [1][0]", "Can't read"),
        ("print(age) = 0", "no parameter 'print'"),
        (3, "takes text"),
    ],
)
def test_bad_restrictions(map_a, text, message):
    with pytest.raises(sl.OptionError, match=message):
        map_a.wald_test(text)
