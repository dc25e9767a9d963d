"""The log likelihood with varying intercepts, and the density of those."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Layout
from selectivity.inference.kernel.objective import Evaluation, RowObjective


@dataclass(frozen=True, eq=False)
class GroupObjective:
    """A function of the rows' own parameters, then the groups' log sds, then their coordinates.

    Attributes:
        own: The number of the first.
        positions: For each grouping, where in that vector each row's effect is.
    """

    rows: RowObjective
    layout: Layout
    own: int
    positions: Array
    noise: float = 0.0

    @classmethod
    def of(cls, rows: RowObjective, layout: Layout, own: int) -> "GroupObjective":
        starts = [block.start + each.grouping.codes for block, each in layout.group_blocks]
        return cls(rows, layout, own, np.array(starts))

    @cached_property
    def indices(self) -> list[int]:
        """The index that each grouping shifts."""
        names = [design.name for design in self.layout.designs]
        return [names.index(each.grouping.equation) for each in self.layout.groups]

    def _pooled(self, theta: Array) -> Iterator[tuple[slice, int, Array, Array]]:
        """Each grouping's effects, the place of its sd, its widths, and their elasticity in it."""
        for block, each in self.layout.group_blocks:
            if each.grouping.pooled:
                place = self.layout.top.keys.index(each.sd)
                width = each.width(np.exp(theta[place]))
                yield block, place, width, (width / np.exp(theta[place])) ** 2

    def shifted(self, theta: Array) -> RowObjective:
        """The rows' objective with these effects in their indices."""
        effects = theta.copy()
        for block, _, width, _ in self._pooled(theta):
            effects[block] *= width
        shifts = np.zeros((len(self.rows.bases), len(self.rows.weights)))
        for index, positions in zip(self.indices, self.positions, strict=True):
            shifts[index] += effects[positions]
        return replace(self.rows, shifts=shifts)

    @cached_property
    def _columns(self) -> list[sparse.csr_array]:
        """How each of the kernel's arguments moves with the parameters and the effects."""
        n, size = len(self.rows.weights), len(self.layout.keys)
        pick = sparse.eye_array(size, format="csr")
        pairs = zip(self.rows.bases, self.rows.blocks, strict=True)
        columns = [sparse.csr_array(basis) @ pick[block] for basis, block in pairs]
        for index, positions in zip(self.indices, self.positions, strict=True):
            columns[index] = columns[index] + pick[positions]
        return columns + [pick[np.full(n, k)] for k in range(self.layout.edges[-1], self.own)]

    def _in_effects(self, theta: Array) -> Evaluation:
        """The log likelihood, with derivatives in the effects instead of their coordinates."""
        rows, columns = self.shifted(theta), self._columns
        inputs = rows.inputs(theta, slice(0, len(rows.weights)))
        out = rows.kernel(2)(inputs, theta[self.layout.edges[-1] : self.own]) * rows.weights
        gradient = np.sum([out[1 + k] @ each for k, each in enumerate(columns)], axis=0)
        pairs = combinations_with_replacement(columns, 2)
        half: Any = sum(
            a.T @ b.multiply(line[:, None] * (0.5 if a is b else 1.0))
            for line, (a, b) in zip(out[1 + len(columns) :], pairs, strict=True)
        )
        return Evaluation(out[0].sum(), gradient, (half + half.T).toarray())

    def __call__(self, theta: Array) -> Evaluation:
        with np.errstate(all="ignore"):
            value, slopes, curvature = self._in_effects(theta)
            jacobian = sparse.eye_array(len(theta), format="lil")
            gradient, hessian = np.zeros(len(theta)), np.zeros_like(curvature)
            for block, place, width, share in self._pooled(theta):
                v, pull, own = theta[block], slopes[block] * width, np.r_[block]
                jacobian[own, own], jacobian[own, place] = width, v * width * share
                # A coordinate's prior is Normal(0, 1 / share), and share falls as the sd rises.
                slope = -2 * share * (1 - share)
                value += 0.5 * (np.log(share) - share * v**2).sum()
                gradient[block] -= share * v
                gradient[place] += (share - 1 - 0.5 * slope * v**2).sum()
                hessian[own, own] -= share
                hessian[own, place] = hessian[place, own] = pull * share - slope * v
                bend = pull * v * (share**2 + slope) + slope * (1 + (1 - 2 * share) * v**2)
                hessian[place, place] += bend.sum()
            chain = jacobian.tocsr()
            return Evaluation(
                value, gradient + slopes @ chain, hessian + chain.T @ curvature @ chain
            )

    def row_terms(self, theta: Array) -> Array:
        return self.shifted(theta).row_terms(theta[: self.own])

    def pointwise(self, theta: Array) -> Array:
        """Each row's log density, given its groups' effects."""
        return self.row_terms(theta)[0]

    def scores(self, theta: Array) -> Array:
        raise NotImplementedError("The rows of a group are not independent.")

    def on(self, rows: Array, weights: Array) -> "GroupObjective":
        return replace(self, rows=self.rows.on(rows, weights), positions=self.positions[:, rows])

    def for_search(self) -> "GroupObjective":
        return self
