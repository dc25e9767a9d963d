"""A laid-out table, written as text, HTML or Markdown."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal, NamedTuple

from selectivity.data.errors import printable
from selectivity.inference.core.display import html_notes, wrapped

_GAP = "   "


class Line(NamedTuple):
    """`cells` has an entry for each column: two halves that meet at its middle, or one text.

    Headings have none."""

    kind: Literal["head", "heading", "estimate", "interval", "foot"]
    label: str
    cells: Sequence[tuple[str, ...]] = ()
    flush: bool = False

    @property
    def indented(self) -> bool:
        return self.kind == "estimate" and not self.flush


@dataclass(frozen=True)
class Grid:
    """With `journal`, the title is the user's caption, and the second lines are as dark as the first."""

    title: str
    head: Sequence[Line]
    body: Sequence[Line]
    foot: Sequence[Line]
    notes: Sequence[str]
    warnings: Sequence[str]
    journal: bool = False

    def __post_init__(self) -> None:
        def safe(line: Line) -> Line:
            cells = [tuple(map(printable, cell)) for cell in line.cells]
            return line._replace(label=printable(line.label), cells=cells)

        object.__setattr__(self, "title", printable(self.title))
        for name in ("head", "body", "foot"):
            object.__setattr__(self, name, [*map(safe, getattr(self, name))])
        for name in ("notes", "warnings"):
            object.__setattr__(self, name, [*map(printable, getattr(self, name))])

    @property
    def columns(self) -> int:
        return len(self.head[0].cells)

    def text(self) -> str:
        lines = [*self.head, *self.body, *self.foot]
        filled = [line for line in lines if line.cells]
        columns = [_justified(each) for each in zip(*(line.cells for line in filled), strict=True)]
        rows = iter(zip(*columns, strict=True))
        labels = [("  " if line.indented else "") + line.label for line in lines]
        first = max(map(len, labels))
        written = [
            _GAP.join([label.ljust(first), *(next(rows) if line.cells else ())])
            for label, line in zip(labels, lines, strict=True)
        ]
        rule = "-" * len(written[0])
        for position in (len(lines), len(lines) - len(self.foot), len(self.head), 0):
            written.insert(position, rule)
        below = [*self.notes, *(f"Warning: {each}" for each in self.warnings)]
        return "\n".join(
            [*filter(None, [self.title]), *map(str.rstrip, written), *map(wrapped, below)]
        )

    def html(self) -> str:
        def row(line: Line, ruled: bool = False) -> str:
            shared = "white-space:pre;padding:.1em .6em;" + "border-top:1px solid #999;" * ruled
            if line.kind == "heading":
                return (
                    f'<tr><th colspan="{self.columns + 1}" style="{shared}text-align:left">'
                    f"{escape(line.label)}</th></tr>"
                )
            tag = "th" if line is self.head[0] else "td"
            style = f"{shared}text-align:center;"
            if line.kind == "interval":
                style += "padding-top:0" + ";opacity:.7;font-size:90%" * (not self.journal)
            label = ("  " if line.indented else "") + line.label
            cells = [f'<{tag} style="{style}">{_html(joined(c), line)}</{tag}>' for c in line.cells]
            return (
                f'<tr><{tag} style="{shared}text-align:left">{escape(label)}</{tag}>'
                f"{''.join(cells)}</tr>"
            )

        def group(tag: str, lines: Sequence[Line]) -> str:
            rows = "\n".join(row(line, position == 0) for position, line in enumerate(lines))
            return f"<{tag}>\n{rows}\n</{tag}>"

        return (
            f"<div><p><strong>{escape(self.title)}</strong></p>"
            '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums;'
            'border-bottom:1px solid #999">'
            f"{group('thead', self.head)}{group('tbody', self.body)}{group('tbody', self.foot)}"
            f"</table>{html_notes(self.notes, self.warnings)}</div>\n"
        )

    def markdown(self) -> str:
        def row(line: Line) -> str:
            label = f"**{_markdown(line.label)}**" if line.kind == "heading" else None
            numeric = line.kind in ("estimate", "interval")
            cells = [
                joined(c).replace("*", r"\*") if numeric else _markdown(joined(c))
                for c in line.cells
            ]
            cells = cells or [""] * self.columns
            return f"| {' | '.join([label or _markdown(line.label), *cells])} |"

        head, *rest = map(row, [*self.head, *self.body, *self.foot])
        table = "\n".join([head, "|:--" + "|:-:" * self.columns + "|", *rest])
        below = [
            *map(_markdown, self.notes),
            *(f"**Warning:** {_markdown(w)}" for w in self.warnings),
        ]
        caption = [f"**{_markdown(self.title)}**"] if self.journal and self.title else []
        return "\n\n".join([*caption, table, *below]) + "\n"


def joined(cell: tuple[str, ...]) -> str:
    return "".join(cell).strip()


def starred(text: str, line: Line) -> tuple[str, str]:
    """An estimate, and its stars."""
    number = text.rstrip("*") if line.kind == "estimate" else text
    return number, text[len(number) :]


def _html(text: str, line: Line) -> str:
    """Stars take no width, so that the numbers stay in line."""
    number, stars = starred(text, line)
    return escape(number) + (stars and f'<span style="display:inline-block;width:0">{stars}</span>')


def _justified(cells: Sequence[tuple[str, ...]]) -> list[str]:
    """One column at one width. Pairs meet at a seam, on which single texts are centred."""
    width = max(len(cell[0]) for cell in cells)
    if all(len(cell) == 1 for cell in cells):
        return [cell[0].rjust(width) for cell in cells]
    pairs = [c if len(c) == 2 else (c[0][: len(c[0]) // 2], c[0][len(c[0]) // 2 :]) for c in cells]
    left, right = (max(map(len, half)) for half in zip(*pairs, strict=True))
    return [first.rjust(left) + second.ljust(right) for first, second in pairs]


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))
