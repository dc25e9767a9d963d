"""A replication's Markdown page: printed values, ours, and a verdict on each."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from selectivity.inference.core.display import number

type Verdict = Literal["matched", "close", "not reproducible"]


@dataclass(frozen=True)
class Cell:
    """One printed figure beside ours. Any verdict but "matched" needs its `reason`."""

    label: str
    printed: str
    ours: float
    verdict: Verdict
    reason: str = ""

    def __post_init__(self) -> None:
        if self.verdict != "matched" and not self.reason:
            raise ValueError(f"{self.label} is {self.verdict}, and no reason is given.")


def last_digit(printed: str) -> float:
    """The size of a printed figure's last digit."""
    mantissa, _, exponent = printed.lower().partition("e")
    return 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))


def judge(
    label: str,
    printed: str,
    ours: float,
    *,
    close: float,
    reason: str,
    matched: float | None = None,
) -> Cell:
    """Matched within `matched` (by default one in the last printed digit), close within `close`."""
    gap = abs(ours - float(printed))
    if gap <= (last_digit(printed) if matched is None else matched):
        return Cell(label, printed, ours, "matched")
    return Cell(label, printed, ours, "close" if gap <= close else "not reproducible", reason)


@dataclass
class Page:
    """Collects text, tables and figures. `figures` and `appendices` are by file name."""

    title: str
    parts: list[str] = field(default_factory=list)
    cells: list[Cell] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    appendices: dict[str, "Page"] = field(default_factory=dict)

    def heading(self, text: str) -> None:
        self.parts.append(f"## {text}")

    def text(self, text: str) -> None:
        self.parts.append(" ".join(text.split()))

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        def line(values: Sequence[Any]) -> str:
            return "| " + " | ".join(number(each).replace("|", "\\|") for each in values) + " |"

        self.parts.append("\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)]))

    def compare(self, cells: Sequence[Cell]) -> None:
        """A table of cells, with each distinct reason given once below it."""
        self.cells += cells
        reasons = list(dict.fromkeys(cell.reason for cell in cells if cell.reason))
        rows = []
        for cell in cells:
            decimals = max(0, 1 - round(math.log10(last_digit(cell.printed))))
            ours = "" if math.isnan(cell.ours) else f"{cell.ours:.{decimals}f}"
            mark = f" ({reasons.index(cell.reason) + 1})" if cell.reason else ""
            rows.append([cell.label, cell.printed, ours, cell.verdict + mark])
        self.table(["", "printed", "ours", "verdict"], rows)
        if reasons:
            self.parts.append("\n".join(f"{k}. {text}" for k, text in enumerate(reasons, 1)))

    def figure(self, name: str, figure: Any, caption: str) -> None:
        self.figures[name] = figure
        self.parts.append(f"![{caption}]({name})")

    def markdown(self) -> str:
        cells = [cell for each in (self, *self.appendices.values()) for cell in each.cells]
        counts = Counter(cell.verdict for cell in cells)
        tally = ", ".join(f"{counts[v]} {v}" for v in ("matched", "close", "not reproducible"))
        return (
            "\n\n".join([f"# {self.title}", f"Of {len(cells)} figures: {tally}.", *self.parts])
            + "\n"
        )
