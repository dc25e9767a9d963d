"""The spline and its moments as PyTensor operations.

Written out in the graph, each of their sums would be differentiated on every row, once a parameter.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.spline_jet import ENTRIES, SIZE, spline_jet, spline_moments

_native = partial(Native, option="errors='spline'")


def _entries(first: int, deeper: bool) -> Callable[..., list[Any]]:
    """The derivatives that start at this entry, each with its own if `deeper`."""
    ops = [
        _native(
            spline_moments, _entries(first + SIZE * (1 + j), False) if deeper else None, first + j
        )
        for j in range(SIZE)
    ]
    return lambda *slopes: [op(*slopes) for op in ops]


first_moment, second_moment = (
    _native(spline_moments, _entries(first + 1, True), first) for first in (0, ENTRIES)
)


@cache
def _derivative(order: int, column: int = 0) -> Native:
    def slopes(*arguments: Any) -> list[Any]:
        in_knots = [0.0 if column else _derivative(order, 1 + k)(*arguments) for k in range(SIZE)]
        return [_derivative(order + 1, column)(*arguments), *in_knots]

    return _native(spline_jet, slopes if order < 3 else None, order * (1 + SIZE) + column)


spline_value, spline_slope = _derivative(0), _derivative(1)
