"""Which of a model's correlations a sensitivity analysis holds."""

import numpy as np

from selectivity.data.arrays import Key
from selectivity.inference.core.parameters import Scalar, support_of
from selectivity.inference.core.problem import Problem


def correlations(problem: Problem) -> list[Scalar]:
    return [each for each in problem.layout.scalars if each.is_dependence]


def correlation_for(problem: Problem, target: Key) -> Key:
    """The free correlation that bears most directly on a reported parameter."""
    candidates, focus = correlations(problem), problem.focus()
    if len(candidates) > 1 and support_of(target) != "correlation":
        own = next((each for each in problem.layout.scalars if each.key == target), None)
        if target[0] in problem.encoders:
            chosen = _of_equation(problem, *target)
        elif own is None:
            chosen = _behind(problem, target)
        else:
            chosen = [key for name in own.errors_of for key in _of_equation(problem, name, "")]
        if chosen:
            return chosen[0]
    return (
        focus if problem.layout.scalar(focus).is_dependence or not candidates else candidates[0].key
    )


def _of_equation(problem: Problem, name: str, term: str) -> list[Key]:
    """Its error's correlations: with a treatment in the term, with its selection rule, the rest."""
    equations = {each.name: each for each in problem.equations}
    used = problem.encoders[name].sources.get(term, ())
    inside = [each for each in equations.values() if each.kind and each.response in used]
    partners = [each.name for each in inside if each.kind != "continuous"]
    if seen := equations[name].seen:
        partners.append(seen[0])
    partners += [each.name for each in inside]
    pairs = {frozenset(each.errors_of): each.key for each in correlations(problem)}
    # A later equation's error doesn't bias this one's coefficients.
    partners += list(equations)[: list(equations).index(name)]
    return [pairs[pair] for other in partners if (pair := frozenset((name, other))) in pairs]


def _behind(problem: Problem, target: Key) -> list[Key]:
    """The correlations that a derived parameter is a function of, the last first."""
    free = problem.layout.to_free(0.5 * problem.layout.scales)
    here = problem.report(free)[target]
    return [
        each.key
        for each in reversed(correlations(problem))
        if not np.isclose(problem.report(free | {each.key: 0.0})[target], here, atol=0)
    ]
