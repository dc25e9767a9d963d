"""The Hessian of a likelihood with large factors: sparse among the levels, with a dense border."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from selectivity.data.arrays import Array
from selectivity.data.implicit import Coded, by_group


@dataclass(frozen=True, eq=False)
class Bordered(NDArrayOperatorsMixin):
    """R M R, where R = I - 2 mirrors' mirrors turns coefficients into effects of single levels.

    It acts as that array, and is formed for whatever the methods here don't cover.

    Attributes:
        cells: M's entries between two levels, as a sparse matrix of M's size.
        border: M's columns at the positions of the `rest`, which are no levels.
    """

    cells: Any
    border: Array
    rest: Array
    mirrors: Array

    def turned(self, values: Array) -> Array:
        """R @ values."""
        return values - self.mirrors.T @ (2 * self.mirrors @ values)

    def both_turned(self, square: Array) -> Array:
        """R @ square @ R, in place, for a symmetric one."""
        across = 2 * square @ self.mirrors.T
        across -= self.mirrors.T @ (self.mirrors @ across)
        square -= np.hstack([across, self.mirrors.T]) @ np.vstack([self.mirrors, across.T])
        return square

    def columns(self, levels: Array) -> Array:
        """Those of M at some levels' positions."""
        result = self.cells[:, levels].toarray()
        result[self.rest] = self.border[levels].T
        return result

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cells.data).all() and np.isfinite(self.border).all())

    @cached_property
    def formed(self) -> Array:
        result = self.cells.toarray()
        result[:, self.rest], result[self.rest] = self.border, self.border.T
        return self.both_turned(result)

    def __neg__(self) -> "Bordered":
        return replace(self, cells=-self.cells, border=-self.border)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int) and key in self.rest:
            return self.turned(self.border[:, np.searchsorted(self.rest, key)])
        return self.formed[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.formed, dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        formed = [each.formed if isinstance(each, Bordered) else each for each in inputs]
        return getattr(ufunc, method)(*formed, **options)


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels' part of an objective's derivatives.

    `starts` are where each basis's coefficients begin, and then where the scalars do.
    """

    bases: Sequence[Any]
    starts: Sequence[int]

    @cached_property
    def _coded(self) -> dict[int, Coded]:
        return {k: each for k, each in enumerate(self.bases) if isinstance(each, Coded)}

    @cached_property
    def others(self) -> list[Array]:
        """Each basis without its levels."""
        return [each.others if isinstance(each, Coded) else each for each in self.bases]

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], tuple[Array, Array, Array]]:
        """For two indices: each row's cell, and each cell's codes in the first and the second."""
        found = {}
        for a, first in self._coded.items():
            for b, second in self._coded.items():
                if a <= b:
                    cells, both = pd.factorize(first.codes * (second.levels + 1) + second.codes)
                    found[a, b] = cells, *np.divmod(both, second.levels + 1)
        return found

    def sums(self, out: Array, rows: slice, scalars: int) -> list[Array]:
        """Of these rows' weighted kernel output: by level for each factor, and then by cell."""
        second = _second_lines(len(self.bases) + scalars)
        others, found = [np.ascontiguousarray(each[rows]) for each in self.others], []
        for k, basis in self._coded.items():
            codes, count, lines = basis.codes[rows], basis.levels + 1, second[k]
            grouped, parts = by_group(codes, count, out[0]), []
            for line, columns in zip(lines, others, strict=False):
                grouped.data = out[line]
                parts.append(grouped @ columns)
            parts += [np.bincount(codes, out[x], count) for x in (*lines[len(others) :], 1 + k)]
            found.append(np.column_stack(parts))
        for pair, (cells, codes, _) in self._pairs.items():
            found.append(np.bincount(cells[rows], out[second[pair]], len(codes)))
        return found

    def joined(self, sums: Sequence[Array], slopes: Array, corner: Array) -> tuple[Array, Any]:
        """The gradient and Hessian, from all rows' `sums` and those in the other parameters."""
        size = len(slopes) + sum(each.levels for each in self._coded.values())
        lines, mirrors = np.zeros((size, len(slopes) + 1)), np.zeros((len(self._coded), size))
        rest = np.ones(size, dtype=bool)
        for (k, basis), own, mirror in zip(self._coded.items(), sums, mirrors, strict=False):
            at = slice(self.starts[k], self.starts[k] + basis.levels)
            lines[at], mirror[at], rest[at] = own[:-1] * basis.scale[:, None], basis.mirror, False
        lines[rest] = np.column_stack([corner, slopes])
        entries = []
        for ((a, b), (_, down, across)), own in zip(
            self._pairs.items(), sums[len(self._coded) :], strict=True
        ):
            first, second = self._coded[a], self._coded[b]
            real = (down < first.levels) & (across < second.levels)
            values = own[real] * first.scale[down[real]] * second.scale[across[real]]
            i, j = self.starts[a] + down[real], self.starts[b] + across[real]
            entries += [(values, i, j)] if a == b else [(values, i, j), (values, j, i)]
        values, i, j = map(np.concatenate, zip(*entries, strict=True))
        cells = sparse.csc_array((values, (i, j)), shape=(size, size))
        hessian = Bordered(cells, lines[:, :-1], np.flatnonzero(rest), mirrors)
        return hessian.turned(lines[:, -1]), hessian


@cache
def _second_lines(arguments: int) -> Array:
    """The kernel's line of the second derivative in each two of its arguments."""
    lines, upper = np.zeros((arguments, arguments), dtype=int), np.triu_indices(arguments)
    lines[upper] = lines.T[upper] = 1 + arguments + np.arange(len(upper[0]))
    return lines
