"""From the arguments of events to a point, and from the point's jet back to theirs."""

import math

from selectivity.data.arrays import Array
from selectivity.models.parts.special.jets import (
    LARGEST_RHO,
    NO_COUNT,
    Counts,
    clipped,
    inlined,
    internal,
)

# A bound beyond this is open, and a count's mean or sd beyond it counts as this.
FURTHEST = 1e10
# The log mass of an empty interval: below any other, and yet safe to add and to square.
IMPOSSIBLE = -1e100
_NARROWEST = 1e-60
# How far rounding may take a correlation past one, or a determinant below zero.
_SLACK = 1e-9
# In floating point, an independent standard normal is certain to lie below this.
_CERTAIN = 40.0


@inlined
def _facing(low: float, high: float) -> float:
    """1 if the top is the high bound, -1 if it is the mirrored low one, and 0 if both are open."""
    if low < -FURTHEST and high > FURTHEST:
        return 0.0
    return -1.0 if low + high > 0 else 1.0


@inlined
def _sign(arguments: Array, counts: Counts, j: int) -> float:
    return _facing(arguments[2 * j], arguments[2 * j + 1]) if counts[j] == NO_COUNT else 1.0


@inlined
def _is_valid(arguments: Array, counts: Counts, events: int) -> bool:
    valid = True
    for k in range(len(arguments)):
        valid &= abs(arguments[k]) <= (math.inf if k < 2 * events else 1 + _SLACK)
    for j in range(events):
        valid &= not math.isnan(counts[j])
    if events == 3:
        a, b, c = arguments[6], arguments[7], arguments[8]
        valid &= (1 - a * a) * (1 - b * b) - (c - a * b) ** 2 >= -_SLACK
    return valid


@internal
def to_point(arguments: Array, counts: Counts, events: int, point: Array) -> float:
    """Fill the point and return zero, or else return the log mass: NaN or `IMPOSSIBLE`."""
    if not _is_valid(arguments, counts, events):
        return math.nan
    for j in range(events):
        one, two, sign = arguments[2 * j], arguments[2 * j + 1], _sign(arguments, counts, j)
        if counts[j] != NO_COUNT:
            location, scale = clipped(one, -FURTHEST, FURTHEST), clipped(two, -FURTHEST, FURTHEST)
        elif one >= two or one > FURTHEST or two < -FURTHEST:
            return IMPOSSIBLE
        else:
            location = two if sign > 0 else -one if sign < 0 else _CERTAIN
            scale = math.inf if max(-one, two) > FURTHEST else max(two - one, _NARROWEST)
        point[2 * j], point[2 * j + 1] = location, scale
        for k in range(j):
            place = 2 * events + j + k - 1
            rho = clipped(arguments[place], -LARGEST_RHO, LARGEST_RHO)
            point[place] = sign * _sign(arguments, counts, k) * rho
    return 0.0


@inlined
def _to_bounds(top: float, width: float, sign: float, two_sided: bool) -> tuple[float, float]:
    """Slopes in the low and the high bound, from those in the top and the width."""
    near, far = (top + width, width) if two_sided else (top, 0.0)
    return (-far, near) if sign > 0 else (-near, far) if sign < 0 else (0.0, 0.0)


@internal
def to_arguments(arguments: Array, counts: Counts, events: int, point: Array, out: Array) -> None:
    """Rewrite the jet in `out`, and put the slopes in the variables' means in its last row."""
    rows = len(point) + 1
    out[0, 0] = min(out[0, 0], 0.0)
    for j in range(events):
        sign = _sign(arguments, counts, j)
        out[rows, j] = out[0, 1 + 2 * j] * (-sign if counts[j] == NO_COUNT else point[2 * j + 1])
    for j in range(events):
        sign, two_sided = _sign(arguments, counts, j), point[2 * j + 1] < math.inf
        low, high = 1 + 2 * j, 2 + 2 * j
        if counts[j] == NO_COUNT:
            for k in range(rows):
                out[low, k], out[high, k] = _to_bounds(out[low, k], out[high, k], sign, two_sided)
            for k in range(rows):
                out[k, low], out[k, high] = _to_bounds(out[k, low], out[k, high], sign, two_sided)
        for other in range(j):
            row, both = 2 * events + j + other, sign * _sign(arguments, counts, other)
            if both != 1:
                for k in range(rows):
                    out[row, k] *= both
                for k in range(rows):
                    out[k, row] *= both


@internal
def without_slopes(value: float, out: Array) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = 0.0 * value
    out[0, 0] = value
