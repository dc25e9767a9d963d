"""The nonparametric bootstrap of any estimator.

A resample is the same rows with other weights, so no formula is evaluated twice and every
replication has the same terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.clusters import Clusters
from selectivity.data.errors import EstimationError
from selectivity.inference.core.problem import Problem
from selectivity.inference.resampling.parallel import Failure, attempt, replicate, tally


@dataclass(frozen=True, eq=False)
class _Replication:
    problem: Problem
    method: str
    options: Mapping[str, Any]
    clusters: Clusters | None
    keys: list[Key]

    def _weights(self, rng: np.random.Generator) -> Array:
        sample = self.problem.sample
        if self.clusters is None and sample.weighting.kind == "frequency":
            return rng.multinomial(sample.count(), sample.weights / sample.weights.sum()) * 1.0
        clusters = self.clusters or Clusters(np.arange(len(sample)), "row")
        return clusters.resampled(rng, sample.weights)

    def __call__(self, rng: np.random.Generator) -> Array | Failure:
        problem = self.problem.reweighted(self._weights(rng))

        def estimate() -> Array | Failure:
            result = problem.estimate(self.method, **self.options)
            values = np.array([result.params[key] for key in self.keys])
            values = np.append(values, result.point) if result.drivers else values
            usable = result.converged and np.isfinite(values).all()
            return values if usable else Failure("The fit did not converge")

        return attempt(estimate)


def bootstrap(
    problem: Problem,
    method: str,
    options: Mapping[str, Any],
    clusters: Clusters | None,
    keys: list[Key],
    replications: int,
    seed: int,
    n_jobs: int | None,
    client: Any,
) -> tuple[Array, list[str]]:
    """The successful replications' reported parameters, and what to say about the others.

    Where the estimate has `drivers`, its `point` follows them in each row.
    """
    task = _Replication(problem, method, options, clusters, keys)
    results = replicate(task, replications, seed, n_jobs, client, "Bootstrap")
    draws = [each for each in results if not isinstance(each, Failure)]
    failed = f"{replications - len(draws)} of {replications} bootstrap replications failed"
    if len(draws) < max(2, replications / 2):
        raise EstimationError(
            f"{failed} ({tally(results)}). Simplify the model, or use another method or cov_type."
        )
    doubt = (
        f"{failed} ({tally(results)}). The standard errors come from the others, and are too "
        "small if the failures were the extreme samples."
    )
    return np.array(draws), ([doubt] if len(draws) < replications else [])
