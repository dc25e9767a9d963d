"""Jointly normal errors, and what is left of them once one is known.

It is all plain arithmetic, so an entry may be a float, an array of draws or a PyTensor variable.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError

type Pair = tuple[str, str]
type Lookup = Callable[[str], Any]
"""Gives a parameter of the equation "error" by its term."""


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    """The inner product, over the shorter of the two."""
    return sum(a * b for a, b in zip(left, right, strict=False))


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Sds and means by equation, and a correlation for each pair in the order of `sd`."""

    sd: Mapping[str, Any]
    rho: Mapping[Pair, Any]
    mean: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_partials(cls, sd: Mapping[str, Any], partials: Mapping[Pair, Any]) -> "Gaussian":
        """From each pair's correlation given all errors before the pair; zero if it is omitted.

        Any such values between -1 and 1 make a valid matrix (Lewandowski, Kurowicka and Joe 2009).
        """
        rows: dict[str, list[Any]] = {}
        for name in sd:
            row, rest = [], 1.0
            for earlier in rows:
                value = partials.get((earlier, name), 0.0)
                row.append(rest * value)
                rest = rest * (1 - value**2) ** 0.5
            rows[name] = [*row, rest]
        return cls(sd, {(a, b): dot(rows[a], rows[b]) for a, b in combinations(sd, 2)})

    @classmethod
    def of_covariances(cls, names: Iterable[str], entries: Mapping[Pair, Any]) -> "Gaussian":
        sd = {name: entries[name, name] ** 0.5 for name in names}
        # The floor makes a correlation with a vanished variance zero instead of undefined.
        pairs = combinations(sd, 2)
        return cls(sd, {(a, b): entries[a, b] / (sd[a] * sd[b] + 1e-300) for a, b in pairs})

    def correlation(self, a: str, b: str) -> Any:
        return 1.0 if a == b else self.rho[(a, b) if (a, b) in self.rho else (b, a)]

    def of(self, names: Iterable[str]) -> "Gaussian":
        """Some of the errors, in this order."""
        sd = {name: self.sd[name] for name in names}
        rho = {(a, b): self.correlation(a, b) for a, b in combinations(sd, 2)}
        return Gaussian(sd, rho, {name: self.mean[name] for name in sd if name in self.mean})

    def covariances(self) -> dict[Pair, Any]:
        return {
            (a, b): self.correlation(a, b) * self.sd[a] * self.sd[b]
            for a in self.sd
            for b in self.sd
        }

    def partials(self) -> dict[Pair, Any]:
        """The inverse of `of_partials`."""
        found: dict[Pair, Any] = {}
        rest = self
        for name in self.sd:
            found |= {pair: value for pair, value in rest.rho.items() if pair[0] == name}
            rest = rest.given(name, 0.0)
        return found

    def standardised(self, name: str, error: Any) -> Any:
        return (error - self.mean.get(name, 0.0)) / self.sd[name]

    def margin(self, name: str, index: Any) -> Any:
        """How many of this error's sds the mean of index + error lies above zero."""
        return (index + self.mean[name] if name in self.mean else index) / self.sd[name]

    def given(self, name: str, standardised: Any) -> "Gaussian":
        """The other errors, given that this one lies so many of its sds from its mean."""
        shared = {other: self.correlation(name, other) for other in self.sd if other != name}
        left = {other: (1 - rho**2) ** 0.5 for other, rho in shared.items()}
        return Gaussian(
            {other: self.sd[other] * left[other] for other in shared},
            {
                (a, b): (self.rho[a, b] - shared[a] * shared[b]) / (left[a] * left[b])
                for a, b in combinations(shared, 2)
            },
            {
                other: self.mean.get(other, 0.0) + rho * self.sd[other] * standardised
                for other, rho in shared.items()
            },
        )

    def factor(self) -> dict[tuple[str, int], Any]:
        """The covariance's Cholesky factor, entry by entry. It survives a variance of zero."""
        names, covariances = list(self.sd), self.covariances()
        factor: dict[tuple[str, int], Any] = {}
        for k, name in enumerate(names):
            for j, other in enumerate(names[: k + 1]):
                known = sum(factor[name, i] * factor[other, i] for i in range(j))
                rest = covariances[other, name] - known
                pivot = np.sqrt(np.maximum(rest, 0.0)) if j == k else factor[other, j]
                factor[name, j] = pivot if j == k else rest * pivot / (pivot**2 + 1e-300)
        return factor

    def colour(self, noise: Array) -> Array:
        """Turn lines of independent standard normals into a line of draws for each error."""
        factor = self.factor()
        root = np.array([[factor.get((n, j), 0.0) for j in range(len(noise))] for n in self.sd])
        variances = [sd**2 for sd in self.sd.values()]
        if not np.allclose((root**2).sum(axis=1), variances, rtol=1e-6, atol=0):
            raise OptionError(
                "These sds, correlations and shares are not those of any covariance matrix. "
                "Move the correlations toward zero."
            )
        return root @ noise
