"""A laid-out table as LaTeX that needs booktabs alone."""

import re
import unicodedata

from selectivity.reports.tables.grid import Grid, Line, joined, starred

_GREEK = [chr(code) for code in (*range(0x3B1, 0x3CA), *map(ord, "ΓΔΘΛΞΠΣΦΨΩ"))]
_SYMBOLS = {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "·": "cdot"}
_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # After \\ these would start its arguments.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\u2212": "$-$",
    **{char: f"$\\{name}$" for char, name in _SYMBOLS.items()},
}


def _greek(char: str) -> str:
    name = unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
    return "o" if name == "omicron" else f"$\\{name.title() if char.isupper() else name}$"


def _text(text: str) -> str:
    escaped = "".join(_greek(x) if x in _GREEK else _ESCAPES.get(x, x) for x in text)
    return re.sub("-(?=-)", "-{}", escaped)


def _cell(text: str, line: Line, journal: bool) -> str:
    """In a journal's table signs and stars take no width, so that the numbers stay in line."""
    number, stars = starred(text, line)
    cell = _text(number)
    if journal and line.kind == "estimate":
        cell = re.sub(r"^-(?=\d)", r"\\llap{$-$}", cell)
    if line.kind != "head":
        cell = re.sub(r"(?<![\w)$])-(?=\d)", "$-$", cell)
    return cell + (stars and rf"\rlap{{$^{{{stars}}}$}}")


def latex(grid: Grid) -> str:
    def row(line: Line) -> str:
        label = _text(line.label)
        if line.kind == "heading":
            space = "\\addlinespace\n" * (grid.journal and line is not grid.body[0])
            return space + rf"\multicolumn{{{grid.columns + 1}}}{{l}}{{\textit{{{label}}}}} \\"
        cells = [_cell(joined(cell), line, grid.journal) for cell in line.cells]
        indent = r"\quad " if line.indented else ""
        return " & ".join([indent + label, *cells]) + r" \\"

    tabular = [
        rf"\begin{{tabular}}{{l{'c' * grid.columns}}}",
        r"\toprule",
        *map(row, grid.head),
        r"\midrule",
        *map(row, grid.body),
        *([r"\midrule"] if grid.foot else []),
        *map(row, grid.foot),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    notes = [" ".join(grid.notes)] if grid.journal else grid.notes
    below = [*map(_text, notes), *(rf"\textbf{{Warning:}} {_text(w)}" for w in grid.warnings)]
    below = [rf"{{\footnotesize\noindent {each}\par}}" for each in below]
    if not grid.journal:
        parts = [*tabular, r"\par\smallskip", *below]
    else:
        # The box makes the notes as wide as the table.
        parts = [
            r"\sbox0{\small\setlength{\tabcolsep}{7pt}%",
            *tabular[:-1],
            rf"{tabular[-1]}}}%",
            r"\begin{minipage}{\wd0}",
        ]
        parts += [r"\usebox0\par\smallskip", *below, r"\end{minipage}"]
        if grid.title:
            start = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_text(grid.title)}}}"]
            parts = [
                *start,
                r"\smallskip\centerline{%",
                *parts[:-1],
                parts[-1] + "}",
                r"\end{table}",
            ]
    return "\n".join([r"% Needs \usepackage{booktabs}", *parts]) + "\n"
