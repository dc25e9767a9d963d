"""Groups of rows whose errors may depend on each other."""

from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array, group_sums
from selectivity.data.errors import OptionError
from selectivity.data.sample import Sample

_FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each row's cluster, numbered from 0, and the column that says so."""

    codes: Array
    name: str
    copies: Array | None = None
    """How many people each cluster stands for, when a panel has frequency weights."""

    @classmethod
    def of(cls, sample: Sample, cluster: str | None, entity: str | None) -> "Clusters | None":
        """The user's clusters, or else a panel's people."""
        if sample.entity is not None and cluster in (None, entity):
            copies = np.bincount(sample.entity, sample.weights) / np.bincount(sample.entity)
            counted = sample.weighting.kind == "frequency"
            return cls(sample.entity, str(entity), copies if counted else None)
        if cluster is None:
            return None
        codes = sample.groups(cluster, "cluster=")
        if sample.entity is not None:
            of_person = np.zeros(sample.entity.max() + 1, dtype=codes.dtype)
            of_person[sample.entity] = codes
            if (of_person[sample.entity] != codes).any():
                raise OptionError(
                    f"cluster={cluster!r} changes within {entity!r}. Cluster by {entity!r}, or by "
                    "a column that is constant for each."
                )
        return cls(codes, cluster)

    def count(self, weights: Array) -> int:
        """The clusters that have any weight."""
        present = np.bincount(self.codes, weights=weights) > 0
        number = int(present.sum() if self.copies is None else present @ self.copies)
        if number < 2:
            raise OptionError(f"cluster={self.name!r} has one value only. Choose a finer column.")
        return number

    def root(self, parts: Array, used: Array) -> Array:
        """R with R'R the clustered variance of the sum of `parts`, with the factor G/(G-1)."""
        sums, number = group_sums(parts, self.codes), self.count(used)
        if self.copies is not None:
            sums /= np.sqrt(self.copies)[:, None]
        return sums * np.sqrt(number / (number - 1))

    def resampled(self, rng: np.random.Generator, weights: Array) -> Array:
        """The rows' weights in one resample of the clusters."""
        if self.copies is not None:
            total = self.copies.sum()
            return rng.multinomial(round(total), self.copies / total)[self.codes] * 1.0
        units = int(self.codes.max()) + 1
        return np.bincount(rng.integers(units, size=units), minlength=units)[self.codes] * weights

    def doubts(self, weights: Array) -> list[str]:
        if (number := self.count(weights)) >= _FEW_CLUSTERS:
            return []
        return [
            f"There are only {number} clusters in {self.name!r}. With fewer than about "
            f"{_FEW_CLUSTERS}, clustered standard errors tend to be too small."
        ]
