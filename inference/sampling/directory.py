"""The record through which compiled code finds a `Target`'s arrays."""

from collections.abc import Mapping

import numpy as np

from selectivity.data.arrays import Array

_ARRAYS = (
    *("centre", "root", "prior_linear", "prior_table", "columns", "edges", "observed", "weights"),
    *("entity", "places", "means", "slopes", "roots", "root_slopes"),
    *("group_indices", "group_positions", "group_sds", "group_information"),
    *("begins", "form_places", "form_lines"),
)
_PLACE = [("address", np.int64), ("lines", np.int64), ("length", np.int64)]
DIRECTORY = np.dtype(
    [("kernel", np.int64), ("scalars", np.int64), *((name, _PLACE) for name in _ARRAYS)]
)


def directory_of(kernel: int, scalars: int, arrays: Mapping[str, Array]) -> Array:
    """The arrays must be contiguous, two-dimensional and 64-bit, and outlive the record."""
    places = [(arrays[name].ctypes.data, *arrays[name].shape) for name in _ARRAYS]
    return np.array([(kernel, scalars, *places)], dtype=DIRECTORY)
