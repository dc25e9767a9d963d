"""A problem's log likelihood as a function of the internal parameters."""

from collections.abc import Callable
from functools import partial

from selectivity.data.arrays import Array
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.compiled import kernel_for
from selectivity.inference.kernel.differenced import MOST_ARGUMENTS, Differenced
from selectivity.inference.kernel.group_effects import GroupObjective
from selectivity.inference.kernel.objective import Objective, RowObjective
from selectivity.inference.kernel.person_effects import PersonObjective


def _kernel(likelihood: Likelihood, order: int) -> Callable[[Array, Array], Array]:
    many = len(likelihood.indices) + len(likelihood.scalars) > MOST_ARGUMENTS
    if order == 2 and many and likelihood.grows:
        return Differenced.of(kernel_for(likelihood, 1), likelihood)
    return kernel_for(likelihood, order)


def row_objective(problem: Problem) -> RowObjective:
    """Of the rows one by one, with any person effects at zero."""
    likelihood = problem.likelihood
    return RowObjective(
        partial(_kernel, likelihood),
        [design.basis for design in likelihood.indices.values()],
        list(likelihood.observed.values()),
        problem.sample.weights,
    )


def given_groups(problem: Problem) -> RowObjective | GroupObjective:
    """As `row_objective`, with any group effects among the parameters."""
    rows = row_objective(problem)
    if not problem.layout.groups:
        return rows
    return GroupObjective.of(rows, problem.layout, len(problem.likelihood.layout.keys))


def objective_of(problem: Problem) -> Objective:
    """With any person effects integrated out."""
    entity = problem.sample.entity
    if problem.likelihood.loadings and entity is not None:
        return PersonObjective.of(problem.likelihood, row_objective(problem), entity)
    return given_groups(problem)
