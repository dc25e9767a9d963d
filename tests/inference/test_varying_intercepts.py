import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from examples import CASES, TRUTH, fit_of, model_of, under

import selectivity as sl
from selectivity.data.formulas import parse
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.point import Point
from selectivity.inference.effects.groups import warn_of_respelled_groups
from selectivity.inference.kernel.of_problem import objective_of, row_objective
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.sampling.target import Target


@pytest.fixture(scope="module")
def fit():
    return model_of("heckman_groups").fit("nuts", seed=1)


@pytest.mark.slow
def test_it_equals_a_model_written_by_hand(fit):
    data, wide = fit.model.data, fit.model.fit("nuts", seed=1, priors="wide")
    region, trade = (pd.factorize(data[name], sort=True)[0] for name in ("region", "trade"))
    seen, y = (data.s == 1).to_numpy(), data.y.dropna().to_numpy()

    def effects(name, codes, unit):
        sd = pm.HalfStudentT(f"sd_{name}", nu=4, sigma=0.5 * unit)
        return pm.Deterministic(name, sd * pm.Normal(f"z_{name}", shape=len(set(codes))))[codes]

    with pm.Model():
        b, g = pm.Normal("b", 0, 2.5, shape=2), pm.Normal("g", 0, 2.5, shape=3)
        rho = pm.Deterministic("rho", 2 * pm.Beta("unit", 2, 2) - 1)
        sigma = pm.Exponential("sigma", 1 / y.std())
        mean = b[0] + b[1] * data.x.to_numpy() + effects("outcome_region", region, y.std())
        mean = (mean + effects("outcome_trade", trade, y.std()))[seen]
        index = data.assign(one=1)[["one", "x", "z"]].to_numpy() @ g
        index += effects("selection_region", region, 1)
        pm.Normal("y", mean, sigma, observed=y)
        given = (index[seen] + rho * (y - mean) / sigma) / pm.math.sqrt(1 - rho**2)
        for name, margin in [("selected", given), ("others", -index[~seen])]:
            pm.Potential(name, pm.logcdf(pm.Normal.dist(), margin).sum())
        theirs = pm.sample(2000, chains=2, target_accept=0.9, random_seed=1, progressbar=False)
    names = {"outcome": "b", "selection": "g"}
    for name, ours in wide.idata["posterior"].items():
        if name != "lambda":
            other = theirs["posterior"][names.get(name, name)].to_numpy().reshape(4000, -1)
            ours = ours.to_numpy().reshape(4000, -1)[:, : other.shape[1]]
            assert (np.abs(ours.mean(0) - other.mean(0)) / other.std(0)).max() < 0.15, name
            np.testing.assert_allclose(ours.std(0), other.std(0), rtol=0.12, err_msg=name)


def test_the_summary_has_the_sds_and_the_effects_have_a_table(fit):
    assert (fit.converged, fit.diagnostics) == (True, ())
    assert set(fit.params.index.levels[0]) == {"outcome", "selection", "error"}
    assert "15 groups in 'region'" in str(fit)
    assert "r03" not in str(fit) + str(sl.compare(fit)) + str(sl.prior_sensitivity(fit))
    table = fit.group_effects("region", equation="outcome").to_frame().loc["outcome", "region"]
    drawn = fit.idata["posterior"]["outcome_region"].sel(outcome_region_term="r03")
    assert table.loc["r03", "estimate"] == pytest.approx(float(drawn.mean()))
    assert table.loc["r03", "rows"] == len(fit.model.data.query("region == 'r03' and s == 1"))
    figure = sl.plot_groups(fit, "region")
    assert [ax.get_title("left") for ax in figure.axes] == ["selection: region", "outcome: region"]
    plt.close(figure)


