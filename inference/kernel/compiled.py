"""A likelihood's compiled kernel, from memory, from disk, or built anew."""

import ctypes
import importlib.util
import sys
import threading
from collections.abc import Callable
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
        self.outputs = 1 + arguments + (arguments * (arguments + 1) // 2 if order == 2 else 0)

    def __call__(self, rows: Array, scalars: Array) -> Array:
        """`rows` has a line for each index, then for each observed value. Releases the GIL."""
        rows = np.ascontiguousarray(rows, dtype=np.float64)
        scalars = np.ascontiguousarray(scalars, dtype=np.float64)
        out = np.empty((self.outputs, rows.shape[1]))
        self._call(rows.shape[1], rows.ctypes.data, scalars.ctypes.data, out.ctypes.data)
        return out


def kernel_for(likelihood: Likelihood, order: int) -> Kernel:
    """The kernel with first derivatives (`order` 1), or first and second (2)."""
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
            _loaded[key] = Kernel(_load(_module_name(likelihood, order, shape)), arguments, order)
        return _loaded[key]


def _module_name(likelihood: Likelihood, order: int, shape: str) -> str:
    """Make sure that the kernel's source is on disk, and return its name.

    For our own models a pointer file, keyed by all their source, spares importing PyTensor. A
    user's function could depend on anything, so it is printed anew in each process.
    """
    function = likelihood.log_density
    pointer = None
    if function.__module__.startswith("selectivity.models."):
        sources = [str(sys.modules["selectivity.models"].__file__), __file__]
        key = cache.fingerprint(f"{function.__module__}.{function.__qualname__}{shape}", sources)
        pointer = cache.folder() / f"{key}.txt"
        if pointer.exists() and (cache.folder() / f"{pointer.read_text()}.py").exists():
            return pointer.read_text()
        announce("Compiling the likelihood. Later fits, in any process, reuse the result.")

    from selectivity.inference.kernel.codegen import kernel_source

    source, modules = kernel_source(likelihood, order)
    name = "kernel_" + cache.fingerprint(source, [str(sys.modules[m].__file__) for m in modules])
    cache.store(cache.folder() / f"{name}.py", source)
    if pointer:
        cache.store(pointer, name)
    return name


def _load(name: str) -> Any:
    if name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(name, cache.folder() / f"{name}.py")
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            # An interrupted compilation must not leave half a module behind.
            del sys.modules[name]
            raise
    return sys.modules[name].kernel
