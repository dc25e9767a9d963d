"""One model written in two ways gives the same answers, for every example and point estimator.

By default each example meets a few of the rewritings, under one method and one kind of prediction,
all taken in turn. The study has every example, method and rewriting, some with every kind.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from examples import CASES, model_of
from rewritings import PAIRS, Writing, plain, spelled

import selectivity as sl
from selectivity.inference.core.fronts import problem_of

METHODS = {
    name: [each for each in model_of(name).methods if each not in ("laplace", "nuts")]
    for name in CASES
}
DRAWS = 100


def grid(rewritings, every):
    """The study's cases, and for one in `every` pairs of example and rewriting a quick one."""
    for k, name in enumerate(CASES):
        for j, rewriting in enumerate(rewritings):
            for m, method in enumerate(METHODS[name]):
                part = None if (k + j + m) % 16 == 0 else k + 5 * j + 7 * m
                yield pytest.param(name, method, rewriting, part, marks=pytest.mark.study)
            if (k + j) % every == 0:
                turn = k + j // every
                yield pytest.param(name, METHODS[name][turn % len(METHODS[name])], rewriting, turn)


def answers(first, second, ask):
    """What both fits answer, or None if both refuse. They must give the same warnings too."""
    found, said = [], []
    for fit in (first, second):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sl.SelectivityWarning)
            try:
                found.append(ask(fit))
            except sl.SelectivityError as error:
                found.append(error)
        said.append(doubts(x.message for x in caught if x.category is sl.SelectivityWarning))
    assert said[0] == said[1]
    refused = [isinstance(each, Exception) for each in found]
    assert refused[0] == refused[1], found
    return None if refused[0] else found


def doubts(messages):
    """What was found, without the advice, which under weights can't be to use NUTS."""
    found = {spelled(each).split(". ")[0] for each in messages}
    return sorted(each for each in found if "with zero weight" not in each)


def same_table(ours, theirs, resampled):
    """Estimates agree to a thousandth of a standard error; so do errors that aren't resampled."""
    ours, theirs = (
        pd.DataFrame({"value": each.params, "error": each.bse})
        .set_axis([*map(spelled, each.params.index)])
        # A rise by one in the variable behind an inline dummy isn't that dummy's effect.
        .loc[lambda table: ~table.index.isin(["high", "score + 1"])]
        for each in (ours, theirs)
    )
    assert sorted(ours.index) == sorted(theirs.index)
    gaps = (ours.value - theirs.value).abs()[ours.index]
    assert (gaps <= 1e-3 * ours.error.fillna(0) + 1e-6 * ours.value.abs() + 1e-12).all(), gaps
    if not resampled:
        np.testing.assert_allclose(theirs.error[ours.index], ours.error, rtol=1e-3, atol=1e-9)


def same_tests(first, second, resampled):
    assert list(first.tests) == list(second.tests)
    for name, ours in first.tests.items():
        theirs = second.tests[name]
        assert (ours.df, spelled(ours.reason)) == (theirs.df, spelled(theirs.reason)), name
        if not (resampled or ours.reason):
            assert theirs.statistic == pytest.approx(ours.statistic, rel=2e-3, abs=2e-3), name


def same_by_row(first, second, ask):
    def by_row(fit):
        values, sample = ask(fit), problem_of(fit.model).sample
        assert values.index.equals(sample.columns.index)
        rows = sample.source.get("row", pd.Series(range(len(sample.source))))[sample.kept]
        return values.groupby(rows.to_numpy()).mean()

    if found := answers(first, second, by_row):
        ours, theirs = found
        # A row's own prediction may use a left side that the fit ignores, as a non-worker's wage.
        problem = problem_of(first.model)
        if any(each.endogenous and each.seen for each in problem.equations):
            theirs = theirs.where(ours.notna())
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


def same_check(first, second):
    """The data's statistics are the same. The replicates are other draws of the same law."""
    if not (found := answers(first, second, partial(sl.ppc, draws=DRAWS, seed=1))):
        return
    ours, theirs = (each.to_frame() for each in found)
    assert list(ours.index) == list(theirs.index)
    width = (ours.upper - ours.lower + theirs.upper - theirs.lower) / 2
    if "conditionally" in str(found[0]):
        assert ((ours.observed - theirs.observed).abs() <= 0.25 * width).all()
    else:
        np.testing.assert_allclose(theirs.observed, ours.observed, rtol=1e-3, atol=1e-3)
    # Each bound is about five standard errors of the gap between two independent simulations.
    assert ((ours.replicated - theirs.replicated).abs() <= 0.25 * width + 1e-9).all()
    assert ((ours.p_value - theirs.p_value).abs() <= 0.35).all()
    for one, other in [(ours, theirs), (theirs, ours)]:
        assert not other.p_value[one.fails].between(0.1, 0.9).any()


