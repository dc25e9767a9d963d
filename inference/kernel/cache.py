"""The folder of generated kernels, shared by all processes of one user.

A file is named after a hash of everything it depends on, and appears atomically. So no version
can read another's code, and no process can read half a file.
"""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_dir


@cache
def folder() -> Path:
    """`SELECTIVITY_CACHE`, or the user's cache folder, or failing that a temporary one."""
    path = Path(os.environ.get("SELECTIVITY_CACHE") or user_cache_dir("selectivity"))
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError:
        path = Path(tempfile.mkdtemp(prefix="selectivity-"))
        atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


@cache
def _hash_of_sources(directory: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(directory.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


@cache
def _versions() -> str:
    return " ".join(version(name) for name in ("numba", "pytensor"))


def fingerprint(text: str, beside: Iterable[str] = ()) -> str:
    """Hash `text`, the compilers' versions, and all source in the folders of the files `beside`."""
    digest = hashlib.sha256((text + _versions()).encode())
    for directory in sorted({Path(file).parent for file in beside}):
        digest.update(_hash_of_sources(directory))
    return digest.hexdigest()[:24]


def store(path: Path, text: str) -> None:
    """Write `path` unless it holds `text` already: numba goes by the file's time stamp."""
    if path.exists() and path.read_bytes() == text.encode():
        return
    handle, draft = tempfile.mkstemp(dir=path.parent, suffix=".draft")
    with os.fdopen(handle, "wb") as file:
        file.write(text.encode())
    os.replace(draft, path)