def test_predictions_for_seen_unseen_and_missing_groups(fit):
    rows = pd.DataFrame({"x": 1.0, "region": ["r03", "elsewhere", None], "trade": 2.0})
    table, drawn = fit.predict(rows, interval=True), fit.idata["posterior"]
    rest = drawn["outcome"].sum("outcome_term") + drawn["outcome_trade"].sel(outcome_trade_term="2")
    own = rest + drawn["outcome_region"].sel(outcome_region_term="r03")
    np.testing.assert_allclose(table.iloc[0, :2], [own.mean(), own.std(ddof=1)])
    spread = np.sqrt(rest.var() + (drawn["sd_outcome_region"] ** 2).mean())
    assert table.estimate[1] == pytest.approx(float(rest.mean()), abs=0.03)
    assert table.std_error[1] == pytest.approx(float(spread), rel=0.06)
    assert table.iloc[2].isna().all()
    with pytest.warns(sl.SelectivityWarning, match="'R03'.*'r03'"):
        fit.predict(rows.assign(region="R03"))
    with pytest.raises(sl.DataError, match="'region'"):
        fit.predict(rows.drop(columns="region"))


@pytest.mark.slow
def test_what_follows_a_fit_works(fit, tmp_path):
    assert sl.ppc(fit).passed
    assert fit.margins("linear").params["x"] == pytest.approx(fit.params["outcome", "x"])
    assert fit.margins("probability", at="means").params["z"] > 0
    assert fit.residuals("generalized").abs().max() > 0
    plain = under(fit.model, outcome="y ~ x", selection="s ~ x + z").fit("nuts", seed=1)
    assert sl.compare_loo({"groups": fit, "plain": plain}).to_frame().index[0] == "groups"
    assert fit.to_arviz(draws=100)["prior"]["outcome_region"].shape == (1, 500, 16)
    assert "sd_outcome_region" in sl.report(fit, path=tmp_path / "page.html").read_text()
    rows = fit.model.data.head()
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        loaded = sl.load(tmp_path / "fit.nc")
        assert str(loaded) == str(fit)
        pd.testing.assert_series_equal(loaded.predict(rows), fit.predict(rows))
        assert loaded.group_effects().params.equals(fit.group_effects().params)


def test_simulate_draws_the_effects_that_are_not_given():
    model, rng = model_of("heckman_groups"), np.random.default_rng(0)
    rows = pd.DataFrame({"x": 0.0, "z": 9.0, "region": rng.integers(0, 400, 40_000), "trade": 1})
    drawn = model.simulate(TRUTH["heckman_groups"], data=rows, seed=1)
    assert drawn.groupby("region").y.mean().std() == pytest.approx(np.hypot(0.5, 0.08), rel=0.1)


def with_term(model, term):
    """The model with a term added to every formula that the user gave."""

    def added(value):
        if isinstance(value, list):
            return [*map(added, value)]
        return f"{value} + {term}" if isinstance(value, str) and "~" in value else value

    data = model.data.assign(g=np.random.default_rng(0).integers(0, 4, len(model.data)))
    return under(model, data=data, **{k: added(v) for k, v in model._arguments.items()})


@pytest.mark.slow
@pytest.mark.parametrize("name", [each for each in CASES if not each.endswith(("panel", "pooled"))])
def test_in_any_equation_the_effects_act_as_dummies_do(name):
    grouped, dummies = (problem_of(with_term(model_of(name), t)) for t in ("(1 | g)", "C(g)"))
    rng = np.random.default_rng(0)
    theta = next(grouped.internal_starts()) + rng.normal(0, 0.05, len(grouped.layout.keys))
    params = grouped.layout.to_free(theta)
    same = dict(params)
    for each in grouped.layout.groups:
        equation, effects = each.grouping.equation, [params[key] for key in each.keys]
        same[equation, "Intercept"] = params[equation, "Intercept"] + effects[0]
        same |= {(equation, f"C(g)[T.{k}]"): effects[k] - effects[0] for k in (1, 2, 3)}
    objective, other = objective_of(grouped), dummies.layout.to_theta(same)
    np.testing.assert_allclose(objective.pointwise(theta), row_objective(dummies).pointwise(other))
    points = [Point(p.rows(), p.reported(t)) for p, t in [(grouped, theta), (dummies, other)]]
    for kind, function in grouped.predictions().items():
        np.testing.assert_allclose(function(points[0]), dummies.predictions()[kind](points[1]))

    step = 1e-6 * grouped.layout.scales * rng.normal(size=len(theta))
    at, up, down = (objective(theta + move) for move in (0, step, -step))
    assert (up.value - down.value) / 2 == pytest.approx(at.gradient @ step, rel=1e-5)
    np.testing.assert_allclose((up.gradient - down.gradient) / 2, at.hessian @ step, 1e-4, 1e-9)
    priors = Priors.build(grouped)
    value, gradient = Target.of(grouped, priors, theta, np.eye(len(theta)))(0 * theta)
    assert value == pytest.approx(at.value + priors(theta, True).value)
    np.testing.assert_allclose(gradient, at.gradient + priors(theta, True).gradient, 1e-6, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["endogenous_heckman", "klein_vella", "labor_supply", "labor_supply_tobit", "treatment_pooled"],
)
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_groups_that_do_not_differ_change_little(name):
    fit = with_term(model_of(name), "(1 | g)").fit("nuts", seed=1, chains=2, draws=250, tune=200)
    plain = fit_of(name, "nuts")
    assert ((fit.params - plain.params) / plain.bse).abs().max() < 1
    assert np.isfinite(fit.margins().params).all()
    assert len(sl.ppc(fit, draws=100).to_frame()) > 5
    assert len(fit.model.simulate(fit.params, seed=1)) == len(fit.model.data)


