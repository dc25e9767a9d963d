"""The joint covariance of two fits of the same data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.clusters import Cluster, Clusters
from selectivity.data.errors import DataError, EstimationError, OptionError, quiet, quoted
from selectivity.inference.checks.alignment import Alignment
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.optimize.covariance import root_of_draws
from selectivity.inference.resampling.parallel import Failure, attempt, replicate, tally


@dataclass(frozen=True, eq=False)
class Pair:
    """Two fits of the same data, and the joint distribution of some of their parameters."""

    fits: tuple[Result, Result]
    keys: tuple[Sequence[Key], Sequence[Key]]
    cluster: Cluster | None = None

    @cached_property
    def rows(self) -> Alignment:
        return Alignment.of(*(fit.problem.sample for fit in self.fits))

    @cached_property
    def estimates(self) -> list[Estimate]:
        """A fit keeps no influence function, so its estimator is run again."""
        with setting(quiet, True):
            return [fit.problem.estimate(fit.method, **fit.options) for fit in self.fits]

    @cached_property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        samples = [fit.problem.sample for fit in self.fits]
        frequency = [each.weighting.kind == "frequency" for each in samples]
        counts = [
            each.weights if counted else np.ones(len(each))
            for each, counted in zip(samples, frequency, strict=True)
        ]
        in_a, in_b = self.rows.shared
        if (counts[0][in_a] != counts[1][in_b]).any():
            raise DataError(
                "The fits are of different data: their frequency weights differ. Give both "
                "models the same weights."
            )
        return np.maximum(self.rows.spread(0, counts[0]), self.rows.spread(1, counts[1]))

    @cached_property
    def clusters(self) -> Clusters | None:
        """The user's clusters, else those of the fits, else a panel's people."""
        named: set[Any] = {fit.cluster for fit in self.fits} - {None}
        named = named or {*filter(None, (fit.problem.entity_column for fit in self.fits))}
        if self.cluster is None and len(named) > 1:
            raise OptionError(
                f"The fits are clustered by {quoted(sorted(map(str, named)))}. Choose with cluster=."
            )
        name = self.cluster or next(iter(named), None)
        strata = {fit.strata for fit in self.fits if fit.strata is not None}
        if len(strata) > 1:
            raise OptionError(
                f"The fits have the strata {quoted(sorted(strata))}. Give them the same."
            )
        found = None if name is None else self._by(name)
        for each in strata:
            codes = self.rows.groups(each)
            found = found or Clusters(np.arange(len(codes)), "")
            found = found.within(codes, pd.Series(codes), each)
        return found

    def _by(self, name: Cluster) -> Clusters:
        panels = [fit.problem for fit in self.fits if fit.problem.sample.entity is not None]
        own = [each.clusters(name) for each in panels]
        if isinstance(name, tuple):
            first, second = (Clusters(self.rows.groups(each), each) for each in name)
            return replace(first, other=second)
        codes, copies = self.rows.groups(name), None
        if any(each and each.copies is not None for each in own):
            copies = np.bincount(codes, self.counts) / np.bincount(codes)
        return Clusters(codes, name, copies)

    def _contributions(self, side: int) -> Array:
        """Each row's part in the error of one fit's parameters, over all that it stands for."""
        estimate, sample = self.estimates[side], self.fits[side].problem.sample
        assert estimate.influence is not None
        influence = estimate.influence()
        if self.fits[side].cov_type == "opg":
            # The user chose the scores' outer product over the Hessian as the information.
            oim, opg = (estimate.covariances[name]() for name in ("oim", "opg"))
            scale = np.sqrt(np.where(np.diag(oim) > 0, np.diag(oim), 1.0))
            information = np.linalg.pinv(oim / np.outer(scale, scale), rtol=1e-12, hermitian=True)
            influence = (influence / scale) @ (information / scale) @ opg
        spread = np.sqrt(sample.weights @ influence**2)
        chosen = [list(estimate.params).index(key) for key in self.keys[side]]
        reported = influence @ estimate.jacobian(spread)[chosen].T
        return self.rows.spread(side, reported * sample.weights[:, None])

    def sandwich_root(self) -> Array:
        """F with F F' the covariance of the first fit's parameters followed by the second's."""
        parts = np.hstack([self._contributions(0), self._contributions(1)])
        if self.clusters is None:
            parts = parts / np.sqrt(self.counts)[:, None]
        else:
            parts = self.clusters.root(parts, self.counts)
        return np.linalg.qr(parts, mode="r").T

    @property
    def units(self) -> int:
        """The number of independent observations or clusters."""
        return (
            round(self.counts.sum()) if self.clusters is None else self.clusters.count(self.counts)
        )


@dataclass(frozen=True, eq=False)
class _Resample:
    """Both estimators on one resample of the rows or clusters."""

    fits: tuple[Result, Result]
    keys: tuple[Sequence[Key], Sequence[Key]]
    positions: tuple[Array, Array]
    counts: Array
    clusters: Clusters | None

    def _multipliers(self, rng: np.random.Generator) -> Array:
        if self.clusters is None:
            total = self.counts.sum()
            return rng.multinomial(round(total), self.counts / total) / self.counts
        return self.clusters.resampled(rng, self.counts) / self.counts

    def __call__(self, rng: np.random.Generator) -> Array | Failure:
        multipliers = self._multipliers(rng)

        def estimate() -> Array | Failure:
            values: list[float] = []
            for fit, keys, rows in zip(self.fits, self.keys, self.positions, strict=True):
                problem = fit.problem.reweighted(fit.problem.sample.weights * multipliers[rows])
                result = problem.estimate(fit.method, **fit.options)
                values += [result.params[key] for key in keys]
                if not (result.converged and np.isfinite(values).all()):
                    return Failure("The fit did not converge")
            return np.array(values)

        return attempt(estimate)


def bootstrap_root(
    pair: Pair, replications: int, seed: int, n_jobs: int | None
) -> tuple[Array, list[str]]:
    """The same as `Pair.sandwich_root` from resamples, and what to say about those that failed."""
    first, second = (
        replace(fit, options={**fit.options, **estimate.settled})
        for fit, estimate in zip(pair.fits, pair.estimates, strict=True)
    )
    if pair.clusters is not None:
        pair.clusters.require_one_way()
    task = _Resample((first, second), pair.keys, pair.rows.positions, pair.counts, pair.clusters)
    results = replicate(task, replications, seed, n_jobs, None, "Bootstrap")
    draws = np.array([each for each in results if not isinstance(each, Failure)])
    lost = replications - len(draws)
    doubt = f"{lost} of {replications} paired resamples failed ({tally(results)})."
    if 2 * lost > replications or len(draws) < 2:
        raise EstimationError(f"{doubt} Compare simpler models.")
    return root_of_draws(draws), ([f"{doubt} The errors may be too small."] if lost else [])
