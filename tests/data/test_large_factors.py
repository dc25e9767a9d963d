"""A factor that is held as codes must give what its dummies give."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from examples import CASES, model_of, under

import selectivity as sl
from selectivity.data import encoding, errors, large_factors
from selectivity.data.arrays import beside, cross, group_sums
from selectivity.data.implicit import Coded
from selectivity.inference.core.fronts import problem_of

quietly = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
OUTCOME, SELECTION = "y ~ x + C(g)", "s ~ x + z + C(g)"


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
        lambda a, b: a[::2, 3],
        lambda a, b: cross(a, w, b),
        lambda a, b: cross(dense_b, w, beside(a, w)),
        lambda a, b: cross(*[np.hstack([a * w[:, None], b]) @ wide / 2, w, a - w[:, None] * a]),
        lambda a, b: group_sums(beside(w, a, b)[:, 1:] @ wide + dense_a[:, :40], groups),
        lambda a, b: np.abs(a).max(axis=0) + a.T.sum(axis=1),
    ]:
        np.testing.assert_allclose(use(a, b), use(dense_a, dense_b), atol=1e-9)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith("groups")])
def test_every_model_and_classical_method(both, name):
    model, rng = model_of(name), np.random.default_rng(0)
    data = model.data.assign(level=rng.integers(4, size=len(model.data)))
    if "equations" in model._arguments:
        *others, last = model._arguments["equations"]
        changes = {"equations": [*others, replace(last, formula=f"{last.formula} + C(level)")]}
    else:
        formulas = {k: v for k, v in model._arguments.items() if isinstance(v, str) and "~" in v}
        changes = {k: f"{v} + C(level)" for k, v in formulas.items() if not v.startswith("~")}
    models = both(lambda: under(model, data=data, **changes))
    for method in set(model.methods) - {"nuts", "laplace", "semiparametric"}:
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
