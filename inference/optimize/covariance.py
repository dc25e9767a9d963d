"""Choosing and computing the covariance of an estimate."""

import numpy as np

from selectivity.data.arrays import Array, cross, product
from selectivity.data.clusters import Clusters
from selectivity.data.errors import OptionError, quoted
from selectivity.data.sample import Sample
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.optimize.curvature import clear_factor

COV_TYPES = ("oim", "opg", "robust", "cluster", "bootstrap")


def pick(
    estimate: Estimate, sample: Sample, method: str, cov_type: str | None, clustered: bool
) -> str:
    """The `cov_type` in force. `clustered` says whether the user named a cluster column."""
    sampling = sample.weighting.kind == "sampling"
    offered = [] if sampling else list(estimate.covariances)
    offered += (["robust", "cluster"] if estimate.influence is not None else []) + ["bootstrap"]
    if cov_type is None:
        pooled = sample.entity is not None and not estimate.by_person
        wish = "cluster" if clustered or pooled else estimate.default_cov
        if estimate.default_cov == "bootstrap":
            return "bootstrap"
        return next(each for each in (wish, "robust", "bootstrap") if each in offered)
    if cov_type not in offered:
        under = " with sampling weights" if sampling and cov_type in estimate.covariances else ""
        raise OptionError(
            f"cov_type={cov_type!r} is not available for this {method!r} fit{under}. "
            f"Choose from {quoted(offered)}."
        )
    return cov_type


def sandwich(influence: Array, sample: Sample, clusters: Clusters | None, used: Array) -> Array:
    """The variance of a weighted sum of influences: HC0, or clustered with the factor G/(G-1).

    `used` is the weights, with zeros on the rows that the estimator leaves out.
    """
    weights = sample.weights
    if clusters is None:
        return cross(
            influence, weights**2 if sample.weighting.kind == "sampling" else weights, influence
        )
    root = clusters.root(influence * weights[:, None], used)
    return root.T @ root


def root_of(covariance: Array) -> Array:
    """F with F F' = covariance. Later algebra on F loses half as many digits as on F F'."""
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.where(spread > 0, spread, 1.0)
    correlations = covariance / np.outer(scale, scale)
    if (factor := clear_factor(correlations)) is not None:
        return spread[:, None] * factor
    sizes, axes = np.linalg.eigh(correlations)
    return spread[:, None] * axes * np.sqrt(np.maximum(sizes, 0.0))


def root_of_draws(draws: Array) -> Array:
    """The same for the sample covariance of a matrix with a row a draw."""
    centred = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
    return np.linalg.qr(centred, mode="r").T


def with_priors(estimate: Estimate, root: Array) -> Array:
    """A bootstrap's reported root, with the priors' own uncertainty if any."""
    if estimate.from_priors is None:
        return root
    both = np.hstack([root, reported_root(estimate, root_of(estimate.from_priors()))])
    return np.linalg.qr(both.T, mode="r").T if np.isfinite(both).all() else root * np.nan


def analytic_covariance(
    estimate: Estimate, sample: Sample, cov_type: str, clusters: Clusters | None
) -> Array:
    """Of the estimate's `point`, under any `cov_type` but the bootstrap."""
    if estimate.influence is None or cov_type not in ("robust", "cluster"):
        return estimate.covariances[cov_type]()
    used = sample.weights if estimate.rows is None else sample.weights * estimate.rows
    matrix = sandwich(estimate.influence(), sample, clusters, used)
    return matrix if estimate.from_priors is None else matrix + estimate.from_priors()


def reported_root(estimate: Estimate, root: Array) -> Array:
    """The delta method, from the estimator's coordinates to the reported parameters."""
    if np.isnan(root).any():
        return np.full((len(estimate.params), len(root)), np.nan)
    return product(estimate.jacobian(np.linalg.norm(root, axis=1)), root)
