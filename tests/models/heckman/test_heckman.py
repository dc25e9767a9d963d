"""Heckman's model against Stata's, gretl's and R's output on the Mroz data."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of

OUTCOME = [("outcome", term) for term in ("Intercept", "educ", "exper", "expersq")]
RHO, SIGMA, LAMBDA = (("error", term) for term in ("rho", "sigma", "lambda"))
NOT_NORMAL = "The answer depends on the errors being normal"


def printed(text, slack=0.6):
    """Equal to a printed figure, to its last digit."""
    return pytest.approx(float(text), abs=slack * 10.0 ** -len(text.partition(".")[2]))


STATA = {
    ("outcome", "educ"): (".1090655", ".015523", ".1083502", ".0148607"),
    ("outcome", "exper"): (".0438873", ".0162611", ".0428369", ".0148785"),
    ("outcome", "expersq"): ("-.0008591", ".0004389", "-.0008374", ".0004175"),
    ("outcome", "Intercept"): ("-.5781032", ".3050062", "-.5526973", ".2603784"),
    ("selection", "educ"): (".1309047", ".0252542", ".1313415", ".0253823"),
    ("selection", "kidslt6"): ("-.8683285", ".1185223", "-.8673988", ".1186509"),
    LAMBDA: (".0322619", ".1336246", ".0176515", ".0976057"),
    RHO: (".04861", None, ".0266078", ".1470778"),
    SIGMA: (".66362875", None, ".6633975", ".0227075"),
}


@pytest.mark.parametrize("key", STATA, ids=":".join)
def test_case_a_matches_stata(twostep_a, map_a, key):
    ours = (twostep_a.params[key], twostep_a.bse[key], map_a.params[key], map_a.bse[key])
    # Stata stops iterating a few millionths of a standard error short of the maximum, which
    # shows in its seventh decimal. gretl, below, goes all the way.
    short = 0.6 + 1e-5 * map_a.bse[key] / 1e-7
    slacks = (0.6, 0.6, short, min(short, 2))
    for value, text, slack in zip(ours, STATA[key], slacks, strict=True):
        assert text is None or value == printed(text, slack)


def test_case_a_maximum_matches_gretl_to_ten_decimals(map_a):
    gretl = (
        "-.5526962913 .1083501918 .0428368191 -.0008374258 .2664490734 .1313414494 .1232818377 "
        "-.0018862526 -.0121321446 -.0528286857 -.8673987388 .0358723509 .0266069668 .6633975721 "
        ".0176509972"
    )
    assert map_a.params.tolist() == [printed(text) for text in gretl.split()]


def test_case_a_likelihood_and_tests(map_a, twostep_a):
    assert map_a.llf == printed("-832.885081")
    assert map_a.tests["selection_lr"].pvalue == printed(".8577")
    assert map_a.tests["selection_lr"].statistic == printed(".03")
    athrho_z = np.arctanh(0.0266078) * (1 - 0.0266078**2) / 0.1470778
    assert map_a.tests["selection"].statistic == pytest.approx(athrho_z**2, rel=1e-4)
    assert twostep_a.tests["selection"].statistic == pytest.approx(
        (0.0322619 / 0.1336246) ** 2, rel=1e-4
    )
    assert (map_a.nobs, map_a.converged, map_a.diagnostics, len(map_a.modes)) == (753, True, (), 1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"cov_type": "robust"}, ".2162628 .0135746 .0143143 .0003982"),
        ({"cluster": "age"}, ".2406491 .0125430 .0147904 .0004131"),
        ({"cov_type": "opg"}, ".3249505 .0167413 .0172902 .0004785"),
    ],
)
def test_covariances_match_gretl(case_a, options, expected):
    fit = case_a.fit("map", **options)
    assert fit.bse[OUTCOME].tolist() == [printed(text) for text in expected.split()]


def test_the_likelihood_ratio_is_withheld_under_robust_errors(case_a):
    test = case_a.fit("map", cov_type="robust").tests["selection_lr"]
    assert np.isnan(test.pvalue)
    assert "Wald" in test.reason


def with_weights(model, mroz, weight_type, factor=1.0):
    data = mroz.assign(w=factor * (1 + mroz.kidsge6))
    return sl.Heckman(
        **{**problem_of(model).arguments, "weights": "w", "weight_type": weight_type}, data=data
    )


def test_frequency_weights_match_r(case_a, mroz):
    fit = with_weights(case_a, mroz, "frequency").fit("map")
    assert fit.llf == printed("-2040.461307")
    assert fit.params["outcome", "educ"] == printed(".098078")
    assert fit.bse["outcome", "educ"] == printed(".010437")
    assert fit.params[RHO] == printed(".117624")
    assert fit.nobs == 753 + mroz.kidsge6.sum()


def test_sampling_weights_are_one_cluster_of_repeated_rows(case_a, mroz):
    fit = with_weights(case_a, mroz, "sampling", factor=37.5).fit("map")
    repeated = mroz.loc[mroz.index.repeat(1 + mroz.kidsge6)].reset_index(names="woman")
    clustered = case_a.with_data(repeated).fit("map", cluster="woman")
    assert (fit.cov_type, fit.nobs) == ("robust", 753)
    assert fit.llf == pytest.approx(37.5 * -2040.461307)
    pd.testing.assert_series_equal(fit.params, clustered.params, rtol=1e-7)
    pd.testing.assert_series_equal(fit.bse, clustered.bse * np.sqrt(752 / 753), rtol=1e-5)


def test_sampling_weights_refuse_what_they_invalidate(case_a, mroz):
    model = with_weights(case_a, mroz, "sampling")
    for call in (
        lambda: model.fit("map", cov_type="oim"),
        model.to_pymc,
    ):
        with pytest.raises(sl.OptionError, match=r"ampling weights"):
            call()


def test_whole_weights_of_unstated_type_are_questioned(case_a, mroz):
    with pytest.warns(sl.SelectivityWarning, match="read as frequencies"):
        with_weights(case_a, mroz, None).fit("twostep")


@pytest.mark.parametrize(("cov_type", "theirs"), [("oim", "nonrobust"), ("robust", "HC0")])
def test_ols_matches_statsmodels(case_a, mroz, cov_type, theirs):
    expected = smf.ols("lwage ~ educ + exper + expersq", mroz).fit(cov_type=theirs)
    fit = case_a.fit("ols", cov_type=cov_type)
    np.testing.assert_allclose(fit.params["outcome"], expected.params, rtol=1e-10)
    np.testing.assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-8)
    assert fit.nobs == 428


def test_case_b_two_step_matches_stata(case_b):
    fit = case_b.fit("twostep")
    # Stata holds the wage in single precision, which shows in the last digit or two.
    assert fit.params["outcome", "educ"] == printed(".4170174", slack=1)
    assert fit.bse["outcome", "educ"] == printed(".1002497", slack=1)
    assert fit.params[LAMBDA] == printed("-1.097619", slack=1)
    assert fit.bse[LAMBDA] == printed("1.265986", slack=1)
    assert fit.params[RHO] == printed("-.34300")
    assert fit.params[SIGMA] == printed("3.2000643", slack=1)


def test_case_b_returns_the_higher_maximum_and_says_why_to_doubt_it(case_b):
    with pytest.warns(sl.SelectivityWarning) as caught:
        fit = case_b.fit("map")
    maxima, normality, *_ = (str(each.message) for each in caught)
    assert re.search("2 maxima.*skewed outcome", maxima)
    assert normality.startswith(NOT_NORMAL)
    assert caught[0].filename == __file__
    assert fit.llf == printed("-1479.6539")
    assert fit.params[[RHO, SIGMA, ("outcome", "educ")]].tolist() == [
        printed(text) for text in (".99308", "4.21329", ".665679")
    ]
    assert fit.modes["llf"].tolist() == [printed("-1479.6539"), printed("-1581.2577")]
    assert "skewed outcome" in " ".join(str(fit.summary()).split())


def test_case_b_without_search_is_the_textbook_answer(case_b):
    with pytest.warns(sl.SelectivityWarning, match=NOT_NORMAL):
        fit = case_b.fit("map", search=False)
    assert fit.llf == printed("-1581.2577")
    assert fit.params[RHO] == printed("-.131959")
    assert fit.params[SIGMA] == printed("3.108")
    assert fit.params["outcome", "educ"] == printed(".457005")
    assert fit.bse["outcome", "educ"] == printed(".073230")


@pytest.mark.filterwarnings(f"ignore:{NOT_NORMAL}", "ignore:The likelihood and the two-step")
def test_the_search_finds_both_maxima_from_a_subsample(case_b):
    many = case_b.with_data(pd.concat([case_b.data] * 60))
    with pytest.warns(sl.SelectivityWarning, match="2 maxima"):
        fit = many.fit("map")
    assert (fit.modes["llf"] / 60).tolist() == [printed("-1479.6539"), printed("-1581.2577")]


def test_the_likelihood_is_the_integral_of_the_latent_model(case_b):
    fit = case_b.fit("map", search=False, fixed={"rho": -0.6})
    data, b, g = case_b.data, fit.params["outcome"], fit.params["selection"]
    mean = b["Intercept"] + data[b.index[1:]] @ b.iloc[1:]
    columns = data.assign(**{"I(age ** 2)": data.age**2})[g.index[1:]].astype(float)
    index, sigma = g["Intercept"] + columns @ g.iloc[1:], fit.params[SIGMA]
    errors = stats.multivariate_normal(cov=[[sigma**2, -0.6 * sigma], [-0.6 * sigma, 1]])
    works = data.inlf == 1
    u, low = (data.wage - mean)[works], -index[works]
    joint, _ = integrate.fixed_quad(
        lambda v: errors.pdf(
            np.stack(np.broadcast_arrays(u.values[:, None], low.values[:, None] + v), -1)
        ),
        0,
        12,
        n=200,
    )
    assert fit.llf == pytest.approx(
        np.log(joint).sum() + stats.norm.logcdf(-index[~works]).sum(), abs=1e-7
    )


@pytest.mark.parametrize("method", ["ols", "twostep", "map"])
@pytest.mark.parametrize("column", ["educ", "age", "lwage"])
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_a_columns_units_change_nothing_else(case_a, mroz, method, column, factor, shift):
    before = case_a.fit(method)
    after = case_a.with_data(mroz.assign(**{column: mroz[column] * factor + shift})).fit(method)
    units = pd.Series(1.0, before.params.index)
    if column == "lwage":
        units[[key for key in units.index if key[0] == "outcome" or key in (SIGMA, LAMBDA)]] = (
            factor
        )
    else:
        units[units.index.get_level_values("term") == column] = 1 / factor
    kept = [key for key in units.index if not (shift and key[1] == "Intercept")]
    np.testing.assert_allclose((after.params / units)[kept], before.params[kept], rtol=1e-6)
    np.testing.assert_allclose((after.bse / units)[kept], before.bse[kept], rtol=1e-5)


def test_a_two_step_rho_beyond_one_is_reported_with_a_valid_variance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["x", "z"])
    data["s"] = data.z + rng.normal(size=2000) > 0
    # z belongs in the outcome, so the Mills ratio explains more than any error could.
    data["y"] = data.x + np.exp(-data.z) + 0.1 * rng.normal(size=2000)
    model = sl.Heckman("y ~ x", "s ~ x + z", data)
    with pytest.warns(sl.SelectivityWarning, match=r"outside \[-1, 1\]"):
        fit = model.fit("twostep")
    assert fit.params[RHO] == pytest.approx(fit.params[LAMBDA] / fit.params[SIGMA])
    assert fit.params[RHO] > 1
    assert (fit.bse > 0).all()


def test_a_fit_that_runs_to_the_boundary_does_not_pass_as_converged():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["x", "z", "u"])
    model = sl.Heckman("y ~ x", "s ~ x + z", data.assign(s=data.z + data.u > 0, y=data.x + data.u))
    with pytest.warns(sl.SelectivityWarning, match="did not converge.*boundary"):
        fit = model.fit("map")
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)
    assert np.isnan(fit.tests["selection"].pvalue)


@pytest.mark.slow
def test_two_step_errors_match_their_sampling_spread():
    """At rho = 0.8 the uncorrected errors, and a wrong sign in the correction, are far off."""
    rng = np.random.default_rng(1)
    truth = {
        "outcome": {"Intercept": 1, "x": 1},
        "selection": {"Intercept": 0, "x": 1, "z": 1},
        "rho": 0.8,
        "sigma": 2,
    }
    data = pd.DataFrame(rng.normal(size=(100_000, 2)), columns=["x", "z"])
    model = sl.Heckman.from_parameters(
        truth, outcome="y ~ x", selection="s ~ x + z", data=data, seed=2
    )
    corrected = model.fit("twostep").cov_params().to_numpy()
    sandwich = model.fit("twostep", cov_type="robust").cov_params().to_numpy()
    scale = np.outer(*[np.sqrt(np.diag(sandwich))] * 2)
    np.testing.assert_allclose(corrected / scale, sandwich / scale, atol=0.04)

    small = model.with_data(data[:1000].assign(y=model.data.y, s=model.data.s))
    study = sl.monte_carlo(small, truth, "twostep", replications=300, seed=3, n_jobs=1).to_frame()
    # With 300 samples an sd is known to 4%, and a coverage to 0.013.
    np.testing.assert_allclose(study["mean_se"], study["sd"], rtol=0.14)
    assert study["coverage"].between(0.91, 0.99).all()
