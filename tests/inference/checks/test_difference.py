import numpy as np
import pandas as pd
import pytest
from examples import CASES, fit_of, model_of
from scipy import stats

import selectivity as sl
from selectivity.inference.checks.paired import Pair
from selectivity.inference.core.fronts import problem_of, result_of

HOURS = "hours ~ lwage + nwifeinc + kidslt6 + kidsge6 + age + educ"
WAGE = ("hours", "lwage")
weak = pytest.mark.filterwarnings("ignore:The instruments are weak")


def mroz_model(data, *sets, **options):
    instruments = sl.datasets.mroz_instruments("B", "C", "I", "F3", *sets)
    return sl.LaborSupply(HOURS, f"lwage ~ {instruments}", data, **options)


@pytest.fixture(scope="module")
def data():
    frame = model_of("labor_supply").data
    return frame.assign(town=np.arange(len(frame)) // 10, count=1 + np.arange(len(frame)) % 3)


def fit(data, method, cluster=None, **options):
    arguments = problem_of(model_of("labor_supply")).arguments | options
    return sl.LaborSupply(data=data, **arguments).fit(method, cluster=cluster)


def by_hand(data, instrumented, weights=None):
    """Each row's part in the error of OLS or 2SLS on workers, labelled as in `data`."""
    rows = data[data.works == 1].assign(one=1.0)
    w = np.ones((len(rows), 1)) if weights is None else rows[[weights]].to_numpy(float)
    x, y = rows[["one", "lwage", "income"]].to_numpy(), rows.hours.to_numpy()
    z = rows[["one", "income", "educ", "z"]].to_numpy() if instrumented else x
    fitted = w * (z @ np.linalg.solve(z.T @ (w * z), z.T @ (w * x)))
    bread = np.linalg.inv(fitted.T @ x)
    residuals = y - x @ bread @ fitted.T @ y
    return pd.DataFrame(fitted * residuals[:, None] @ bread, rows.index)


@weak
def test_table_vi_rejects_experience(mroz):
    result = sl.difference_test(mroz_model(mroz, "E").fit("2sls"), mroz_model(mroz).fit("2sls"))
    # Mroz prints 627 (209); the decimals are from an independent NumPy computation.
    assert result.params[WAGE] == pytest.approx(626.6, abs=0.05)
    assert result.bse[WAGE] == pytest.approx(208.9, abs=0.05)
    assert result.pvalue < 0.05
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, result.df))
    assert set(result.params.index.get_level_values("equation")) == {"hours"}


def test_covariance_is_case_one_of_the_appendix(data):
    result = sl.difference_test(fit(data, "2sls"), fit(data, "ols"))
    parts = (by_hand(data, True) - by_hand(data, False)).to_numpy()
    np.testing.assert_allclose(result.cov_params(), parts.T @ parts, rtol=1e-6)
    # The two differ only through the one endogenous regressor.
    assert round(result.df) == 1
    assert "2SLS" in repr(result)
    assert "Joint test" in result._repr_html_()


def test_a_shuffled_subsample_is_matched_by_label(data):
    part = data[data.educ > -0.5].sample(frac=1, random_state=0)
    result = sl.difference_test(fit(part, "2sls"), fit(data, "2sls"))
    parts = by_hand(part, True).sub(by_hand(data, True), fill_value=0).to_numpy()
    np.testing.assert_allclose(result.cov_params(), parts.T @ parts, rtol=1e-6)


def test_dropped_rows_are_matched_too(data):
    holed = data.assign(z=data.z.mask(data.index % 7 == 0))
    with pytest.warns(sl.SelectivityWarning, match="dropped"):
        short = fit(holed, "2sls")
    result = sl.difference_test(fit(data, "ols"), short)
    parts = by_hand(data, False).sub(by_hand(holed.dropna(subset="z"), True), fill_value=0)
    np.testing.assert_allclose(result.bse, np.sqrt((parts**2).sum()), rtol=1e-6)


