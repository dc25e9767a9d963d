"""Compiled code on disk, shared by all processes of one user.

An entry is named after a hash of everything it depends on, appears atomically, and carries a
checksum. So no version can read another's code, and a damaged entry counts as a missing one.
The cache only saves time: where nothing can be written, every fit still runs.
"""

import hashlib
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_dir

from selectivity.data.folders import LOADED, private_folder, writable

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from|import) selectivity\.([\w.]+)(?: import (\([^)]*|.*))?", re.M)
# SciPy and NumPy compute the tables and nodes that are compiled in.
_COMPILERS = ("numba", "llvmlite", "pytensor", "numpy", "scipy")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def folder() -> Path | None:
    """`SELECTIVITY_CACHE`, or the user's cache folder, or failing that a temporary one."""
    path = Path(os.environ.get("SELECTIVITY_CACHE") or user_cache_dir("selectivity"))
    return path if writable(path) else private_folder()


@cache
def _source(file: Path) -> bytes:
    content, found = file.read_bytes(), file.stat()
    # After an upgrade, a process that still runs the old code must not file it under the new key.
    if LOADED < max(found.st_mtime, found.st_ctime) <= time.time():
        return content + f"# {os.getpid()} {LOADED}".encode()
    return content


def imported_by(source: str) -> list[Path]:
    """The files of this package that a module's source imports."""
    modules = []
    for module, names in _IMPORT.findall(source):
        modules += [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
    files = (_PACKAGE / f"{module.replace('.', '/')}.py" for module in modules)
    return [file for file in files if file.is_file()]


@cache
def _imports(file: Path) -> list[Path]:
    return imported_by(_source(file).decode())


@cache
def _versions() -> str:
    return " ".join([str(sys.implementation.cache_tag), *map(version, _COMPILERS)])


def _hash(text: str, files: Iterable[Path]) -> str:
    # By content alone, so that two installations of one version share their entries.
    contents = sorted(hashlib.sha256(_source(file)).digest() for file in files)
    return hashlib.sha256(b"".join([(text + _versions()).encode(), *contents])).hexdigest()[:24]


def fingerprint(text: str, beside: Iterable[str | Path] = ()) -> str:
    """Hash `text`, the compilers' versions, the files `beside`, and all of ours that they import."""
    found, pending = set(), [Path(file) for file in beside]
    while pending:
        if (file := pending.pop()) not in found:
            found.add(file)
            pending += _imports(file)
    return _hash(text, found)


@cache
def whole_library() -> str:
    """A hash of all the source that can have a say in a likelihood."""
    folders = (_PACKAGE / name for name in ("data", "inference", "models"))
    return _hash("", (file for each in folders for file in each.rglob("*.py")))


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> bytes | None:
    """The entry, unless it is missing or damaged."""
    if (home := folder()) is None:
        return None
    try:
        stored = (home / name).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(name, content) else None


def write(name: str, content: bytes) -> None:
    """Store an entry, unless the disk is full or, on Windows, another process has it open."""
    if (home := folder()) is None or not writable(home):
        return
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(dir=home, suffix=".draft")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, home / name)
        finally:
            Path(draft).unlink(missing_ok=True)
