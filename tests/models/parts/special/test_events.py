"""The log mass of events against mpmath, brute-force quadrature, identities and differences."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from selectivity.models.parts.special.event_jets import JETS
from selectivity.models.parts.special.events import OPEN, Between, Counted, log_mass_and_shifts

from . import event_references as slow

INF = math.inf
KINDS = ["b", "bb", "bbb", "c", "cb", "cbb", "cc", "ccb", "ccc"]
# The largest correlation, and how far out the events lie.
RANGES = [(0.95, 3), (0.999, 3), (0.999, 35)]


def value(events, rhos):
    return log_mass_and_shifts(events, rhos)[0]


def check(cases):
    """A probability within 2e-9, relative, as far as a double can hold its log."""
    found, expected = np.transpose([(value(events, rhos), exact) for events, rhos, exact in cases])
    assert_allclose(found, expected, rtol=2e-12, atol=2e-9)
    print(len(found), "cases:", np.max(abs(found - expected) / np.maximum(1, abs(expected) / 1e3)))


def cases(kinds, each, seed, ranges=RANGES):
    rng = np.random.default_rng(seed)
    return [slow.case(rng, kinds, *limits) for limits in ranges for _ in range(each)]


def with_one_factor(kinds, each, seed):
    rng = np.random.default_rng(seed)
    for events, rhos in cases(kinds, each, seed):
        loadings = [1, *rhos[:2]][: len(kinds)]
        if kinds == "bbb":
            loadings[0] = slow.correlation(rng, 0.9999)
        products = [a * b for a, b in itertools.combinations(loadings, 2)]
        yield events, products, slow.by_one_factor(events, loadings)


def with_plackett(each, seed):
    for events, rhos in cases("bbb", each, seed, RANGES[:2]):
        rough = slow.by_grids(events, rhos, panels=6)
        if rough > -60:
            yield events, rhos, slow.by_plackett(events, rhos, 25 - int(rough / 2))


def with_grids(kinds, each, seed, panels, ranges=RANGES):
    return [(*case, slow.by_grids(*case, panels)) for case in cases(kinds, each, seed, ranges)]


def jet(counts, point):
    """The value, gradient and Hessian in one matrix, for events with the counts first."""
    rows = len(point) + 1
    events = {2: 1, 5: 2, 9: 3}[len(point)]
    found = JETS[events, len(counts)](*map(float, [*counts, *point]))
    return found[: rows * rows].reshape(rows, rows)


def flattened(events, rhos):
    counts = [event.count for event in events if isinstance(event, Counted)]
    return counts, np.array([*(x for event in events for x in event[-2:]), *rhos])


@pytest.mark.slow
@pytest.mark.parametrize("kinds", ["b", "bb", "bbb", "c", "cb", "cbb"])
def test_against_mpmath(kinds):
    check(with_one_factor(kinds, 3, seed=1))


def test_any_three_correlations_against_mpmath():
    check(with_plackett(2, seed=2))


@pytest.mark.slow
@pytest.mark.parametrize(("kinds", "each"), [("bb", 60), ("cb", 60), ("bbb", 2), ("cbb", 2)])
def test_against_grids(kinds, each):
    check(with_grids(kinds, each, seed=3, panels=150))


@pytest.mark.parametrize(("kinds", "each"), [("cc", 4), ("ccb", 2), ("ccc", 1)])
def test_several_counts_against_grids(kinds, each):
    check(with_grids(kinds, each, seed=4, panels=8, ranges=[(0.8, 3)]))


def test_orthants_at_zero_have_a_closed_form():
    rng = np.random.default_rng(5)
    rhos = np.transpose([slow.correlations(rng, 3, 0.9999) for _ in range(300)])
    with mp.workdps(30):
        exact = [float(mp.log(0.125 + sum(map(mp.asin, r)) / (4 * mp.pi))) for r in rhos.T]
    assert_allclose(value([Between(-OPEN, 0)] * 3, rhos), exact, rtol=0, atol=2e-9)


def split_boxes(each, seed):
    """Cutting an interval in two keeps the mass, whichever methods the three boxes take."""
    rng = np.random.default_rng(seed)
    for (first, *others), rhos in cases("bbb", each, seed):
        low, high = first
        near, far = (low, high) if low > -INF else (high, low)
        cut = near + np.clip(far - near, -1, 1) * rng.uniform(0.01, 0.99)
        parts = [value([Between(*ends), *others], rhos) for ends in [(low, cut), (cut, high)]]
        yield [first, *others], rhos, np.logaddexp(*parts)


def test_the_parts_of_a_box_add_up():
    check(split_boxes(500, seed=6))


def test_counts_add_up_to_the_box():
    box = [Between(-0.3, 0.8), Between(1, OPEN)]
    masses = value([box[0], Counted(np.arange(400), 0.5, 0.6), box[1]], [0.5, -0.3, 0.4])
    assert_allclose(special.logsumexp(masses), value(box, [-0.3]), rtol=0, atol=1e-10)


def test_a_small_sd_gives_the_plain_poisson():
    count, sd = np.array([0, 1, 7, 49, 50, 1001, 1e5]), np.array([[0], [1e-300], [1e-12]])
    mean = np.log(count + 2)
    expected = stats.poisson.logpmf(count, count + 2) + special.log_ndtr(0.4)
    found = value([Counted(count, mean, sd), Between(-OPEN, 0.4)], [0.7])
    assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=0, atol=1e-9)


def test_the_order_of_events_is_free():
    events = [Counted(4, 1.0, 0.5), Between(-0.2, 0.9), Counted(0, -1.0, 1.5)]
    matrix = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
    expected, shifts = log_mass_and_shifts(events, [0.6, -0.3, 0.2])
    for order in itertools.permutations(range(3)):
        rhos = [matrix[pair] for pair in itertools.combinations(order, 2)]
        found, moved = log_mass_and_shifts([events[j] for j in order], rhos)
        assert_allclose([found, *moved], [expected, *(shifts[j] for j in order)], atol=1e-9)


@pytest.mark.parametrize("kinds", ["b", "bb", "bbb", "cb", "bcb", "cc"])
def test_shifts_are_slopes_in_the_means(kinds):
    def moved(event, by):
        if isinstance(event, Counted):
            return event._replace(mean=event.mean + event.sd * by)
        return Between(event.low - by, event.high - by)

    # A power of two, so that narrow intervals keep their width.
    step = 2.0**-12
    for events, rhos in cases(kinds, 15, seed=7, ranges=[(0.8, 3)]):
        for j, shift in enumerate(log_mass_and_shifts(events, rhos)[1]):
            both = moved(events[j], np.array([-step, step]))
            below, above = value([*events[:j], both, *events[j + 1 :]], rhos)
            assert_allclose(shift, (above - below) / (2 * step), rtol=1e-6, atol=1e-6)


def derivative_error(events, rhos):
    """The worst gap to five-point differences, in units of each argument's own scale."""
    counts, point = flattened(events, rhos)
    found = jet(counts, point)
    scales = 1 / np.sqrt(1 + abs(np.diag(found)[1:]) + found[0, 1:] ** 2 / (1 + abs(found[0, 0])))
    matrix = np.eye(len(events))
    matrix[np.tril_indices(len(events), -1)] = rhos
    room = np.linalg.eigvalsh(matrix)[0]
    # A step must also be small beside a width or an sd, or the differences themselves are off.
    spans = [e.sd if isinstance(e, Counted) else e.high - e.low for e in events]
    limits = [*np.repeat(np.minimum(spans, math.sqrt(room)), 2), *[room] * len(rhos)]
    scales = np.minimum(scales, limits)
    worst = 0.0
    for k in np.flatnonzero(np.isfinite(point)):
        step = 2.0 ** math.floor(math.log2(scales[k] / 200))
        at = [jet(counts, point + n * step * np.eye(len(point))[k])[0] for n in (-2, -1, 1, 2)]
        slopes = np.array([1, -8, 8, -1]) @ at / (12 * step)
        errors = abs(slopes - found[1 + k]) * scales[k] * np.r_[1, scales]
        worst = max(worst, errors.max() / (1 + abs(found[0, 0]) / 100))
    return worst


