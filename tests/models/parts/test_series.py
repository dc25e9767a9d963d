import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import fit_of, model_of
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.models.parts.classical.cross_validation import left_out_errors


def curved(n=800, seed=0):
    """The outcome's error is U-shaped in the selection error, so one Mills ratio won't do."""
    rng = np.random.default_rng(seed)
    x, z, q, v, first, noise = rng.normal(size=(6, n))
    e = q + first
    seen = x + z + v > 0
    y = np.where(seen, x + 0.5 * e + 2 * v**2 + first**2 + noise, np.nan)
    return pd.DataFrame({"y": y, "s": seen * 1.0, "x": x, "z": z, "q": q, "e": e})


def mills(data, columns):
    regressors = sm.add_constant(data[columns])
    index = regressors @ sm.Probit(data["s"], regressors).fit(disp=0, tol=1e-12).params
    return stats.norm.pdf(index) / stats.norm.cdf(index)


def order_of(fit):
    return int(str(fit).split("The series has order ")[1][0])


@pytest.mark.parametrize(("order", "educ"), [(1, 0.10906552), (2, 0.10722050), (3, 0.10759013)])
def test_the_wage_equation(case_a, order, educ):
    fit = case_a.fit("series", order=order)
    assert fit.params["outcome", "educ"] == pytest.approx(educ, abs=1e-8)
    assert list(fit.params["outcome"].index) == ["educ", "exper", "expersq"]
    assert list(fit.params["error"].index) == ["mills", "mills2", "mills3"][:order]
    assert fit.tests["selection"].df == order


def test_first_stage_residuals_enter_the_polynomial():
    data = curved()
    fit = sl.EndogenousHeckman("y ~ x + e", "s ~ x + z", "e ~ x + z + q", data).fit(
        "series", order=2
    )
    data["r"] = sm.OLS(data["e"], sm.add_constant(data[["x", "z", "q"]])).fit().resid
    data["m"] = mills(data, ["x", "z", "r"])
    expected = sm.OLS.from_formula("y ~ x + e + m + r + I(m*m) + I(m*r) + I(r*r)", data).fit()
    terms = ["mills", "resid_e", "mills2", "mills_resid_e", "resid2_e"]
    found = [*fit.params["outcome"], *fit.params["error"][terms]]
    np.testing.assert_allclose(found, expected.params.iloc[1:], rtol=1e-6)
    assert fit.tests["selection"].df == 3
    assert fit.tests["selection"].pvalue < 1e-3


def test_no_selection_is_wooldridges_robust_score_test(case_a, mroz):
    """His n - SSR takes the probit as known, which under the null makes little difference."""
    selection = ["educ", "exper", "expersq", "nwifeinc", "age", "kidslt6", "kidsge6"]
    seen = mroz.assign(m=mills(mroz.assign(s=mroz.inlf), selection)).query("inlf == 1")
    x = sm.add_constant(seen[selection[:3]])
    error, *powers = (sm.OLS(y, x).fit().resid for y in (seen.lwage, seen.m, seen.m**2))
    expected = len(seen) - sm.OLS(np.ones(len(seen)), (np.array(powers) * error.values).T).fit().ssr
    assert case_a.fit("series").tests["selection"].statistic == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("name", "order"),
    [("heckman", 3), ("heckman", 8), ("heckman_panel", 2), ("endogenous_heckman_two", 2)],
)
def test_a_rows_influence_is_the_effect_of_its_weight_through_all_steps(name, order):
    problem = problem_of(model_of(name))
    estimate = problem.estimate("series", order=order)
    influence = estimate.influence()
    spread = np.linalg.norm(influence, axis=0)
    reported = influence @ estimate.jacobian(spread).T
    direction = np.random.default_rng(0).normal(size=len(influence))
    up, down = (
        problem.reweighted(1 + step * direction).estimate("series", order=order).params
        for step in (1e-3, -1e-3)
    )
    change = np.array([up[key] - down[key] for key in up]) / 2e-3
    assert np.abs((direction @ reported - change) / np.linalg.norm(reported, axis=0)).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_the_order_is_that_of_leave_one_out(seed):
    data = curved(seed=seed)
    fit = sl.Heckman("y ~ x + e", "s ~ x + z", data).fit("series")
    seen = data.assign(m=mills(data, ["x", "z"])).dropna()
    scores = []
    for order in range(1, 6):
        columns = np.column_stack([seen[["x", "e"]], np.vander(seen["m"], order + 1)])
        scores.append((sm.OLS(seen["y"], columns).fit().get_influence().resid_press ** 2).sum())
    assert order_of(fit) == np.argmin(scores) + 1 > 1
    assert "order 2" in fit.tests["selection"].null


def test_leaving_out_people_is_close_to_refitting_without_each():
    rng, people = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    values = rng.normal(size=(40, 5))[people] + 0.5 * rng.normal(size=(200, 5))
    x, y = values[:, :4], values[:, 4]
    exact = 0.0
    for out in (people == each for each in range(40)):
        exact += ((y[out] - x[out] @ np.linalg.lstsq(x[~out], y[~out])[0]) ** 2).sum()
    (found,) = left_out_errors(np.linalg.qr(x)[0], y, [4], people, np.ones(200))
    inside = np.linalg.lstsq(x, y)[1][0]
    assert found - inside == pytest.approx(exact - inside, rel=0.02)


