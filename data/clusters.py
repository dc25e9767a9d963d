"""Groups of rows whose errors may depend on each other, and a survey's strata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, group_sums
from selectivity.data.errors import DataError, OptionError, quoted
from selectivity.data.frames import find
from selectivity.data.sample import Sample

type Cluster = str | tuple[str, str]
"""A column, or two for two-way clusters."""

_FEW_CLUSTERS = 30


def checked_cluster(cluster: Any) -> Cluster:
    if not isinstance(cluster, list | tuple):
        return cluster
    if len(cluster) not in (1, 2) or (len(cluster) == 2 and cluster[0] == cluster[1]):
        raise OptionError(f"cluster={cluster!r} must be a column, or two different ones.")
    return cluster[0] if len(cluster) == 1 else (cluster[0], cluster[1])


def design_name(cluster: Cluster | None, strata: str | None) -> str:
    """For a table's cell: 'firm and year', 'psu within stratum'."""
    ways = " and ".join(cluster) if isinstance(cluster, tuple) else cluster or ""
    return ways if strata is None else f"{ways or 'rows'} within {strata}"


def _crossed(first: Array, second: Array) -> Array:
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]


def _of_each(groups: Array, values: Array) -> Array:
    """One value for each group."""
    found = np.zeros(groups.max() + 1, dtype=values.dtype)
    found[groups] = values
    return found


