"""Bad input to a system, its options, and what its effects and predictions are given."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import selectivity as sl
from selectivity import DataError, Equation, OptionError, SelectivityWarning
from selectivity.cli import main
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.point import Point

WORKS = Equation("works", "s ~ x + w", "binary")
TREATED = Equation("treated", "d ~ x + z", "binary")
LEVEL = Equation("level", "lev ~ x + z", "ordered")
HOURS = Equation("hours", "h ~ x + z", "censored")
VISITS = Equation("visits", "c ~ x", "count", exposure="years")
BAND = Equation("band", "interval(low, high) ~ x", "interval")
WAGE = Equation("wage", "y ~ x + C(lev)")


def draws(rows, rho=0.5):
    """Four exogenous columns, and three errors with one correlation."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x", "z", "w", "noise"])
    return data, rng.multivariate_normal(np.zeros(3), rho + (1 - rho) * np.eye(3), rows).T, rng


@cache
def people():
    data, (u, v, e), rng = draws(600)
    lev = np.searchsorted([-0.5, 0.6], 0.3 * data.x + data.z + u)
    y = 1 + data.x + 0.5 * lev + e
    return data.assign(
        s=1 * (data.w + v > -0.3),
        d=1 * (data.z + u > 0),
        lev=lev,
        h=np.maximum(0.2 + data.z + u, 0),
        m=data.w + v,
        c=rng.poisson(np.exp(0.3 * data.x + 0.7 * e)),
        y=y,
        low=np.floor(y),
        high=np.floor(y) + 1,
        years=rng.integers(1, 4, len(data)),
        person=data.index // 4,
        period=data.index % 4,
    )


def system(*equations, data=None, **options):
    return sl.System(list(equations), people() if data is None else data, **options)


def changed(**columns):
    return people().assign(**columns)


def with_cell(name, value):
    return changed(**{name: people()[name].mask(people().index == 7, value)})


def doubts(model):
    """Those of the data and the formulas, which every fit warns of."""
    problem = problem_of(model)
    return " ".join([*problem.sample.doubts, *problem.doubts])


def wage(seen):
    return Equation("wage", "y ~ x", seen=seen)


# Structure.


@pytest.mark.parametrize(
    ("equations", "names"),
    [
        ([Equation("a", "y ~ m + x"), Equation("b", "m ~ y + z")], "a -> b -> a"),
        ([Equation("works", "s ~ y + w", "binary"), wage(("works", 1))], "works -> wage -> works"),
        ([Equation("works", "s ~ w", "binary", ("works", 1))], "works -> works"),
        (
            [Equation("a", "y ~ x:h"), Equation("b", "m ~ I(y**2)"), Equation("c", "h ~ m")],
            "a -> b -> c -> a",
        ),
    ],
)
def test_a_cycle_is_named(equations, names):
    with pytest.raises(DataError, match=f"cycle: {names},.*reduced form"):
        system(*equations)


@pytest.mark.parametrize(
    ("ruler", "seen", "message"),
    [
        (WORKS, "works", r"must be an equation's name and a value, as in \('works', 1\)"),
        (WORKS, ("works", 1, 0), "must be an equation's name and a value"),
        (LEVEL, ("level", []), "must be an equation's name and a value"),
        (WORKS, ("work", 1), "names 'work', which is no equation. Did you mean 'works'"),
        (WORKS, ("s", 1), "names 's', which is no equation. Did you mean 'works'"),
        (WORKS, ("works", 2), "gives 'works' the value 2. Give 0 or 1"),
        (HOURS, ("hours", 40), "gives 'hours' the value 40.*1 for its uncensored rows"),
        (VISITS, ("visits", 1), "names 'visits'.*Only a binary, ordered or censored"),
        (LEVEL, ("level", [2, 3]), "names 3, but the levels of 'lev'.* are 0, 1 and 2"),
    ],
)
def test_a_bad_seen_is_refused(ruler, seen, message):
    with pytest.raises(sl.SelectivityError, match=f"seen= of the wage equation {message}"):
        system(ruler, wage(seen))


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ([], "takes a list of equations"),
        (["y ~ x"], "takes a list of equations"),
        ([WORKS, Equation("works", "y ~ x")], "name 'works' is taken"),
        ([Equation("a:b", "y ~ x")], "without a colon, not 'a:b'"),
        ([Equation("a", "s ~ x", "probit")], "kind='probit' is not available.*'binary'"),
        ([Equation("a", "interval(low, high) ~ x")], "needs kind='interval'"),
        ([Equation("a", "y ~ x", "interval")], r"must be interval\(low, high\)"),
        ([Equation("a", "y ~ x"), Equation("b", "y ~ z")], "'y' is the left side of both.*seen="),
        ([BAND, Equation("a", "m ~ low")], "known only as an interval.*'ordered'"),
        (
            [WORKS, wage(("works", 1)), Equation("a", "m ~ y")],
            r"'y' is a regressor of the a equation.*seen=\('works', 1\)",
        ),
        ([Equation("a", "lev ~ x", "ordered", levels=[2, 1, 0])], "levels=.*pd.Categorical"),
    ],
)
def test_a_bad_list_of_equations_is_refused(equations, message):
    with pytest.raises(sl.SelectivityError, match=message):
        system(*equations)


