"""The posterior as the compiled sampler reads it: near standard normal in every coordinate."""

from dataclasses import dataclass, field, fields
from functools import cached_property, partial

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.errors import check_memory
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.compiled import kernel_for
from selectivity.inference.kernel.group_effects import GroupObjective
from selectivity.inference.kernel.of_problem import objective_of
from selectivity.inference.kernel.person_effects import PersonObjective
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.sampling.directory import directory_of

_NONE = partial(np.zeros, 0)
# How far its log density may stray from the normal one, over so many draws of that.
_NORMAL_GAP, _PROBES = 1.0, 50


def _log_roots(covariances: Array) -> Array:
    """The Cholesky factors' lower halves, entry by entry for all people, with the diagonals in logs."""
    roots = np.linalg.cholesky(covariances)
    diagonal = np.arange(roots.shape[-1])
    roots[:, diagonal, diagonal] = np.log(roots[:, diagonal, diagonal])
    return roots[:, *np.tril_indices(len(diagonal))].T.ravel()


@dataclass(frozen=True, eq=False)
class Target:
    """The arguments of `posterior.log_posterior`.

    The internal parameters are `centre + root @ u`. In a panel each person's effects follow their
    normal approximation given u: its mean is linear in u, and its Cholesky root (with the diagonal
    in logs) is linear in the scalars. Without the second, thousands of effects would pin the
    variances down and slow their mixing several times over. The posterior stays exact.

    With varying intercepts, each grouping has the index that it shifts and each row's position in
    the parameters, and each effect has the position of its log sd and its information.

    With a structural equation, `centre + root @ u` is instead a point of its `reduced_form`.
    """

    kernel: int
    scalars: int
    centre: Array
    root: Array
    prior_linear: Array
    prior_table: Array
    columns: Array
    edges: Array
    begins: Array
    observed: Array
    weights: Array
    entity: Array = field(default_factory=_NONE)
    places: Array = field(default_factory=_NONE)
    means: Array = field(default_factory=_NONE)
    slopes: Array = field(default_factory=_NONE)
    roots: Array = field(default_factory=_NONE)
    root_slopes: Array = field(default_factory=_NONE)
    group_indices: Array = field(default_factory=_NONE)
    group_positions: Array = field(default_factory=_NONE)
    group_sds: Array = field(default_factory=_NONE)
    group_information: Array = field(default_factory=_NONE)
    form_places: Array = field(default_factory=_NONE)
    form_lines: Array = field(default_factory=_NONE)

    @classmethod
    def of(cls, problem: Problem, prior: Priors, centre: Array, root: Array) -> "Target":
        from selectivity.inference.sampling.tiles import tiled

        likelihood, objective = problem.likelihood, objective_of(problem)
        # Rows that take the same branch go together, so that the processor predicts it.
        flags = [values for values in likelihood.observed.values() if values.dtype == bool]
        order = np.lexsort([np.arange(len(problem.sample)), *flags])
        size = 16.0 * len(order) * likelihood.layout.edges[-1]
        check_memory(
            size, "NUTS's copy of the regressors", "Use 'laplace', or fewer rows or levels."
        )
        designs = likelihood.indices.values()
        effects = {}
        if isinstance(objective, PersonObjective) and problem.sample.entity is not None:
            people = objective.people(centre)
            first, roots = likelihood.layout.edges[-1], _log_roots(people.covariances)
            steps = np.diag(0.01 * np.linalg.norm(root, axis=1))[first:]
            moved = [_log_roots(objective.people(centre + step).covariances) for step in steps]
            root_slopes = (moved - roots) / steps.sum(axis=1, keepdims=True)
            effects = {
                "entity": problem.sample.entity[order],
                "places": objective.places.ravel(),
                "means": people.means.T,
                "slopes": (people.slopes @ root).T.reshape(len(centre), -1),
                "roots": roots - centre[first:] @ root_slopes,
                "root_slopes": root_slopes,
            }
        elif isinstance(objective, GroupObjective):
            groups, keys = problem.layout.groups, problem.layout.top.keys
            effects = {
                "group_indices": np.array(objective.indices),
                "group_positions": objective.positions[:, order].ravel(),
                "group_sds": np.array([keys.index(each.sd) for each in groups for _ in each.keys]),
                "group_information": np.concatenate([each.information for each in groups]),
            }
        elif likelihood.structural:
            from selectivity.inference.sampling.reduced_start import description, whitened

            places, lines = description(problem, centre)
            centre, root = whitened(centre, root, places, lines)
            effects = {"form_places": places, "form_lines": lines}
        return cls(
            kernel_for(likelihood, 1).address,
            len(likelihood.scalars),
            centre,
            root,
            prior.linear,
            prior.table,
            tiled([line for design in designs for line in design.basis.T], order),
            likelihood.layout.edges,
            np.array([design.basis.any(axis=1)[order].argmax() for design in designs]),
            tiled(list(likelihood.observed.values()), order),
            tiled([problem.sample.weights], order, weights=True),
            **effects,
        )

    @property
    def is_normal(self) -> bool:
        """Whether it is so near the standard normal that only a step size is left to learn."""
        if self.means.size:
            return False
        points = np.random.default_rng(0).standard_normal((_PROBES, self.size))
        gaps = [self(each)[0] + each @ each / 2 for each in points]
        return bool(np.isfinite(gaps).all() and np.ptp(gaps) < _NORMAL_GAP)

    @property
    def size(self) -> int:
        return len(self.centre) + self.means.size

    def internal(self, positions: Array) -> Array:
        """The parameters at positions, which lie along the last axis."""
        points = self.centre + positions @ self.root.T
        if not self.form_places.size:
            return points
        from selectivity.inference.sampling.reduced_form import structural

        form = self.form_places, self.form_lines
        return np.apply_along_axis(lambda point: structural(point, *form)[0], -1, points)

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        """Cached, so that their addresses stay valid."""
        arrays = {each.name: np.atleast_2d(getattr(self, each.name)) for each in fields(self)}
        return {
            name: np.ascontiguousarray(each, np.int64 if each.dtype.kind == "i" else np.float64)
            for name, each in arrays.items()
        }

    @cached_property
    def directory(self) -> Array:
        return directory_of(self.kernel, self.scalars, self._arrays)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log density, up to a constant, and its gradient."""
        from selectivity.inference.sampling.posterior import log_posterior

        gradient = np.empty(self.size)
        return log_posterior(self.directory, position, gradient), gradient
