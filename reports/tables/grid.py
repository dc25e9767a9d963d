"""A laid-out comparison, written as text, HTML, Markdown or LaTeX."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal, NamedTuple

from selectivity.inference.core.display import html_notes, wrapped

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # After \\ these would start its arguments.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\n": " ",
}
_GAP = "   "


class Line(NamedTuple):
    """`cells` has an entry for each column: a pair of numbers, or one text. Headings have none."""

    kind: Literal["head", "heading", "estimate", "interval", "foot"]
    label: str
    cells: Sequence[tuple[str, ...]] = ()


@dataclass(frozen=True)
class Grid:
    title: str
    head: Sequence[Line]
    body: Sequence[Line]
    foot: Sequence[Line]
    notes: Sequence[str]
    warnings: Sequence[str]

    @property
    def _columns(self) -> int:
        return len(self.head[0].cells)

    def text(self) -> str:
        lines = [*self.head, *self.body, *self.foot]
        filled = [line for line in lines if line.cells]
        columns = [_justified(each) for each in zip(*(line.cells for line in filled), strict=True)]
        rows = iter(zip(*columns, strict=True))
        labels = [("  " if line.kind == "estimate" else "") + line.label for line in lines]
        first = max(map(len, labels))
        written = [
            _GAP.join([label.ljust(first), *(next(rows) if line.cells else ())])
            for label, line in zip(labels, lines, strict=True)
        ]
        rule = "-" * len(written[0])
        for position in (len(lines), len(lines) - len(self.foot), len(self.head), 0):
            written.insert(position, rule)
        below = [*self.notes, *(f"Warning: {each}" for each in self.warnings)]
        return "\n".join([self.title, *map(str.rstrip, written), *map(wrapped, below)])

    def html(self) -> str:
        def row(line: Line, ruled: bool = False) -> str:
            shared = "white-space:pre;" + "border-top:1px solid #999;" * ruled
            if line.kind == "heading":
                return (
                    f'<tr><th colspan="{self._columns + 1}" style="{shared}text-align:left">'
                    f"{escape(line.label)}</th></tr>"
                )
            tag = "th" if line is self.head[0] else "td"
            style = f"{shared}text-align:center;"
            if line.kind == "interval":
                style += "opacity:.7;font-size:90%;padding-top:0"
            label = ("  " if line.kind == "estimate" else "") + line.label
            cells = [f'<{tag} style="{style}">{escape(_joined(c))}</{tag}>' for c in line.cells]
            return (
                f'<tr><{tag} style="{shared}text-align:left">{escape(label)}</{tag}>'
                f"{''.join(cells)}</tr>"
            )

        def group(tag: str, lines: Sequence[Line]) -> str:
            rows = "\n".join(row(line, position == 0) for position, line in enumerate(lines))
            return f"<{tag}>\n{rows}\n</{tag}>"

        return (
            f"<div><p><strong>{escape(self.title)}</strong></p>"
            '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">'
            f"{group('thead', self.head)}{group('tbody', self.body)}{group('tbody', self.foot)}"
            f"</table>{html_notes(self.notes, self.warnings)}</div>\n"
        )

    def markdown(self) -> str:
        def row(line: Line) -> str:
            label = f"**{_markdown(line.label)}**" if line.kind == "heading" else None
            numeric = line.kind in ("estimate", "interval")
            cells = [_joined(c) if numeric else _markdown(_joined(c)) for c in line.cells]
            cells = cells or [""] * self._columns
            return f"| {' | '.join([label or _markdown(line.label), *cells])} |"

        head, *rest = map(row, [*self.head, *self.body, *self.foot])
        table = "\n".join([head, "|:--" + "|:-:" * self._columns + "|", *rest])
        below = [
            *map(_markdown, self.notes),
            *(f"**Warning:** {_markdown(w)}" for w in self.warnings),
        ]
        return "\n\n".join([table, *below]) + "\n"

    def latex(self) -> str:
        span = self._columns + 1

        def row(line: Line) -> str:
            label = _latex(line.label)
            if line.kind == "heading":
                return rf"\multicolumn{{{span}}}{{l}}{{\textit{{{label}}}}} \\"
            cells = [_latex(_joined(cell)) for cell in line.cells]
            if line.kind != "head":
                cells = [re.sub(r"(?<![\w)])-(?=\d)", "$-$", cell) for cell in cells]
            indent = r"\quad " if line.kind == "estimate" else ""
            return " & ".join([indent + label, *cells]) + r" \\"

        below = [
            *map(_latex, self.notes),
            *(rf"\textbf{{Warning:}} {_latex(w)}" for w in self.warnings),
        ]
        parts = [
            r"% Needs \usepackage{booktabs}",
            rf"\begin{{tabular}}{{l{'c' * self._columns}}}",
            r"\toprule",
            *map(row, self.head),
            r"\midrule",
            *map(row, self.body),
            r"\midrule",
            *map(row, self.foot),
            r"\bottomrule",
            r"\end{tabular}",
            r"\par\smallskip",
            *(rf"{{\footnotesize\noindent {each}\par}}" for each in below),
        ]
        return "\n".join(parts) + "\n"


def _joined(cell: tuple[str, ...]) -> str:
    return " ".join(part.strip() for part in cell).strip()


def _justified(cells: Sequence[tuple[str, ...]]) -> list[str]:
    """One column at one width. Pairs meet at a seam, on which single texts are centred."""
    width = max(len(cell[0]) for cell in cells)
    if all(len(cell) == 1 for cell in cells):
        return [cell[0].rjust(width) for cell in cells]
    pairs = [
        (c[0] + " ", c[1]) if len(c) == 2 else (c[0][: len(c[0]) // 2], c[0][len(c[0]) // 2 :])
        for c in cells
    ]
    left, right = (max(map(len, half)) for half in zip(*pairs, strict=True))
    return [first.rjust(left) + second.ljust(right) for first, second in pairs]


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)
