"""The log normal CDF and density against mpmath."""

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from selectivity.models.parts.special.normal import normal_tail
from selectivity.models.parts.special.normal_ops import log_normal_cdf, log_normal_pdf


def log_cdf(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def reference(points, order):
    with mp.workdps(30):
        return np.array([list(mp.diffs(log_cdf, mp.mpf(x), order)) for x in points], dtype=float)


def check(points):
    assert_allclose([normal_tail(x) for x in points], reference(points, 2), rtol=1e-11)


def test_the_table_its_edges_and_the_tails():
    # Halfway between two knots is as far from the table as a point can be.
    between = np.arange(-9, 9, 0.25) + 1 / 64
    edges = [-9.0, 9.0, *np.nextafter([-9, 9], 0)]
    check([*between, *edges, -1e6, -300.0, -38.0, -12.0, 0.0, 12.0, 30.0])


def test_limits_and_nan():
    assert normal_tail(1e300) == (0, 0, 0)
    assert normal_tail(-np.inf)[0] == -np.inf
    assert np.isnan(normal_tail(np.nan)).all()


def test_pytensor_differentiates_three_times():
    x = pt.dvector("x")
    outputs = [log_normal_cdf(x)]
    for _ in range(3):
        outputs.append(pytensor.grad(outputs[-1].sum(), x))
    points = [-20.0, -3.3, 0.0, 1.7, 10.0]
    *found, density = pytensor.function([x], [*outputs, log_normal_pdf(x, 0.1)])(points)
    assert_allclose(np.transpose(found), reference(points, 3), rtol=1e-9)
    assert_allclose(density, [float(mp.log(mp.npdf(0.1 * x, 0, 0.1))) for x in points], rtol=1e-14)


@pytest.mark.study
def test_dense_sweep():
    check(np.random.default_rng(1).uniform(-12, 12, 5000))
