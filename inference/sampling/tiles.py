"""The sampler's pass over the rows, which are stored in tiles that each fit the fastest cache."""

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import njit
from selectivity.inference.kernel.sums import SUMS, call_kernel

_STEP, _MOST = 64, 320


@njit(cache=True)
def aligned(lines: int, length: int) -> Array:
    """Zeros that begin where a line of the processor's cache does."""
    room = np.zeros(lines * length + 8)
    start = (64 - np.int64(room.ctypes.data) % 64) // 8
    return room[start : start + lines * length].reshape(lines, length)


def tiled(lines: list[Array], order: Array, weights: bool = False) -> Array:
    """A row for each tile, with its part of each line in turn.

    Copies of the last row fill up the last tile. Their `weights` are zero.
    """
    tiles = -(-len(order) // _MOST)
    size = -(-len(order) // (tiles * _STEP)) * _STEP
    rows = np.pad(order, (0, -len(order) % size), mode="edge")
    result = aligned(len(rows) // size, len(lines) * size)
    for k, line in enumerate(lines):
        values = line[rows]
        if weights:
            values[len(order) :] = 0.0
        result[:, k * size : (k + 1) * size] = values.reshape(-1, size)
    return result


@njit(cache=True, fastmath=SUMS)
def add_rows(
    address: int,
    columns: Array,
    edges: Array,
    begins: Array,
    observed: Array,
    weights: Array,
    theta: Array,
    scalars: int,
    gradient: Array,
    shifts: Array,
) -> float:
    """Return the weighted log likelihood, and add its gradient to `gradient`.

    `columns` is by tile, coefficient and row, and each index's are zero before the row at which it
    `begins`. `shifts`, unless empty, has a line for each index; it is added to the indices, and
    overwritten with the derivatives in them.
    """
    count, first, total = len(edges) - 1, edges[-1], 0.0
    # The compiler then knows that its loops leave no remainder.
    size = weights.shape[1] // _STEP * _STEP
    rows, out = aligned(count + observed.shape[1], size), aligned(1 + count + scalars, size)
    free = theta[first:]
    for t in range(len(columns)):
        x, weight, start = columns[t], weights[t], t * size
        shifted = min(size, shifts.shape[1] - start)
        for k in range(count):
            for i in range(size):
                rows[k, i] = 0.0
            j, stop = edges[k], edges[k + 1] if start + size > begins[k] else 0
            # Four columns at a time, since the loop waits for memory and not for arithmetic.
            while j + 4 <= stop:
                p, q, r, s = theta[j], theta[j + 1], theta[j + 2], theta[j + 3]
                for i in range(size):
                    rows[k, i] += p * x[j, i] + q * x[j + 1, i] + r * x[j + 2, i] + s * x[j + 3, i]
                j += 4
            for m in range(j, stop):
                p = theta[m]
                for i in range(size):
                    rows[k, i] += p * x[m, i]
            for i in range(shifted):
                rows[k, i] += shifts[k, start + i]
            for i in range(shifted if len(shifts) else size, size):
                rows[k, i] = rows[k, shifted - 1]
        for k in range(observed.shape[1]):
            for i in range(size):
                rows[count + k, i] = observed[t, k, i]
        call_kernel(address, size, rows, free, out)
        for i in range(size):
            total += out[0, i] * weight[i]
        for k in range(count):
            for i in range(size):
                out[1 + k, i] *= weight[i]
            for j in range(edges[k], edges[k + 1] if start + size > begins[k] else 0):
                p = 0.0
                for i in range(size):
                    p += out[1 + k, i] * x[j, i]
                gradient[j] += p
            for i in range(shifted):
                shifts[k, start + i] = out[1 + k, i]
        for k in range(scalars):
            p = 0.0
            for i in range(size):
                p += out[1 + count + k, i] * weight[i]
            gradient[first + k] += p
    return total
