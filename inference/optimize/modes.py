"""Climb a likelihood or a posterior, and search along its correlations for other maxima."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import quoted
from selectivity.inference.core.limit import Limit
from selectivity.inference.core.parameters import (
    TRANSFORMS,
    Layout,
    Scalar,
    label,
)
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.progress import working
from selectivity.inference.kernel.objective import Evaluation, Objective
from selectivity.inference.optimize import advice
from selectivity.inference.optimize.curvature import Curvature, Directions, is_finite
from selectivity.inference.optimize.newton import EDGE, Optimum, maximise

# Inverse tanh of the correlations at which the likelihood is profiled: up to 0.998.
_HALF_GRID = np.array([0.15, 0.45, 0.75, 1.1, 1.5, 2.0, 2.7, 3.5])
_GRID = np.concatenate([-_HALF_GRID[::-1], _HALF_GRID])
_NEGLIGIBLE = 50.0


@dataclass(frozen=True, eq=False)
class Surface:
    """An objective, plus a log prior if any, with some free parameters held `fixed`.

    Without a prior, the coefficients that predict some rows perfectly are held at their limit.
    """

    objective: Objective
    layout: Layout
    log_prior: Callable[[Array], Evaluation] | None = None
    fixed: Mapping[Key, float] = field(default_factory=dict)

    def __call__(self, theta: Array) -> Evaluation:
        at = self.objective(theta)
        if self.log_prior is None:
            return at
        prior = self.log_prior(theta)
        return Evaluation(at.value + prior.value, at[1] + prior[1], at[2] + prior[2])

    @cached_property
    def _constraints(self) -> tuple[Array, Array]:
        """Rows of length one, and the values that they give at theta / scales."""
        positions = [self.layout.keys.index(key) for key in self.fixed]
        rows = self.layout.linear[positions] * self.layout.scales
        values = [TRANSFORMS[self.layout.support(k)][0](value) for k, value in self.fixed.items()]
        sizes = np.linalg.norm(rows, axis=1)
        return rows / sizes[:, None], values / sizes

    @cached_property
    def _limit(self) -> Limit | None:
        return None if self.log_prior else Limit.of(self.layout)

    @cached_property
    def free(self) -> Directions:
        """The moves that keep the fixed parameters."""
        if not (self.fixed or self._limit):
            return Directions(self.layout.scales)
        rows = self._constraints[0]
        rows = np.vstack([rows, self._limit.keeping(rows).T]) if self._limit else rows
        return Directions(self.layout.scales, rows)

    def pinned(self, theta: Array) -> Array:
        """The nearest point at which the fixed parameters have their values."""
        if not (self.fixed or self._limit):
            return theta
        (rows, values), point = self._constraints, theta / self.layout.scales
        point = self._limit.reached(point, rows, values) if self._limit else point
        move = np.linalg.lstsq(rows, values - rows @ point, rcond=None)[0]
        return self.layout.scales * (point + move)

    @cached_property
    def bounded(self) -> list[int]:
        return [k for k, each in self.layout.scalar_positions() if _has_edge(each)]

    def climb(self, start: Array, rough: float = 0.0, iterations: int = 200) -> Optimum:
        """The nearest maximum."""
        start = self.pinned(start)
        noise = self.objective.noise
        iterations = min(iterations, 60) if noise else iterations
        end = maximise(self, start, self.free, self.bounded, rough, iterations, noise)
        if self.at_floor(end):
            return self.resting(end).climb(end.theta, rough, iterations)
        return end

    def at_floor(self, optimum: Optimum) -> list[Scalar]:
        """The free scalars that have sunk to an end of their range that is a model too."""
        return [
            each
            for k, each in self.layout.scalar_positions()
            if each.at_floor and each.key not in self.fixed and optimum.theta[k] < -2 * EDGE
        ]

    def resting(self, optimum: Optimum) -> "Surface":
        """With those held there."""
        ends = {each.key: each.floor for each in self.at_floor(optimum)}
        return replace(self, fixed={**self.fixed, **ends})

    @property
    def lines(self) -> list[tuple[int, Scalar]]:
        """The free correlations that the search runs along, and their positions."""
        return [
            (position, scalar)
            for position, scalar in self.layout.scalar_positions()
            if scalar.is_dependence and scalar.search and scalar.key not in self.fixed
        ]

    def holding(self, key: Key, value: float) -> "Surface":
        return replace(self, fixed={**self.fixed, key: value})

    def covariance(self, information: Array) -> Array:
        """The inverse of an information matrix within the free directions; NaN if it has none."""
        curvature = self._curvature(-information)
        if curvature is None:
            return np.full((len(self.layout.keys),) * 2, np.nan)
        return curvature.inverse()

    def response(self, hessian: Array, pull: Array) -> Array:
        """How the free parameters settle under a gradient; zero if they don't."""
        curvature = self._curvature(hessian)
        if curvature is None:
            return np.zeros_like(pull)
        return curvature.uphill(pull)

    def _curvature(self, hessian: Array) -> Curvature | None:
        curvature = self.free.curvature(hessian) if is_finite(hessian) else None
        return curvature if curvature and curvature.least > 1 else None


