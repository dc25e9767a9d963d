"""The semiparametric estimator, against appendix 5.1 written out with every pair of rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from examples import TRUTH, model_of, under
from scipy import optimize

import selectivity as sl
from selectivity.data.arrays import one_blas_thread
from selectivity.inference.core.fronts import problem_of
from selectivity.models.klein_vella.single_index import inside
from selectivity.models.klein_vella.smoother import Bins, Variance, Windows
from selectivity.reports.replications.klein_vella_monte_carlo import RHO, draw, generators

SLOPE = ("outcome", "y2")


@one_blas_thread()
def point(model, method="semiparametric", **options):
    return pd.Series(problem_of(model).estimate(method, **options).params).sort_index()


def by_pairs(squares, indices, bandwidth, weights=1.0):
    """The manual's description of the smoother, with an n by n kernel."""
    places = [2 * np.tanh(each / 2) for each in indices]
    kernel = np.exp(-sum(np.subtract.outer(x, x) ** 2 for x in places) / (2 * bandwidth**2))
    np.fill_diagonal(kernel, 0)
    weights = weights * np.ones(len(squares))

    def mean(values):
        overall = np.average(values, weights=weights)
        return (kernel @ (weights * values) + 0.1 * overall) / (kernel @ weights + 0.1)

    first = mean(squares)
    return first * mean(squares / first)


def smoothed(squares, indices, weights):
    return Variance(squares, Windows(weights, *(Bins.of(each, 0.3) for each in indices)))


@pytest.mark.parametrize("size", [1, 2])
def test_the_bins_give_a_gaussian_kernel_and_its_derivatives(size):
    rng = np.random.default_rng(0)
    index, other, noise, pull, move = rng.normal(size=(5, 400))
    indices, weights = [index, other][:size], rng.integers(1, 4, 400) * 1.0
    squares = np.exp(index) * (0.1 + noise**2)
    variance = smoothed(squares, indices, weights)
    np.testing.assert_allclose(variance.mean, by_pairs(squares, indices, 0.3, weights), rtol=2e-3)

    def slope(at):
        return pull @ (at(1e-6).mean - at(-1e-6).mean) / 2e-6

    on_squares, on_index = variance.pull_back(pull)
    expected = slope(lambda e: smoothed(squares + e * move, indices, weights))
    assert on_squares @ move == pytest.approx(expected, rel=1e-6)
    expected = slope(lambda e: smoothed(squares, [index + e * move, *indices[1:]], weights))
    assert on_index @ move == pytest.approx(expected, rel=1e-6)


def test_trimming_cuts_both_tails_and_spares_dummies():
    ranks, counts = np.arange(100.0), np.ones(100)
    kept = inside(np.column_stack([ranks, ranks == 50]), counts, 0.02)
    assert list(np.flatnonzero(~kept)) == [0, 1, 98, 99]
    assert (inside(-ranks[:, None], counts, 0.02) == kept).all()
    assert inside(ranks[:, None], counts, 0.0).all()


def appendix(data, trim=0.02):
    """On the raw columns, with x1's coefficient at one and no derivative written out."""
    n, (y, d, x1, x2) = len(data), data[["y1", "y2", "x1", "x2"]].to_numpy().T
    x, h = np.column_stack([np.ones(n), x1, x2]), n**-0.2

    def index(slope):
        values = x1 + slope * x2
        return (values - values.mean()) / values.std()

    def kept(*columns):
        ranks, cut = np.argsort(np.argsort(columns)), int(trim * n)
        return ((ranks >= cut) & (ranks < n - cut)).all(axis=0)

    def least_squares(squares, weights):
        def unexplained(slope):
            return weights @ (squares - by_pairs(squares, [index(slope)], h)) ** 2

        return optimize.minimize_scalar(unexplained, bounds=(0, 1.5)).x

    squares = (d - x @ np.linalg.lstsq(x, d)[0]) ** 2
    slope = least_squares(squares, kept(x1, x2))
    variance = by_pairs(squares, [index(slope)], h)
    mean = np.linalg.lstsq(x / variance[:, None] ** 0.5, d / variance**0.5)[0]
    v = d - x @ mean
    slope = least_squares(v**2, kept(index(slope)) / variance**2)
    shock = v / by_pairs(v**2, [index(slope)], h) ** 0.5

    def errors(p, rows):
        u, own = y - x @ p[:3] - p[3] * d, index(1 / p[4])
        both = by_pairs(u**2, [own], h), by_pairs(u**2, [own, index(slope)], n ** (-1 / 6))
        return np.concatenate([rows * (u - p[5] * each**0.5 * shock) for each in both])

    p = optimize.least_squares(errors, [1, 1, 1, 1, 0.3, 0.3], args=[kept(x1, x2)]).x
    p = optimize.least_squares(errors, p, args=[kept(index(1 / p[4]), index(slope))], ftol=1e-12).x
    terms = ["Intercept", "x1", "x2", "y2"]
    found = {("outcome", term): value for term, value in zip(terms, p, strict=False)}
    found |= {("y2", term): value for term, value in zip(terms, mean, strict=False)}
    indices = {("outcome_index", "x1"): p[4], ("endogenous_index", "x2"): slope}
    return pd.Series(found | indices | {("error", "rho"): p[5]})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_step_is_the_appendix_s(seed):
    """On much fewer rows the criteria have several minima, and two searches may end in different ones."""
    model = draw(np.random.default_rng(seed), "step", 600)
    expected = appendix(model.data)
    found = point(model, anchors={"outcome_index": "x2", "endogenous_index": "x1"})
    np.testing.assert_allclose(found[expected.index], expected, atol=2e-3)


