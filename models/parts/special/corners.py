"""A box as a sum of orthants with signs, where that loses few digits."""

import math
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.models.parts.special.jets import clear, clipped, inlined, specialised, take_log

_TOLERANCE = 1e-9


@inlined
def _direction(point: Array, events: int, j: int) -> float:
    """-1 if the other events push Z_j below the middle of its interval, and otherwise 1.

    The orthants then open away from the mass, and so hold little that has to cancel.
    """
    expected = 0.0
    for k in range(events):
        if k != j:
            nearest = clipped(0.0, point[2 * k] - point[2 * k + 1], point[2 * k])
            expected += point[2 * events + j + k - 1] * nearest
    return -1.0 if expected < point[2 * j] - 0.5 * point[2 * j + 1] else 1.0


def corner_sum(orthant: Any, events: int) -> Any:
    """A function of a point and a jet, which fills the jet and says whether it is accurate."""
    pairs = events * (events - 1) // 2
    rows = 1 + 2 * events + pairs
    # The row of an orthant's jet that each row of the box's jet comes from.
    source = np.r_[0, np.repeat(1 + np.arange(events), 2), 1 + events + np.arange(pairs)]

    @specialised(orthant)
    def summed(point: Array, jet: Array) -> bool:
        corner, factor = np.empty(events + pairs), np.empty(rows)
        part = np.empty((1 + events + pairs, 1 + events + pairs))
        factor[0], two_sided = 1.0, 0
        for j in range(events):
            factor[1 + 2 * j] = _direction(point, events, j)
            two_sided |= int(point[2 * j + 1] < math.inf) << j
            for k in range(j):
                place, sign = j + k - 1, factor[1 + 2 * j] * factor[1 + 2 * k]
                factor[1 + 2 * events + place] = sign
                corner[events + place] = sign * point[2 * events + place]
        clear(jet)
        log_unit, doubt = 0.0, 0.0
        # Each bit takes one variable to its far bound. The first orthant holds all the others.
        for far in range(1 << events):
            if far & ~two_sided:
                continue
            weight = 1.0
            for j in range(events):
                direction, is_far = factor[1 + 2 * j], (far >> j) & 1 == 1
                at_bottom = is_far == (direction > 0)
                corner[j] = direction * (point[2 * j] - (point[2 * j + 1] if at_bottom else 0.0))
                factor[2 + 2 * j] = -direction if at_bottom else 0.0
                weight = -weight if is_far else weight
            log_part, error = orthant(corner, part)
            if error == math.inf:
                return False
            if far:
                weight *= math.exp(min(log_part - log_unit, 0.0))
            else:
                log_unit = log_part
            doubt += abs(weight) * error
            for row in range(rows):
                share = weight * factor[row]
                if share != 0:
                    for column in range(row, rows):
                        entry = part[source[row], source[column]]
                        jet[row, column] += share * factor[column] * entry
        if not doubt < _TOLERANCE * jet[0, 0]:
            return False
        take_log(jet, log_unit)
        return True

    return summed