def _has_edge(scalar: Scalar) -> bool:
    """Whether a climb stops at `EDGE`: a correlation, or a person effect in a binary equation."""
    is_loading = scalar.term.startswith("loading_") and bool(scalar.runaway)
    return is_loading or scalar.support == "correlation"


def _is_new(theta: Array, known: Sequence[Optimum], layout: Layout, within: float) -> bool:
    return all(np.abs((theta - each.theta) / layout.scales).max() > within for each in known)


def along_profile(
    surface: Surface, top: Optimum, position: int, scalar: Scalar, values: Iterable[float]
) -> Iterator[tuple[Surface, Optimum, float]]:
    """The surface with a scalar held at each internal value in turn, roughly its top, and its slope."""
    last, tangent = top, None
    for value in values:
        held = surface.holding(scalar.key, float(TRANSFORMS[scalar.support][1](value)))
        if tangent is None:
            tangent = held.response(top.hessian, top.hessian[position])
        move = tangent * (value - last.theta[position])
        start = last.theta + move / max(1.0, np.abs(move / held.layout.scales).max() / 0.5)
        # Far below the top, a height matters only to a small part of the fall.
        fall = top.value - last.value
        last = held.climb(start, rough=1e-2 * fall if fall > _NEGLIGIBLE else 1e-3, iterations=20)
        if not np.isfinite(last.value):
            return
        tangent = held.response(last.hessian, last.hessian[position])
        # The profile's slope is the gradient once the other parameters have settled.
        yield held, last, float(last.gradient[position] + tangent @ last.gradient)


def _peaks_along(surface: Surface, top: Optimum, position: int, scalar: Scalar) -> Iterator[Array]:
    """Points near each peak, other than `top`, of the profile along one scalar."""
    here, to_line = top.theta[position], TRANSFORMS[scalar.support][0]
    grid = to_line(np.array(scalar.grid)) if scalar.grid else _GRID
    for side in (1.0, -1.0):
        last, rising = top, False
        values = side * np.sort(side * grid[side * here + 0.05 < side * grid])
        for _, point, slope in along_profile(surface, top, position, scalar, values):
            rising = rising or point.value > last.value
            if rising and side * slope < 0:
                yield (point if point.value > last.value else last).theta
            last, rising = point, side * slope > 0
        if rising:
            yield last.theta