def test_it_recovers_the_truth_under_variances_that_are_not_exponential():
    """The tolerances are three sds of the estimator on 1,000 rows, over the root of five."""
    model = draw(np.random.default_rng(0), "bowl", 5000)
    found = point(model)
    assert found[SLOPE] == pytest.approx(1, abs=0.09)
    assert found["error", "rho"] == pytest.approx(RHO, abs=0.11)
    assert found["outcome_index", "x2"] == found["endogenous_index", "x1"] == 1
    assert found["endogenous_index", "x2"] == pytest.approx(1 / 3, abs=0.05)


def test_no_pair_of_rows_is_formed():
    model = draw(np.random.default_rng(0), "step", 3000)
    problem_of(model)
    tracemalloc.start()
    point(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 3


@pytest.mark.parametrize("constant", ["outcome_variance", "endogenous_variance"])
def test_one_variance_may_be_constant(constant):
    rng = np.random.default_rng(0)
    x, v, e = rng.normal(size=(3, 4000))
    spread = np.sqrt(0.2 + x**2)
    u_scale, v_scale = (1, spread) if constant == "outcome_variance" else (spread, 1)
    d = x + v_scale * v
    data = pd.DataFrame({"x": x, "d": d, "y": x + d + u_scale * (0.6 * v + 0.8 * e)})
    variances = {"outcome_variance": "~ x", "endogenous_variance": "~ x", constant: "~ 1"}
    found = point(sl.KleinVella("y ~ x + d", "d ~ x", data=data, **variances))
    assert found["outcome", "d"] == pytest.approx(1, abs=0.1)
    assert found["error", "rho"] == pytest.approx(0.6, abs=0.1)
    assert constant.replace("variance", "index") not in found


def test_an_interaction_of_the_regressor_is_recovered():
    model, truth = model_of("klein_vella_interaction"), TRUTH["klein_vella_interaction"]
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(4000, 2)), columns=["x", "z"])
    found = point(model.with_data(model.simulate(truth, data=data, seed=1)))["outcome"]
    assert found.to_dict() == pytest.approx(truth["outcome"], abs=0.06)


def test_weights_are_copies_and_units_do_not_matter():
    model = draw(np.random.default_rng(2), "step", 400)
    data = model.data.assign(copies=np.random.default_rng(0).integers(0, 4, 400))
    weighted = point(under(model, data=data, weights="copies", weight_type="frequency"))
    copied = data.loc[data.index.repeat(data.copies)].sample(frac=1, random_state=0)
    np.testing.assert_allclose(point(model.with_data(copied)), weighted, atol=1e-6)
    moved = point(model.with_data(copied.assign(y1=1e6 * copied.y1, x1=2000 - copied.x1 / 1e3)))
    assert moved[SLOPE] == pytest.approx(1e6 * weighted[SLOPE], rel=1e-4)
    assert moved["error", "rho"] == pytest.approx(weighted["error", "rho"], abs=1e-4)


def test_a_fit_has_bootstrap_errors_and_is_quiet_when_sound(tmp_path):
    model = draw(np.random.default_rng(0), "bowl")
    fit = model.fit("semiparametric", replications=8, seed=1, n_jobs=1)
    assert (fit.cov_type, fit.diagnostics) == ("bootstrap", ())
    assert 0.02 < fit.bse[SLOPE] < 0.15
    assert fit.bse["outcome_index", "x2"] == 0 < fit.bse["outcome_index", "x1"]
    assert fit.tests["exogeneity"].pvalue < 0.01
    # The terms and their squares.
    assert fit.tests["identification"].df == 4
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(sl.load(tmp_path / "fit.nc").predict(), fit.predict())
    with pytest.raises(sl.OptionError, match="kernel estimates"):
        fit.predict(kind="outcome_sd")


def test_constant_variances_and_an_index_of_dummies_draw_warnings():
    model = draw(np.random.default_rng(0), "homoskedastic", 400)
    with pytest.warns(sl.SelectivityWarning) as caught:
        model.fit("semiparametric", replications=4, seed=1, n_jobs=1)
    assert any(str(each.message).startswith("Identification is weak") for each in caught)
    dummies = under(model_of("klein_vella"), outcome_variance="~ I(x > 0) + I(z > 0)")
    (doubt,) = problem_of(dummies).estimate("semiparametric").doubts
    assert "outcome_index are not identified" in doubt


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0}, "bandwidth=0 must be"),
        ({"bandwidth": "wide"}, "sds of the index"),
        ({"trim": 5}, "each tail"),
        ({"trim": np.nan}, "each tail"),
        ({"trim": 0.2}, "under half of the rows"),
        ({"anchors": "x"}, "takes a dictionary"),
        ({"anchors": {"outcome": "z"}}, "'outcome_index'"),
        ({"anchors": {"outcome_index": "x"}}, "Choose from 'z'"),
        ({"cov_type": "robust"}, "bootstrap"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sl.SelectivityError, match=message):
        model_of("klein_vella").fit("semiparametric", **options)


def errors_of(design, samples):
    models = [draw(rng, design) for rng in generators(samples)]
    methods = ("semiparametric", "twostep")
    return np.array([[point(model, method)[SLOPE] - 1 for model in models] for method in methods])


@pytest.mark.study
def test_most_of_the_two_step_s_bias_is_removed():
    ours, theirs = np.median(errors_of("step", 200), axis=1)
    assert abs(ours) < abs(theirs) / 2


@pytest.mark.study
def test_it_is_steady_where_no_exponential_follows_the_variances():
    """The two-step then finds almost no heteroskedasticity, so it errs widely on both sides."""
    ours, theirs = np.sqrt((errors_of("bowl", 200) ** 2).mean(axis=1))
    assert ours < theirs / 2
