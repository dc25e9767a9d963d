"""The PyMC variable "observed": a row a row, a column a left side, zero where that isn't seen."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from selectivity.data.arrays import Array
from selectivity.data.equations import applies, seen_sides
from selectivity.data.errors import OptionError
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Problem
from selectivity.inference.pymc.density import row_log_densities


def left_sides(problem: Problem) -> dict[str, Array]:
    return {e.name: problem.designs[e.name].response for e in problem.equations if e.kind}


def observed_name(problem: Problem) -> str:
    """Tells apart the likelihoods of models that share their data and their parameters' names."""
    likelihood = problem.likelihood
    text = repr((likelihood.log_density.__qualname__, likelihood.options))
    return f"{problem.name}_{zlib.crc32(text.encode()):08x}"


def offsets_of(observed: Any, problem: Problem) -> dict[str, Any]:
    """The user's offsets by equation, which the variable keeps as its last parameters."""
    names = [design.name for design in problem.layout.designs]
    return dict(zip(names, observed.owner.inputs[-len(names) :], strict=True))


def observe(
    problem: Problem,
    coefficients: Any,
    arguments: Sequence[Any],
    offsets: Sequence[Any],
) -> None:
    """`arguments` are the likelihood's indices and then the layout's scalars."""
    likelihood, layout, sample = problem.likelihood, problem.layout, problem.sample
    sides, matrices = left_sides(problem), [design.columns() for design in layout.designs]

    def column_of(values: Array) -> int | None:
        matches = (np.array_equal(values, each) for each in sides.values())
        return next((position for position, match in enumerate(matches) if match), None)

    positions = {name: column_of(values) for name, values in likelihood.observed.items()}

    def logp(value: Any, _: Any, *arguments: Any) -> Any:
        row = dict(zip([*likelihood.indices, *likelihood.scalars], arguments, strict=False))
        table = value.data if isinstance(value, pt.TensorConstant) else value
        observed = {
            name: values if positions[name] is None else table[..., positions[name]]
            for name, values in likelihood.observed.items()
        }
        if likelihood.observed_from:
            observed = dict(_derived_from(table, problem))
        return row_log_densities(likelihood, row, observed) * sample.weights

    def random(coefficients: Array, *arguments: Array, rng: Any = None, size: Any = None) -> Array:
        indices, scalars = arguments[: len(matrices)], arguments[len(matrices) : -len(matrices)]
        coefficients = np.reshape(coefficients, (-1, layout.edges[-1]))[0]
        blocks = np.split(coefficients, layout.edges[1:-1])
        shifts = {
            design.name: np.ravel(index) - matrix @ block
            for design, index, matrix, block in zip(
                layout.designs, indices, matrices, blocks, strict=True
            )
        }
        free = [*coefficients, *(np.ravel(each)[0] for each in scalars)]
        return _replicate(problem, dict(zip(layout.top.keys, free, strict=True)), shifts, rng)

    pm.modelcontext(None).add_coord("equation", list(sides))
    pm.CustomDist(
        "observed",
        coefficients,
        *arguments,
        *offsets,
        logp=logp,
        random=random,
        class_name=observed_name(problem),
        signature=f"(p){',()' * (len(arguments) + len(offsets))}->({len(sides)})",
        observed=np.column_stack(list(sides.values())),
        dims=("row", "equation"),
    )


def _derived_from(table: Any, problem: Problem) -> Mapping[str, Array]:
    """What a row's density reads, where that isn't just the left sides."""
    likelihood, sides = problem.likelihood, left_sides(problem)
    if not isinstance(table, np.ndarray):
        raise OptionError("This model's observed values must be a NumPy array, not a variable.")
    if likelihood.observed_from is None or np.array_equal(table.T, [*sides.values()]):
        return likelihood.observed
    columns = dict(zip(sides, table.T, strict=True))
    return likelihood.observed_from(seen_sides(problem.equations, lambda e, _: columns[e.name]))


def _replicate(problem: Problem, free: Any, shifts: Mapping[str, Array], rng: Any) -> Array:
    # The effects of people and of groups are in the shifts already.
    free |= {scalar.key: 0.0 for scalar in problem.likelihood.loadings.values()}
    free |= {key: 0.0 for each in problem.layout.groups for key in each.keys}
    drawn = problem.draw(Point(problem.rows(), problem.report(free), shifts), rng)
    rows = {
        e.name: applies(e, problem.equations, drawn) for e in problem.equations if e.name in drawn
    }
    drawn = {name: np.where(rows[name], values, 0.0) for name, values in drawn.items()}
    return np.column_stack([drawn.get(name, data) for name, data in left_sides(problem).items()])
