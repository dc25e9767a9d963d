"""Control functions: each equation by itself, with the residuals of those before it as regressors.

That is Rivers and Vuong's (1988) estimator for a probit, Smith and Blundell's (1986) for a Tobit,
and Vella's (1993) for a type III Tobit. A continuous equation may also follow one whose error is not
seen exactly, through its generalised residual, as in Heckman's two-step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, beside
from selectivity.data.errors import EstimationError
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.parameters import Layout
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.compiled import kernel_for
from selectivity.inference.kernel.objective import RowObjective
from selectivity.inference.optimize.modes import Surface, why_not_converged
from selectivity.models.parts.classical.heckit import rho_doubts
from selectivity.models.parts.classical.steps import (
    Indices,
    Step,
    indices_of,
    mean_of,
    stacked,
    with_earlier_error,
)
from selectivity.models.parts.first_stages import widened
from selectivity.models.parts.latent.gaussian import dot
from selectivity.models.parts.latent.patterned import PatternedErrors
from selectivity.models.system.assembly import likelihood_of
from selectivity.models.system.structure import Structure

type Plan = dict[str, list[str]]
"""Each equation in the order of fitting, with those whose residuals it takes."""


def _is_exact(structure: Structure, name: str, where: str) -> bool:
    """Whether one equation's error is seen exactly on all of another's rows."""
    kind = structure[name].kind
    return kind == "continuous" or (kind == "censored" and structure.rules(where).get(name) == (1,))


def plan_of(structure: Structure) -> Plan | None:
    """None if control functions are not consistent for this system."""
    plain = [
        name
        for name in structure.names
        if all(structure[x].kind == "continuous" for x in (name, *structure.ancestors(name)))
    ]
    plan: Plan = {}
    for name in dict.fromkeys([*plain, *structure.names]):
        controls = [each for each in plan if each in (*plain, *structure.ancestors(name))]
        exact = [_is_exact(structure, each, name) for each in controls]
        nested = all(plan[each] == controls[:k] for k, each in enumerate(controls))
        if not (
            nested and all(exact[:-1]) and (all(exact) or structure[name].kind == "continuous")
        ):
            return None
        plan[name] = controls
    return plan


@dataclass(frozen=True, eq=False)
class _Stage:
    """One equation given its controls, which are standardised residuals in its own units."""

    name: str
    likelihood: Likelihood
    errors: PatternedErrors
    controls: Sequence["_Stage"]

    @property
    def design(self) -> Any:
        return self.likelihood.layout.designs[0]

    @property
    def extras(self) -> list[str]:
        """Its controls' coefficients and then its scalars, as indices that no equation can be."""
        count = len(self.controls) + len(self.likelihood.scalars)
        return [f"{self.name}:{k}" for k in range(count)]

    def columns(self, at: Indices) -> list[Array]:
        return [self.design.unit * each.residual(at)[0] for each in self.controls]

    def rows(self, at: Indices, order: int) -> Array:
        """The kernel's output at the steps' indices; zero where the equation isn't seen."""
        extras = [at[name] for name in self.extras]
        index = at[self.name] + dot(extras, self.columns(at))
        inputs = np.array([index, *self.likelihood.observed.values()])
        scalars = np.array([each[0] for each in extras[len(self.controls) :]])
        return np.where(self.design.rows, kernel_for(self.likelihood, order)(inputs, scalars), 0.0)

    def residual(self, at: Indices, order: int = 1) -> tuple[Array, Array]:
        """The standardised error's mean given the left side, and for `order` 2 its variance."""
        out = self.rows(at, order)
        sd = np.exp(at[self.extras[len(self.controls)]]) if self.errors.sigmas else 1.0
        return sd * out[1], 1 + sd**2 * out[(2 + len(self.likelihood.scalars)) * (order - 1)]

    def scores(self, at: Indices) -> Array:
        slopes = self.rows(at, 1)[1:]
        return beside(
            beside(self.design.basis, *self.columns(at)) * slopes[0, :, None], *slopes[1:]
        )


def _stage(problem: Problem, structure: Structure, errors: PatternedErrors, name: str) -> _Stage:
    alone = PatternedErrors((replace(errors[name], left="y0", role="e0"),), {})
    equation = replace(structure[name], seen=None)
    return _Stage(
        name, likelihood_of(Structure([equation]), alone, problem.sample, [name]), alone, ()
    )