@pytest.mark.parametrize(
    ("formula", "right", "groups"),
    [
        ("y ~ x + (1|a)", "x", ("a",)),
        ("y ~ (1 | a) + x + ( 1 | `b | c` ) + z", "x + z", ("a", "b | c")),
        ("y ~ (1 | a)", "1", ("a",)),
        ("y ~ x + (1 | a) - 1", "x- 1", ("a",)),
        ("y ~ (x + z):w + I((a > 0) | (b > 0))", "(x + z):w + I((a > 0) | (b > 0))", ()),
    ],
)
def test_the_terms_are_read(formula, right, groups):
    parsed = parse(formula, "it")
    assert (parsed.right.replace(" ", ""), parsed.groups) == (right.replace(" ", ""), groups)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(1 + educ | city)", "only intercepts can vary"),
        ("(1 || city)", "only intercepts can vary"),
        ("(1 | city/unem)", "one column after the bar"),
        ("age:(1 | city)", "can only be added"),
        ("1 | city", r"add \(1 \| group\)"),
        ("(1 | cty)", "Did you mean 'city'"),
        ("(1 | id)", "one row a group"),
        ("(1 | one)", "has one group"),
        ("(1 | inlf)", "left side"),
    ],
)
def test_a_bad_term_is_refused(mroz, term, message):
    with pytest.raises(sl.DataError, match=message):
        sl.Heckman(f"lwage ~ educ + {term}", "inlf ~ educ + age", mroz.assign(id=mroz.index, one=1))


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit("map"),
        lambda model: model.fit("twostep"),
        lambda model: model.fit("ols"),
        sl.plot_profile,
        lambda model: sl.robustness(model, "outcome:x"),
        lambda model: sl.selection_sensitivity(model, "outcome:x"),
    ],
)
def test_other_methods_say_what_to_use(call):
    model = model_of("heckman_groups")
    assert model.methods == ("nuts",)
    with pytest.raises(sl.OptionError, match=r"\(1 \| region\).*'nuts'.*C\(region\)"):
        call(model)


def test_a_panels_random_effects_are_refused():
    with pytest.raises(sl.OptionError, match="effects='pooled'"):
        with_term(model_of("heckman_panel"), "(1 | g)")


def test_a_row_without_its_group_is_dropped_only_where_it_is_needed(mroz):
    data = mroz.assign(county=mroz.unem.where((mroz.inlf == 1) & (mroz.index > 2)))
    model = sl.Heckman("lwage ~ educ + (1 | county)", "inlf ~ educ + exper + age + kidslt6", data)
    with pytest.warns(sl.SelectivityWarning, match="3 of 753 rows.*'county'"):
        fit = model.fit("nuts", seed=1)
    assert "conditionally" in str(sl.ppc(fit))
    assert result_of(fit).nobs == 750


def doubts_of(fit, **columns):
    result = result_of(fit)
    rows = result.problem.rows(fit.model.data.head(20).assign(**columns))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        doubts = warn_of_respelled_groups(result, rows)
    assert [str(each.message) for each in caught] == doubts
    return doubts