def assert_same(first, second, turn):
    """Everything, or the fit itself and the part of the rest that is this `turn`'s."""
    resampled = first.cov_type == "bootstrap"
    assert first.converged
    assert second.converged
    same_table(first, second, resampled)
    assert (second.nobs, second.cov_type) == (first.nobs, first.cov_type)
    assert second.llf == pytest.approx(first.llf, abs=1e-3, nan_ok=True)
    assert doubts(first.diagnostics) == doubts(second.diagnostics)
    same_tests(first, second, resampled)

    def part(options):
        return options if turn is None else [options[turn // 2 % len(options)]]

    asks = [sl.Fit.effects]
    for kind in part(list(problem_of(first.model).predictions())):
        asks += [partial(sl.Fit.margins, kind=kind, at=at) for at in part([None, "means"])]
        for conditional in part([False, True]):
            same_by_row(first, second, partial(sl.Fit.predict, kind=kind, conditional=conditional))
    for kind in part(["linear", "selected", "generalized"]):
        same_by_row(first, second, partial(sl.Fit.residuals, kind=kind))
    for ask in asks:
        if found := answers(first, second, ask):
            same_table(*found, resampled)
    if not resampled and (turn is None or turn % 3 == 0):
        same_check(first, second)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method", "rewriting", "turn"), [*grid([*PAIRS, "saved"], 6)])
def test_another_writing(name, method, rewriting, turn, tmp_path):
    if rewriting == "saved":
        first = plain(name).fit(method)
        first.save(tmp_path / "fit.nc")
        second = sl.load(tmp_path / "fit.nc")
    else:
        first, second = (each.fit(method) for each in PAIRS[rewriting](name))
    assert_same(first, second, turn)


@pytest.mark.parametrize(("name", "method", "rewriting", "turn"), [*grid(["square_by_hand"], 5)])
def test_a_fit_saved_without_its_data_answers_for_that_data(
    name, method, rewriting, turn, tmp_path
):
    writing = PAIRS[rewriting](name)[1]
    fit = writing.fit(method)
    fit.save(tmp_path / "fit.nc", data=False)
    loaded = sl.load(tmp_path / "fit.nc")
    same_table(fit, loaded, resampled=False)
    same_tests(fit, loaded, resampled=False)
    assert loaded.diagnostics == fit.diagnostics
    kinds = list(problem_of(fit.model).predictions())
    in_use = writing.data[problem_of(fit.model).sample.kept]

    def on_its_data(ask, **options):
        return lambda each: ask(each, data=None if each is fit else in_use, **options)

    if found := answers(fit, loaded, on_its_data(sl.Fit.effects)):
        same_table(*found, resampled=False)
    for kind in kinds if turn is None else [kinds[turn % len(kinds)]]:
        if found := answers(fit, loaded, on_its_data(sl.Fit.margins, kind=kind)):
            same_table(*found, resampled=False)
        if found := answers(fit, loaded, on_its_data(sl.Fit.predict, kind=kind)):
            np.testing.assert_allclose(found[0], found[1][found[0].index], atol=1e-9)


@pytest.mark.parametrize(("name", "method", "rewriting", "turn"), [*grid(["units"], 2)])
def test_column_units(name, method, rewriting, turn):
    model, rng = model_of(name), np.random.default_rng(2)
    before = plain(name).fit(method)
    responses = {
        column for each in problem_of(model).equations for column in (each.response, *each.inputs)
    }
    sources = {
        term: used
        for each in problem_of(model).encoders.values()
        for term, used in each.sources.items()
    }
    # Columns that enter as themselves alone, so that each coefficient's new units are known.
    columns = [
        column
        for column in model.data.select_dtypes("number")
        if column not in responses
        and [t for t, used in sources.items() if column in used] == [column]
    ]
    factors = {column: 10.0 ** rng.uniform(-6, 6) for column in columns}
    assert factors
    moved = {
        column: (model.data[column] + rng.uniform(-1e3, 1e3)) * k for column, k in factors.items()
    }
    terms = before.params.index.get_level_values("term")
    units = pd.Series(
        [factors.get(t.removeprefix("mean(").removesuffix(")"), 1.0) for t in terms],
        before.params.index,
    )
    after = Writing(name, model.data.assign(**moved)).fit(method)
    assert before.converged
    assert after.converged
    keys = before.params.index[~terms.str.fullmatch(r"Intercept|cut\d+")]
    assert ((after.params * units - before.params) / before.bse)[keys].abs().max() < 1e-3
    if before.cov_type != "bootstrap":
        np.testing.assert_allclose((after.bse * units)[keys], before.bse[keys], rtol=1e-3)
