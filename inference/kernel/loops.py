"""Printed lines arranged as a kernel, which takes its rows a tile at a time.

What depends on no row comes first. Then one loop calls the special functions, row by row and in
each row's own branch. A second does the remaining arithmetic for all branches and picks each row's.
It has no jumps, so the processor takes several rows at once. A tile's lines carry values between them.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from selectivity.inference.kernel.printer import Printer, Value, text_of

TILE = 64
_ARITHMETIC = re.compile(r"\b(pick|abs|min|max|math\.(sqrt|isnan|isinf))\(")
_CALL = re.compile(r"[\w\]]\(|\d\[|\*\*|%")

type Branch = Fork | Sequence[Value]
"""A fork, or the results."""


@dataclass(frozen=True)
class Fork:
    flag: str
    yes: Branch
    no: Branch


def _picked(printer: Printer, branch: Branch) -> Sequence[Value]:
    if not isinstance(branch, Fork):
        return branch
    pairs = zip(_picked(printer, branch.yes), _picked(printer, branch.no), strict=True)
    return [printer.switch(branch.flag, yes, no) for yes, no in pairs]


def _indented(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


def module_source(printer: Printer, root: Branch) -> str:
    """The source of a module that defines `kernel`."""
    results = _picked(printer, root)
    needed, lines = printer.needed(results), printer.lines
    by_row = [name for name in needed if name in printer.by_row]
    inputs = [name for name in by_row if not lines[name][1]]
    calls = [name for name in by_row if _CALL.search(_ARITHMETIC.sub("(", lines[name][0]))]
    early = set(printer.needed(calls)) & set(by_row) - set(inputs)
    late = [name for name in by_row if name not in early and name not in inputs]
    read = {*results, *(each for name in late for each in lines[name][1])}
    carried = [name for name in by_row if name in read and name not in late]
    cells = {name: f"tile[{(len(results) + k) * TILE} + i]" for k, name in enumerate(carried)}

    def assigned(names: Iterable[str]) -> list[str]:
        return [f"{name} = {lines[name][0]}" for name in names]

    def calling(branch: Branch, path: str) -> list[str]:
        if isinstance(branch, Fork):
            yes, no = calling(branch.yes, path + "_1"), calling(branch.no, path + "_0")
            return [f"if {lines[branch.flag][0]} != 0.0:", *_indented(yes), "else:", *_indented(no)]
        kept = [name for name in printer.needed(branch) if name in early and name in cells]
        own = [name for name in printer.needed(kept) if name in printer.by_row]
        body = [*assigned(own), *(f"{cells[name]} = {name}" for name in kept)]
        # Branches get names of their own: numba is slow to untangle reassigned variables.
        return [_renamed(line, printer.by_row, path) for line in body] or ["pass"]

    copies = [f"{cells[name]} = {lines[name][0]}" for name in inputs if name in cells]
    arithmetic = [
        *(f"{name} = {cell}" for name, cell in cells.items()),
        *assigned(late),
        *(f"tile[{k * TILE} + i] = {text_of(each)}" for k, each in enumerate(results)),
    ]
    tile = [
        f"count = min({TILE}, n - start)",
        *(["for i in range(count):", *_indented(copies)] if copies else []),
        "for i in range(count):",
        *_indented(calling(root, "_")),
        f"for i in range({TILE}):",
        *_indented(arithmetic),
        f"for k in range({len(results)}):",
        "    for i in range(count):",
        f"        out[k * n + start + i] = tile[k * {TILE} + i]",
    ]
    body = [
        *assigned(name for name in needed if name not in printer.by_row),
        f"tile = np.zeros({(len(results) + len(cells)) * TILE})",
        f"for start in range(0, n, {TILE}):",
        *_indented(tile),
    ]
    head = [
        "import math",
        "import numpy as np",
        "from numba import types",
        "from selectivity.inference.kernel.jit import cfunc",
        *(f"from {module} import {name}" for name, module in sorted(printer.imports.items())),
        "doubles = types.CPointer(types.float64)",
        "signature = types.void(types.int64, doubles, doubles, doubles)",
        '@cfunc(signature, cache=True, error_model="numpy", fastmath={"contract"})',
        "def kernel(n, rows, scalars, out):",
    ]
    return "\n".join([*head, *_indented(body)]) + "\n"


def _renamed(line: str, names: set[str], suffix: str) -> str:
    return re.sub(r"\bv\d+\b", lambda name: name[0] + (suffix if name[0] in names else ""), line)
