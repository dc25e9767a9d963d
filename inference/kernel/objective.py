"""A log likelihood with its gradient and Hessian, assembled from row derivatives.

The kernel differentiates with respect to the indices, so the Hessian is X' diag(h) X block by
block, and nothing compiled depends on the number of rows or regressors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from selectivity.data.arrays import BLOCK, Array, in_threads, over_blocks, rows_of
from selectivity.data.implicit import Coded, Implicit, plain_cross
from selectivity.inference.kernel.bordered import Levels

_ROWS_A_LEVEL = 100


class Evaluation(NamedTuple):
    value: float
    gradient: Array
    hessian: Array


class Objective(Protocol):
    """A weighted sum of log densities, as a function of the internal parameters."""

    @property
    def noise(self) -> float:
        """How far the value may fall on a step that the derivatives rightly call uphill."""

    def __call__(self, theta: Array) -> Evaluation: ...

    def scores(self, theta: Array) -> Array:
        """Each row's unweighted contribution to the gradient."""

    def pointwise(self, theta: Array) -> Array:
        """The unweighted log density of each independent unit: a row, or a person."""

    def for_search(self) -> "Objective":
        """A cheaper function with much the same maxima; itself if it is cheap already."""


@dataclass(frozen=True, eq=False)
class RowObjective:
    """The objective of independent rows.

    `kernel(order)` maps a matrix of indices and observed values, and the scalars, to lines of log
    densities, first derivatives and (for order 2) the upper triangle of second derivatives.
    """

    kernel: Callable[[int], Callable[[Array, Array], Array]]
    bases: Sequence[Array]
    observed: Sequence[Array]
    weights: Array
    noise: float = 0.0
    shifts: Array | None = None
    """If given, a line to add to each index."""

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each index's coefficients lie in the internal vector."""
        edges = np.cumsum([0, *(basis.shape[1] for basis in self.bases)])
        return [slice(start, stop) for start, stop in pairwise(edges.tolist())]

    @cached_property
    def _unweighted(self) -> bool:
        return bool((self.weights == 1).all())

    @cached_property
    def _implicit(self) -> bool:
        return any(isinstance(basis, Implicit) for basis in self.bases)

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self.bases, [0, *(each.stop for each in self.blocks)])

    @cached_property
    def _without_levels(self) -> "RowObjective":
        others = self._levels.others
        return replace(self, bases=[np.asfortranarray(each) for each in others])

    def inputs(self, theta: Array, rows: slice) -> Array:
        """The kernel's matrix for these rows."""
        inputs = np.empty((len(self.bases) + len(self.observed), rows.stop - rows.start))
        for line, basis, block in zip(inputs, self.bases, self.blocks, strict=False):
            line[:] = basis[rows] @ theta[block]
        for line, values in zip(inputs[len(self.bases) :], self.observed, strict=True):
            line[:] = values[rows]
        if self.shifts is not None:
            inputs[: len(self.bases)] += self.shifts[:, rows]
        return inputs

    def assemble(self, out: Array, rows: slice, size: int) -> Evaluation:
        """Sum the weighted kernel output of these rows. Only the Hessian's upper half is right."""
        count, first = len(self.bases), self.blocks[-1].stop
        arguments, scalars = count + size - first, slice(first, size)
        gradient, hessian = np.empty(size), np.zeros((size, size))
        line, pairs = 1 + arguments, []
        # np.dot needs these copies. Unlike @, it frees Python's lock even if its result is small.
        own = [x[rows] if self._implicit else np.asfortranarray(x[rows]) for x in self.bases]
        product = np.matmul if self._implicit else np.dot
        for k, (basis, block) in enumerate(zip(own, self.blocks, strict=True)):
            for other, partner in zip(own[k:], self.blocks[k:], strict=True):
                pairs.append((block, partner, basis, out[line], other))
                line += 1
            sums = product(out[[1 + k, *range(line, line + size - first)]], basis)
            gradient[block], hessian[block, scalars] = sums[0], sums[1:].T
            line += size - first
        if self._implicit:
            parts = in_threads(lambda pair: plain_cross(*pair[2:]), pairs)
        else:
            parts = [np.dot(left.T * curves, right) for *_, left, curves, right in pairs]
        for pair, part in zip(pairs, parts, strict=True):
            hessian[pair[:2]] = part
        gradient[scalars] = out[1 + count : 1 + arguments].sum(axis=1)
        hessian[scalars, scalars][_upper(size - first)] = out[line:].sum(axis=1)
        return Evaluation(out[0].sum(), gradient, hessian)

    def __call__(self, theta: Array) -> Evaluation:
        kernel, scalars = self.kernel(2), theta[self.blocks[-1].stop :]

        n, size = len(self.weights), len(theta)

        def terms(rows: slice) -> Array:
            out = kernel(self.inputs(theta, rows), scalars)
            if not self._unweighted:
                out *= self.weights[rows]
            return out

        # A trial step may overflow; the optimiser sees the non-finite value and steps back.
        with np.errstate(all="ignore"):
            if not self._implicit:
                return total(over_blocks(lambda rows: self.assemble(terms(rows), rows, size), n))
            if all(isinstance(each, Coded | np.ndarray) for each in self.bases):
                return self._by_levels(terms, len(scalars))
            # A block's Hessian would be larger than its rows.
            return total([self.assemble(np.hstack(over_blocks(terms, n)), slice(0, n), size)])

    def _by_levels(self, terms: Callable[[slice], Array], scalars: int) -> Evaluation:
        levels, rest = self._levels, self._without_levels

        def work(rows: slice) -> tuple[Evaluation, list[Array]]:
            out = terms(rows)
            size = rest.blocks[-1].stop + scalars
            return rest.assemble(out, rows, size), levels.sums(out, rows, scalars)

        parts, sums = zip(*over_blocks(work, len(self.weights)), strict=True)
        value, *own = total(parts)
        added = [np.asarray(sum(each)) for each in zip(*sums, strict=True)]
        return Evaluation(value, *levels.joined(added, *own))

    def row_terms(self, theta: Array) -> Array:
        """Lines of each row's log density and its derivative in each index and scalar."""
        kernel, scalars = self.kernel(1), theta[self.blocks[-1].stop :]
        parts = over_blocks(
            lambda rows: kernel(self.inputs(theta, rows), scalars), len(self.weights)
        )
        return np.hstack(parts)

    def pointwise(self, theta: Array) -> Array:
        return self.row_terms(theta)[0]

    def densities(self, thetas: Array, rows: slice) -> Array:
        """These rows' log densities, a line for each line of `thetas`."""
        kernel, count, first = self.kernel(0), len(self.bases), self.blocks[-1].stop
        indices = [
            _lines(x[rows], thetas[:, k]) for x, k in zip(self.bases, self.blocks, strict=True)
        ]
        inputs = self.inputs(thetas[0], rows)
        for draw, theta in enumerate(thetas):
            for line, index in zip(inputs, indices, strict=False):
                line[:] = index[draw]
            if self.shifts is not None:
                inputs[:count] += self.shifts[:, rows]
            indices[0][draw] = kernel(inputs, theta[first:])[0]
        return indices[0]

    def scores(self, theta: Array) -> Array:
        slopes = self.row_terms(theta)[1:]
        if self._implicit:
            parts = [x * slope[:, None] for x, slope in zip(self.bases, slopes, strict=False)]
            return np.hstack([*parts, slopes[len(self.bases) :].T])
        scores = np.empty((len(self.weights), len(theta)), order="F")
        for slope, basis, block in zip(slopes, self.bases, self.blocks, strict=False):
            np.multiply(basis, slope[:, None], out=scores[:, block])
        scores[:, self.blocks[-1].stop :] = slopes[len(self.bases) :].T
        return scores

    def on(self, rows: Array, weights: Array) -> "RowObjective":
        """The same function on some rows, with other weights."""
        return replace(
            self,
            bases=[rows_of(basis, rows) for basis in self.bases],
            observed=[values[rows] for values in self.observed],
            weights=weights,
            shifts=None if self.shifts is None else self.shifts[:, rows],
        )

    def for_search(self) -> "RowObjective":
        n = len(self.weights)
        coded: list[Any] = [each for each in self.bases if isinstance(each, Coded)]
        size = max([2 * BLOCK, *(_ROWS_A_LEVEL * each.levels for each in coded)])
        if n <= 1.5 * size:
            return self
        chosen = np.zeros(n, dtype=bool)
        chosen[np.random.default_rng(0).choice(n, size, replace=False)] = True
        weights = self.weights * (n / size)
        for basis in coded:
            # A few of a rare level's rows would predict perfectly, so it keeps them all.
            rare = (np.bincount(basis.codes) * (size / n) < _ROWS_A_LEVEL / 4)[basis.codes]
            chosen[rare], weights[rare] = True, self.weights[rare]
        rows = np.flatnonzero(chosen)
        return self.on(rows, weights[rows])


def _lines(basis: Array, coefficients: Array) -> Array:
    """An index for each line of `coefficients`."""
    if isinstance(basis, Implicit):
        return np.ascontiguousarray((basis @ coefficients.T).T)
    return coefficients @ basis.T


@cache
def _upper(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


@lru_cache(maxsize=8)
def _lower(size: int) -> Array:
    return np.tri(size, k=-1, dtype=bool)


def total(parts: Sequence[Evaluation]) -> Evaluation:
    """Add up the blocks' sums, and mirror the Hessian's upper half."""
    value, gradient, hessian = parts[0] if len(parts) == 1 else map(sum, zip(*parts, strict=True))
    hessian = np.asarray(hessian)
    np.copyto(hessian, hessian.T, where=_lower(len(hessian)))
    return Evaluation(float(value), np.asarray(gradient), hessian)
