"""A posterior for a survey or for clustered rows, whose likelihood is a pseudo-likelihood.

Its draws centre in the right place, and have the spread of independent, unweighted rows. They are
stretched about their mean until their covariance is the sandwich (Williams and Savitsky 2021).
"""

from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.clusters import Cluster, Clusters
from selectivity.data.errors import OptionError
from selectivity.data.sample import Sample
from selectivity.inference.core.problem import Problem
from selectivity.inference.optimize.covariance import sandwich
from selectivity.inference.optimize.modes import Surface
from selectivity.inference.sampling.mixture import Modes


def _power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix, without its negative part."""
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, 0.0) ** exponent) @ axes.T


@dataclass(frozen=True, eq=False)
class Rescaling:
    sample: Sample
    clusters: Clusters | None

    @classmethod
    def of(
        cls, problem: Problem, cluster: Cluster | None, strata: str | None
    ) -> "Rescaling | None":
        """None if the likelihood is a true one."""
        if cluster is None and strata is None and problem.sample.weighting.kind != "sampling":
            return None
        if problem.random or problem.group_terms:
            mend = "Pass effects='pooled'" if problem.random else "Take the varying intercepts out"
            raise OptionError(
                "NUTS samples each person's or group's effects, and such a posterior can't be "
                f"rescaled to cluster= or strata=. {mend}, or leave that option out."
            )
        return cls(problem.sample, problem.clusters(cluster, strata))

    def __call__(self, theta: Array, modes: Modes, surface: Surface) -> Array:
        """Each mode's draws are stretched by the sandwich there."""
        nearest, result = modes.nearest(theta), theta.copy()
        for k in np.unique(nearest):
            own, root = theta[nearest == k], modes.roots[k]
            stretch = root @ self._stretch(surface, modes.optima[k].theta, root)
            gaps = np.linalg.solve(root, (own - own.mean(axis=0)).T)
            result[nearest == k] = own.mean(axis=0) + (stretch @ gaps).T
        return result

    def _stretch(self, surface: Surface, mode: Array, root: Array) -> Array:
        """Where the posterior's curvature is one. The prior counts as one more observation."""
        assert surface.log_prior is not None
        weights, scores = self.sample.weights, surface.objective.scores(mode) @ root
        scores -= np.average(scores, axis=0, weights=weights)
        prior = _power(-root.T @ surface.log_prior(mode).hessian @ root, 1.0)
        return _power(sandwich(scores, self.sample, self.clusters, weights) + prior, 0.5)

    @property
    def doubts(self) -> list[str]:
        return [] if self.clusters is None else self.clusters.doubts(self.sample.weights)

    @property
    def notes(self) -> list[str]:
        if self.clusters is None:
            return []
        return [f"Errors allow for {self.clusters.described(self.sample.weights)}."]
