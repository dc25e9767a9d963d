"""A likelihood's compiled kernel, from memory, from disk, or built anew."""

import ctypes
import math
import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.progress import announce
from selectivity.inference.kernel import cache

_CALL = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 3)
_loaded: dict[tuple[Callable[..., Any], str], "Kernel"] = {}
_lock = threading.Lock()


class Kernel:
    """Each row's log density and its derivatives in the indices and unconstrained scalars."""

    def __init__(self, compiled: Any, arguments: int, order: int) -> None:
        self._compiled = compiled
        self.address: int = compiled.address
        self._call = _CALL(self.address)
        self.outputs = math.comb(arguments + order, order)

    def __call__(self, rows: Array, scalars: Array) -> Array:
        """`rows` has a line for each index, then for each observed value. Releases the GIL."""
        rows = np.ascontiguousarray(rows, dtype=np.float64)
        scalars = np.ascontiguousarray(scalars, dtype=np.float64)
        out = np.empty((self.outputs, rows.shape[1]))
        self._call(rows.shape[1], rows.ctypes.data, scalars.ctypes.data, out.ctypes.data)
        return out


def kernel_for(likelihood: Likelihood, order: int) -> Kernel:
    """The kernel with the derivatives up to this `order`: 0, 1 or 2."""
    shape = repr(
        (
            order,
            list(likelihood.indices),
            [(name, scalar.support) for name, scalar in likelihood.scalars.items()],
            [(name, values.dtype == bool) for name, values in likelihood.observed.items()],
            sorted(likelihood.options.items()),
        )
    )
    key = (likelihood.log_density, shape)
    with _lock:
        if key not in _loaded:
            arguments = len(likelihood.indices) + len(likelihood.scalars)
            _loaded[key] = Kernel(_load(_source(likelihood, order, shape)), arguments, order)
        return _loaded[key]


def _source(likelihood: Likelihood, order: int, shape: str) -> str:
    """The kernel's source.

    For our own models it is kept on disk, which spares importing PyTensor. A user's function could
    depend on anything, so it is printed anew in each process.
    """
    function = likelihood.log_density
    name = f"{function.__module__}.{function.__qualname__}"
    entry = cache.fingerprint(name + shape + cache.whole_library()) + ".source"
    ours = name.startswith("selectivity.models.")
    if ours:
        if (stored := cache.read(entry)) is not None:
            return stored.decode()
        announce("Compiling the likelihood. Later fits, in any process, reuse the result.")

    from selectivity.inference.kernel.codegen import kernel_source

    source = kernel_source(likelihood, order)
    if ours:
        cache.write(entry, source.encode())
    return source


def _load(source: str) -> Any:
    name = "kernel_" + cache.fingerprint(source, cache.imported_by(source))
    if name not in sys.modules:
        # numba looks a function's module up by its name.
        module = sys.modules[name] = ModuleType(name)
        try:
            exec(compile(source, f"<{name}>", "exec"), vars(module))
        except BaseException:
            # An interrupted compilation must not leave half a module behind.
            del sys.modules[name]
            raise
    return sys.modules[name].kernel
