"""Writing a file so that it is whole or absent, whatever interrupts the writer."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selectivity.data.errors import OptionError

type PathLike = str | os.PathLike[str]


def destination(path: PathLike) -> Path:
    """Where `path` leads, checked, so that long work needn't end in a mistyped folder."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Give the file to write as a path, not a {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise OptionError(
            f"Can't write {os.fspath(path)!r}: it is a folder or device. Name a file."
        )
    if not target.parent.is_dir():
        raise OptionError(
            f"Can't write {os.fspath(path)!r}: the folder {str(target.parent)!r} doesn't exist. "
            "Create it first."
        )
    if not all(os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()):
        raise OptionError(f"Can't write {os.fspath(path)!r}: no permission. Choose another place.")
    return target


def folder(path: PathLike) -> Path:
    """A folder to write into, created if need be."""
    target = Path(path).expanduser()
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(
            f"Can't use {os.fspath(path)!r} as a folder: {error.strerror}. Choose another."
        ) from None
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block has ended well."""
    target = destination(path)
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
        scratch.touch(exist_ok=False)
        if target.exists():
            # A file that was private stays so.
            shutil.copymode(target, scratch)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        # Windows won't replace a file that another program has open.
        busy = isinstance(error, PermissionError)
        mend = "Close it in any other program" if busy else "Make room, or choose another place"
        kept = " The earlier file is unchanged." if target.exists() else ""
        reason = f"Can't write {os.fspath(path)!r}: {error.strerror or error}. {mend}.{kept}"
        raise OSError(error.errno, reason) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