def test_clusters_come_from_the_fits_or_the_option(data):
    parts = (by_hand(data, True) - by_hand(data, False)).groupby(data.town).sum()
    expected = np.sqrt((parts**2).sum() * 60 / 59)
    inherited = sl.difference_test(fit(data, "2sls", cluster="town"), fit(data, "ols"))
    asked = sl.difference_test(fit(data, "2sls"), fit(data, "ols"), cluster="town")
    np.testing.assert_allclose(inherited.bse, expected, rtol=1e-6)
    np.testing.assert_allclose(asked.bse, expected, rtol=1e-6)
    other = data.assign(pair=data.index // 2)
    with pytest.raises(sl.OptionError, match="Choose with cluster="):
        sl.difference_test(fit(other, "2sls", cluster="town"), fit(other, "ols", cluster="pair"))


def test_frequency_weights_are_duplicated_rows(data):
    counted = {"weights": "count", "weight_type": "frequency"}
    long = data.loc[data.index.repeat(data["count"])]
    a = sl.difference_test(fit(data, "twostep", **counted), fit(data, "2sls", **counted))
    b = sl.difference_test(fit(long, "twostep"), fit(long, "2sls"))
    np.testing.assert_allclose(a.bse, b.bse, rtol=1e-5)
    assert a.statistic == pytest.approx(b.statistic, rel=1e-5)
    with pytest.raises(sl.DataError, match="frequency weights differ"):
        sl.difference_test(fit(data, "2sls", **counted), fit(data, "2sls"))


def test_sampling_weights_against_none(data):
    weighted = fit(data, "2sls", weights="count", weight_type="sampling")
    parts = by_hand(data, True, "count") - by_hand(data, True)
    result = sl.difference_test(weighted, fit(data, "2sls"))
    np.testing.assert_allclose(result.bse, np.sqrt((parts**2).sum()), rtol=1e-6)


def test_one_term_is_a_z_test_and_order_only_flips_the_sign(data):
    a, b = fit(data, "twostep"), fit(data, "2sls")
    one = sl.difference_test(a, b, terms="income")
    assert list(one.params.index) == [("hours", "income")]
    assert one.df == pytest.approx(1)
    assert one.statistic == pytest.approx((one.params / one.bse).iloc[0] ** 2)
    assert one.pvalue == pytest.approx(one.to_frame().p_value.iloc[0])
    forth, back = sl.difference_test(a, b), sl.difference_test(b, a)
    np.testing.assert_allclose(forth.params, -back.params)
    assert forth.statistic == pytest.approx(back.statistic)
    assert len(sl.difference_test(a, b, terms=["wage", WAGE]).params) == 5


def test_the_statistic_does_not_depend_on_units(data):
    moved = data.assign(income=1e4 * data.income + 1e6, hours=data.hours / 100)
    a, b = (sl.difference_test(fit(d, "twostep"), fit(d, "2sls")) for d in (data, moved))
    assert a.statistic == pytest.approx(b.statistic, rel=1e-4)


def test_heckman_likelihood_against_its_two_step(twostep_a, map_a):
    result = sl.difference_test(twostep_a, map_a, terms=["outcome", "rho"])
    # Stata's estimates.
    assert result.params["outcome", "educ"] == pytest.approx(0.1090655 - 0.1083502, abs=1e-6)
    assert result.params["error", "rho"] == pytest.approx(0.04861 - 0.0266078, abs=1e-4)
    assert result.pvalue > 0.5


def test_main_equations_of_different_models_are_paired(data):
    heckman = sl.Heckman("hours ~ income + educ", "works ~ income + educ + q", data).fit("twostep")
    result = sl.difference_test(heckman, fit(data, "2sls"))
    assert list(result.params.index) == [("outcome", "Intercept"), ("outcome", "income")]


def test_opg_errors_leave_the_scores_in_charge(case_a, twostep_a):
    opg = case_a.fit("map", cov_type="opg", search=False)
    root = Pair(
        (result_of(opg), result_of(twostep_a)), (list(result_of(opg).params), [])
    ).sandwich_root()
    np.testing.assert_allclose(np.linalg.norm(root, axis=1), opg.bse, rtol=1e-6)


def test_the_paired_bootstrap_agrees_with_the_influence_functions(data):
    a, b = fit(data[data.educ > -1], "twostep"), fit(data, "2sls")
    resampled = sl.difference_test(a, b, replications=400, seed=0, n_jobs=1)
    # The sd of 400 draws is off by 3.5% on average.
    np.testing.assert_allclose(resampled.bse, sl.difference_test(a, b).bse, rtol=0.12)


def test_a_fit_without_an_influence_function_is_bootstrapped(case_a, twostep_a):
    shrunk = case_a.fit("map", priors="default", search=False)
    result = sl.difference_test(shrunk, twostep_a, replications=20, seed=0, n_jobs=1)
    assert "paired resamples" in repr(result)
    assert (result.bse > 0).all()


def test_a_fit_against_itself_has_no_test(data):
    with pytest.warns(sl.SelectivityWarning, match="no joint test"):
        result = sl.difference_test(fit(data, "2sls"), fit(data, "2sls"))
    assert np.isnan(result.pvalue)
    assert result.to_frame().p_value.isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(hours=d.hours + 1), "'hours' differs"),
        (lambda d: d.iloc[100:].reset_index(drop=True), "differs on"),
        (lambda d: d.set_axis(d.index + 300), "row labels that the other lacks"),
        (lambda d: d.iloc[:400].set_axis(d.index[:400] // 2), "labels repeat"),
    ],
)
def test_other_data_is_refused(data, change, message):
    with pytest.raises(sl.DataError, match=message):
        sl.difference_test(fit(data, "2sls"), fit(change(data), "2sls"))