def test_a_row_may_show_three_equations_that_are_not_continuous():
    with pytest.raises(
        OptionError, match=r"'works', 'level', 'visits' and 'band'.*at most 3.*Drop"
    ):
        system(WORKS, LEVEL, VISITS, BAND)
    apart = [
        Equation("visits", "c ~ x", "count", ("works", 0)),
        Equation("band", BAND.formula, "interval", ("works", 1)),
    ]
    assert len(problem_of(system(WORKS, LEVEL, *apart)).equations) == 4


@pytest.mark.parametrize(
    ("uncorrelated", "message"),
    [
        (("works", "one"), "uncorrelated= takes a list of pairs"),
        ([("works", "works")], "uncorrelated= takes a list of pairs"),
        ([("work", "one")], "uncorrelated= names 'work'.*Did you mean 'works'"),
        ([("zero", "one")], "never seen together.*Remove them from uncorrelated="),
    ],
)
def test_a_bad_uncorrelated_is_refused(uncorrelated, message):
    regimes = [Equation(x, "y ~ x", seen=("works", k)) for k, x in enumerate(["zero", "one"])]
    with pytest.raises(OptionError, match=message):
        system(WORKS, *regimes, uncorrelated=uncorrelated)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entity": "person", "effects": "random"}, "no random effects.*leave effects= out"),
        ({"entity": "person", "effects": "fixed"}, "no fixed effects.*leave effects= out"),
        ({"time": "period"}, "time= needs entity="),
        ({"errors": {"level": "spline"}}, "errors='spline'.*the level equation's is discrete"),
        ({"weight_type": "frequency"}, "weight_type= needs weights="),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(options, message):
    with pytest.raises(OptionError, match=message):
        system(LEVEL, WAGE, **options)


@pytest.mark.parametrize(
    ("equations", "options"),
    [
        ([TREATED, Equation("works", "s ~ x + d", "binary")], {}),
        ([LEVEL, WAGE], {"uncorrelated": [("level", "wage")]}),
        ([LEVEL, WAGE], {"errors": "sinh_arcsinh"}),
    ],
)
def test_there_is_no_two_step_that_would_be_inconsistent_or_ignore_an_option(equations, options):
    with pytest.raises(OptionError, match=r"'twostep'.*'map'"):
        system(*equations, **options).fit("twostep")


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"rho_wage_level": 0}, "fixed=.*no parameter 'rho_wage_level'.*rho_level_wage"),
        ({"rho_level_wage": 1.5}, "fixed=.*rho_level_wage"),
        ({"cut1": 0}, "fixed=.*no parameter 'cut1'"),
        (["rho_level_wage"], "fixed= must be a dictionary"),
    ],
)
def test_a_bad_fixed_is_refused(fixed, message):
    with pytest.raises(OptionError, match=message):
        system(LEVEL, WAGE).fit(fixed=fixed)


def test_two_correlations_of_one_error_are_not_held_away_from_zero():
    model = system(LEVEL, Equation("m", "m ~ w"), Equation("wage", "y ~ x + m + C(lev)"))
    with pytest.raises(OptionError, match=r"fixed= can't hold rho_m_wage at 0.3.*free the other"):
        model.fit(fixed={"rho_level_wage": 0.2, "rho_m_wage": 0.3})


# Left sides.


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("continuous", {"exposure": "years"}, "exposure= applies to kind='count'"),
        ("count", {"exposure": 2}, "exposure= of the a equation must name a column"),
        ("count", {"exposure": "yeers"}, "no column 'yeers'.*Did you mean 'years'"),
        ("count", {"upper": 5}, "upper= applies to kind='censored'"),
        ("censored", {"lower": 3, "upper": 1}, "lower=3 and upper=1. Give a number"),
        ("censored", {"upper": -1}, "lower is 0 by default"),
        ("censored", {"lower": None}, "lower=None and upper=None. Give a number"),
        ("censored", {"upper": "years"}, "upper='years'. Give a number"),
        ("censored", {"lower": 500}, "'c'.*never between lower=500.*Correct the limits"),
    ],
)
def test_a_bad_exposure_or_limit_is_refused(kind, options, message):
    with pytest.raises(sl.SelectivityError, match=message):
        system(Equation("a", "c ~ x", kind, **options))


