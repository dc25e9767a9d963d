"""One equation's regressors, held in orthonormal form."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from selectivity.data.arrays import (
    BLOCK,
    Array,
    Key,
    cross,
    group_sums,
    one_blas_thread,
    over_blocks,
    product,
)
from selectivity.data.errors import DataError, quoted
from selectivity.data.implicit import Coded
from selectivity.data.large_factors import Factored
from selectivity.data.separation import Separation, find_separation

# A column is collinear when the others leave less than this share of its spread. Single
# precision, in which Stata stores data, leaves about 1e-7 of an exact sum.
_COLLINEAR = 3e-7


class CollinearError(DataError):
    """`causes` say, for each term that adds nothing to an equation, why."""

    def __init__(self, equation: str, causes: Mapping[str, str]) -> None:
        super().__init__(equation, causes)
        self.equation, self.causes = equation, causes

    @property
    def finding(self) -> str:
        listed = "; ".join(f"{term!r} {cause}" for term, cause in self.causes.items())
        return f"On the rows of the {self.equation} equation, {listed}."

    def __str__(self) -> str:
        powers = any(re.search(r"\*\*|\^|sq|\d\)?$", term) for term in self.causes)
        advice = " If these are powers of a large number such as a year, centre it first."
        return (
            f"{self.finding} Remove {'those' if len(self.causes) > 1 else 'it'} there, or pass "
            f"collinear='drop'.{advice if powers else ''}"
        )


@dataclass(frozen=True, eq=False)
class Design:
    """The regressors X = basis @ triangle, where the basis has orthonormal columns.

    Estimators work on `basis`, so units, offsets and raw polynomials can't hurt them. It has a
    row for every row of the sample, zero outside `rows`; so has `response`. An intercept stays the
    first column. `origin` and `unit` are the typical level and spread of the equation's index;
    `level_unit` is how far its level may be from `origin`, if that is more than `unit`.
    `separation` is set if some terms predict the left side perfectly on some of the rows.

    A large factor's levels take the first columns of a `Coded` basis, and the triangle is then one
    only by blocks.
    """

    name: str
    terms: tuple[str, ...]
    basis: Array
    triangle: Array
    rows: Array
    response: Array
    origin: float = 0.0
    unit: float = 1.0
    level_unit: float | None = None
    separation: Separation | None = None

    @classmethod
    def build(
        cls,
        name: str,
        terms: Sequence[str],
        matrix: Array | Factored,
        rows: Array,
        weights: Array,
        response: Array | None = None,
        continuous: bool = False,
    ) -> "Design":
        """From `matrix`, which holds the `rows` alone and is overwritten."""
        positions = slice(None) if rows.all() else np.flatnonzero(rows)
        shares = weights[positions] / weights[positions].sum()
        if len(shares) <= len(terms):
            raise DataError(
                f"Too few rows: the {name} equation has {len(terms)} coefficients and only "
                f"{len(shares)} usable rows. Use more data, or fewer terms."
            )
        basis: Any
        if isinstance(matrix, Factored):
            basis, triangle = _within_levels(matrix, rows, shares, list(terms), name)
        else:
            triangle = _orthonormalise(matrix, shares, list(terms), name)
            basis = _on_all_rows(matrix, rows)
        response = np.zeros(len(rows)) if response is None else response
        origin, unit = 0.0, 1.0
        if continuous:
            origin = float(shares @ response[positions])
            unit = float(np.sqrt(shares @ (response[positions] - origin) ** 2))
        return cls(name, tuple(terms), basis, triangle, rows, response, origin, unit)

    def separated(self, signs: Array | None = None) -> "Design":
        """With its `separation`, under the rows' signs; by default those of a 0/1 left side.

        If every row is separated, the limit leaves nothing to estimate, and none is recorded.
        """
        found = find_separation(self.basis, 2 * self.response - 1 if signs is None else signs)
        partial = found is not None and not found.rows[self.rows].all()
        return replace(self, separation=found if partial else None)

    def complement(self) -> "Design":
        """With the zeros and ones of the left side swapped."""
        found = self.separation and replace(self.separation, direction=-self.separation.direction)
        return replace(self, response=1 - self.response, separation=found)

    @property
    def keys(self) -> list[Key]:
        return [(self.name, term) for term in self.terms]

    @property
    def has_intercept(self) -> bool:
        return self.terms[0] == "Intercept"

    @cached_property
    def to_user(self) -> Array:
        """The matrix that turns coefficients on the basis into coefficients on X."""
        if not np.tril(self.triangle, -1).any():
            return solve_triangular(self.triangle, np.eye(len(self.terms)))
        # In this order of its columns, elimination stays within the triangle's blocks.
        order = np.argsort(-np.argmax(self.triangle[::-1] != 0, axis=0), kind="stable")
        return np.linalg.inv(self.triangle[:, order])[np.argsort(order)]

    def named(self, coefficients: Array) -> dict[Key, Any]:
        """Coefficients on the basis (along the last axis) as the user's, by name."""
        if np.ndim(coefficients) == 2:
            return dict(zip(self.keys, product(self.to_user, coefficients.T), strict=True))
        return dict(zip(self.keys, np.moveaxis(coefficients @ self.to_user.T, -1, 0), strict=True))

    def internal(self, params: Mapping[Key, Any]) -> Array:
        """The inverse of `named`."""
        return np.stack([params[key] for key in self.keys], axis=-1) @ self.triangle.T

    def columns(self, terms: Sequence[str] | None = None) -> Array:
        """X, or some of its columns, up to rounding."""
        chosen = [self.terms.index(term) for term in (self.terms if terms is None else terms)]
        return np.asarray(self.basis @ self.triangle[:, chosen])

    @one_blas_thread()
    def outside(self, other: "Design") -> list[str]:
        """The terms here that `other`'s columns can't reproduce on `other`'s rows."""
        shared = np.flatnonzero(other.rows & self.rows)
        new = [term for term in self.terms if term not in other.terms]
        if not new:
            return []
        chosen = self.triangle[:, [self.terms.index(term) for term in new]].copy()
        if self.has_intercept and other.has_intercept:
            chosen[0] = 0.0
        # A spread of rows settles most terms; only those it seems to reproduce need all rows.
        for rows in (shared[:: max(1, len(shared) // max(2_000, 20 * len(other.terms)))], shared):
            values = self.basis[rows] @ chosen
            left = _residuals(other.basis[rows], values)
            apart = np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(values, axis=0)
            if apart.all():
                break
        return [term for term, is_apart in zip(new, apart, strict=True) if is_apart]


def _residuals(basis: Any, values: Array) -> Array:
    if isinstance(basis, Coded):
        sizes = np.maximum(np.bincount(basis.codes), 1)[:, None]
        both = np.hstack([basis.others, values])
        both -= (group_sums(both, basis.codes) / sizes)[basis.codes]
        basis, values = np.hsplit(both, [basis.others.shape[1]])
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]


def _on_all_rows(matrix: Array, rows: Array) -> Array:
    if rows.all():
        return matrix
    result, positions = np.zeros((len(rows), matrix.shape[1]), order="F"), np.flatnonzero(rows)

    def spread(own: slice) -> None:
        for line, column in zip(result.T, matrix.T, strict=True):
            line[positions[own]] = column[own]

    over_blocks(spread, len(positions), 8 * BLOCK)
    return result


def _within_levels(
    matrix: Factored, rows: Array, shares: Array, terms: list[str], name: str
) -> tuple[Coded, Array]:
    """The dummies are orthogonal as they are, and so to the other columns less their level means."""
    codes, others, places = matrix.codes, matrix.others, matrix.other_places
    sizes, count = np.bincount(codes, shares), len(matrix.table)
    triangle, means = np.zeros((len(terms), len(terms))), np.zeros((count, len(places)))
    if len(places):
        centre, rest = shares @ others, others.copy(order="F")
        rest -= centre
        spread = np.sqrt(shares @ rest**2)
        means = group_sums(rest * shares[:, None], codes) / sizes[:, None]
        rest -= means[codes]
        means += centre
        spread *= spread > 1e-13 * np.abs(centre)
        names = [terms[k] for k in places]
        triangle[count:, places] = _orthonormalise(
            rest, shares, names, name, (matrix.factor, spread)
        )
        others = rest
    every = np.full(len(rows), count)
    every[rows] = codes
    basis = Coded.orthonormal(every, sizes, np.ascontiguousarray(_on_all_rows(others, rows)))
    triangle[:count, matrix.places] = basis.reflected(np.sqrt(sizes)[:, None] * matrix.table)
    triangle[:count, places] = basis.reflected(np.sqrt(sizes)[:, None] * means)
    triangle[:, 0] = np.eye(1, len(terms))
    return basis, triangle


def _orthonormalise(
    matrix: Array,
    shares: Array,
    terms: list[str],
    name: str,
    within: tuple[str, Array] | None = None,
) -> Array:
    """Overwrite `matrix` with its basis and return the triangle.

    `within` names a factor whose means were taken out, and gives the columns' spread before that.
    """
    n, width = matrix.shape
    centring = np.eye(width)
    if terms[0] == "Intercept":
        centring[0, 1:] = shares @ matrix[:, 1:]

    def centre(rows: slice) -> Array:
        block = matrix[rows]
        block[:, 1:] -= centring[0, 1:]
        scaled = block.T * np.sqrt(shares[rows])
        return np.dot(scaled, scaled.T)

    gram = np.sum(over_blocks(centre, n), axis=0)
    spread = np.sqrt(np.diag(gram))
    spread[1:] *= spread[1:] > 1e-13 * np.abs(centring[0, 1:])
    scaled = gram / np.outer(spread, spread) if spread.all() else np.zeros_like(gram)
    well_conditioned = np.linalg.eigvalsh(scaled)[0] > 1e-4
    triangle = np.linalg.cholesky(gram).T if well_conditioned else _householder(matrix, shares)
    factor, spread = within or ("", spread)
    _check_rank(triangle, spread, terms, name, factor)
    _divide(matrix, triangle)
    if not well_conditioned:
        polish = np.linalg.cholesky(cross(matrix, shares, matrix)).T
        _divide(matrix, polish)
        triangle = polish @ triangle
    return triangle @ centring


def _householder(matrix: Array, shares: Array) -> Array:
    def factor(rows: slice) -> Array:
        return np.linalg.qr(matrix[rows] * np.sqrt(shares[rows, None]), mode="r")

    triangle = np.linalg.qr(np.vstack(over_blocks(factor, len(matrix))), mode="r")
    return triangle * np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]


def _divide(matrix: Array, triangle: Array) -> None:
    inverse = solve_triangular(triangle, np.eye(len(triangle)))

    def divide(rows: slice) -> None:
        matrix[rows] = (inverse.T @ matrix[rows].T).T

    over_blocks(divide, len(matrix))


def _check_rank(triangle: Array, spread: Array, terms: list[str], name: str, factor: str) -> None:
    """Name each term that those before it reproduce. A constant one has no `spread`."""
    if spread.all() and (np.diag(triangle) > _COLLINEAR * spread).all():
        return
    columns = np.divide(triangle, spread, out=np.zeros_like(triangle), where=spread > 0)
    axes, own = np.zeros((2, len(terms), len(terms)))
    kept: list[str] = []
    causes = {}
    for term, left in zip(terms, columns.T, strict=True):
        count, parts = len(kept), np.zeros(len(kept))
        # The second round recovers the digits that the first loses.
        for _ in range(2):
            overlap = axes[:count] @ left
            left, parts = left - overlap @ axes[:count], parts + overlap
        if (size := np.linalg.norm(left)) > _COLLINEAR:
            axes[count], own[: count + 1, count] = left / size, [*parts, size]
            kept.append(term)
        elif factor and np.linalg.norm(parts) <= _COLLINEAR:
            causes[term] = f"is constant within each level of {factor}, and so collinear with it"
        elif parts.any():
            matter = np.abs(solve_triangular(own[:count, :count], parts)) > 1e-5
            partners = [*compress(kept, matter), *filter(None, [factor])]
            causes[term] = f"is collinear with {quoted(partners, most=6)}"
        else:
            constant = "is constant, and so collinear with the intercept"
            causes[term] = constant if terms[0] == "Intercept" else "is always zero"
    if causes:
        raise CollinearError(name, causes)
