"""Tables that read well in a terminal and in a notebook."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd

from selectivity.data.errors import printable

WIDTH = 100


def number(value: Any, digits: int = 4) -> str:
    """`digits` decimals, with more for small numbers and fewer for large ones; NaN is blank."""
    if not isinstance(value, float):
        return printable(str(value))
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    if not -6 < magnitude < 9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, min(digits, digits + 1 - magnitude), digits - 2 - magnitude)}f}"


def fixed(decimals: int) -> Callable[[float], str]:
    return lambda value: "" if math.isnan(value) else f"{value:.{decimals}f}"


FORMATS = {
    "statistic": fixed(2),
    "p_value": fixed(4),
    "r_hat": fixed(3),
    "ess_bulk": fixed(0),
    "ess_tail": fixed(0),
}


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, subsequent_indent="  ", break_on_hyphens=False)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A titled table with notes. `to_frame()` gives the numbers unrounded."""

    title: str
    frame: pd.DataFrame
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    formats: Mapping[str, Callable[[Any], str]] = field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        return self.frame.copy()

    def _lines(self) -> list[tuple[str, list[str]]]:
        """Each row's label and cells. All but the last level of the index become headings."""
        formats = {**FORMATS, **self.formats}
        columns = [
            [formats.get(name, number)(value) for value in column.tolist()]
            for name, column in self.frame.items()
        ]
        lines: list[tuple[str, list[str]]] = []
        group: tuple[Any, ...] = ()
        for name, *cells in zip(self.frame.index, *columns, strict=True):
            if isinstance(name, tuple) and name[:-1] != group:
                group = name[:-1]
                lines.append((", ".join(map(number, group)), []))
            lines.append(("  " + number(name[-1]) if group else number(name), cells))
        return lines

    def __repr__(self) -> str:
        corner = "" if self.frame.index.nlevels > 1 else self.frame.index.name or ""
        lines = [
            (number(corner), [printable(str(name)) for name in self.frame.columns]),
            *self._lines(),
        ]
        first = max(len(name) for name, _ in lines)
        widths = [max(map(len, each)) for each in zip(*(c for _, c in lines if c), strict=True)]
        head, *body = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, cells in lines
        ]
        rule = "-" * (first + sum(widths) + 2 * len(widths))
        below = [*self.notes, *(f"Warning: {each}" for each in self.warnings)]
        return "\n".join(
            [printable(self.title), rule, head, rule, *body, rule, *map(wrapped, below)]
        )

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        left = 'style="text-align:left;white-space:pre'
        head = "".join(f"<th>{escape(str(name))}</th>" for name in self.frame.columns)
        rows = [
            f'<tr><td {left}">{escape(name)}</td>{"".join(f"<td>{escape(c)}</td>" for c in cells)}</tr>'
            if cells
            else f'<tr><th colspan="{self.frame.shape[1] + 1}" {left}">{escape(name)}</th></tr>'
            for name, cells in self._lines()
        ]
        return (
            f'<div><p><strong>{escape(self.title)}</strong></p><table style="text-align:right">'
            f"<thead><tr><th></th>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
            f"{html_notes(self.notes, self.warnings)}</div>"
        )


class Estimates(Table):
    """A table with the columns `estimate` and `std_error`."""

    @property
    def params(self) -> pd.Series:
        """The estimates, or posterior means."""
        return self.frame["estimate"].copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors, or posterior standard deviations."""
        return self.frame["std_error"].copy()


def html_notes(notes: Sequence[str], warnings: Sequence[str]) -> str:
    """Small print, then the warnings at full size."""
    small = f"<p><small>{'<br>'.join(map(escape, notes))}</small></p>" if notes else ""
    return small + "".join(f"<p><strong>Warning:</strong> {escape(each)}</p>" for each in warnings)
