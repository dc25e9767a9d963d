"""Bad input to a system."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import selectivity as sl
from selectivity import DataError, Equation, OptionError, SelectivityWarning
from selectivity.cli import main
from selectivity.inference.core.fronts import problem_of

from .small_systems import BAND, HOURS, LEVEL, TREATED, VISITS, WAGE, WORKS, changed, people, system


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