@working("Maximising", "steps")
def find_maxima(surface: Surface, starts: Iterator[Array], search: bool) -> list[Optimum]:
    """Where each climb ended: true maxima first, and the highest first.

    The first start gives the textbook answer. With `search`, the other starts are tried too, and
    the profile along each correlation is traced, on a subsample if there are many rows.
    """
    layout = surface.layout
    cheap = replace(surface, objective=surface.objective.for_search()) if search else surface
    found = [surface.climb(next(starts))]
    if not search:
        return found
    exact = cheap.objective is surface.objective
    rough = 0.0 if exact else 1e-4
    # A ridge without a top matters only if it is the highest. Following one on all rows is slow,
    # and 0.05 a row is far beyond a subsample's error.
    margin = 0.05 * np.sum(getattr(cheap.objective, "weights", 0.0))
    seen = list(found) if exact else [cheap.climb(found[0].theta, rough)]

    def explore(start: Array) -> None:
        peak = cheap.climb(start, rough, iterations=60)
        if np.isfinite(peak.value) and _is_new(peak.theta, seen, layout, 1e-3 if exact else 0.02):
            seen.append(peak)
            if not (exact or peak.converged) and peak.value < _ranked(seen)[0].value - margin:
                return
            peak = peak if exact else surface.climb(peak.theta, iterations=60)
            # Equal heights are one maximum under two parameterisations, such as a loading's sign.
            level = any(abs(peak.value - each.value) < 1e-5 for each in found)
            if _is_new(peak.theta, found, layout, 1e-3) and not (level and surface.objective.noise):
                found.append(peak)

    for start in starts:
        explore(start)
    lines = surface.lines
    traced: list[Optimum] = []
    # One profile shows every peak along one correlation. With several, start again from a new top.
    while len(traced) < (3 if len(lines) > 1 else 1) and (top := _ranked(seen)[0]) not in traced:
        traced.append(top)
        for position, scalar in lines if np.isfinite(top.value) else ():
            for start in list(_peaks_along(cheap, top, position, scalar)):
                explore(start)
    if surface.log_prior is not None:
        # A prior turns any ridge that runs to a boundary into a maximum, however low it lies.
        floor = _ranked(found)[0].value - _NEGLIGIBLE
        found = [each for each in found if each is found[0] or not each.value < floor]
    return _ranked(found)


def _ranked(optima: Sequence[Optimum]) -> list[Optimum]:
    return sorted(
        optima, key=lambda each: (not each.converged, -np.nan_to_num(each.value, nan=-np.inf))
    )


def above_the_best(optima: Sequence[Optimum]) -> Optimum | None:
    """Where a climb that found no top ended higher than the first of `optima`, if one did."""
    return next((each for each in optima if each.value > optima[0].value + 1e-3), None)


def describe(optimum: Optimum, layout: Layout) -> str:
    """The correlations at a maximum."""
    return ", ".join(
        f"{scalar.term} = {TRANSFORMS[scalar.support][1](optimum.theta[position]):.3f}"
        for position, scalar in layout.scalar_positions()
        if scalar.is_dependence
    )


def near_edge(optimum: Optimum, layout: Layout) -> list[Scalar]:
    """The scalars that a climb has taken over half way to their boundary."""
    scalars = layout.scalar_positions()
    return [each for k, each in scalars if _has_edge(each) and abs(optimum.theta[k]) > EDGE / 2]


def why_not_converged(optimum: Optimum, layout: Layout, at_boundary: str = "") -> str:
    """A failed climb in plain words. `at_boundary` is the advice for a correlation of 1 or -1."""
    scalars = layout.scalar_positions()
    at_edge = near_edge(optimum, layout)
    for scalar in at_edge:
        if scalar.support != "correlation":
            return scalar.runaway
    if at_edge:
        return (
            f"The likelihood keeps rising as {at_edge[0].term} goes to the boundary "
            f"({describe(optimum, layout)}). {at_boundary}"
        ).rstrip()
    if not optimum.direction.any():
        return (
            "The likelihood can't be evaluated at the starting values. Look for extreme outliers."
        )
    moving = layout.moved_by(optimum.direction)
    for _, scalar in scalars:
        if scalar.key in moving and scalar.runaway:
            return scalar.runaway
    return (
        f"The likelihood is flat, or has no top, along {quoted(map(label, moving))}: the data "
        "doesn't identify them. Look for perfect prediction or a missing exclusion restriction."
    )


def is_far(optimum: Optimum, layout: Layout) -> bool:
    """Whether a correlation is near 1 or -1 there."""
    return any(
        abs(np.tanh(optimum.theta[position])) > 0.9
        for position, scalar in layout.scalar_positions()
        if scalar.support == "correlation"
    )


def several_maxima(maxima: Sequence[Optimum], problem: Problem, what: str, first: str) -> str:
    """The warning for a surface with more than one maximum. `first` says which is in use."""
    layout = problem.layout
    # A log likelihood is reported under the weights as they were given.
    scale = problem.sample.weighting.divisor
    listed = "; ".join(
        " at ".join(filter(None, [f"{each.value * scale:,.2f}", describe(each, layout)]))
        for each in maxima[:4]
    )
    cause = advice.for_several_maxima(problem, any(is_far(each, layout) for each in maxima))
    return f"The {what} has {len(maxima)} maxima ({listed}), and {first}. {cause}"
