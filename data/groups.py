"""Varying intercepts: `(1 | region)` in a formula, and the groups that a column makes."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import DataError, quoted
from selectivity.data.syntax import QUOTED

NEW = "(new group)"
"""The level that stands for any group which the fit never saw."""
OFFSET = "(offset)"
"""Starts the name of a column of ours, which groups the rows that share a user's offset."""

_COLUMN = re.compile(r"(?!\d)[\w.]+|`[^`]*`")


def split_groups(right: str, role: str) -> tuple[str, tuple[str, ...]]:
    """A right side without its varying intercepts, and their columns."""
    bare = QUOTED.sub(lambda match: "_" * len(match[0]), right)
    columns: list[str] = []
    for start, bar, stop in reversed(_barred(bare)):
        term, column = right[start:stop], right[bar + 1 : stop - 1].strip()
        if right[start + 1 : bar].strip() != "1" or column.startswith("|"):
            raise DataError(
                f"{term} in {role}: only intercepts can vary, as in (1 | region). For varying "
                "slopes use model.to_pymc(offsets=...), and wrap a condition with | in I()."
            )
        if not _COLUMN.fullmatch(column):
            raise DataError(
                f"{term} in {role} needs one column after the bar. For nested or combined groups, "
                "add a column that names each combination, and give each level its own (1 | ...)."
            )
        before, after = right[:start].rstrip(), right[stop:].lstrip()
        if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise DataError(f"{term} in {role} can only be added. Join it to the others with +.")
        right = f"{before[:-1]}{after}" if before else after.removeprefix("+")
        columns.insert(0, column.strip("`"))
    return (right.strip() or "1") if columns else right, tuple(dict.fromkeys(columns))


def _barred(bare: str) -> list[tuple[int, int, int]]:
    """Where each outermost bracket that is no call and has a bar opens, has it, and ends."""
    found, depth, start, bar = [], 0, -1, -1
    for position, char in enumerate(bare):
        if char in "([{":
            if depth == 0:
                is_call = char != "(" or re.search(r"\w\s*$", bare[:position])
                start, bar = -1 if is_call else position, -1
            depth += 1
        elif char in ")]}":
            depth -= 1
            if depth == 0 and min(start, bar) >= 0:
                found.append((start, bar, position + 1))
        elif char == "|" and depth == 1 and bar < 0:
            bar = position
    return found


def _name(level: object) -> str:
    """Alike whatever the column's type: 3, not 3.0, and 1, not True."""
    whole = isinstance(level, bool | np.bool_) or (
        isinstance(level, float | np.floating) and float(level).is_integer()
    )
    return str(int(level)) if whole else str(level)  # type: ignore[call-overload]


def levels_of(column: pd.Series) -> tuple[Array, list[str]]:
    """Each row's position among the levels, -1 if it is missing, and the levels' names."""
    if column.dtype.kind == "f" and column.abs().between(2.0**53, np.inf, "left").any():
        raise DataError(
            f"(1 | {column.name}) has ids of 2**53 or more, which would merge as floating-point "
            "numbers. Read the column as text, or convert its integers with .astype(str)."
        )
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        codes, levels = pd.factorize(column)
    merged, names = pd.factorize(np.array([_name(each) for each in levels], dtype=object))
    return np.append(merged, -1)[codes], list(names)


def effects_name(equation: str, column: str) -> str:
    """What stands in the equation's place in the keys of these group effects."""
    return f"{equation}_{column}"


def sd_term(equation: str, column: str) -> str:
    return f"sd_{effects_name(equation, column)}"


@dataclass(frozen=True, eq=False)
class Grouping:
    """One equation's groups on the rows in use.

    Attributes:
        codes: Each row's position in `levels`.
        pooled: Whether the effects have an sd. If not, they are offsets that a user's own model made.
    """

    equation: str
    column: str
    levels: tuple[str, ...]
    codes: Array
    pooled: bool = True

    @classmethod
    def of(cls, equation: str, column: pd.Series, rows: Array) -> "Grouping":
        """A group may be missing outside the `rows` where the equation applies."""
        name, (codes, levels) = str(column.name), levels_of(column)
        term, sizes = f"(1 | {name}) in the {equation} formula", np.bincount(codes[rows])
        if NEW in levels:
            raise DataError(f"{term} has a level named {NEW!r}, which is taken. Rename it.")
        if np.count_nonzero(sizes) < 2:
            only = quoted([levels[codes[rows][0]]])
            raise DataError(f"{term} has one group, {only}, on the rows in use. Remove the term.")
        if sizes.max() == 1:
            raise DataError(
                f"{term} has one row a group, so the groups' effects can't be told from the error. "
                "Group by a coarser column, or remove the term."
            )
        return cls(equation, name, (*levels, NEW), np.where(codes < 0, len(levels), codes))

    def within(self, others: Array, rows: Array) -> bool:
        """Whether, on these rows, each group lies inside one of those that `others` number."""
        return bool(pd.Series(others[rows]).groupby(self.codes[rows]).nunique().max() == 1)

    @property
    def name(self) -> str:
        return effects_name(self.equation, self.column)

    @cached_property
    def keys(self) -> list[Key]:
        return [(self.name, level) for level in self.levels]
