"""A panel's likelihood with its person effects integrated out."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from selectivity.data.arrays import Array, over_blocks
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.kernel.compiled import kernel_for
from selectivity.inference.kernel.objective import Evaluation, RowObjective, total

LADDER = (5, 7, 11, 15, 21, 31)
"""The numbers of nodes an effect that MAP tries in turn."""
_PEOPLE_A_BLOCK = 64


@cache
def _rule(nodes: int, effects: int) -> tuple[Array, Array]:
    """A product rule's points, and their log weights divided by the normal kernel.

    The last effect enters the continuous outcome alone. Given the others its posterior is nearly
    normal, so it gets half as many nodes, rounded up so that each rung of the ladder adds some.
    """
    sizes = [nodes] * (effects - 1) + [max(3, (nodes + 1) // 2)]
    rules = [zip(*roots_hermitenorm(size), strict=True) for size in sizes]
    points, weights = np.array(list(product(*rules))).T
    log_weights = np.log(weights / np.sqrt(2 * np.pi)).sum(axis=0) + 0.5 * (points**2).sum(axis=0)
    return np.ascontiguousarray(points), log_weights


class People(NamedTuple):
    """For each person: the log likelihood, its score, and the posterior of the standard effects.

    `slopes` is the derivative of that posterior's mean in the parameters.
    """

    values: Array
    scores: Array
    means: Array
    covariances: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class PersonObjective:
    """`rows` are sorted by person; `order` gives their places in the sample."""

    likelihood: Likelihood
    rows: RowObjective
    order: Array
    starts: Array
    sample_size: int
    nodes: int = LADDER[1]

    @classmethod
    def of(cls, likelihood: Likelihood, rows: RowObjective, entity: Array) -> "PersonObjective":
        # People whom a bootstrap leaves out cost nothing.
        used = np.flatnonzero(rows.weights)
        order = used[np.argsort(entity[used], kind="stable")]
        starts = np.flatnonzero(np.diff(entity[order], prepend=-1, append=-1))
        return cls(likelihood, rows.on(order, rows.weights[order]), order, starts, len(entity))

    def with_nodes(self, nodes: int) -> "PersonObjective":
        return replace(self, nodes=nodes)

    @property
    def noise(self) -> float:
        """Quadrature error makes the value disagree a little with the gradient."""
        return 1e-4 * float(self.rows.weights[self.starts[:-1]].sum())

    @cached_property
    def places(self) -> Array:
        """Each loading's index and effect."""
        names = list(self.likelihood.indices)
        return np.array([(names.index(name), j) for name, j in self.likelihood.loadings])

    def _integrate(self, theta: Array) -> tuple[Evaluation, People]:
        from selectivity.inference.kernel.quadrature import integrate

        address, edges = kernel_for(self.likelihood, 2).address, self.likelihood.layout.edges
        size, effects = len(theta), int(self.places[:, 1].max()) + 1
        scalars = theta[edges[-1] : size - len(self.places)].copy()
        loadings = np.zeros((len(self.rows.bases), effects))
        loadings[*self.places.T] = theta[size - len(self.places) :]
        rule = _rule(self.nodes, effects)

        def work(people: slice) -> tuple[Evaluation, People]:
            starts = self.starts[people.start : people.stop + 1]
            rows, weights = slice(starts[0], starts[-1]), self.rows.weights[starts[:-1]]
            columns = np.ascontiguousarray(np.vstack([basis[rows].T for basis in self.rows.bases]))
            data = (self.rows.inputs(theta, rows), columns, edges, starts - starts[0], weights)
            means, values, centres, crossed, spread = integrate(
                address, *data, scalars, loadings, self.places, *rule
            )
            _, gradient, hessian = self.rows.assemble(means * self.rows.weights[rows], rows, size)
            each = People(
                values,
                centres[:, :size],
                centres[:, size:],
                crossed[..., size:],
                crossed[..., :size],
            )
            return Evaluation(weights @ values, gradient, hessian + spread), each

        with np.errstate(all="ignore"):
            sums, people = zip(
                *over_blocks(work, len(self.starts) - 1, _PEOPLE_A_BLOCK), strict=True
            )
            return total(sums), People(*map(np.concatenate, zip(*people, strict=True)))

    def __call__(self, theta: Array) -> Evaluation:
        return self._integrate(theta)[0]

    def people(self, theta: Array) -> People:
        return self._integrate(theta)[1]

    def pointwise(self, theta: Array) -> Array:
        return self.people(theta).values

    def scores(self, theta: Array) -> Array:
        """A person's whole score stands on that person's first row."""
        scores = np.zeros((self.sample_size, len(theta)))
        scores[self.order[self.starts[:-1]]] = self.people(theta).scores
        return scores

    def for_search(self) -> "PersonObjective":
        return self
