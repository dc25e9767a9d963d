"""Combinations, posterior probabilities, criteria, nested fits and tests by name."""

import numpy as np
import pytest
import statsmodels.api as sm
from examples import fit_of, under
from scipy import stats

import selectivity as sl

pytestmark = pytest.mark.filterwarnings("ignore:The answer depends")
PEAK = "-outcome:exper / (2 * outcome:expersq)"
WORK = "inlf ~ educ + exper + age + kidslt6"


def test_a_combination_has_the_delta_methods_error(map_a):
    keys = [("outcome", "exper"), ("outcome", "expersq")]
    a, b = map_a.params[keys]
    slopes = np.array([-1 / (2 * b), a / (2 * b**2)])
    found = map_a.combine({"peak": PEAK, "college": "4 * outcome:educ"})
    assert found.params["peak"] == pytest.approx(-a / (2 * b))
    assert found.bse["peak"] ** 2 == pytest.approx(
        slopes @ map_a.cov_params().loc[keys, keys] @ slopes, rel=1e-5
    )
    assert found.bse["college"] == pytest.approx(4 * map_a.bse["outcome", "educ"])


def test_a_posterior_answers_from_its_draws(nuts_a):
    result = nuts_a.__result__()
    draws = result.named(result.draws.reshape(-1, 15))
    educ, rho = draws["outcome", "educ"], draws["error", "rho"]
    np.testing.assert_allclose(
        nuts_a.combine("exp(4 * outcome:educ) - 1").draws.iloc[:, 0], np.expm1(4 * educ)
    )
    assert nuts_a.probability("rho > 0") == (rho > 0).mean()
    both = (rho <= 0) & (educ > 0.1) & (educ < 0.12)
    assert nuts_a.probability("rho <= 0 and 0.1 < outcome:educ < 0.12") == both.mean()


def test_criteria_count_the_free_parameters(map_a, twostep_a, nuts_a, case_a, mroz):
    assert map_a.aic == pytest.approx(2 * 14 + 2 * 832.8851, abs=1e-3)
    assert map_a.bic == pytest.approx(14 * np.log(753) + 2 * 832.8851, abs=1e-3)
    held = case_a.fit("map", fixed={"rho": 0})
    assert held.aic == pytest.approx(2 * 13 - 2 * held.llf)
    weighted = under(case_a, data=mroz.assign(w=1 + mroz.age / 7), weights="w").fit("map")
    assert np.isnan([twostep_a.aic, nuts_a.aic, weighted.bic]).all()
    assert "Log pseudo-likelihood" in str(weighted)


def test_the_likelihood_ratio_agrees_with_statsmodels(mroz):
    """With rho at zero, the likelihood is a probit's times a regression's."""
    small, large = (
        sl.Heckman(f"lwage ~ {terms}", WORK, mroz).fit("map", fixed={"rho": 0})
        for terms in ("educ", "educ + exper + C(kidsge6 > 1)")
    )
    fits = [
        sm.OLS.from_formula(f"lwage ~ {x}", mroz).fit()
        for x in ("educ", "educ + exper + C(kidsge6 > 1)")
    ]
    statistic, pvalue, df = fits[1].compare_lr_test(fits[0])
    test = sl.lr_test(small, large)
    assert (test.statistic, test.pvalue, test.df) == pytest.approx(
        (statistic, pvalue, df), rel=1e-6
    )


@pytest.mark.parametrize(
    ("law", "df"), [({"errors": "sinh_arcsinh"}, 2), ({"outcome_variance": "~ age"}, 1)]
)
def test_the_normal_model_is_nested_in_others(case_a, map_a, law, df):
    full = under(case_a, **law).fit("map")
    assert sl.lr_test(map_a, full).pvalue == pytest.approx(
        stats.chi2.sf(2 * (full.llf - map_a.llf), df)
    )


def test_a_restriction_may_be_written_in_other_terms(mroz):
    small, large = (
        sl.Heckman(f"lwage ~ {x}", WORK, mroz).fit("map")
        for x in ("I(educ + exper)", "educ + exper")
    )
    assert sl.lr_test(small, large).df == 1


def test_fits_that_arent_nested_maxima_on_the_same_rows_are_refused(case_a, map_a, twostep_a, mroz):
    short = under(case_a, outcome="lwage ~ educ")
    for restricted, full, message in [
        (map_a, short.fit("map"), "not a special case"),
        (under(case_a, outcome="lwage ~ city").fit("map"), map_a, "not a special case"),
        (under(case_a, outcome="I(2 * lwage) ~ educ").fit("map"), map_a, "not a special case"),
        (short.fit("map"), case_a.fit("map", fixed={"rho": 0.5}), "not a special case"),
        (map_a, under(case_a, family="student_t").fit("map"), "only a limit"),
        (short.with_data(mroz.iloc[5:]).fit("map"), map_a, "different rows"),
        (short.fit("map", cluster="age"), map_a, "pseudo-likelihood"),
        (twostep_a, map_a, "'map' fits"),
    ]:
        with pytest.raises(sl.SelectivityError, match=message):
            sl.lr_test(restricted, full)


def test_random_effects_fits_are_nested_too():
    full = fit_of("heckman_panel", "map")
    assert sl.lr_test(full.model.fit("map", fixed={"outcome:mean(z)": 0}), full).df == 1


def test_an_equations_slopes_and_a_factors_levels_are_tested_by_name(mroz):
    data = mroz.assign(band=mroz.age // 10)
    fit = sl.Heckman("lwage ~ educ + C(band)", WORK, data).fit("ols", cov_type="robust")
    ols = sm.OLS.from_formula("lwage ~ C(band) + educ", data).fit(cov_type="HC0")
    for names, rows in {
        ("outcome", "outcome:*"): slice(1, 5),
        ("band", "C(band)", "outcome:band"): slice(1, 4),
    }.items():
        theirs = ols.wald_test(np.eye(5)[rows], use_f=False, scalar=True).statistic
        assert [fit.wald_test(x).statistic for x in names] == pytest.approx(
            [theirs] * len(names), rel=1e-6
        )
    assert "Base levels: C(band) = 3." in fit.summary().notes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f["rhoo"], "Did you mean 'rho'"),
        (lambda f: f["educ"], "ambiguous"),
        (lambda f: f.combine("2 * outcome:edu"), "Did you mean 'outcome:educ'"),
        (lambda f: f.combine("log(outcome:expersq)"), "undefined"),
        (lambda f: f.combine("__import__('os')"), "no parameter"),
        (lambda f: f.combine("rho > 0"), "Can't read"),
        (lambda f: f.combine("1 + 1"), "names no parameter"),
        (lambda f: f.probability("rho > 0"), "no posterior"),
    ],
)
def test_a_mistake_is_named(map_a, call, message):
    with pytest.raises(sl.OptionError, match=message):
        call(map_a)