def _fitted(stage: _Stage, problem: Problem, after: Sequence[Step]) -> Step:
    design, weights = stage.design, problem.sample.weights
    terms = [f"the residual of {each.name}" for each in stage.controls]
    wide = (
        widened(design, beside(*stage.columns(indices_of(after))) / design.unit, terms)
        if terms
        else design
    )
    layout = Layout([wide], stage.likelihood.layout.scalars)
    start = stage.errors.start(stage.errors.alone(problem.designs, weights))
    observed = list(stage.likelihood.observed.values())
    objective = RowObjective(partial(kernel_for, stage.likelihood), [wide.basis], observed, weights)
    objective = objective.on(np.flatnonzero(design.rows), weights[design.rows])
    surface = Surface(objective, layout)
    top = surface.climb(layout.to_theta(dict.fromkeys(wide.keys, 0.0) | start))
    if not top.converged:
        raise EstimationError(
            f"The two-step has no estimate of the {stage.name} equation. {why_not_converged(top, layout)}"
        )
    # The controls' coefficients are carried without units, for the steps of their derivatives.
    units = np.ones(len(top.theta))
    units[len(design.terms) : len(wide.terms)] = design.unit
    inverse = surface.covariance(-top.hessian) / np.outer(units, units)
    parts = {stage.name: design.basis} | dict.fromkeys(stage.extras, np.ones((len(weights), 1)))
    own = Step(top.theta / units, lambda: np.empty(0), parts).indices

    def influence() -> Array:
        return with_earlier_error(lambda at: stage.scores({**at, **own}), after, weights) @ inverse

    return Step(top.theta / units, cache(influence), parts, {stage.name: design.unit})


def twostep(structure: Structure, errors: PatternedErrors, problem: Problem) -> Estimate:
    """The coefficients are rescaled, so that a binary or ordered equation's whole error has sd one."""
    stages: dict[str, _Stage] = {}
    steps: dict[str, Step] = {}
    spreads: dict[str, Step] = {}
    for name, controls in (plan_of(structure) or {}).items():
        stage = replace(
            _stage(problem, structure, errors, name), controls=[stages[x] for x in controls]
        )
        after = [steps[each] for each in controls]
        stages[name], steps[name] = stage, _fitted(stage, problem, after)
        if controls and not _is_exact(structure, controls[-1], name):
            weights = problem.sample.weights * stage.design.rows
            spreads[name] = mean_of(partial(_variance, stage.controls[-1]), weights, after)

    def report(*points: Array) -> dict[Key, Any]:
        own = dict(zip(steps, points, strict=False))
        left = {name: x[..., 0] for name, x in zip(spreads, points[len(steps) :], strict=True)}
        return _reported(stages, errors, own, left, [each.name for each in problem.layout.designs])

    corrections = {
        steps[name]: len(stage.extras) for name, stage in stages.items() if stage.controls
    }
    estimate = stacked([*steps.values(), *spreads.values()], report, corrections)
    rhos = [estimate.params.get(("error", name), 0.0) for name in errors.rhos.values()]
    doubts = [each.split(" To stay")[0] for each in rho_doubts(max(rhos, key=abs))]
    notes = list(estimate.notes)
    if lacking := [x for x in errors.rhos.values() if ("error", x) not in estimate.params]:
        notes.append(
            f"The two-step needs no {', '.join(lacking)}, and gives none. Use 'map' for it."
        )
    return replace(estimate, doubts=doubts, notes=notes)


def _variance(stage: _Stage, at: Indices) -> Array:
    return stage.residual(at, 2)[1][:, None]


def _reported(
    stages: Mapping[str, _Stage],
    errors: PatternedErrors,
    points: Mapping[str, Array],
    unseen: Mapping[str, Array],
    order: Sequence[str],
) -> dict[Key, Any]:
    """`unseen` is the mean variance that a generalised residual leaves of its error."""
    lines: dict[str, list[Any]] = {}
    coefficients = {}
    terms: dict[str, Any] = {}
    for name, stage in stages.items():
        design, margin = stage.design, errors[name]
        cut = len(design.terms)
        slopes = list(
            design.unit * np.moveaxis(points[name][..., cut : cut + len(stage.controls)], -1, 0)
        )
        free = stage.likelihood.layout.to_free(
            np.delete(points[name], range(cut, cut + len(slopes)), -1)
        )
        rest = free.pop(("error", margin.sigma), 1.0) ** 2
        rest = rest - slopes[-1] ** 2 * unseen[name] if name in unseen else rest
        sd = (dot(slopes, slopes) + rest) ** 0.5
        lines[name] = [each / sd for each in (*slopes, np.abs(rest) ** 0.5)]
        scale = 1.0 if margin.sigma else sd
        coefficients[name] = margin.reported({key: value / scale for key, value in free.items()})
        terms |= {margin.sigma: sd} if margin.sigma else {}
        for each in stage.controls:
            rho = errors.rhos[errors.pair(each.name, name)]
            terms[rho] = dot(lines[each.name], lines[name])
        if name in unseen:
            terms[rho.replace("rho", "lambda", 1)] = terms[rho] * sd
    shown = dict.fromkeys(
        x for x in (*errors.rhos.values(), *errors.sigmas.values(), *terms) if x in terms
    )
    params = {key: value for name in order for key, value in coefficients[name].items()}
    return params | {("error", name): terms[name] for name in shown}
