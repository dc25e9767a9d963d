"""The log mass of events for NumPy arrays."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy.typing import ArrayLike

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import njit
from selectivity.models.parts.special.event_jets import JETS


def _fill(function: Any, like: tuple[float, ...], rows: Array, out: Array) -> None:
    for row in range(len(rows)):
        jet = function(*to_fixed_tuple(rows[row], len(like)))
        out[0, row] = jet[0]
        for k in range(1, len(out)):
            out[k, row] = jet[len(jet) - len(out) + k]


@cache
def _loop(arguments: int) -> Any:
    """The loop takes its function by address, and so needn't compile that function again."""
    real, matrix = types.float64, types.float64[:, ::1]
    function = types.FunctionType(real[::1](*[real] * arguments))
    signature = types.void(function, types.UniTuple(real, arguments), matrix, matrix)
    return njit(signature, cache=True, nogil=True)(_fill)


def over_rows(events: int, counts: int, arguments: Sequence[ArrayLike]) -> Array:
    """The log mass and then its slope in each mean, along the first axis."""
    rows = np.stack(np.broadcast_arrays(*(np.asarray(x, float) for x in arguments)), axis=-1)
    flat = np.ascontiguousarray(rows.reshape(-1, len(arguments)))
    out = np.empty((1 + events, len(flat)))
    _loop(len(arguments))(JETS[events, counts], (0.0,) * len(arguments), flat, out)
    return out.reshape(1 + events, *rows.shape[:-1])
