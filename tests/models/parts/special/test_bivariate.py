"""The log bivariate normal CDF against mpmath's quadrature of the conditional CDF."""

import itertools
import subprocess
import sys

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

from selectivity.models.parts.special.bivariate import log_cdf_and_slopes
from selectivity.models.parts.special.bivariate_ops import log_bivariate_cdf

SMALLEST = 1e-300


def quadrant(a, b, rho):
    """The integral of phi(x) Phi((b - rho x) / sd) up to a, in pieces that follow its shape."""
    sd = mp.sqrt(1 - rho**2)
    # Doubles are good enough to place the cuts: around the peak, and along the cliff of Phi.
    offsets = 2.0 ** np.arange(-30, 8, 0.02)
    grid = float(a) - offsets
    heights = -0.5 * grid**2 + special.log_ndtr((float(b) - float(rho) * grid) / float(sd))
    levels = np.floor(np.sqrt(heights.max() - heights) / 2)
    last = np.flatnonzero(levels < 4)[-1] + 1
    cuts = [*offsets[1 : last + 1][np.diff(levels[: last + 1]) != 0], offsets[heights.argmax()]]
    if rho:
        cliff = float(a) - (float(b) + float(sd) * np.array([-3, 0, 3, 8])) / float(rho)
        cuts += [each for each in cliff if 0 < each < offsets[last]]
    unit = mp.exp(heights.max())
    value, error = mp.quad(
        lambda u: mp.npdf(a - u) * mp.ncdf((b - rho * (a - u)) / sd) / unit,
        sorted({0, *map(float, cuts)}),
        method="gauss-legendre",
        error=True,
    )
    assert error < 1e-16 * value
    return value * unit


def reference(a, b, rho):
    """The log CDF and its three slopes."""
    with mp.workdps(22):
        a, b, rho = map(mp.mpf, (a, b, rho))
        if min(a, b) > 1:
            outside = mp.ncdf(-a) + mp.ncdf(-b) - quadrant(-a, -b, rho)
            cdf, log_cdf = 1 - outside, mp.log1p(-outside)
        else:
            cdf = quadrant(min(a, b), max(a, b), rho)
            log_cdf = mp.log(cdf)
        return [float(log_cdf), *(float(each / cdf) for each in cdf_slopes(a, b, rho))]


def cdf_slopes(a, b, rho):
    sd = mp.sqrt(1 - rho**2)
    return [
        mp.npdf(a) * mp.ncdf((b - rho * a) / sd),
        mp.npdf(b) * mp.ncdf((a - rho * b) / sd),
        mp.npdf(a) * mp.npdf((b - rho * a) / sd) / sd,
    ]


def check(points, tolerance):
    expected = np.array([reference(*point) for point in points]).T
    found = np.array(log_cdf_and_slopes(*np.transpose(points)))
    assert_allclose(found, expected, rtol=tolerance, atol=SMALLEST)
    # An absolute error of the log is a relative error of the probability.
    representable = expected[0] > np.log(SMALLEST)
    assert_allclose(found[0, representable], expected[0, representable], rtol=0, atol=tolerance)


def random_points(count, edge, largest_rho, seed):
    rng = np.random.default_rng(seed)
    rho = np.tanh(rng.uniform(-1, 1, count) * np.arctanh(largest_rho))
    return np.column_stack([rng.uniform(-edge, edge, (count, 2)), rho])


def near_the_ridge(count, edge, largest_rho, seed):
    """Points with b within a few conditional sds of its mean, where the method changes branch."""
    a, b, rho = random_points(count, edge, largest_rho, seed).T
    return np.column_stack([a, rho * a + np.sqrt(1 - rho**2) * b * 10 / edge, rho])


def test_the_body_is_accurate_to_twelve_digits():
    check(random_points(20, 4, 0.95, seed=1), 1e-12)


