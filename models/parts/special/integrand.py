"""The log integrand over the first variable, z = centre + t, and its derivatives in the point.

It is log phi(z), plus the first event's log pmf if that is a count, plus the log mass of the rest.
The gradient of the log integral is the mean of its gradient, and the Hessian is the mean of its
Hessian plus the covariance of its gradient.

An interval carries the nodes with it as it moves or stretches. So does a count that pins down its
own log rate: with fixed nodes, the mean and the covariance would be large and would cancel.
"""

import math
from typing import NamedTuple

from selectivity.data.arrays import Array
from selectivity.models.parts.special.concave import Height
from selectivity.models.parts.special.jets import NO_COUNT, clipped, inlined, internal, size_of
from selectivity.models.parts.special.poisson import from_peak

_FURTHEST = 1e15


class First(NamedTuple):
    """The first event, seen from the centre.

    Attributes:
        seen: Its count, or `NO_COUNT`.
        offset: An interval's top less the centre, or a count's log rate there less its peak's.
        carries: Whether the nodes move with the event.
    """

    seen: float
    scale: float
    centre: float
    offset: float
    carries: bool


@internal
def first_guess(count: float, location: float, scale: float) -> tuple[float, float, float]:
    """The likeliest z if there were no other events, roughly, and the limits of z."""
    if count == NO_COUNT:
        return clipped(0.0, location - scale, location), location - scale, location
    weight = count + 0.5
    guess = scale * weight * (math.log(weight) - location) / (1 + scale * scale * weight)
    return guess, -_FURTHEST, _FURTHEST


@inlined
def move(given: Array, events: int, t: float, others: Array) -> None:
    """Write the point of the other events at t."""
    for j in range(1, events):
        others[2 * j - 2] = given[2 * j] + given[2 * events + j - 1] * t
        others[2 * j - 1] = given[2 * j + 1]
    if events == 3:
        others[4] = given[8]


@inlined
def _along(given: Array, events: int, rest: Array, row: int) -> float:
    """The derivative in t of an entry of the first row of the other events' jet."""
    total = 0.0
    for j in range(1, events):
        total += given[2 * events + j - 1] * rest[row, 2 * j - 1]
    return total


@inlined
def heights(
    first: First, given: Array, events: int, t: float, rest: Array
) -> tuple[Height, Height, Height]:
    """The log integrand in t, its part without the count, and the count's part in its log rate."""
    z, curvature = first.centre + t, -1.0
    for j in range(1, events):
        curvature += given[2 * events + j - 1] * _along(given, events, rest, 2 * j - 1)
    normal = rest[0, 0] - 0.5 * z * z, _along(given, events, rest, 0) - z, curvature
    if first.seen == NO_COUNT:
        return normal, normal, (0.0, 0.0, 0.0)
    sd = first.scale
    own = from_peak(first.seen, first.offset + sd * t)
    return (normal[0] + own[0], normal[1] + sd * own[1], curvature + sd * sd * own[2]), normal, own


@inlined
def _first_terms(
    first: First, t: float, normal: Height, own: Height
) -> tuple[tuple[float, float], tuple[float, float], tuple[float, float, float]]:
    """In the first event's location and scale: the node's speeds, the slopes and the Hessian."""
    z = first.centre + t
    if not first.carries:
        return (0.0, 0.0), (own[1], z * own[1]), (own[2], z * own[2], z * z * own[2])
    per, slope, bend = 1 / first.scale, normal[1], normal[2]
    if first.seen == NO_COUNT:
        # z = top - width * u for a fixed u, with the Jacobian width.
        speed = (t - first.offset) * per
        hessian = bend, bend * speed, bend * speed * speed - per * per
        return (1.0, speed), (slope, slope * speed + per), hessian
    # z = (u - mean) / sd for a fixed u, with the Jacobian 1 / sd.
    square, cross = per * per, bend * z + slope
    hessian = bend * square, cross * square, ((cross + slope) * z + 1) * square
    return (-per, -z * per), (-slope * per, -(slope * z + 1) * per), hessian


@inlined
def _source(events: int, row: int) -> tuple[int, bool]:
    """The row of the other events' jet that this row acts through, and whether it acts times t."""
    if row <= 2 * events:
        return row - 2, False
    return (5, False) if row == 9 else (2 * (row - 2 * events) - 1, True)


@inlined
def gather(
    first: First,
    given: Array,
    events: int,
    node: tuple[float, float, Height, Height],
    rest: Array,
    scores: Array,
    sums: Array,
) -> None:
    """Add a node to the upper triangle of `sums`.

    The gradient is measured from scores[0], so that its covariance doesn't cancel, and is left in
    scores[1].
    """
    t, weight, normal, own = node
    rows = 1 + size_of(events)
    speeds, slopes, hessian = _first_terms(first, t, normal, own)
    one, two = slopes[0] - scores[0, 1], slopes[1] - scores[0, 2]
    scores[1, 1], scores[1, 2] = one, two
    sums[0, 0] += weight
    sums[0, 1] += weight * one
    sums[0, 2] += weight * two
    sums[1, 1] += weight * (hessian[0] + one * one)
    sums[1, 2] += weight * (hessian[1] + one * two)
    sums[2, 2] += weight * (hessian[2] + two * two)
    for column in range(3, rows):
        source, timed = _source(events, column)
        factor = t if timed else 1.0
        score = scores[1, column] = factor * rest[0, source] - scores[0, column]
        drift = factor * _along(given, events, rest, source) + (rest[0, source] if timed else 0.0)
        sums[0, column] += weight * score
        sums[1, column] += weight * (speeds[0] * drift + one * score)
        sums[2, column] += weight * (speeds[1] * drift + two * score)
        for row in range(3, column + 1):
            other, also_timed = _source(events, row)
            bend = factor * (t if also_timed else 1.0) * rest[other, source]
            sums[row, column] += weight * (bend + scores[1, row] * score)
