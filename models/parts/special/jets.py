"""What the compiled masses of events share.

A point has a location and a scale for each event, and then the correlations. For a count these are
its mean and sd. For an interval they are its top and its width, which is infinite if the interval
is open below. Unlike two bounds, they keep all their digits when a narrow interval moves.

A jet is a symmetric matrix: the value at [0, 0], the gradient in the rest of the first row and
column, and the Hessian in what remains. So entry k of a point has row k + 1.
"""

import math
from collections.abc import Callable
from typing import Any

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import njit

type Counts = tuple[float, float, float]
"""Each event's count, or `NO_COUNT`."""

NO_COUNT = -1.0
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Larger correlations count as this. Nearer to one, rounding would swamp the derivatives.
LARGEST_RHO = 1 - 1e-12

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
compiled = njit(cache=True, **_OPTIONS)
internal = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
inlined = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)


def specialised(part: Any) -> Callable[[Any], Any]:
    """Compile a closure over `part` under a name of its own, because numba links code by name."""

    def decorate(function: Any) -> Any:
        function.__name__ = function.__qualname__ = f"{function.__name__}_of_{part.__name__}"
        return internal(function)

    return decorate


@inlined
def size_of(events: int) -> int:
    """The length of a point."""
    return events * (events + 3) // 2


@inlined
def clipped(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


@inlined
def put(jet: Array, row: int, column: int, value: float) -> None:
    jet[row, column] = jet[column, row] = value


@inlined
def clear(jet: Array) -> None:
    for row in range(jet.shape[0]):
        for column in range(jet.shape[1]):
            jet[row, column] = 0.0


@internal
def take_log(jet: Array, log_unit: float) -> None:
    """Turn the upper triangle of the jet of f / unit into the whole jet of log f."""
    share = 1 / jet[0, 0]
    jet[0, 0] = math.log(jet[0, 0]) + log_unit
    for row in range(1, len(jet)):
        put(jet, 0, row, jet[0, row] * share)
    for row in range(1, len(jet)):
        for column in range(row, len(jet)):
            put(jet, row, column, jet[row, column] * share - jet[0, row] * jet[0, column])