def test_new_rows_whose_groups_only_seem_new(fit):
    assert doubts_of(fit) == doubts_of(fit, region="(new group)") == []
    assert doubts_of(fit, trade=[3, 77] * 10) == []
    (doubt,) = doubts_of(fit, trade=["3.0", "4"] * 10)
    assert "'3.0'" in doubt
    (doubt,) = doubts_of(fit, region=range(20))
    assert doubt.startswith("Every row of data= is in a group of 'region'")


@pytest.mark.filterwarnings("ignore:The (chains disagree|draws are worth|fit did not converge)")
def test_single_precision_groups_are_told_from_new_ones(mroz):
    data = mroz.assign(g=mroz.unem + 0.1)
    model = sl.Heckman("lwage ~ educ + (1 | g)", "inlf ~ educ + exper + age + kidslt6", data)
    fit = model.fit("nuts", seed=1, chains=1, draws=100, tune=200)
    with pytest.warns(sl.SelectivityWarning, match="spell them alike"):
        fit.predict(data.head(3).astype({"g": "float32"}))
    with pytest.warns(sl.SelectivityWarning, match="spell them alike"):
        table = fit.margins(data=data.head(3).astype({"g": "float32"}))
    assert "spell them alike" in str(table)


@pytest.mark.filterwarnings("ignore:The (chains disagree|draws are worth|fit did not converge)")
def test_a_row_keeps_its_group_when_that_column_moves_as_a_regressor(mroz):
    model = sl.Heckman("lwage ~ educ + (1 | educ)", "inlf ~ educ + exper + age + kidslt6", mroz)
    fit = model.fit("nuts", seed=1, chains=2, draws=200, tune=200, target_accept=0.95)
    slope = fit.margins("linear", variables="educ").params["educ"]
    assert slope == pytest.approx(fit.params["outcome", "educ"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | nearly)", "427 groups on 428 rows"),
        ("(1 | rate)", "values that aren't whole"),
        ("(1 | unem) + (1 | twin)", "make the same groups"),
        ("C(unem) + (1 | twin)", "adds nothing"),
        ("unem + C(city) + (1 | unem) + (1 | age)", None),
    ],
)
def test_a_doubtful_grouping(mroz, terms, message):
    data = mroz.assign(nearly=np.maximum(mroz.index, 1), rate=mroz.age + 0.5, twin=-mroz.unem)
    model = sl.Heckman(f"lwage ~ educ + {terms}", "inlf ~ educ + exper + age + kidslt6", data)
    with pytest.warns(sl.SelectivityWarning):
        fit = model.fit(
            "nuts", seed=1, chains=1, draws=20, tune=30, search=False, target_accept=0.8
        )
    found = [message and message in each for each in fit.diagnostics if each.startswith("(1 |")]
    assert found == ([True] if message else [])


def test_ids_too_large_for_a_float_do_not_merge(mroz):
    formulas, ids = ("lwage ~ educ + (1 | g)", "inlf ~ educ + age"), 2**53 + mroz.age
    with pytest.raises(sl.DataError, match=r"2\*\*53.*astype\(str\)"):
        sl.Heckman(*formulas, mroz.assign(g=ids))
    (grouping,) = problem_of(sl.Heckman(*formulas, mroz.assign(g=ids.astype(str)))).sample.groupings
    assert len(grouping.levels) == ids.nunique() + 1


@pytest.fixture(scope="module")
def by_person():
    model = model_of("heckman_panel")
    data = model.data[model.data.id.isin(model.data.id.unique()[:60])]
    return with_term(under(model, data=data, effects="pooled"), "(1 | id)")


def test_copies_of_a_person_may_not_share_an_effect(by_person):
    data = by_person.data.assign(copies=2)
    with pytest.raises(sl.OptionError, match=r"weights=.*\(1 \| id\).*new ids"):
        under(by_person, data=data, weights="copies", weight_type="frequency")


@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_people_with_their_own_effects_are_left_out_by_row(by_person):
    fit = by_person.fit("nuts", seed=1, chains=1, draws=200, tune=200, search=False)
    result = sl.loo(fit)
    assert result.pointwise.index.equals(by_person.data.index)
    assert "rows, each left out" in result.notes[0]
    assert fit.to_arviz("log_likelihood")["log_likelihood"]["observed"].dims[-1] == "row"