def test_tails_and_zeros_keep_their_relative_accuracy():
    corners = [
        (-30, -30, -0.999), (-30, -30, 0.999), (30, 30, 0.999), (30, 30, -0.999),
        (-30, 30, -0.999), (-30, 30, 0.999), (-5, -4, -0.5), (0, -30, -0.999), (0, 30, 0.5),
        (0, 0, -0.999), (0, 1e-9, 0.3), (-1e-9, 0, -0.3), (0, 2, 0), (-2.5, 2.5, 0),
    ]  # fmt: skip
    check([*corners, *random_points(8, 30, 0.999, 2), *near_the_ridge(8, 30, 0.999, 3)], 1e-10)


def test_closed_forms():
    rho = np.linspace(-0.999, 0.999, 101)
    assert_allclose(log_cdf_and_slopes(0, 0, rho)[0], np.log(np.arccos(-rho) / (2 * np.pi)), 1e-13)
    a = np.linspace(-30, 30, 601)
    independent = special.log_ndtr(a) + special.log_ndtr(a[:, None])
    assert_allclose(log_cdf_and_slopes(a, a[:, None], 0)[0], independent, 1e-12)
    assert_allclose(log_cdf_and_slopes(a, np.inf, -0.7)[0], special.log_ndtr(a), 1e-12)


def test_the_four_quadrants_add_up_to_one():
    a, b, rho = random_points(100_000, 7, 1 - 1e-7, seed=4).T
    signs = itertools.product([-1, 1], repeat=2)
    total = sum(np.exp(log_cdf_and_slopes(i * a, j * b, i * j * rho)[0]) for i, j in signs)
    assert_allclose(total, 1, rtol=1e-14)


def test_wild_arguments_give_finite_values_and_nan_gives_nan():
    sizes = np.array([0, 5e-324, 1e-200, 1e-59, 1e-9, 1, 2.5, 9, 40, 1e3, 1e8, 1e17, 1e100, 1e308])
    a = np.r_[sizes, -sizes]
    rho = np.array([0, 1e-300, 0.5, 0.999, 1 - 1e-7, 1])
    found = np.array(log_cdf_and_slopes(a, a[:, None], np.r_[rho, -rho][:, None, None]))
    assert np.isfinite(found).all()
    assert (found[0] <= 0).all()
    assert (found[1:] >= 0).all()
    assert np.isnan(
        log_cdf_and_slopes([np.nan, 0, 0, 0], [0, np.nan, 0, 0], [0, 0, np.nan, 2])
    ).all()


def test_pytensor_differentiates_twice():
    arguments = pt.dvectors("a", "b", "rho")
    value = log_bivariate_cdf(*arguments)
    slopes = pytensor.grad(value.sum(), arguments)
    second = [each for slope in slopes for each in pytensor.grad(slope.sum(), arguments)]
    points = [(0.3, -1.2, 0.4), (0, 0, -0.6), (2, 3, 0.95), (-12, -9, -0.8), (-20, 20.1, -0.999)]
    found = pytensor.function(arguments, [value, *slopes, *second])(*np.transpose(points))
    for point, row in zip(points, np.transpose(found), strict=True):
        log_cdf, *first = reference(*point)
        with mp.workdps(30):
            bends = [
                mp.diff(lambda *at, i=i: cdf_slopes(*at)[i], point, order) / mp.exp(log_cdf)
                for i in range(3)
                for order in [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
            ]
        hessian = np.array(bends, dtype=float) - np.outer(first, first).ravel()
        assert_allclose(row, [log_cdf, *first, *hessian], rtol=1e-8)


def test_the_array_function_does_not_load_pytensor():
    code = "import sys, selectivity.models.parts.special.bivariate; sys.exit('pytensor' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.study
def test_dense_sweep():
    values = [-30, -9, -2.5, -0.01, 0, 0.01, 1, 2.5, 9, 30]
    pairs = itertools.combinations_with_replacement(values, 2)
    check([(*pair, rho) for pair in pairs for rho in (-0.999, -0.6, 0, 0.6, 0.999)], 1e-10)
    check(random_points(400, 6, 0.95, seed=5), 1e-12)
    check([*random_points(300, 30, 0.999, 6), *near_the_ridge(300, 30, 0.999, 7)], 1e-10)
    check(near_the_ridge(100, 30, 1 - 1e-7, seed=8), 1e-8)
