"""The log mass of events, as an integral over the first variable of the mass of the rest.

The integrand F is log-concave (Prekopa 1973), so it has one peak and no hidden spike. Each side of
the peak starts as one Gauss-Legendre panel. A panel is halved until its rule gets the integrals of
F' and (x F)' right, which its ends give exactly. That test sees a step that falls between the
nodes, and it secures the derivatives as well as the value.
"""

import math
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.models.parts.special.concave import VAST, first_end, towards_end, towards_peak
from selectivity.models.parts.special.conditioning import chain, condition
from selectivity.models.parts.special.integrand import First, first_guess, gather, heights, move
from selectivity.models.parts.special.jets import (
    LOG_ROOT_2PI,
    NO_COUNT,
    Counts,
    clear,
    inlined,
    internal,
    put,
    specialised,
    take_log,
)
from selectivity.models.parts.special.poisson import peak

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_TOLERANCE = 1e-9
# After this many halvings the fault is rounding error, and each further one relaxes the test.
_PATIENCE = 60
_MOST_STEPS, _DEEPEST = 200, 48
# A count carries the nodes if it adds this much to the precision of its variable.
_SHARP = 100.0


@inlined
def _relative(value: float, top: float) -> float:
    return math.exp(min(value - top, 50.0))


@internal
def _reaches(point: Array, count: float, centre: float) -> tuple[float, float]:
    """How far the first variable can go below the centre, and above it."""
    if count != NO_COUNT:
        return math.inf, math.inf
    above = point[1] if centre <= point[0] - point[1] else min(point[0] - centre, point[1])
    return point[1] - above, above


@internal
def _finish(sums: Array, log_unit: float, scores: Array) -> None:
    take_log(sums, log_unit)
    for row in range(1, len(sums)):
        put(sums, 0, row, sums[0, row] + scores[0, row])


def integral_over_first(mass_of_rest: Any, events: int) -> Any:
    """A function that fills the jet of `events` events, from the one for all but the first."""
    size, rest_size = events * (events + 3) // 2, (events - 1) * (events + 2) // 2
    rows = size + 1

    @specialised(mass_of_rest)
    def integral(point: Array, counts: Counts, jet: Array) -> None:
        count, location, scale = counts[0], point[0], point[1]
        later = counts[1], counts[2], NO_COUNT
        given, others = np.empty(size), np.empty(rest_size)
        rest, scores = np.empty((rest_size + 1, rest_size + 1)), np.empty((2, rows))
        sums, panel = np.empty((rows, rows)), np.empty((rows, rows))
        pending = np.empty((_DEEPEST, 2))

        def at(first: First, t: float) -> Any:
            move(given, events, t, others)
            mass_of_rest(others, later, rest)
            return heights(first, given, events, t, rest)

        best_rate, log_unit = peak(count)
        guess, low, high = first_guess(count, location, scale)
        search, steps = (guess, low, high, math.inf), 0
        while True:
            centre = search[0]
            condition(point, counts, events, centre, given)
            first = First(count, scale, centre, location - best_rate + scale * centre, False)
            summit, normal, own = at(first, 0.0)
            found, search = towards_peak(search, summit)
            steps += 1
            if found or steps == _MOST_STEPS:
                break
        top, reaches = summit[0], _reaches(point, count, centre)
        if count == NO_COUNT:
            first = First(count, scale, centre, reaches[1], True)
        elif -scale * scale * own[2] > max(_SHARP, -normal[2]):
            first = First(count, scale, centre, first.offset, True)

        # The first pass finds the gradient at the peak. The second leaves the peak as the only node.
        clear(scores)
        for _ in range(2):
            clear(sums)
            gather(first, given, events, (0.0, 1.0, normal, own), rest, scores, sums)
            for row in range(1, rows):
                scores[0, row] += scores[1, row]

        tolerance, halvings, started = _TOLERANCE + 3e-14 * abs(top), 0, False
        for side in range(2):
            direction = 2.0 * side - 1
            if reaches[side] == 0 or not abs(top) < VAST:
                continue
            search = first_end(direction * summit[1], summit[2], reaches[side])
            for _ in range(_MOST_STEPS):
                reach = search[0]
                height = at(first, direction * reach)[0]
                found, search = towards_end(search, top - height[0], -direction * height[1])
                if found:
                    break
            start, at_start, waiting = 0.0, 1.0, 1
            pending[0, 0], pending[0, 1] = direction * reach, _relative(height[0], top)
            while waiting:
                end, at_end = pending[waiting - 1, 0], pending[waiting - 1, 1]
                middle, half = 0.5 * (start + end), 0.5 * (end - start)
                even, odd = at_start - at_end, -at_start - at_end
                clear(panel)
                for k in range(len(_NODES)):
                    t = middle + half * _NODES[k]
                    height, normal, own = at(first, t)
                    weight = _WEIGHTS[k] * _relative(height[0], top)
                    even += weight * half * height[1]
                    odd += weight * (1 + _NODES[k] * half * height[1])
                    node = t, weight * abs(half), normal, own
                    gather(first, given, events, node, rest, scores, panel)
                if abs(even) + abs(odd) > tolerance and waiting < _DEEPEST:
                    pending[waiting, 0] = middle
                    pending[waiting, 1] = _relative(at(first, middle)[0][0], top)
                    waiting, halvings = waiting + 1, halvings + 1
                    tolerance *= 1.5 if halvings > _PATIENCE else 1.0
                    continue
                start, at_start, waiting = end, at_end, waiting - 1
                if panel[0, 0] > 0:
                    for row in range(rows):
                        for column in range(rows):
                            kept = sums[row, column] if started else 0.0
                            sums[row, column] = kept + panel[row, column]
                    started = True

        _finish(sums, log_unit + top - LOG_ROOT_2PI, scores)
        chain(point, counts, events, centre, sums, jet)

    return integral
