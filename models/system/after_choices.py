"""The two-step of continuous outcomes that follow several binary equations.

Those are fitted together by their own likelihood. Let L be a row's log chance of its choices, as a
function of their indices, and lambda hold the covariances of an outcome's error u with their errors.
Then E[u | choices] = lambda' L' and Var(u | choices) = sigma^2 + lambda' L'' lambda. With a selection
and an outcome equation in each regime this is footnote 1 of Arnold and Joshi (2022).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, beside
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.compiled import kernel_for
from selectivity.inference.kernel.objective import RowObjective
from selectivity.inference.optimize.modes import Surface, why_not_converged
from selectivity.models.parts.classical.heckit import rho_doubts
from selectivity.models.parts.classical.steps import Indices, Step, mean_of, regress, stacked
from selectivity.models.parts.latent.patterned import PatternedErrors
from selectivity.models.system.assembly import likelihood_of
from selectivity.models.system.structure import Structure


def applies(structure: Structure) -> bool:
    return all(
        each.kind == ("continuous" if each.name in structure.outcomes else "binary")
        for each in structure.equations
    )


@dataclass(frozen=True, eq=False)
class _Choices:
    names: list[str]
    errors: PatternedErrors
    likelihood: Likelihood

    @classmethod
    def of(cls, structure: Structure, errors: PatternedErrors, problem: Problem) -> "_Choices":
        names = [each for each in structure.names if each not in structure.outcomes]
        rhos = {pair: name for pair, name in errors.rhos.items() if {*pair} <= {*names}}
        own = PatternedErrors(tuple(errors[each] for each in names), rhos)
        part = Structure([structure[each] for each in names])
        return cls(names, own, likelihood_of(part, own, problem.sample, names))

    @property
    def angles(self) -> list[str]:
        return [f":{k}" for k in range(len(self.likelihood.scalars))]

    def fitted(self, problem: Problem) -> Step:
        layout, weights = self.likelihood.layout, problem.sample.weights
        bases = {each.name: each.basis for each in layout.designs}
        observed = list(self.likelihood.observed.values())
        kernel = partial(kernel_for, self.likelihood)
        surface = Surface(RowObjective(kernel, list(bases.values()), observed, weights), layout)
        start = self.errors.start(self.errors.alone(problem.designs, weights))
        top = surface.climb(layout.to_theta(start))
        if not top.converged:
            reason = why_not_converged(top, layout, "Use 'map' with priors='default'.")
            raise EstimationError(f"The two-step has no estimate of the binary equations. {reason}")
        inverse = surface.covariance(-top.hessian)
        return Step(
            top.theta,
            cache(lambda: surface.objective.scores(top.theta) @ inverse),
            bases | dict.fromkeys(self.angles, np.ones((len(weights), 1))),
            dict.fromkeys(bases, 1.0),
        )

    def derivatives(self, at: Indices, among: list[str]) -> tuple[Array, Array]:
        """L' and L'' in these equations' indices, with the rows last."""
        inputs = np.array([*(at[each] for each in self.names), *self.likelihood.observed.values()])
        out = kernel_for(self.likelihood, 2)(inputs, np.array([at[x][0] for x in self.angles]))
        size, places = len(self.names) + len(self.angles), [self.names.index(x) for x in among]
        lines = np.zeros((size, size), dtype=int)
        lines[np.triu_indices(size)] = np.arange(1 + size, len(out))
        return out[1:][places], out[np.maximum(lines, lines.T)[np.ix_(places, places)]]


@dataclass(frozen=True, eq=False)
class _Outcome:
    """`bend` is the mean of L'' over its rows."""

    design: Design
    among: list[str]
    mean: Step
    variance: Step
    bend: Array

    @classmethod
    def of(
        cls, design: Design, among: list[str], choices: _Choices, first: Step, weights: Array
    ) -> "_Outcome":
        name, weights = design.name, weights * design.rows
        lambdas = [f"{name}:{each}" for each in among]

        def regressors(at: Indices) -> Array:
            return beside(design.basis, *choices.derivatives(at, among)[0])

        def squares(at: Indices) -> Array:
            (slopes, bends), own = choices.derivatives(at, among), np.array([*map(at.get, lambdas)])
            residuals = design.response - at[name] - (own * slopes).sum(axis=0)
            return (residuals**2 - np.einsum("in,ijn,jn->n", own, bends, own))[:, None]

        what = f"the second step of {name} (its regressors and the correction terms)"
        parts = {name: design.basis} | dict.fromkeys(lambdas, np.ones((len(weights), 1)))
        mean = regress(design.response, regressors, weights, what, after=[first], parts=parts)
        bend = choices.derivatives(first.indices, among)[1] @ weights / weights.sum()
        return cls(design, among, mean, mean_of(squares, weights, [first, mean]), bend)

    def reported(self, errors: PatternedErrors, beta: Array, square: Array) -> dict[Key, Any]:
        name, width = self.design.name, len(self.design.terms)
        # `square` follows the lambdas to the first order. This adds the quadratic term.
        moved = beta[..., width:] - self.mean.coef[width:]
        sigma = np.sqrt(square[..., 0] - ((moved @ self.bend) * moved).sum(axis=-1))
        params = self.design.named(beta[..., :width]) | {("error", errors.sigmas[name]): sigma}
        for k, each in enumerate(self.among, start=width):
            rho = errors.rhos[errors.pair(each, name)]
            params["error", rho] = beta[..., k] / sigma
            params["error", rho.replace("rho", "lambda", 1)] = beta[..., k]
        return params


def twostep(structure: Structure, errors: PatternedErrors, problem: Problem) -> Estimate:
    choices, weights = _Choices.of(structure, errors, problem), problem.sample.weights
    first = choices.fitted(problem)
    outcomes = [
        _Outcome.of(problem.designs[name], among, choices, first, weights)
        for name in structure.outcomes
        for among in [[each for each in choices.names if errors.meet(each, name)]]
    ]

    def report(gamma: Array, *rest: Array) -> Mapping[Key, Any]:
        params = choices.errors.report(choices.likelihood.layout.to_free(gamma))
        for each, beta, square in zip(outcomes, rest[::2], rest[1::2], strict=True):
            params |= each.reported(errors, beta, square)
        own = [key for design in problem.layout.designs for key in design.keys]
        own += [("error", x) for x in (*errors.rhos.values(), *errors.sigmas.values())]
        return {key: params[key] for key in own if key in params} | params

    steps = [first, *(step for each in outcomes for step in (each.mean, each.variance))]
    estimate = stacked(steps, report, {each.mean: len(each.among) for each in outcomes})
    rhos = [estimate.params.get(("error", name), 0.0) for name in errors.rhos.values()]
    return replace(
        estimate, doubts=[x.split(" To stay")[0] for x in rho_doubts(max(rhos, key=abs))]
    )