@pytest.mark.parametrize(
    ("equation", "column", "value", "message"),
    [
        (VISITS, "c", -1, "'c'.*holds -1. Use whole numbers from 0"),
        (VISITS, "c", 2.5, "'c'.*holds 2.5.*exposure="),
        (VISITS, "years", 0, "'years', the exposure of the visits equation, must be a positive"),
        (VISITS, "years", -0.7, "'years'.*in levels, not logs"),
        (BAND, "low", 50, r"interval\(low, high\).*lower bound above.*on row 7.*swap"),
        (LEVEL, "lev", 0.5, "'lev'.*holds 0.5. Use integer codes"),
    ],
)
def test_a_value_that_the_kind_cannot_have_is_refused(equation, column, value, message):
    with pytest.raises(DataError, match=message):
        system(equation, data=with_cell(column, value))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda d: np.take(["low", "mid", "high"], d.lev), "no known order.*ordered=True"),
        (lambda d: pd.Categorical(np.take(["a", "b", "c"], d.lev)), "no known order"),
        (lambda d: d.person, "150 levels.*Merge levels"),
    ],
)
def test_levels_must_be_few_and_in_a_known_order(values, message):
    with pytest.raises(DataError, match=f"'lev', the left side of the level formula.*{message}"):
        system(LEVEL, data=changed(lev=values))


def test_a_regressor_may_not_take_the_name_of_a_cut():
    with pytest.raises(DataError, match=r"'cut2' in the level formula.*Rename"):
        system(Equation("level", "lev ~ cut2 + z", "ordered"), data=changed(cut2=people().x))


def test_limits_that_miss_the_data_are_doubted():
    def censored(values, **limits):
        return doubts(system(Equation("a", "h ~ x", "censored", **limits), data=changed(h=values)))

    h = people().h
    assert f"outside lower=0 and upper=2 on {(h > 2).sum()} rows" in censored(h, upper=2)
    assert "censored on no row" in censored(h + 1)
    # Stata's single precision holds a top code of 1.3 as a little less.
    single = h.clip(upper=1.3).astype("float32")
    assert f"upper=1.3, but ends in a heap of {(h > 1.3).sum()} rows" in censored(single, upper=1.3)
    assert censored(single, upper=float(single.max())) == censored(h, upper=50) == ""


def test_a_row_is_dropped_only_for_what_it_should_show():
    data = changed(y=lambda d: d.y.where(d.s == 1), noise=lambda d: d.noise.where(d.s == 1))
    equations = WORKS, Equation("wage", "y ~ x + noise", seen=("works", 1))
    assert doubts(system(*equations, data=data)) == ""
    data.loc[data.index[data.s == 1][:3], "y"] = np.nan
    assert "3 of 600 rows were dropped: 3 with missing 'y'" in doubts(system(*equations, data=data))


# Identification.


def test_a_continuous_regressor_needs_an_instrument():
    with pytest.raises(DataError, match=r"wage equation has no instrument for 'm'.*add a variable"):
        system(Equation("m", "m ~ x"), Equation("wage", "y ~ x + m"))
    with pytest.raises(DataError, match="too few instruments for 'm' and 'h'"):
        system(Equation("m", "m ~ w"), Equation("h", "h ~ w"), Equation("wage", "y ~ m + h"))


def test_a_discrete_one_without_an_instrument_is_doubted():
    model = system(LEVEL, Equation("wage", "y ~ x + z + C(lev)"))
    assert "no exclusion restriction: the wage equation depends on 'level'" in doubts(model)
    assert doubts(system(LEVEL, WAGE)) == ""


def test_a_weak_instrument_is_warned_of_with_its_f():
    f = smf.ols("lev ~ x + noise", people()).fit(cov_type="HC1").tvalues["noise"] ** 2
    with pytest.warns(SelectivityWarning) as caught:
        system(Equation("level", "lev ~ x + noise", "ordered"), WAGE).fit("twostep")
    assert any(f"weak for 'lev': the first-stage F is {f:.2f}" in str(x.message) for x in caught)


def test_an_empty_cell_is_doubted():
    model = system(TREATED, WORKS, data=changed(s=lambda d: d.s * d.d))
    assert "No row has 'd' at 0 and 's' at 1" in doubts(model)


