"""Whether a normal-likelihood fit's answer depends on its errors being normal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from selectivity.data.errors import quoted
from selectivity.inference.core.display import number
from selectivity.inference.core.parameters import TRANSFORMS, label
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.inference.kernel.group_effects import GroupObjective
from selectivity.inference.kernel.objective import RowObjective
from selectivity.inference.kernel.of_problem import given_groups, row_objective
from selectivity.inference.optimize.covariance import root_of
from selectivity.inference.optimize.modes import Surface

SHAPE = "sinh_arcsinh"
NOT_NORMAL = "The answer depends on the errors being normal"
# The likelihood ratio must reject normality at this level, and the estimate leave its interval.
_LEVEL, _MOVE = 0.01, 1.96
_ROUGH, _STEPS = 1e-3, 40


def normality_doubts(
    fit: Result, normal: Problem, shaped: Problem, outcomes: Sequence[str]
) -> list[str]:
    """Refit with a skewed, heavy-tailed error, on a subsample if there are many rows.

    Heavy tails alone are common and mostly harmless, so only a moved estimate is worth a warning.
    """
    shifts, objective = None, given_groups(fit.problem)
    if isinstance(objective, GroupObjective):
        # The group effects stay at their posterior means.
        shifts = objective.shifted(fit.internal("a check")).shifts
    normal, shaped = normal.without_groups(), shaped.without_groups()
    plain, free = (
        Surface(replace(row_objective(each), shifts=shifts).for_search(), each.layout)
        for each in (normal, shaped)
    )
    before = plain.climb(fit.internal("a check", problem=normal), _ROUGH, _STEPS)
    start = shaped.completed(normal.layout.to_free(before.theta))
    after = free.climb(start, _ROUGH, _STEPS)
    share = _share_of_rows(plain, normal)
    gain, added = 2 * (after.value - before.value) * share, len(after.theta) - len(before.theta)
    if not (before.converged and special.chdtrc(added, gain) < _LEVEL):
        return []
    # The maximum that normality made may survive as a lower one.
    other = free.climb(next(shaped.internal_starts()), _ROUGH, _STEPS)
    after = max([after, other], key=lambda each: (each.converged, each.value))
    if not after.converged:
        return []

    old, new = normal.reported(before.theta), shaped.reported(after.theta)
    errors = dict(zip(fit.params, fit.errors / np.sqrt(share), strict=True))
    if fit.priors is not None or fit.draws is not None:
        # The climbs are the likelihood's, so a tight prior's sd is no measure of their moves.
        steps = 1e-3 * root_of(np.linalg.pinv(-before.hessian) / share).T
        for key, values in normal.reported(before.theta + steps).items():
            if key in errors:
                errors[key] = np.fmax(errors[key], np.linalg.norm(values - old[key]) / 1e-3)
    moves = {}
    for key in [key for key in fit.params if key in old and key in new and errors[key] > 0]:
        is_slope = key[0] in outcomes and key[1] not in normal.encoders[key[0]].fixed_effects
        if (is_slope and key[1] != "Intercept") or normal.support(key) == "correlation":
            to_line, _, slope, _ = TRANSFORMS[normal.support(key)]
            moves[key] = abs(to_line(new[key]) - to_line(old[key])) / (
                errors[key] * slope(old[key])
            )
    moved = sorted((key for key in moves if moves[key] > _MOVE), key=lambda key: -moves[key])
    if not moved:
        return []
    listed = "; ".join(
        f"{label(key)} from {number(float(old[key]), 3)} to {number(float(new[key]), 3)}"
        for key in moved[:4]
    )
    asked = next((key for key in [*moved, *moves] if key[0] != "error"), moved[0])
    where = "" if share == 1 else f", on a random {share:.0%} of the rows"
    where += "" if fit.priors is None else ", priors aside"
    pooled = " and effects='pooled'" if fit.problem.random else ""
    finding = (
        f"Allowing for skewness and heavy tails moves {listed}{where}. Refit with "
        f"errors={SHAPE!r}{pooled}"
    )
    if not free.climb(after.theta).converged:
        finding = (
            f"A skewed error fits far better and moves {quoted(map(label, moved), 4)}, but has no "
            "maximum, as when the outcome is bounded or heaped. Model its log if it is positive"
        )
    table = "" if fit.problem.group_terms else f", or see robustness(model, {label(asked)!r})"
    return [f"{NOT_NORMAL}, and they aren't. {finding}{table}."]


def _share_of_rows(surface: Surface, problem: Problem) -> float:
    assert isinstance(surface.objective, RowObjective)
    return len(surface.objective.weights) / len(problem.sample)
