"""numba's two decorators, with `cache=True` served by our own cache.

numba's cache looks only at a function's own file, so it serves stale code once a function or
constant from another file has changed. It also never mends a damaged entry, and refuses to run
where it can't write. Here the key covers the function's file and all of ours that it imports.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from selectivity.inference.kernel import cache as disk

# These methods of numba's aren't public. If a release changes them, we compile each time.
_UNKNOWN_NUMBA = (AttributeError, TypeError, ImportError)


class _Entries(NullCache):
    """One function's machine code, for each signature and processor."""

    def __init__(self, function: Any) -> None:
        # A printed kernel has no file. Its module's name is its fingerprint.
        file = function.__globals__.get("__file__")
        name = f"{function.__module__}.{function.__qualname__}"
        self._key = disk.fingerprint(name, [file, __file__] if file else [__file__])

    def _name(self, signature: Any, codegen: Any) -> str:
        return disk.fingerprint(f"{self._key} {signature} {codegen.magic_tuple()}") + ".compiled"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(*_UNKNOWN_NUMBA):
            if (content := disk.read(self._name(signature, context.codegen()))) is not None:
                return CompileResult._rebuild(context, *pickle.loads(content))  # noqa: SLF001
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(*_UNKNOWN_NUMBA):
            # Such code holds addresses of this process.
            if not result.library.has_dynamic_globals:
                content = dumps(result._reduce())  # noqa: SLF001
                disk.write(self._name(signature, result.codegen), content)


def njit(signature: Any = None, *, cache: bool = False, **options: Any) -> Callable[[Any], Any]:
    """As `numba.njit(...)`."""

    def decorate(function: Any) -> Any:
        compiled = numba.njit(**options)(function)
        if cache:
            vars(compiled)["_cache"] = _Entries(function)
        if signature is not None:
            compiled.compile(signature)
            compiled.disable_compile()
        return compiled

    return decorate


def cfunc(signature: Any, *, cache: bool = False, **options: Any) -> Callable[[Any], Any]:
    """As `numba.cfunc(...)`."""

    def decorate(function: Any) -> Any:
        compiled = CFunc(function, normalize_signature(signature), locals={}, options=options)
        if cache:
            vars(compiled)["_cache"] = _Entries(function)
        compiled.compile()
        return compiled

    return decorate
