"""Student's t against mpmath's special functions, differenced in high precision."""

import itertools

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

from selectivity.models.parts.special.student import student_tail
from selectivity.models.parts.special.student_ops import log_t_cdf, log_t_pdf

ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]


def log_pdf(x, nu):
    constant = mp.loggamma((nu + 1) / 2) - mp.loggamma(nu / 2) - mp.log(nu * mp.pi) / 2
    return constant - (nu + 1) / 2 * mp.log1p(x * x / nu)


def log_cdf(x, nu):
    if abs(x) < 1e-6:
        return mp.log(0.5 + mp.quad(lambda t: mp.exp(log_pdf(t, nu)), [0, x], maxdegree=3))
    if nu < 1000:
        tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + x * x), regularized=True) / 2
    elif abs(x) < 20:
        with mp.extradps(100):
            series = mp.hyp2f1(0.5, (nu + 1) / 2, 1.5, -x * x / nu)
            tail = 0.5 - abs(x) * mp.exp(log_pdf(0, nu)) * series
    else:
        # mpmath's own transformations stall here, but sixty terms of the series are exact enough.
        terms = [mp.mpf(1)]
        for k in range(60):
            terms.append(-terms[-1] * (k + 0.5) / (nu / 2 + 1 + k) * nu / (x * x))
        tail = mp.exp(log_pdf(x, nu)) * (1 / abs(x) + abs(x) / nu) * mp.fsum(terms)
    return mp.log(tail) if x < 0 else mp.log1p(-tail)


def reference(function, x, nu):
    """The value and five derivatives, by central differences on a 3 by 3 grid."""
    with mp.workdps(70):
        step = mp.mpf(10) ** -15
        grid = mp.matrix(
            [[function(x + i * step, nu + j * step) for j in (-1, 0, 1)] for i in (-1, 0, 1)]
        )
        rules = mp.matrix([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
        differences = rules * grid * rules.T
        return [float(differences[i, j] / step ** (i + j)) for i, j in ORDERS]


def check(points):
    found = np.array([student_tail(float(x), float(nu)) for x, nu in points])
    expected = np.array([reference(log_cdf, x, nu) for x, nu in points])
    assert_allclose(found[:, 0], expected[:, 0], rtol=1e-11, atol=1e-300)
    assert_allclose(found[:, 1:], expected[:, 1:], rtol=1e-7, atol=1e-50)


def test_the_cdf_and_its_derivatives():
    check(list(itertools.product([-1e6, -30, -2.6, -2.4, -0.5, 0, 1, 6, 1e3], [0.3, 4.1, 31, 1e7])))


def test_values_match_scipy_across_every_branch():
    rng = np.random.default_rng(1)
    x, nu = rng.normal(0, 3, 20_000), np.exp(rng.uniform(np.log(0.3), np.log(1e7), 20_000))
    found = [student_tail(*point)[0] for point in zip(x, nu, strict=True)]
    assert_allclose(found, np.log(special.stdtr(nu, x)), rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("nu", [1e18, 1e300, np.inf])
def test_the_limit_is_the_normal(nu):
    x = np.linspace(-30, 30, 241)
    assert_allclose([student_tail(each, nu)[0] for each in x], special.log_ndtr(x), rtol=1e-12)


def test_wild_arguments_give_finite_values_and_invalid_ones_nan():
    sizes = [0.0, 1e-300, 1e-9, 1.0, 40.0, 1e17, 1e308]
    for size, sign, nu in itertools.product(sizes, [-1, 1], [1e-12, 1e-3, 1.0, 1e15, 1e300]):
        assert np.isfinite(student_tail(sign * size, nu)).all()
    for point in [(np.nan, 3.0), (1.0, np.nan), (1.0, 0.0), (1.0, -np.inf)]:
        assert np.isnan(student_tail(*point)).all()


def test_pytensor_differentiates_the_cdf_and_the_density_twice():
    x, nu = pt.dvectors("x", "nu")
    outputs = []
    for value in log_t_cdf(x, nu), log_t_pdf(x, nu, 0.1):
        d_x, d_nu = pytensor.grad(value.sum(), [x, nu])
        second = [*pytensor.grad(d_x.sum(), [x, nu]), pytensor.grad(d_nu.sum(), nu)]
        outputs += [value, d_x, d_nu, *second]
    points = [(-40, 0.3), (-1.3, 5), (0, 29), (0, 1e7), (0.7, 300), (3, 1e7)]
    found = pytensor.function([x, nu], outputs)(*np.transpose(points))
    expected = [
        reference(log_cdf, *point) + reference(lambda *at: log_pdf(*at) - mp.log(0.1), *point)
        for point in points
    ]
    assert_allclose(np.transpose(found), expected, rtol=1e-7, atol=1e-30)


@pytest.mark.study
def test_dense_sweep():
    rng = np.random.default_rng(2)
    x = np.r_[rng.normal(0, 3, 1000), rng.choice([-1, 1], 1000) * 10 ** rng.uniform(-3, 6, 1000)]
    check(list(zip(x, 0.3 * (1e7 / 0.3) ** rng.uniform(size=2000) ** 2, strict=True)))