@pytest.mark.parametrize(
    ("first", "made", "mend"),
    [
        (LEVEL, lambda d: d.lev == 2, r"C\(lev\)"),
        (TREATED, lambda d: np.where(d.d, "yes", "no"), r"C\(d\)"),
        (TREATED, lambda d: d.d * d.x, "d:x"),
        (HOURS, lambda d: d.h**2, r"I\(h\*\*2\)"),
    ],
)
def test_a_left_side_may_not_hide_in_a_column_made_from_it(first, made, mend):
    with pytest.raises(DataError, match=f"'made' in the wage formula is made from.*{mend}"):
        system(first, Equation("wage", "y ~ x + made"), data=changed(made=made))


def test_a_column_made_from_a_regressor_that_is_there_follows_it():
    ours, theirs = (
        system(TREATED, Equation("wage", f"y ~ x + d + {x}"), data=changed(dx=lambda d: d.d * d.x))
        .fit("twostep")
        .effects()
        for x in ("dx", "d:x")
    )
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["y ~ x"], "Can't read --equation 'y ~ x'. Give a name, a formula"),
        (["a: y ~ x; knid=binary"], "Can't read --equation"),
        (["a: h ~ x; kind=censored; upper=high"], "Can't read --equation"),
        (["a: s ~ x; kind=binary; kind=count"], "Can't read --equation"),
        (["a: y ~ x; seen=works"], "seen=works:1"),
        (["a: s ~ x; kind=probit"], "'probit' is not available"),
        (["a: y ~ x; seen=works:1"], "names 'works', which is no equation"),
        (["a: y ~ x", "--uncorrelated", "a"], "--uncorrelated takes"),
    ],
)
def test_the_command_line_explains_a_bad_equation(words, message, tmp_path, capsys):
    people().to_csv(tmp_path / "people.csv", index=False)
    assert main(["fit", "system", str(tmp_path / "people.csv"), "--equation", *words]) == 2
    assert message in capsys.readouterr().err


# Options.


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_frequency_weights_are_repeated_rows(method):
    data = people()
    weighted = system(LEVEL, WAGE, weights="years", weight_type="frequency")
    repeated = system(LEVEL, WAGE, data=data.loc[data.index.repeat(data.years)])
    ours, theirs = weighted.fit(method), repeated.fit(method)
    assert_same(ours, theirs)
    assert_same(ours.effects(), theirs.effects())


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_copies_of_a_row_in_its_cluster_add_nothing(method):
    data = changed(row=people().index)
    once, twice = (
        system(LEVEL, WAGE, data=each).fit(method, cluster="row")
        for each in (data, pd.concat([data, data]))
    )
    assert_same(once, twice)


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_a_panel_has_periods_person_means_and_clusters(method):
    means = people().groupby("person").transform("mean")
    data = changed(xbar=means.x, zbar=means.z)
    extra = " + C(period) + xbar + zbar"
    by_hand = [Equation(x.name, x.formula + extra, x.kind) for x in (LEVEL, WAGE)]
    assert_same(
        system(LEVEL, WAGE, entity="person", time="period").fit(method),
        system(*by_hand, data=data).fit(method, cluster="person"),
    )


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_labelled_levels_are_their_codes(method):
    names = ["none", "some", "unused", "college"]
    labels = pd.Categorical(np.take(names, np.take([0, 1, 3], people().lev)), names, ordered=True)
    ours, theirs = (
        system(LEVEL, Equation("wage", WAGE.formula, seen=("level", seen)), data=data).fit(method)
        for seen, data in [(["some", "college"], changed(lev=labels)), ([1, 2], people())]
    )
    assert_same(ours, theirs)
    np.testing.assert_allclose(
        ours.predict(kind="level:probability[college]"), theirs.predict(kind="level:probability[2]")
    )
    # The base is the lowest level at which the wage is seen.
    gap = theirs.params["wage", "C(lev)[T.2]"]
    assert ours.effects().params.to_dict() == pytest.approx(
        {"ATE[college]": gap, "ATT[college]": gap}
    )


# Effects and predictions at the truth, against potential outcomes that are drawn here.


def at_truth(model, rho, **equations):
    problem = problem_of(model)
    params = {(name, term): x for name, each in equations.items() for term, x in each.items()}
    errors = model._errors
    params |= {("error", name): rho for name in errors.rhos.values()}
    params |= {("error", name): 1.0 for name in errors.sigmas.values()}
    return problem, Point(problem.rows(), params)


def effects_at_truth(model, rho, **equations):
    problem, at = at_truth(model, rho, **equations)
    return problem.effects(at, np.full(len(at), 1 / len(at)))


