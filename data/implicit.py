"""Matrices with a column for each level of a large factor, held as one code a row.

They act as arrays. Products, rows and cross products never form the matrix. Whatever else is asked
of one forms it first, so code that knows nothing of them is slower and no less right.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from selectivity.data.errors import check_memory

type Array = NDArray[Any]
type Term = tuple[Any, Array, Array]
"""A matrix, a factor for each of its rows, and a matrix to multiply it by on the right."""

_NARROW = 32
# Rows whose products stay in the cache.
_CACHED = 8_000


class Implicit(NDArrayOperatorsMixin, ABC):
    """What an array does, by way of the few products that a subclass gives."""

    ndim = 2

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def terms(self) -> Sequence[Term]:
        """Their sum is the matrix."""

    @abstractmethod
    def times(self, right: Array) -> Any: ...

    @abstractmethod
    def summed(self, left: Any) -> Array:
        """left @ self, for an array or a SciPy sparse matrix."""

    @abstractmethod
    def on(self, rows: Any) -> "Implicit": ...

    @abstractmethod
    def cross(self, weights: Array, right: Any) -> Array:
        """self' diag(weights) right."""

    @cached_property
    def formed(self) -> Array:
        rows, columns = self.shape
        what = f"This needs a large factor's dummies, and a matrix of {rows:,} by {columns:,}"
        check_memory(16.0 * rows * columns, what, "Use fewer rows or levels.")
        result = np.empty(self.shape, order="F")
        for start in range(0, self.shape[1], _NARROW):
            own = slice(start, start + _NARROW)
            result[:, own] = self.times(self._unit(own))
        return result

    def _unit(self, columns: Any) -> Array:
        places = np.arange(self.shape[1])
        return 1.0 * np.equal.outer(places, places[columns])

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("formed", "terms")
        }

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.formed, dtype=dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.formed, name)

    def __getitem__(self, key: Any) -> Any:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        if not (isinstance(rows, slice) or (np.ndim(rows) == 1 and not columns)):
            return self.formed[key]
        if any(each is None for each in columns):
            return self.formed[key]
        own = self if isinstance(rows, slice) and rows == slice(None) else self.on(rows)
        return own.times(self._unit(columns[0])) if columns else own

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if options.get("out", [None])[0] is self:
            del options["out"]
        if method == "__call__" and len(inputs) == 2 and not options:
            found = _without_forming(ufunc, *inputs)
            if found is not None:
                return found
        formed = [each.formed if isinstance(each, Implicit) else each for each in inputs]
        return getattr(ufunc, method)(*formed, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function is np.hstack and not options:
            return _side_by_side(arguments[0])
        if function in (np.shape, np.ndim):
            return getattr(self, function.__name__)
        return function(*_formed(arguments), **options)


def _formed(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return type(values)(map(_formed, values))
    return values.formed if isinstance(values, Implicit) else values


def _terms(matrix: Any) -> Sequence[Term]:
    if isinstance(matrix, Implicit):
        return matrix.terms
    return [(matrix, np.ones(len(matrix)), np.eye(matrix.shape[1]))]


def _without_forming(ufunc: Any, left: Any, right: Any) -> Any:
    own, other = (left, right) if isinstance(left, Implicit) else (right, left)
    if ufunc is np.matmul and not isinstance(other, Implicit) and np.ndim(other) <= 2:
        other = np.asarray(other) if isinstance(other, list | tuple | pd.Series) else other
        return own.times(other) if own is left else own.summed(other)
    if ufunc is np.true_divide and own is left and np.ndim(other) == 0:
        ufunc, other = np.multiply, 1 / other
    if ufunc is np.multiply and np.ndim(other) == 0:
        return Sum([(matrix, factor, other * turn) for matrix, factor, turn in own.terms])
    if ufunc is np.multiply and np.shape(other) == (len(own), 1):
        return Sum([(matrix, factor * other[:, 0], turn) for matrix, factor, turn in own.terms])
    if ufunc in (np.add, np.subtract) and np.shape(other) == own.shape:
        sign = 1.0 if ufunc is np.add else -1.0
        return Sum.of([*_terms(left), *((x, f, sign * turn) for x, f, turn in _terms(right))])
    return None


def _side_by_side(blocks: Sequence[Any]) -> "Sum":
    edges = np.cumsum([0, *(each.shape[1] for each in blocks)])
    return Sum.of(
        [
            (matrix, factor, np.pad(turn, [(0, 0), (start, edges[-1] - stop)]))
            for each, (start, stop) in zip(blocks, pairwise(edges), strict=True)
            for matrix, factor, turn in _terms(each)
        ]
    )


def by_group(codes: Array, count: int, weights: Array) -> Any:
    """The sparse matrix that adds up weighted rows within groups."""
    from scipy.sparse import csc_array

    return csc_array((weights, codes, np.arange(len(codes) + 1)), shape=(count, len(codes)))


@dataclass(frozen=True, eq=False)
class Coded(Implicit):
    """[E H, others]: a factor's dummies E, each times its `scale`, and then other columns.

    H = I - 2 mirror mirror' turns the first column into the intercept. A row whose code is the
    number of levels has no dummy.
    """

    codes: Array
    scale: Array
    mirror: Array
    others: Array

    @classmethod
    def orthonormal(cls, codes: Array, shares: Array, others: Array) -> "Coded":
        """`shares` are the levels'."""
        mirror = np.sqrt(shares) - np.eye(1, len(shares))[0]
        return cls(codes, shares**-0.5, mirror / np.linalg.norm(mirror), others)

    @property
    def levels(self) -> int:
        return len(self.scale)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.levels + self.others.shape[1]

    @cached_property
    def terms(self) -> Sequence[Term]:
        return [(replace(self), np.ones(len(self)), np.eye(self.shape[1]))]

    def reflected(self, values: Array) -> Array:
        """H @ values."""
        return values - np.multiply.outer(self.mirror, 2 * (self.mirror @ values))

    def from_sums(self, sums: Array) -> Array:
        """The first columns' products with something, from its sums by code."""
        return self.reflected((sums[: self.levels].T * self.scale).T)

    def times(self, right: Array) -> Array:
        effects = (self.reflected(right[: self.levels]).T * self.scale).T
        effects = np.concatenate([effects, np.zeros_like(effects[:1])])
        return effects[self.codes] + self.others @ right[self.levels :]

    def summed(self, left: Any) -> Array:
        sums = by_group(self.codes, self.levels + 1, np.ones(len(self))) @ left.T
        sums = sums if isinstance(sums, np.ndarray) else sums.toarray()
        return np.concatenate([self.from_sums(sums).T, left @ self.others], axis=-1)

    def on(self, rows: Any) -> "Coded":
        return replace(self, codes=self.codes[rows], others=self.others[rows])

    def widened(self, *columns: Array) -> "Coded":
        return replace(self, others=np.column_stack([self.others, *columns]))

    def cross(self, weights: Array, right: Any) -> Array:
        if isinstance(right, Sum):
            return right.cross(weights, self).T
        if not isinstance(right, Coded):
            grouped = by_group(self.codes, self.levels + 1, weights)
            return np.vstack([self.from_sums(grouped @ right), _plain(self.others, weights, right)])
        lines, columns = self.levels, right.levels
        cells = np.bincount(
            self.codes * (columns + 1) + right.codes, weights, (lines + 1) * (columns + 1)
        )
        result = np.empty((self.shape[1], right.shape[1]))
        corner = result[:lines, :columns]
        np.multiply(cells.reshape(lines + 1, -1)[:-1, :-1], self.scale[:, None], out=corner)
        corner *= right.scale
        # Both reflections at once.
        down, across = self.mirror @ corner, self.reflected(corner @ right.mirror)
        corner -= np.column_stack([self.mirror, across]) @ (2 * np.array([down, right.mirror]))
        below = by_group(right.codes, columns + 1, weights) @ self.others
        result[lines:, :columns] = right.from_sums(below).T
        result[:, columns:] = self.cross(weights, right.others)
        return result


@dataclass(frozen=True, eq=False)
class Sum(Implicit):
    """Coded and narrow matrices, scaled by row and combined: scores and influences are such."""

    parts: list[Term]

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Sum":
        """With like terms gathered."""
        found: dict[tuple[int, int], Term] = {}
        for matrix, factor, turn in terms:
            key = id(matrix), id(factor)
            found[key] = matrix, factor, (turn + found[key][2] if key in found else turn)
        return cls(list(found.values()))

    @property
    def terms(self) -> Sequence[Term]:
        return self.parts

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.parts[0][1]), self.parts[0][2].shape[1]

    def __setitem__(self, key: Any, values: Any) -> None:
        self.formed[key] = values
        self.parts[:] = _terms(self.formed)

    def times(self, right: Array) -> Any:
        parts = [(matrix, factor, turn @ right) for matrix, factor, turn in self.parts]
        if right.ndim > 1 and right.shape[1] > _NARROW:
            return Sum(parts)
        return sum(((matrix @ turn).T * factor).T for matrix, factor, turn in parts)

    def summed(self, left: Any) -> Array:
        def product(lines: Any, matrix: Any) -> Any:
            return matrix.summed(lines) if isinstance(matrix, Implicit) else lines @ matrix

        return np.asarray(sum(product(left * f, matrix) @ turn for matrix, f, turn in self.parts))

    def on(self, rows: Any) -> "Sum":
        return Sum([(matrix[rows], factor[rows], turn) for matrix, factor, turn in self.parts])

    def cross(self, weights: Array, right: Any) -> Array:
        def product(matrix: Any, scaled: Array) -> Any:
            if isinstance(right, Sum):
                return sum(plain_cross(matrix, scaled * f, x) @ turn for x, f, turn in right.parts)
            return plain_cross(matrix, scaled, right)

        return np.asarray(sum(turn.T @ product(x, weights * f) for x, f, turn in self.parts))


def plain_cross(left: Any, weights: Array, right: Any) -> Array:
    """left' diag(weights) right, on one thread, of arrays or implicit matrices."""
    if isinstance(left, Implicit):
        return left.cross(weights, right)
    if isinstance(right, Implicit):
        return right.cross(weights, left).T
    return _plain(left, weights, right)


def _plain(left: Array, weights: Array, right: Array) -> Array:
    blocks = [slice(start, start + _CACHED) for start in range(0, max(len(left), 1), _CACHED)]
    return np.asarray(sum((left[each].T * weights[each]) @ right[each] for each in blocks))


def sums_by_group(matrix: Implicit, codes: Array) -> Array:
    return matrix.summed(by_group(codes, codes.max() + 1, np.ones(len(codes))))


def with_columns(matrix: Any, places: list[int], values: Array) -> Any:
    """A copy with other values in some columns. A row with a NaN among those is NaN throughout."""
    if not isinstance(matrix, Implicit):
        result = matrix.copy(order="F")
        result[:, places] = values
        result[np.isnan(values).any(axis=1)] = np.nan
        return result
    new = 1.0 * np.equal.outer(places, np.arange(matrix.shape[1]))
    kept = [(part, factor, turn * ~new.any(axis=0)) for part, factor, turn in matrix.terms]
    return Sum([*kept, (values, np.ones(len(values)), new)])
