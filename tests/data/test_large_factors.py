"""A factor that is held as codes must give what its dummies give."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from examples import CASES, model_of, under

import selectivity as sl
from selectivity.data import compact, encoding, errors, large_factors
from selectivity.data.arrays import beside, cross, group_sums
from selectivity.data.implicit import Coded, Sum
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.optimize.maximum import surface_of

quietly = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
OUTCOME, SELECTION = "y ~ x + C(g)", "s ~ x + z + C(g)"
WITH_EFFECTS = ("labor_supply_tobit", "switching", "treatment")


def sample(rows=2_000, levels=6):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x", "z", "v", "u"])
    data = data.assign(g=rng.integers(levels, size=rows), h=rng.choice(list("abc"), rows))
    effect = rng.normal(size=levels)[data.g]
    data["s"] = 0.2 * effect + 0.3 * data.x + data.z + data.v > 0
    data["y"] = (effect + data.x + 0.5 * data.v + data.u).where(data.s)
    return data.assign(w=rng.uniform(0.5, 2, rows))


@pytest.fixture
def both(monkeypatch):
    """A model with dummies, and the same with codes."""

    def build(make):
        plain = make()
        with monkeypatch.context() as patch:
            patch.setattr(large_factors, "LEVELS", 4)
            coded = make()
        for model, expected in ((plain, False), (coded, True)):
            bases = [each.basis for each in problem_of(model).designs.values()]
            assert any(isinstance(each, Coded) for each in bases) == expected
        return plain, coded

    return build


def assert_same(models, method, **options):
    first, second = (each.fit(method, seed=0, **options) for each in models)
    assert list(first.params.index) == list(second.params.index)
    np.testing.assert_allclose(second.params, first.params, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(second.bse, first.bse, rtol=1e-4, atol=1e-7)
    return first, second


def test_a_coded_matrix_acts_as_the_array_that_it_stands_for():
    rng = np.random.default_rng(0)

    def pair(levels):
        codes, shares = rng.integers(levels + 1, size=50), rng.dirichlet(np.ones(levels))
        coded = Coded.orthonormal(codes, shares, rng.normal(size=(50, 2)))
        dummies = np.equal.outer(codes, np.arange(levels)) / np.sqrt(shares)
        turn = np.eye(levels) - 2 * np.outer(coded.mirror, coded.mirror)
        return coded, np.hstack([dummies @ turn, coded.others])

    (a, dense_a), (b, dense_b), w = pair(40), pair(5), rng.normal(size=50)
    wide, groups = rng.normal(size=(49, 40)), rng.integers(4, size=50)
    for use in [
        lambda a, b: a[w > 0] @ np.arange(42.0),
        lambda a, b: w @ a,
        lambda a, b: (2 * a - a) @ list(range(42)) + sum(list(w) @ b),
        lambda a, b: a[::2, 3],
        lambda a, b: cross(a, w, b),
        lambda a, b: cross(dense_b, w, beside(a, w)),
        lambda a, b: cross(*[np.hstack([a * w[:, None], b]) @ wide / 2, w, a - w[:, None] * a]),
        lambda a, b: group_sums(beside(w, a, b)[:, 1:] @ wide + dense_a[:, :40], groups),
        lambda a, b: np.abs(a).max(axis=0) + a.T.sum(axis=1),
    ]:
        np.testing.assert_allclose(use(a, b), use(dense_a, dense_b), atol=1e-9)


def with_a_factor(name):
    model, rng = model_of(name), np.random.default_rng(0)
    data = model.data.assign(level=rng.integers(4, size=len(model.data)))
    if "equations" in model._arguments:
        *others, last = model._arguments["equations"]
        changes = {"equations": [*others, replace(last, formula=f"{last.formula} + C(level)")]}
    else:
        formulas = {k: v for k, v in model._arguments.items() if isinstance(v, str) and "~" in v}
        changes = {k: f"{v} + C(level)" for k, v in formulas.items() if not v.startswith("~")}
    return under(model, data=data, **changes)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith("groups")])
def test_every_model_and_classical_method(both, name):
    models = both(lambda: with_a_factor(name))
    for method in set(models[0].methods) - {"nuts", "laplace", "semiparametric"}:
        few = {"replications": 3} if "klein" in name and method == "twostep" else {}
        first, second = assert_same(models, method, **few)
        assert first.diagnostics == second.diagnostics


@quietly
@pytest.mark.parametrize("method", ["twostep", "map"])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "robust"}, {"cluster": "g"}, {"cluster": ["g", "h"]}], ids=str
)
def test_errors_contrasts_and_weights(both, method, options):
    outcome = "y ~ C(g, contr.sum) + center(x) * h"
    assert_same(
        both(lambda: sl.Heckman(outcome, SELECTION, sample(), weights="w")), method, **options
    )


def test_a_posterior_and_margins(both):
    models = both(lambda: sl.Heckman(OUTCOME, SELECTION, sample()))
    first, second = assert_same(models, "map", priors="default")
    np.testing.assert_allclose(second.margins().bse, first.margins().bse, rtol=1e-4)
    for method in ("nuts", "laplace"):
        posterior = models[1].fit(method, seed=0)
        assert (abs(posterior.params - first.params) < 0.3 * first.bse).all()


@quietly
@pytest.mark.parametrize("method", ["twostep", "map"])
@pytest.mark.parametrize("rows", ["g == 2", "g in [0, 3]", "h == 'b'", "h == 'b' or g == 4"])
def test_perfect_prediction(both, method, rows):
    data = sample()
    data.loc[data.eval(rows), ["s", "y"]] = True, 0.0
    data["y"] += data.u
    first, second = assert_same(both(lambda: sl.Heckman(OUTCOME, f"{SELECTION} + h", data)), method)
    assert "Perfect prediction" in first.diagnostics[0]
    assert first.diagnostics == second.diagnostics


def test_what_is_constant_within_levels_is_named_and_can_be_dropped():
    data = sample(4_000, 60).assign(size=lambda d: np.sqrt(d.g))
    with pytest.raises(sl.DataError, match=r"'size' is constant within each level of C\(g\)"):
        sl.Heckman("y ~ size + x + C(g)", SELECTION, data)
    fit = sl.Heckman("y ~ size + x + C(g)", SELECTION, data, collinear="drop").fit("ols")
    expected = smf.ols(OUTCOME, data).fit()
    for term in ("Intercept", "x", "C(g)[T.59]"):
        assert fit.params["outcome", term] == pytest.approx(expected.params[term], rel=1e-9)
        assert fit.bse["outcome", term] == pytest.approx(expected.bse[term], rel=1e-9)


@pytest.mark.parametrize("method", ["twostep", "map"])
def test_a_clustered_fit_never_forms_the_dummies(method):
    data = sample(100_000, 200)
    sl.Heckman("y ~ x", "s ~ x + z", data[:5_000]).fit(method)
    tracemalloc.start()
    fit = sl.Heckman(OUTCOME, SELECTION, data).fit(method, cluster="g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(fit.params["outcome", "x"] - 1) < 3 * fit.bse["outcome", "x"]
    assert "Each level of 'g' is one cluster" in " ".join(str(fit.summary()).split())
    assert peak < 8 * 100_000 * 200


def test_few_rows_a_level_bias_a_probit_and_that_is_said():
    data = sample(3_000, 300)
    with pytest.warns(sl.SelectivityWarning) as caught:
        fit = sl.Heckman("y ~ x", SELECTION, data).fit("twostep")
    assert any("10.0 rows each" in str(each.message) for each in caught)
    assert fit.params["selection", "z"] > 1 + 2 * fit.bse["selection", "z"]
    assert not sl.Heckman(OUTCOME, "s ~ x + z", sample(6_000, 300)).fit("twostep").diagnostics


def test_predictions_are_built_in_blocks_or_refused_for_their_size(monkeypatch):
    data = sample(6_000, 60)
    fit = sl.Heckman(OUTCOME, SELECTION, data).fit("ols")
    monkeypatch.setattr(encoding, "_CELLS", 50_000)
    expected = smf.ols(OUTCOME, data).fit().predict(data)
    np.testing.assert_allclose(fit.predict(data, kind="linear"), expected, atol=1e-9)
    monkeypatch.setattr(errors, "memory", lambda *_: 1e6)
    with pytest.raises(sl.OptionError, match="sample of the rows as data="):
        fit.predict(data, kind="linear")


@quietly
def test_a_separated_base_level_is_told_in_few_words():
    data = sample(6_000, 60)
    data.loc[data.g.isin([0, 7]), "s"] = True
    fit = sl.Heckman(OUTCOME, SELECTION, data.assign(y=data.y.fillna(data.u))).fit("twostep")
    (doubt,) = [each for each in fit.diagnostics if each.startswith("Perfect")]
    assert f"'C(g)[T.7]' ({(data.g == 7).sum()} rows)" in doubt
    assert "58 more terms" in doubt
    latex = sl.table(fit, indicate={"Group effects": "g"}).to_latex()
    assert "60 coefficients of selection" in latex
    assert "T.7" not in latex


@pytest.fixture
def compactly(monkeypatch):
    """What `use` gives on a fresh fit with dummies, and with codes in its predictions too."""

    def compare(make, use, method="map"):
        options = {"search": False} if method == "map" else {}
        expected = use(make().fit(method, seed=0, **options))
        with monkeypatch.context() as patch:
            patch.setattr(large_factors, "LEVELS", 4)
            patch.setattr(compact, "CELLS", 0)
            fit = make().fit(method, seed=0, **options)
            rows = problem_of(fit.model).rows()
            assert any(isinstance(rows.matrix(name), Sum) for name in rows.encoders)
            for ours, theirs in zip(use(fit), expected, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=1e-6)

    return compare


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "name",
    ["endogenous_heckman", "heckman_panel", "klein_vella", *WITH_EFFECTS],
)
def test_what_follows_a_fit_in_every_model(compactly, name):
    def use(fit):
        tables = [fit.margins(), fit.means(by="level")]
        tables += [fit.effects()] if name in WITH_EFFECTS else []
        return [fit.predict(), *(x for each in tables for x in (each.params, each.bse))]

    compactly(lambda: with_a_factor(name), use)


@quietly
@pytest.mark.parametrize(
    "outcome",
    ["y ~ C(g)", "y ~ C(g, contr.sum) + center(x) * h", "y ~ 0 + word + x", "y ~ x + C(g) + root"],
)
def test_predictions_and_margins_with_gaps_and_odd_codings(compactly, outcome):
    data = sample(30_000).assign(word=lambda d: "w" + d.g.astype(str), root=lambda d: d.g**0.5)
    new = data[:500].assign(g=lambda d: d.g.mask(d.u > 1), x=lambda d: d.x.mask(d.u < -1))

    def use(fit):
        tables = [
            fit.margins("expected", variables=["x", "g"]),
            fit.margins("expected", at="means", variables="z"),
            fit.margins("expected", data=new, variables=["x", "g"], uncertainty="draws"),
        ]
        errors = [each.bse for each in tables[:2]]
        return [fit.predict(new, kind="expected"), *(each.params for each in tables), *errors]

    compactly(lambda: sl.Heckman(outcome, SELECTION, data, collinear="drop"), use)


def test_predictions_never_form_the_dummies():
    data = sample(100_000, 200)
    fit = sl.Heckman(OUTCOME, SELECTION, data).fit("twostep")
    tracemalloc.start()
    mean, slope = fit.means("linear"), fit.margins("expected", variables="x")
    predicted = fit.predict(kind="linear")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    b = fit.params["outcome"]
    levels = np.array([0, *(b[f"C(g)[T.{k}]"] for k in range(1, 200))])
    np.testing.assert_allclose(predicted, b["Intercept"] + b["x"] * data.x + levels[data.g])
    assert mean.params.iloc[0] == pytest.approx(predicted.mean())
    assert np.isfinite(slope.bse["x"])
    assert peak < 4 * 100_000 * 200
    with pytest.raises(sl.DataError, match="never saw"):
        fit.predict(data.assign(g=data.g + 1))


@pytest.mark.parametrize(
    "fixed", [{}, {"rho": 0.2}, {"outcome:x": 1.0, "selection:C(g)[T.3]": 0.0}]
)
@pytest.mark.parametrize("selection", [SELECTION, "s ~ x + z + C(k)", "s ~ x + z"])
def test_eliminating_the_levels_gives_the_dense_step_and_inverse(fixed, selection):
    data = sample(30_000, 120).assign(k=lambda d: d.g // 2)
    data.loc[data.g.isin([6, 7]), "y"] = data.u
    data.loc[data.g.isin([6, 7]), "s"] = True
    problem = problem_of(sl.Heckman(OUTCOME, selection, data))
    fixed = {k: v for k, v in fixed.items() if selection == SELECTION or "C(g)" not in k}
    surface = surface_of(problem, fixed=fixed)[0]
    theta = surface.pinned(next(problem.internal_starts()))
    at, step = surface(theta), 1e-5 * np.random.default_rng(0).normal(size=len(theta))
    change = (surface(theta + step).gradient - surface(theta - step).gradient) / 2
    np.testing.assert_allclose(at.hessian @ step, change, atol=1e-6 * np.abs(change).max())
    quick, dense = (surface.free.curvature(each) for each in (at.hessian, np.asarray(at.hessian)))
    assert type(quick) is not type(dense)
    np.testing.assert_allclose(quick.uphill(at.gradient), dense.uphill(at.gradient), atol=1e-10)
    np.testing.assert_allclose(quick.inverse(), dense.inverse(), atol=1e-12)
    np.testing.assert_allclose(at.hessian[len(theta) - 1], np.asarray(at.hessian)[-1], atol=1e-7)


@quietly
def test_labor_supplys_effects_with_a_curved_income(compactly, mroz):
    terms = "nwifeinc + I(nwifeinc**2) + C(band)"
    formulas = f"hours ~ lwage + {terms}", f"lwage ~ educ + exper + {terms}"

    def use(fit):
        effects = fit.effects(wage=4.5, hours=1500, income=20, income_column="nwifeinc")
        return [effects.params, effects.bse]

    compactly(lambda: sl.LaborSupply(*formulas, mroz.assign(band=mroz.age // 7)), use, "twostep")