@pytest.mark.parametrize("kinds", KINDS)
def test_derivatives_match_differences(kinds):
    each = {"ccb": 4, "ccc": 1}.get(kinds, 30)
    errors = [derivative_error(*case) for case in cases(kinds, each, seed=8)]
    print(len(errors), "cases:", max(errors))
    assert max(errors) < 1e-6


def test_narrow_intervals_have_the_density_s_derivatives_in_the_correlations():
    z, rhos, half = np.array([0.5, -1.25, 2.0]), np.array([0.6, -0.3, 0.2]), 2.0**-21

    def log_density(a, b, c):
        matrix, at = mp.matrix([[1, a, b], [a, 1, c], [b, c, 1]]), mp.matrix(z)
        return -(mp.log(mp.det(matrix)) + (at.T * mp.lu_solve(matrix, at))[0]) / 2

    found = jet([], [*np.add.outer(z, [-half, half]).ravel(), *rhos])
    orders = np.eye(3, dtype=int)
    for row, first in zip([0, 7, 8, 9], [0, *orders], strict=True):
        exact = [float(mp.diff(log_density, rhos, tuple(map(int, first + k)))) for k in orders]
        assert_allclose(found[row, 7:], exact, rtol=1e-9)


def test_a_large_count_keeps_its_curvature_in_the_mean():
    count, mean, sd = 100_000, 9.0, 3.0

    def log_mass(mean):
        # The rate has a gamma law, and the normal density is smooth across it.
        def integrand(u):
            return mp.exp(count * (u - mp.expm1(u))) * mp.npdf(mp.log(count) + u, mean, sd)

        return mp.log(mp.quad(integrand, [-0.04, 0, 0.04], method="gauss-legendre"))

    with mp.workdps(30):
        step = mp.mpf(10) ** -6
        exact = (log_mass(mean - step) - 2 * log_mass(mean) + log_mass(mean + step)) / step**2
    assert_allclose(jet([count], [mean, sd])[1, 1], float(exact), rtol=1e-9)