def test_bad_arguments(data):
    a, b = fit(data, "2sls"), fit(data, "ols")
    for options, message in [
        ({"terms": "lambda"}, "no parameter 'lambda'"),
        ({"terms": []}, "terms= must be"),
        ({"seed": 1}, "Add replications="),
        ({"replications": 1}, "at least 2"),
        ({"cluster": "nowhere"}, "no column 'nowhere'"),
    ]:
        with pytest.raises(sl.SelectivityError, match=message):
            sl.difference_test(a, b, **options)
    with pytest.raises(sl.OptionError, match="two fits"):
        sl.difference_test(a, a.model)
    with pytest.raises(sl.OptionError, match="posteriors"):
        sl.difference_test(a, fit_of("labor_supply", "nuts"))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
@pytest.mark.parametrize("name", [n for n in CASES if "twostep" in model_of(n).methods])
def test_every_model_agrees_with_itself_at_the_truth(name):
    a, b = fit_of(name, "map"), fit_of(name, "twostep")
    resampled = {"replications": 30, "seed": 0, "n_jobs": 1} if b.cov_type == "bootstrap" else {}
    result = sl.difference_test(a, b, **resampled)
    assert (result.bse <= 1.5 * (a.bse + b.bse)[result.bse.index]).all()
    assert result.pvalue > 0.001


def drawn(seed, kind, rho):
    """753 women under the Tobit, or with a selection rule whose error has correlation `rho`."""
    income, educ, z, q = np.random.default_rng([seed, 1]).normal(size=(753, 4)).T
    *v, u, rest = np.random.default_rng(seed).standard_normal((2 if kind == "tobit" else 3, 753))
    lwage = 0.5 + 0.1 * income + 0.6 * educ + 0.4 * z + 0.5 * u
    hours = 0.8 * lwage - 0.5 * income - 0.3 * u + np.sqrt(0.91 - rho**2) * rest
    frame = pd.DataFrame({"income": income, "educ": educ, "z": z, "q": q, "lwage": lwage})
    formulas = "hours ~ lwage + income", "lwage ~ income + educ + z"
    if kind == "tobit":
        return sl.LaborSupply(*formulas, frame.assign(hours=np.maximum(0.5 + hours, 0)), kind=kind)
    works = 0.4 - 0.3 * income + 0.3 * educ + q + v[0] > 0
    frame = frame.assign(hours=6 + hours + rho * v[0], works=works)
    return sl.LaborSupply(*formulas, frame, selection="works ~ income + educ + q")


def rejections(kind, samples, rho=0.0):
    """The share of samples in which the 5% test against the two-step rejects."""
    rejected = []
    for seed in range(samples):
        model = drawn(seed, kind, rho)
        other = model.fit("map", search=False) if kind == "tobit" else model.fit("2sls")
        rejected.append(sl.difference_test(other, model.fit("twostep")).pvalue < 0.05)
        if len(rejected) % 1000 == 0:
            print(kind, "last thousand:", np.mean(rejected[-1000:]), flush=True)
    return np.mean(rejected)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
class TestRejectionRates:
    def test_2sls_against_the_two_step(self):
        # The rate is about 5.4%, which one run of 1,000 samples in twenty would put above 6.5%.
        assert 0.035 <= rejections("generalized", 3000) <= 0.065

    def test_tobit_against_the_two_step(self):
        assert 0.035 <= rejections("tobit", 1000) <= 0.065

    def test_selection_is_detected(self):
        assert rejections("generalized", 100, rho=0.4) > 0.6
