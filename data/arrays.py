"""Type names, and the row blocks and threads that all heavy arithmetic runs on."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

type Array = NDArray[Any]
type Key = tuple[str, str]

# Small enough to stay in cache, and no power of two, whose strides would collide there.
BLOCK = 12_040

serial: ContextVar[bool] = ContextVar("serial", default=False)
"""True inside a replication, where the cores are already busy with other replications."""


def cores() -> int:
    """How many threads this call may use."""
    if serial.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _OneBlasThread:
    """Hold BLAS to one thread while any thread is inside.

    Our own threads are faster on tall, thin matrices, and a threaded BLAS would make the last
    digits depend on the number of cores.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._inside:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def over_blocks[T](work: Callable[[slice], T], n: int, size: int = BLOCK) -> list[T]:
    """Run `work` on each block of `n` rows, on all cores, and return the results in order."""
    blocks = [slice(start, min(start + size, n)) for start in range(0, n, size)]
    if len(blocks) <= 1 or cores() == 1:
        return [work(block) for block in blocks]
    settings = np.geterr()

    def run(block: slice) -> T:
        with np.errstate(**settings):
            return work(block)

    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(run, blocks))


def cross(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right."""
    parts = over_blocks(lambda rows: (left[rows].T * weights[rows]) @ right[rows], len(weights))
    return np.sum(parts, axis=0)


def group_sums(values: Array, codes: Array) -> Array:
    """Add up the rows of a matrix within each of the groups numbered 0, 1, ..."""
    return np.column_stack([np.bincount(codes, weights=column) for column in values.T])


def beside(*blocks: Array) -> Array:
    """Matrices and vectors side by side, stored column by column."""
    return np.vstack([block.T for block in blocks]).T