@pytest.mark.parametrize("far", [2e10, OPEN, INF])
@pytest.mark.parametrize("counts", [[], [3]])
def test_open_bounds_have_no_derivatives(far, counts):
    for first, rhos in itertools.product(
        [[0.5, 0.7], [6.0, 6.001]], [[0.3, -0.4, 0.5], [-0.4] * 3]
    ):
        found = jet(counts, [*first, -far, -0.2, 0.4, far, *rhos])
        assert (found[[3, 6]] == 0).all()
        assert (found[:, [3, 6]] == 0).all()
        found = jet(counts, [*first, -far, far, 0.4, far, *rhos])
        assert (found[[3, 4, 6, 7, 9]] == 0).all()
        kept = np.ix_(*[[0, 1, 2, 5, 6, 8]] * 2)
        assert_allclose(found[kept], jet(counts, [*first, 0.4, far, rhos[1]]), rtol=1e-7, atol=1e-8)
    assert_allclose(jet([], [-far, far] * 3 + [0.3, -0.4, 0.5]), 0, atol=0)


@pytest.mark.parametrize("rho", [1, -1, 1 - 1e-16])
def test_perfect_correlation_gives_the_limit(rho):
    first, second = Between(-0.5, 1.0), Between(*sorted([0.2 * rho, 3.0 * rho]))
    for other, rhos in [([], [rho]), ([Between(0.3, OPEN)], [rho, 0.4, 0.4 * rho])]:
        found, shifts = log_mass_and_shifts([first, second, *other], rhos)
        exact, slopes = log_mass_and_shifts([Between(0.2, 1.0), *other], rhos[1:2])
        assert_allclose([found, shifts[0] + rho * shifts[1]], [exact, slopes[0]], atol=1e-7)
        # Where the intervals can't both hold, the slopes lead back to where they can.
        apart = Between(*sorted([2.0 * rho, 3.0 * rho]))
        found, shifts = log_mass_and_shifts([first, apart, *other], rhos)
        assert_allclose([shifts[0], rho * shifts[1]], [2 * found, -2 * found], rtol=1e-3)
    counted = Counted(3, 1.0, 0.8)
    exact = slow.by_one_factor([counted, Between(0.2, 3.0)], [1, 1])
    assert_allclose(value([counted, second], [rho]), exact, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kinds", KINDS)
def test_wild_arguments_give_finite_jets(kinds):
    rng = np.random.default_rng(9)
    sizes = np.array([1e-300, 1e-9, 0.3, 1, 2.5, 9, 40, 1e3, 1e5, 1e8, 9e9, OPEN, INF])
    sizes, near_one = np.r_[0, sizes, -sizes], [0, 0.5, 0.999, 1 - 1e-7, 1]
    for _ in range({"cc": 100, "ccb": 40, "ccc": 6}.get(kinds, 400)):
        ends = [rng.choice(sizes, 2) for _ in kinds]
        point = [x if kind == "c" else np.sort(x) for kind, x in zip(kinds, ends, strict=True)]
        a, b, partial = rng.choice(near_one, 3) * rng.choice([-1, 1], 3)
        rhos = [a, b, a * b + partial * math.sqrt((1 - a * a) * (1 - b * b))]
        counts = rng.choice([0, 1, 7, 1e5, 1e9], kinds.count("c"))
        found = jet(counts, [*np.ravel(point), *rhos[: math.comb(len(kinds), 2)]])
        assert np.isfinite(found).all()
        assert found[0, 0] <= 0


def test_an_empty_interval_has_no_mass():
    found, shifts = log_mass_and_shifts([Between([1, 2, OPEN], [1, 1, INF]), Between(0, 1)], [0.2])
    assert (found == -1e100).all()
    assert not np.any(shifts)


def test_nan_and_impossible_arguments_give_nan():
    good = np.array([3, 1.0, 0.5, -1, 1, 0, OPEN, 0.3, 0.2, 0.1])
    rows = np.where(np.eye(10, dtype=bool), np.nan, good)
    rows = np.vstack([rows, [-1, *good[1:]], [*good[:9], 1.1], [*good[:7], 0.9, 0.9, -0.9]]).T
    events = [Counted(*rows[:3]), Between(*rows[3:5]), Between(*rows[5:7])]
    found, shifts = log_mass_and_shifts(events, rows[7:])
    assert np.isnan([found, *shifts]).all()


def test_arrays_broadcast():
    high = np.array([[0.0], [1.0]])
    found, shifts = log_mass_and_shifts([Between(-INF, high), Between([0, 1, 2], INF)], [0])
    assert_allclose(found, special.log_ndtr(high) + special.log_ndtr([0, -1, -2]))
    assert [each.shape for each in shifts] == [(2, 3)] * 2
    assert value([Between(np.zeros(0), 1)], []).shape == (0,)


@pytest.mark.study
@pytest.mark.parametrize("kinds", ["b", "bb", "bbb", "c", "cb", "cbb"])
def test_sweep_against_mpmath(kinds):
    check(with_one_factor(kinds, 50, seed=11))


@pytest.mark.study
def test_sweep_of_any_three_correlations():
    check(with_plackett(40, seed=12))
    check(split_boxes(20_000, seed=13))


@pytest.mark.study
@pytest.mark.parametrize("kinds", ["bbb", "cbb", "cc"])
def test_sweep_against_grids(kinds):
    check(with_grids(kinds, 20, seed=14, panels=150))