@pytest.mark.parametrize("size", [1, 4])
def test_a_frequency_weight_leaves_out_one_copy(size):
    rng, units = np.random.default_rng(1), np.repeat(np.arange(30), size)
    values, copies = rng.normal(size=(len(units), 4)), rng.integers(1, 5, 30)[units]

    def errors(values, units, copies):
        scaled = values * np.sqrt(copies)[:, None]
        return left_out_errors(np.linalg.qr(scaled[:, :3])[0], scaled[:, 3], [1, 3], units, copies)

    own = np.concatenate([4 * unit + np.arange(k) for unit, k in zip(units, copies, strict=True)])
    repeated = errors(values.repeat(copies, axis=0), own, np.ones(len(own)))
    np.testing.assert_allclose(errors(values, units, copies), repeated)


def test_bootstraps_hold_the_cross_validated_order():
    model = sl.Heckman("y ~ x + e", "s ~ x + z", curved())
    options = {"replications": 20, "seed": 0, "n_jobs": 1}
    chosen = model.fit("series", cov_type="bootstrap", **options)
    given = model.fit("series", order=order_of(chosen), cov_type="bootstrap", **options)
    np.testing.assert_allclose(chosen.bse, given.bse, rtol=1e-6)
    first, second = (sl.difference_test(f, model.fit("ols"), **options) for f in (chosen, given))
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)


def test_order_one_is_the_control_function_two_step():
    model = sl.EndogenousHeckman("y ~ x + e", "s ~ x + z", "e ~ x + z + q", curved())
    twostep, linear = model.fit("twostep"), model.fit("series", order=1)
    slopes = linear.params.index[linear.params.index.get_level_values(0) != "error"]
    np.testing.assert_allclose(linear.params[slopes], twostep.params[slopes])
    np.testing.assert_allclose(linear.bse[slopes], twostep.bse[slopes], rtol=1e-5)
    difference = sl.difference_test(model.fit("series"), twostep)
    assert list(difference.params["outcome"].index) == ["x", "e"]
    assert difference.df > 0


def test_sampling_weights_have_no_scale_and_a_panel_is_clustered():
    data = curved().assign(w=np.random.default_rng(0).uniform(0.5, 2, 800))
    small, large = (
        sl.Heckman("y ~ x", "s ~ x + z", data.assign(w=data.w * k), weights="w").fit("series")
        for k in (1, 1e4)
    )
    np.testing.assert_allclose(small.tidy()["lower"], large.tidy()["lower"], rtol=1e-6)
    panel = fit_of("heckman_panel", "series")
    assert panel.cov_type == "cluster"
    assert any("one person at a time" in note for note in result_of(panel).notes)


def test_margins_need_no_intercept_and_levels_are_refused(mroz, tmp_path):
    model = sl.Heckman("lwage ~ exper + I(exper**2)", "inlf ~ exper + age + kidslt6", mroz)
    fit = model.fit("series", order=2)
    linear, square = fit.params["outcome"]
    fit.save(tmp_path / "fit.nc")
    for each in (fit, sl.load(tmp_path / "fit.nc")):
        assert each.margins().params["exper"] == pytest.approx(
            linear + 2 * square * mroz.exper.mean()
        )
        for call in (each.predict, each.residuals, lambda f=each: f.margins("selected")):
            with pytest.raises(sl.OptionError, match=r"[Ii]ntercept"):
                call()


@pytest.mark.parametrize(
    ("outcome", "selection", "order", "message"),
    [
        ("educ + exper", "educ + exper", None, "needs an exclusion restriction"),
        ("educ + exper", "I(educ + exper)", 2, "needs an exclusion restriction"),
        ("0 + educ", "educ + age", 2, "without an intercept"),
        ("1", "educ + age", 2, "slopes alone"),
        ("educ", "educ + age", 0, "whole number"),
        ("educ", "educ + age", 2.5, "whole number"),
        ("educ", "educ + age", True, "whole number"),
        ("educ", "educ + age", 11, "at most 10"),
        ("city", "city + I(kidslt6 > 0)", 3, "use order=2 or less"),
    ],
)
def test_refusals(mroz, outcome, selection, order, message):
    with pytest.raises(sl.SelectivityError, match=message):
        sl.Heckman(f"lwage ~ {outcome}", f"inlf ~ {selection}", mroz).fit("series", order=order)


def test_an_instrument_is_no_exclusion_restriction_as_well():
    model = sl.EndogenousHeckman("y ~ x + e", "s ~ x + q", "e ~ x + q", curved())
    with pytest.raises(sl.OptionError, match="needs an exclusion restriction"):
        model.fit("series")


def test_cross_validation_stops_where_discrete_regressors_do(mroz):
    fit = sl.Heckman("lwage ~ city", "inlf ~ city + I(kidslt6 > 0)", mroz).fit("series")
    assert "chosen from 1 to 2" in str(fit)


@pytest.mark.parametrize(
    ("excluded", "message"), [("city", "is weak"), ("I(exper**2)", "functional form")]
)
def test_a_poor_exclusion_restriction_is_doubted(mroz, excluded, message):
    with pytest.warns(sl.SelectivityWarning, match=message):
        sl.Heckman("lwage ~ educ + exper", f"inlf ~ educ + exper + {excluded}", mroz).fit("series")
