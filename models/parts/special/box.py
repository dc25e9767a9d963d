"""The log probability of a box: from its corners if they don't cancel, or else by an integral."""

import math
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.models.parts.special.corners import corner_sum
from selectivity.models.parts.special.integral import integral_over_first
from selectivity.models.parts.special.interval import interval
from selectivity.models.parts.special.jets import Counts, internal, specialised
from selectivity.models.parts.special.orthants import octant, quadrant


@internal
def _tightest_first(point: Array, events: int) -> Array:
    """An order of the point's entries that starts with the narrowest, or least likely, interval.

    What is left is then likelier to come from its corners.
    """
    first, least = 0, math.inf
    for j in range(events):
        top, width = point[2 * j], point[2 * j + 1]
        room = width - 1e3 if width < 1 else min(top, width - top)
        if room < least:
            first, least = j, room
    order = np.empty(len(point), np.int64)
    for j in range(events):
        old = (first + j) % events
        order[2 * j], order[2 * j + 1] = 2 * old, 2 * old + 1
        for k in range(j):
            order[2 * events + j + k - 1] = 2 * events + old + (first + k) % events - 1
    return order


def _box(orthant: Any, smaller: Any, events: int) -> Any:
    from_corners, integral = corner_sum(orthant, events), integral_over_first(smaller, events)

    @specialised(orthant)
    def box(point: Array, counts: Counts, jet: Array) -> None:
        if from_corners(point, jet):
            return
        order, size = _tightest_first(point, events), len(point)
        turned, found = np.empty(size), np.empty((size + 1, size + 1))
        for k in range(size):
            turned[k] = point[order[k]]
        integral(turned, counts, found)
        for row in range(size + 1):
            old = 1 + order[row - 1] if row else 0
            for column in range(size + 1):
                jet[old, 1 + order[column - 1] if column else 0] = found[row, column]

    return box


rectangle = _box(quadrant, interval, 2)
cuboid = _box(octant, rectangle, 3)
