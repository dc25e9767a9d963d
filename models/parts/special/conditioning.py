"""The other events, given that the first variable is centre + t.

They are events of the same kinds, whose locations move in proportion to t. They are written in the
layout of the point itself: an event's rate of movement takes the place of its correlation with the
first variable, and the partial correlation that of the last.
"""

import math

import numpy as np

from selectivity.data.arrays import Array
from selectivity.models.parts.special.jets import (
    LARGEST_RHO,
    NO_COUNT,
    Counts,
    clipped,
    inlined,
    internal,
    put,
)


@inlined
def _sd(rho: float) -> float:
    return math.sqrt((1 - rho) * (1 + rho))


@inlined
def _partial(a: float, b: float, c: float) -> float:
    return clipped((c - a * b) / (_sd(a) * _sd(b)), -LARGEST_RHO, LARGEST_RHO)


@internal
def condition(point: Array, counts: Counts, events: int, centre: float, given: Array) -> None:
    for j in range(1, events):
        place = 2 * events + j - 1
        location, scale, rho = point[2 * j], point[2 * j + 1], point[place]
        sd = _sd(rho)
        if counts[j] == NO_COUNT:
            terms = (location - rho * centre) / sd, scale / sd, -rho / sd
        else:
            terms = location + scale * rho * centre, scale * sd, scale * rho
        given[2 * j], given[2 * j + 1], given[place] = terms
    if events == 3:
        given[8] = _partial(point[6], point[7], point[8])


@inlined
def _through_interval(
    point: Array, centre: float, top: int, rho: int, inner: Array, slopes: Array, jet: Array
) -> None:
    r, width = point[rho - 1], top + 1
    span = point[width - 1] if point[width - 1] < math.inf else 0.0
    gap, k = point[top - 1] - r * centre, 1 / _sd(r)
    first, second = r * k**3, (1 + 2 * r * r) * k**5
    slopes[top, top] = slopes[width, width] = k
    slopes[top, rho], slopes[width, rho] = gap * first - centre * k, span * first
    slopes[rho, rho] = -(k**3)
    jet[top, rho], jet[width, rho] = inner[0, top] * first, inner[0, width] * first
    jet[rho, rho] = (
        inner[0, top] * (gap * second - 2 * centre * first)
        + inner[0, width] * span * second
        - inner[0, rho] * 3 * r * k**5
    )


@inlined
def _through_count(
    point: Array, centre: float, mean: int, rho: int, inner: Array, slopes: Array, jet: Array
) -> None:
    r, sd = point[rho - 1], mean + 1
    scale, k = point[sd - 1], 1 / _sd(r)
    slopes[mean, sd], slopes[mean, rho] = r * centre, scale * centre
    slopes[sd, sd], slopes[sd, rho] = 1 / k, -scale * r * k
    slopes[rho, sd], slopes[rho, rho] = r, scale
    jet[sd, rho] = inner[0, mean] * centre - inner[0, sd] * r * k + inner[0, rho]
    jet[rho, rho] = -inner[0, sd] * scale * k**3


@inlined
def _through_partial(point: Array, slope: float, slopes: Array, jet: Array) -> None:
    a, b = point[6], point[7]
    partial, both = _partial(a, b, point[8]), 1 / (_sd(a) * _sd(b))
    over_a, over_b = 1 / _sd(a) ** 2, 1 / _sd(b) ** 2
    slopes[9, 9] = both
    for row, own, other, over in ((7, a, b, over_a), (8, b, a, over_b)):
        slopes[9, row] = partial * own * over - other * both
        jet[row, 9] += slope * own * over * both
        jet[row, row] += slope * over * (partial * (1 + 2 * own * own) * over - 2 * a * b * both)
    cross = partial * a * b * over_a * over_b - both * (over_a + over_b - 1)
    jet[7, 8] += slope * cross


@internal
def chain(
    point: Array, counts: Counts, events: int, centre: float, inner: Array, jet: Array
) -> None:
    """The jet in the point, from `inner`, the jet in what `condition` makes of it."""
    rows = len(jet)
    slopes, half = np.empty((rows, rows)), np.empty(rows)
    for row in range(rows):
        for column in range(rows):
            slopes[row, column], jet[row, column] = 1.0 if row == column else 0.0, 0.0
    for j in range(1, events):
        if counts[j] == NO_COUNT:
            _through_interval(point, centre, 1 + 2 * j, 2 * events + j, inner, slopes, jet)
        else:
            _through_count(point, centre, 1 + 2 * j, 2 * events + j, inner, slopes, jet)
    if events == 3:
        _through_partial(point, inner[0, 9], slopes, jet)
    for column in range(rows):
        for row in range(rows):
            total = 0.0
            for k in range(rows):
                total += inner[row, k] * slopes[k, column]
            half[row] = total
        for row in range(column + 1):
            total = jet[row, column]
            for k in range(rows):
                total += slopes[k, row] * half[k]
            put(jet, row, column, total)
