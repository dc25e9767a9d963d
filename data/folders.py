"""Somewhere to write, on machines where the home folder is read-only or absent."""

import os
import stat
import sys
import tempfile
import time
from pathlib import Path

LOADED = time.time()
"""When the package was imported, which begins with this module."""


def writable(folder: Path) -> bool:
    """Make the folder if need be, and tell whether it takes new files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    # Not tempfile's test: where Windows denies access, that tries other names without end.
    probe = folder / f".probe-{os.urandom(8).hex()}"
    try:
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


def private_folder() -> Path | None:
    """This user's own folder among the temporary files. It lasts, so that workers can share it."""
    try:
        temporary = Path(tempfile.gettempdir())
        if sys.platform == "win32":
            # There each user has a temporary folder of their own.
            return temporary / "selectivity" if writable(temporary / "selectivity") else None
        folder = temporary / f"selectivity-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        # It will hold code, so it must not be a folder that somebody else made or can write to.
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o77:
            return folder
        return Path(tempfile.mkdtemp(prefix="selectivity-"))
    except OSError:
        return None


def shelter_pytensor() -> None:
    """PyTensor can't be imported without a folder to write to. Give it one if its own is not."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    home = Path(os.path.expanduser("~"))
    settings = os.environ.get("PYTENSORRC") or os.path.exists(home / ".pytensorrc")
    if sys.platform == "win32" or "compiledir" in flags or settings:
        return
    usual = home / ".pytensor"
    if os.access(usual if os.path.exists(usual) else home, os.W_OK) and os.path.isdir(home):
        return
    chosen = os.environ.get("SELECTIVITY_CACHE")
    folder = Path(chosen) if chosen and writable(Path(chosen)) else private_folder()
    if folder is not None:
        flag = f'base_compiledir="{folder.absolute() / "pytensor"}"'
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, flag]))