def near_mean(values):
    return pytest.approx(np.mean(values), abs=4 * stats.sem(values))


@pytest.mark.parametrize(("path", "words"), [(0.0, ""), (0.5, " with m held")])
def test_effects_allow_for_another_endogenous_regressor(path, words):
    data, (u, v, e), _ = draws(20_000, rho=0.6)
    d = 1 * (data.z + u > 0)
    m = data.w + path * d + v
    zero, one = (1 * (0.8 * x - m + e > 0.4) for x in (0, 1))
    model = system(
        Equation("d", "d ~ z", "binary"),
        Equation("m", "m ~ w + d" if path else "m ~ w"),
        Equation("y", "y ~ d + m", "binary"),
        data=data.assign(d=d, m=m, y=np.where(d, one, zero)),
    )
    found = effects_at_truth(
        model,
        0.6,
        d={"Intercept": 0, "z": 1},
        m={"Intercept": 0, "w": 1, "d": path},
        y={"Intercept": -0.4, "d": 0.8, "m": -1},
    )
    gain = one - zero
    assert found == {f"ATE{words}": near_mean(gain), f"ATT{words}": near_mean(gain[d == 1])}


def test_the_effect_of_one_more_allows_for_the_count_that_a_row_has():
    data, (u, _, e), rng = draws(20_000, rho=0.8)
    c = rng.poisson(np.exp(0.3 * data.z + u))
    none, now, more = (1 * (0.5 - 0.6 * x + e > 0) for x in (0, c, c + 1))
    model = system(
        Equation("c", "c ~ z", "count"),
        Equation("y", "y ~ c", "binary"),
        data=data.assign(c=c, y=now),
    )
    found = effects_at_truth(
        model, 0.8, c={"Intercept": 0, "z": 0.3}, y={"Intercept": 0.5, "c": -0.6}
    )
    assert found == {"ATE": near_mean(more - now), "ATT": near_mean((now - none)[c > 0])}


def test_conditional_predictions_are_given_the_regime():
    regimes = [Equation(f"y{k}", "y ~ x", seen=("treated", k)) for k in (0, 1)]
    problem, at = at_truth(
        system(TREATED, *regimes),
        0.5,
        treated={"Intercept": 0, "x": 0, "z": 1},
        y0={"Intercept": 1, "x": 1},
        y1={"Intercept": 2, "x": 1},
    )
    data, kinds = people(), problem.conditional()
    sign = 2 * data.d - 1
    error = 0.5 * sign * stats.norm.pdf(data.z) / stats.norm.cdf(sign * data.z)
    for kind, level in {"linear": 1 + data.d, "expected": 1 + data.d, "y0:linear": 1}.items():
        np.testing.assert_allclose(kinds[kind](at), level + data.x + error, atol=1e-10)


def test_a_row_has_its_regime_though_it_is_not_selected():
    equations, truth = [TREATED], {"treated": {"Intercept": 0, "x": 0, "z": 1}}
    for k in (0, 1):
        equations += [
            Equation(f"s{k}", "s ~ w", "binary", ("treated", k)),
            Equation(f"y{k}", "y ~ x", seen=(f"s{k}", 1)),
        ]
        truth |= {f"s{k}": {"Intercept": k, "w": 1}, f"y{k}": {"Intercept": 1 + k, "x": 1}}
    problem, at = at_truth(system(*equations), 0.0, **truth)
    data = people()
    mean = 1 + data.d + data.x
    np.testing.assert_allclose(problem.predictions()["linear"](at), mean, atol=1e-10)
    np.testing.assert_allclose(
        problem.conditional()["expected"](at), stats.norm.cdf(data.d + data.w) * mean, atol=1e-10
    )


def test_a_censored_regressors_margin_is_its_slope_at_the_limit_too():
    fit = system(HOURS, Equation("wage", "y ~ x + h")).fit()
    assert fit.margins().params["h"] == pytest.approx(fit.params["wage", "h"], rel=1e-6)


def test_the_margin_of_ordered_codes_is_their_slope():
    fit = system(LEVEL, Equation("wage", "y ~ x + lev")).fit()
    assert fit.margins().params["lev"] == pytest.approx(fit.params["wage", "lev"], rel=1e-6)


def test_a_two_step_says_why_it_is_refused_and_what_it_leaves_out():
    with pytest.raises(OptionError, match="consistent only where"):
        system(TREATED, Equation("works", "s ~ x + d", "binary")).fit("twostep")
    assert "needs no rho_treated_works" in str(system(TREATED, WORKS).fit("twostep"))
