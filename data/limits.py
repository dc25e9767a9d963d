"""How much may be asked for. docs/limits.md lists these limits."""

import sys
from contextlib import suppress
from pathlib import Path

MOST_COLUMNS = MOST_TERMS = 3_000
MOST_CHARACTERS = 100_000
MOST_PRODUCTS = 300_000
"""formulaic expands (a + b + ...)**k by multiplying out every choice of k terms."""
MOST_DEGREE = 100
MOST_FILE_COLUMNS = 120_000
"""As many as the largest edition of Stata holds."""
MOST_SETTINGS, MOST_GROUPS = 1_000, 200
"""Of the combinations in at=, and the groups of by=."""
UNPACKED_ALWAYS, UNPACKED_RATIO = 5e8, 300
"""A file may unpack to this many bytes, or to this many times its size if that is more."""
MOST_BY_OPTION = {
    "chains": 256,
    "digits": 50,
    "draws": 1_000_000,
    "n_jobs": 1_024,
    "nodes": 300,
    "replications": 1_000_000,
    "tune": 1_000_000,
}


def memory(held: float = 0.0) -> float:
    """The bytes that this process may use: the machine's, or less in a cluster's job or container.

    `held` is what the work in question has taken already.
    """
    import psutil

    limits = [float(psutil.virtual_memory().total), *_group_limits()]
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(max(cap - psutil.Process().memory_info().vms + held, 0))
    return min(limits)


def _group_limits(root: Path = Path("/")) -> list[float]:
    """The caps of Linux's control groups, by which Slurm and Docker share out memory."""
    limits = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for each in (own, *own.parents):
                # A group without a cap has no such file, or "max" in it.
                with suppress(OSError, ValueError):
                    file = root / "sys/fs/cgroup" / controllers / each / name
                    limits.append(float(file.read_bytes()))
    return limits


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e9 else 1}f} GB"
