"""Type names, and the row blocks and threads that all heavy arithmetic runs on."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from selectivity.data.implicit import Coded, Implicit, plain_cross, sums_by_group

type Array = NDArray[Any]
type Key = tuple[str, str]

# Small enough to stay in cache, and no power of two, whose strides would collide there.
BLOCK = 12_040
_LARGE_PRODUCT = 4_000_000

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


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """By `process`, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="selectivity")


def in_threads[S, T](work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Run `work` on each item, on all cores, and return the results in order."""
    if len(items) <= 1 or cores() == 1:
        return [work(item) for item in items]

    def run(item: S) -> T:
        # A worker that waited for other workers could wait for ever.
        serial.set(True)
        return work(item)

    with one_blas_thread():
        pool = _pool(cores(), os.getpid())
        # The context holds NumPy's error state, and our own settings.
        futures = [pool.submit(copy_context().run, run, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()


def over_blocks[T](work: Callable[[slice], T], n: int, size: int = BLOCK) -> list[T]:
    """The same for each block of `n` rows."""
    return in_threads(work, [slice(start, min(start + size, n)) for start in range(0, n, size)])


def by_blocks(work: Callable[[slice], Array], n: int) -> Array:
    """A value for each of `n` rows, from a function that gives those of a block."""
    return np.concatenate(over_blocks(work, n, 4 * BLOCK)) if n > 4 * BLOCK else work(slice(None))


def cross(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right."""
    if isinstance(left, Implicit) or isinstance(right, Implicit):
        return plain_cross(left, weights, right)

    # Unlike @, np.dot frees Python's lock even if its result is small.
    def part(rows: slice) -> Array:
        if left is right and (weights[rows] >= 0).all():
            scaled = left[rows].T * np.sqrt(weights[rows])
            return np.dot(scaled, scaled.T)
        return np.dot(left[rows].T * weights[rows], right[rows])

    return np.sum(over_blocks(part, len(weights)), axis=0)


def product(left: Any, right: Any) -> Array:
    """left @ right. A large one runs on all cores, in blocks that don't depend on their number."""
    plain = isinstance(left, np.ndarray) and isinstance(right, np.ndarray)
    if not plain or left.ndim != 2 or left.size * right[:1].size < _LARGE_PRODUCT:
        return left @ right
    result = np.empty((len(left), *right.shape[1:]))
    over_blocks(
        lambda rows: np.matmul(left[rows], right, out=result[rows]), len(left), -(-len(left) // 8)
    )
    return result


def rows_of(matrix: Any, positions: Array) -> Any:
    """matrix[positions], quickly for one that is stored column by column."""
    return matrix[positions] if isinstance(matrix, Implicit) else matrix.T.take(positions, axis=1).T


def group_sums(values: Array, codes: Array) -> Array:
    """Add up the rows of a matrix within each of the groups numbered 0, 1, ..."""
    if isinstance(values, Implicit):
        return sums_by_group(values, codes)
    return np.column_stack([np.bincount(codes, weights=column) for column in values.T])


def beside(*blocks: Any) -> Any:
    """Matrices and vectors side by side, stored column by column."""
    if isinstance(blocks[0], Coded) and not any(isinstance(x, Implicit) for x in blocks[1:]):
        return blocks[0].widened(*blocks[1:])
    if any(isinstance(each, Implicit) for each in blocks):
        return np.hstack([each if each.ndim == 2 else each[:, None] for each in blocks])
    lines = [np.atleast_2d(block.T) for block in blocks]
    result = np.empty((sum(map(len, lines)), lines[0].shape[1]), np.result_type(*lines))
    over_blocks(
        lambda rows: np.concatenate([each[:, rows] for each in lines], out=result[:, rows]),
        result.shape[1],
        8 * BLOCK,
    )
    return result.T
