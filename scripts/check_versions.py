"""Run the tests with the lowest versions that pyproject.toml allows, or with the newest.

    python scripts/check_versions.py lowest|newest [--python 3.13] [pytest's arguments]

It needs uv, and leaves the environment in .venv-lowest or .venv-newest.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def uv(*arguments: str | Path) -> None:
    subprocess.run(["uv", "--quiet", *arguments], cwd=ROOT, check=True)


def located(interpreter: str) -> str:
    """pyenv's copy of a version if it has one, since uv doesn't look there."""
    if pyenv := shutil.which("pyenv"):
        found = subprocess.run([pyenv, "prefix", interpreter], capture_output=True, text=True)
        if not found.returncode:
            return str(Path(found.stdout.strip()) / "bin" / "python")
    return interpreter


def install(which: str, interpreter: str) -> Path:
    """A fresh environment, and its Python."""
    home = ROOT / f".venv-{which}"
    uv("venv", "--clear", "--python", interpreter, home)
    python = home / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    # The tools of the tests have no lower bounds, so only what users install is resolved here.
    pins, resolution = home / "pins.txt", {"lowest": "lowest-direct", "newest": "highest"}[which]
    wanted = ["pyproject.toml", "--extra=dask", "--extra=jax", f"--resolution={resolution}"]
    uv("pip", "compile", *wanted, "--only-binary=:all:", "--python", python, "-o", pins)
    # setuptools would pack files that an earlier build left there.
    shutil.rmtree(ROOT / "build" / "lib", ignore_errors=True)
    uv("pip", "install", "--python", python, "--constraint", pins, ".[dev]")
    return python


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("which", choices=["lowest", "newest"])
    parser.add_argument("--python", default=sys.executable, help="a version, or a path")
    arguments, rest = parser.parse_known_args()
    if shutil.which("uv") is None:
        parser.error("uv isn't installed. Run: pip install uv")
    python = install(arguments.which, located(arguments.python))
    return subprocess.run([python, "-m", "pytest", *rest], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
