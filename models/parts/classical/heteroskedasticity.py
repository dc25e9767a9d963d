"""Tests of a constant variance."""

import numpy as np

from selectivity.data.arrays import Array, cross
from selectivity.data.clusters import Clusters
from selectivity.data.design import Design
from selectivity.data.sample import Sample
from selectivity.inference.core.hypothesis import HypothesisTest, chi_squared
from selectivity.inference.optimize.covariance import sandwich
from selectivity.models.parts.classical.least_squares import fit_design

_MOST_CELLS = 50_000_000


def varying(columns: Array, weights: Array) -> Array:
    """An orthonormal basis of the columns about their means, without the redundant ones.

    The columns must be of about unit size.
    """
    shares = weights / weights.sum()
    centred = columns - shares @ columns
    sizes, axes = np.linalg.eigh(cross(centred, shares, centred))
    keep = sizes > 1e-10 * sizes.max(initial=1.0)
    return centred @ (axes[:, keep] / np.sqrt(sizes[keep]))


def zero_mean_test(
    name: str, null: str, moments: Array, sample: Sample, clusters: Clusters | None
) -> HypothesisTest:
    """The score test that each column has mean zero, with a sandwich variance."""
    weights, df = sample.weights, moments.shape[1]
    if clusters is not None and clusters.count(weights) <= df:
        return HypothesisTest(name, null, reason="it has as many terms as there are clusters.")
    total, variance = weights @ moments, sandwich(moments, sample, clusters, weights)
    return chi_squared(name, null, total @ np.linalg.lstsq(variance, total)[0], df)


def constant_variance_test(
    design: Design, columns: Array, sample: Sample, clusters: Clusters | None, white: bool
) -> HypothesisTest:
    """Breusch and Pagan's test (Koenker's n R^2) of OLS residuals on `columns`, or White's.

    With sampling weights or clusters, a sandwich replaces the variance that n R^2 assumes.
    """
    name, null = f"{'White' if white else 'Breusch-Pagan'} test, {design.name}", "constant variance"
    weights = sample.weights
    basis = varying(columns, weights)
    if not basis.shape[1]:
        return HypothesisTest(name, null, reason="the equation has no exogenous terms.")
    if white:
        left, right = np.triu_indices(basis.shape[1])
        if (width := basis.shape[1] + len(left)) > min(
            sample.count() / 2, _MOST_CELLS / len(sample)
        ):
            return HypothesisTest(name, null, reason=f"its {width:,} terms are too many.")
        basis = varying(np.hstack([basis, basis[:, left] * basis[:, right]]), weights)
    squares = fit_design(design, weights).residuals ** 2
    squares = squares / np.average(squares, weights=weights) - 1
    if clusters is not None or sample.weighting.kind == "sampling":
        return zero_mean_test(name, null, basis * squares[:, None], sample, clusters)
    explained = (((weights * squares) @ basis) ** 2).sum()
    return chi_squared(name, null, explained / (weights @ squares**2), basis.shape[1])