def _is_constant(values: Array, groups: Array) -> bool:
    return bool((_of_each(groups, values)[groups] == values).all())


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each row's cluster, numbered from 0, and the column that says so; none if each is a row."""

    codes: Array
    name: str
    copies: Array | None = None
    """How many people each cluster stands for, when a panel has frequency weights."""
    strata: Array | None = None
    """Each cluster's stratum."""
    strata_name: str = ""
    other: "Clusters | None" = None
    """The second way, under two-way clustering."""

    @classmethod
    def of(
        cls, sample: Sample, cluster: Cluster | None, entity: str | None, strata: str | None = None
    ) -> "Clusters | None":
        """The user's clusters, or else a panel's people."""
        people = sample.entity
        if people is not None and cluster in (None, entity):
            copies = np.bincount(people, sample.weights) / np.bincount(people)
            found = cls(
                people, str(entity), copies if sample.weighting.kind == "frequency" else None
            )
        elif cluster is not None:
            ways = cluster if isinstance(cluster, tuple) else [cluster]
            first, *rest = (cls(sample.groups(each, "cluster="), each) for each in ways)
            found = replace(first, other=rest[0]) if rest else first
            if people is not None and not any(_is_constant(x.codes, people) for x in found.ways):
                raise first._splits(str(entity))  # noqa: SLF001
        elif strata is not None:
            found = cls(np.arange(len(sample)), "")
        else:
            return None
        if strata is None:
            return found
        if sample.weighting.kind == "frequency" and (sample.weights != 1).any():
            raise OptionError("strata= describes a survey, so pass weight_type='sampling'.")
        codes = sample.groups(strata, "strata=")
        if people is not None and not _is_constant(codes, people):
            raise OptionError(f"strata={strata!r} changes within {entity!r}. Give each person one.")
        return found.within(codes, find(sample.source, strata, "strata=")[sample.kept], strata)

    def within(self, codes: Array, labels: pd.Series, name: str) -> "Clusters":
        """In these strata, one a row. Surveys number their clusters anew in each."""
        if self.other is not None:
            raise OptionError("strata= takes one cluster=, the primary sampling unit.")
        units = _crossed(codes, self.codes)
        strata = _of_each(units, codes)
        if (alone := (np.bincount(strata) == 1)[codes]).any():
            raise DataError(
                f"In strata={name!r}, {quoted(labels[alone].drop_duplicates().tolist(), most=8)} has "
                "one sampling unit among the rows in use, and so shows no variance. Merge each such "
                "stratum with a like one."
            )
        return Clusters(units, self.name, None, strata, name)

    @property
    def ways(self) -> list["Clusters"]:
        return [self] if self.other is None else [replace(self, other=None), self.other]

    def _splits(self, entity: str) -> OptionError:
        return OptionError(
            f"cluster={self.name!r} changes within {entity!r}. Cluster by {entity!r}, or by a column "
            f"that is constant for each; a pooled fit also takes cluster=[{entity!r}, {self.name!r}]."
        )

    def require_whole_people(self, sample: Sample, entity: str) -> None:
        """For an estimator whose scores belong to people, not to rows."""
        for each in self.ways:
            if sample.entity is not None and not _is_constant(each.codes, sample.entity):
                raise each._splits(entity)  # noqa: SLF001

    def require_one_way(self) -> None:
        if self.other is not None:
            raise OptionError(
                "A bootstrap can't resample two-way clusters. Use cov_type='cluster', or one column."
            )

    def count(self, weights: Array) -> int:
        """The clusters that have any weight; of two ways, the fewer."""
        if self.other is not None:
            return min(each.count(weights) for each in self.ways)
        present = np.bincount(self.codes, weights=weights) > 0
        number = int(present.sum() if self.copies is None else present @ self.copies)
        if number < 2:
            raise OptionError(f"cluster={self.name!r} has one value only. Choose a finer column.")
        return number

    def degrees(self, weights: Array) -> int:
        """Of freedom: the clusters less the strata."""
        if self.strata is None:
            return self.count(weights) - 1
        return len(self.strata) - int(self.strata.max()) - 1

    def root(self, parts: Array, used: Array) -> Array:
        """R with R'R the clustered variance of the sum of `parts`, with the factor G/(G-1).

        With strata, the clusters vary about their stratum's mean, and G is that stratum's count.
        """
        if self.other is not None:
            return self._two_way_root(parts, used)
        sums = group_sums(parts, self.codes)
        if self.strata is not None:
            sizes = np.bincount(self.strata)[self.strata, None]
            means = group_sums(sums, self.strata)[self.strata] / sizes
            return (sums - means) * np.sqrt(sizes / (sizes - 1))
        if self.copies is not None:
            sums /= np.sqrt(self.copies)[:, None]
        number = self.count(used)
        return sums * np.sqrt(number / (number - 1))

    def _two_way_root(self, parts: Array, used: Array) -> Array:
        """Each way's variance less that of their cells (Cameron, Gelbach and Miller 2011).

        Negative directions are set to zero, in a basis that depends on neither units nor contrasts.
        """
        first, second = self.ways
        added = np.vstack([first.root(parts, used), second.root(parts, used)])
        if not np.isfinite(added).all():
            return added
        cells = Clusters(_crossed(first.codes, second.codes), self.name).root(parts, used)
        cells = np.linalg.qr(cells, mode="r")
        scale = np.linalg.norm(np.vstack([added, cells]), axis=0) + 1e-300
        # In this metric both variances are diagonal at once, even with fewer clusters than terms.
        unit, sizes, axes = np.linalg.svd(np.vstack([added, cells]) / scale, full_matrices=False)
        keep = sizes > 1e-9 * sizes[0]
        overlap = unit[len(added) :, keep]
        left, turns = np.linalg.eigh(np.eye(keep.sum()) - 2 * overlap.T @ overlap)
        return (turns * np.sqrt(np.maximum(left, 0))).T @ (sizes[keep, None] * axes[keep]) * scale

    def resampled(self, rng: np.random.Generator, weights: Array) -> Array:
        """The rows' weights in one resample of the clusters.

        Each stratum draws one fewer than it has, and is weighted up (Rao and Wu 1988).
        """
        if self.copies is not None:
            total = self.copies.sum()
            return rng.multinomial(round(total), self.copies / total)[self.codes] * 1.0
        units = int(self.codes.max()) + 1
        if self.strata is None:
            return (
                np.bincount(rng.integers(units, size=units), minlength=units)[self.codes] * weights
            )
        sizes, order = np.bincount(self.strata), np.argsort(self.strata, kind="stable")
        draws = np.repeat(np.cumsum(sizes) - sizes, sizes - 1)
        draws += rng.integers(np.repeat(sizes, sizes - 1))
        times = np.bincount(order[draws], minlength=units) * (sizes / (sizes - 1))[self.strata]
        return times[self.codes] * weights

    def described(self, weights: Array) -> str:
        """'40 clusters in 'firm' and 12 in 'year''."""
        if self.strata is not None:
            strata = f"{self.strata.max() + 1:,} strata in {self.strata_name!r}"
            units = f"{len(self.strata):,} clusters in {self.name!r}, within "
            return units + strata if self.name else strata
        return " and ".join(f"{x.count(weights):,} clusters in {x.name!r}" for x in self.ways)

    def doubts(self, weights: Array) -> list[str]:
        if self.degrees(weights) >= _FEW_CLUSTERS - 1:
            return []
        fewest = min(self.ways, key=lambda each: each.count(weights))
        beyond = "" if self.strata is None else " degrees of freedom (clusters less strata)"
        return [
            f"There are only {fewest.described(weights)}. With fewer than about {_FEW_CLUSTERS}"
            f"{beyond}, clustered standard errors tend to be too small."
        ]
