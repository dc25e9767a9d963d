"""The two sets of priors that have a name. Both are scaled to the data."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.design import Design
from selectivity.data.equations import Equation
from selectivity.inference.core.parameters import Scalar
from selectivity.inference.core.prior import Prior
from selectivity.inference.core.problem import Problem

# With person effects, a binary equation's parameters are in sds of the error within a person.
_WITHIN = 2.0
# It vanishes at 1 and -1, so that the posterior always has a mode inside.
_NEARLY_FLAT = Prior("Beta", alpha=1.1, beta=1.1)


class Defaults(NamedTuple):
    """Independent priors by key, and by equation the `reach` of the slopes that have none."""

    by_key: dict[Key, Prior]
    reach: dict[str, float]


def _level(design: Design) -> float:
    """Without an intercept, the slopes must also carry the index's level."""
    return 1.0 if design.has_intercept else float(np.hypot(1.0, design.origin / design.unit))


def _scalar(scalar: Scalar, correlation: Prior, scale: Prior) -> Prior:
    by_range = {"correlation": correlation, "positive": scale}
    return scalar.prior or by_range.get(scalar.support, Prior("Normal", sigma=2.5 * scalar.unit))


def _index(design: Design, equation: Equation | None, problem: Problem) -> tuple[Prior, float]:
    """The prior of an index's mean, and the sd up to which that of its slopes is flat."""
    if equation is None or equation.kind is None:
        # A log variance. The error's is less than the left side's, which `origin` is the log of.
        return Prior("StudentT", nu=3, mu=design.origin - 1.5, sigma=0.7), 1.4
    if equation.kind == "count":
        return Prior("StudentT", nu=7, mu=design.origin, sigma=0.8), 1.0
    if equation.kind in ("binary", "ordered"):
        unit = _WITHIN if problem.likelihood.loadings else 1.0
        return Prior("StudentT", nu=3, sigma=0.5 * unit), max(unit, 1.3)
    unit = problem.designs[design.name].unit
    # Selection, truncation and censoring can move the index's mean far from the data's.
    hidden = equation.seen or equation.unseen == 0 or equation.kind != "continuous"
    level = Prior("StudentT", nu=7, mu=design.origin, sigma=(0.9 if hidden else 0.4) * unit)
    # Only selection or an endogenous regressor lets an index vary more than its left side.
    return level, (1.0 if equation.endogenous else 1.1) * unit


def default(problem: Problem) -> Defaults:
    """Together they predict outcomes on the data's scale, and chances spread over (0, 1).

    Their tails are heavy, so that they give way to data that lies far outside them.
    """
    if not problem.scaled:
        return wide(problem)
    equations = {each.name: each for each in problem.equations}
    by_key, reach = {}, {}
    for design in problem.layout.designs:
        level, spread = _index(design, equations.get(design.name), problem)
        reach[design.name] = spread * _level(design)
        if design.has_intercept:
            by_key[design.keys[0]] = level
    for each in problem.layout.scalars:
        scale = Prior("HalfStudentT", nu=7, sigma=0.7 * each.unit)
        by_key[each.key] = _scalar(each, _NEARLY_FLAT, scale)
    return Defaults(by_key, reach)


def wide(problem: Problem) -> Defaults:
    """A slope may move the index by 2.5 of its units for each sd that the others leave its column."""
    by_key: dict[Key, Prior] = {}
    for design in problem.layout.designs:
        scales = 2.5 * design.unit * np.linalg.norm(design.to_user, axis=1) * _level(design)
        by_key |= {k: Prior("Normal", sigma=s) for k, s in zip(design.keys, scales, strict=True)}
        if design.has_intercept:
            spread = 2.5 * (design.level_unit or design.unit)
            by_key[design.keys[0]] = Prior("Normal", mu=design.origin, sigma=spread)
    peaked = Prior("Beta", alpha=2, beta=2)
    for each in problem.layout.scalars:
        scale = Prior("Exponential", lam=1 / each.unit)
        by_key[each.key] = each.wide or _scalar(each, peaked, scale)
    return Defaults(by_key, {})


NAMED: Mapping[str, Callable[[Problem], Defaults]] = {"default": default, "wide": wide}
