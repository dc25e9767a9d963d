"""The compiled log mass of each mix of events. Each compiles only what it needs, on first use.

The arguments are the counts, then two for each event with the counted ones first, and then the
correlations. The result is the jet in all but the counts, by rows, and then the slope in the mean
of each variable.
"""

import math
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.models.parts.special.box import cuboid, rectangle
from selectivity.models.parts.special.event_points import to_arguments, to_point, without_slopes
from selectivity.models.parts.special.integral import integral_over_first
from selectivity.models.parts.special.interval import interval
from selectivity.models.parts.special.jets import NO_COUNT, Counts, compiled, inlined, specialised


@inlined
def _nothing(point: Array, counts: Counts, jet: Array) -> None:
    jet[0, 0] = 0.0


@inlined
def _seen(count: float) -> float:
    return count if 0 <= count < math.inf else math.nan


def _in_arguments(mass: Any, events: int) -> Any:
    size = events * (events + 3) // 2

    @specialised(mass)
    def jet(given: tuple[float, ...], counts: Counts) -> Array:
        arguments, point = np.empty(size), np.empty(size)
        flat = np.empty((size + 2) * (size + 1))
        out = flat.reshape((size + 2, size + 1))
        for k in range(size):
            arguments[k] = given[k]
        verdict = to_point(arguments, counts, events, point)
        if verdict == 0:
            mass(point, counts, out[: size + 1])
            to_arguments(arguments, counts, events, point, out)
        else:
            without_slopes(verdict, out)
        return flat[: (size + 1) ** 2 + events]

    return jet


_count = integral_over_first(_nothing, 1)
_count_and_interval = integral_over_first(interval, 2)
_two_counts = integral_over_first(_count, 2)

# Named by their events: b for between, and c for counted.
_b, _bb, _bbb = _in_arguments(interval, 1), _in_arguments(rectangle, 2), _in_arguments(cuboid, 3)
_c = _in_arguments(_count, 1)
_cb, _cc = _in_arguments(_count_and_interval, 2), _in_arguments(_two_counts, 2)
_cbb, _ccb, _ccc = (
    _in_arguments(integral_over_first(rest, 3), 3)
    for rest in (rectangle, _count_and_interval, _two_counts)
)
_NONE = NO_COUNT, NO_COUNT, NO_COUNT


@compiled
def mass_b(a: float, b: float) -> Array:
    return _b((a, b), _NONE)


@compiled
def mass_bb(a: float, b: float, c: float, d: float, r: float) -> Array:
    return _bb((a, b, c, d, r), _NONE)


@compiled
def mass_bbb(
    a: float, b: float, c: float, d: float, e: float, f: float, r: float, s: float, t: float
) -> Array:
    return _bbb((a, b, c, d, e, f, r, s, t), _NONE)


@compiled
def mass_c(x: float, a: float, b: float) -> Array:
    return _c((a, b), (_seen(x), NO_COUNT, NO_COUNT))


@compiled
def mass_cb(x: float, a: float, b: float, c: float, d: float, r: float) -> Array:
    return _cb((a, b, c, d, r), (_seen(x), NO_COUNT, NO_COUNT))


@compiled
def mass_cbb(
    x: float,
    a: float,
    b: float,
    c: float,
    d: float,
    e: float,
    f: float,
    r: float,
    s: float,
    t: float,
) -> Array:
    return _cbb((a, b, c, d, e, f, r, s, t), (_seen(x), NO_COUNT, NO_COUNT))


@compiled
def mass_cc(x: float, y: float, a: float, b: float, c: float, d: float, r: float) -> Array:
    return _cc((a, b, c, d, r), (_seen(x), _seen(y), NO_COUNT))


@compiled
def mass_ccb(
    x: float,
    y: float,
    a: float,
    b: float,
    c: float,
    d: float,
    e: float,
    f: float,
    r: float,
    s: float,
    t: float,
) -> Array:
    return _ccb((a, b, c, d, e, f, r, s, t), (_seen(x), _seen(y), NO_COUNT))


@compiled
def mass_ccc(
    x: float,
    y: float,
    z: float,
    a: float,
    b: float,
    c: float,
    d: float,
    e: float,
    f: float,
    r: float,
    s: float,
    t: float,
) -> Array:
    return _ccc((a, b, c, d, e, f, r, s, t), (_seen(x), _seen(y), _seen(z)))


# By the number of events, and of counts among them.
JETS = {
    (1, 0): mass_b,
    (2, 0): mass_bb,
    (3, 0): mass_bbb,
    (1, 1): mass_c,
    (2, 1): mass_cb,
    (3, 1): mass_cbb,
    (2, 2): mass_cc,
    (3, 2): mass_ccb,
    (3, 3): mass_ccc,
}
