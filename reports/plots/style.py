"""The look that all figures share."""

from typing import Any

from matplotlib.figure import Figure

from selectivity.data.errors import printable_lines

# Okabe and Ito's palette, which stays distinct under colour blindness. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "D", "^", "v", "P", "X")
DATA, GUIDE = "#000000", "#999999"


class _Figure(Figure):
    """Shows itself in a notebook, exactly once, without entering pyplot's global state."""

    def _repr_png_(self) -> bytes:
        from io import BytesIO

        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(
    count: int, columns: int = 3, width: float = 3.6, height: float = 2.8
) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, filled row by row. The sizes are one panel's, in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _Figure(figsize=(width * columns, height * rows), layout="constrained", dpi=110)
    axes = [figure.add_subplot(rows, columns, position + 1) for position in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: object) -> str:
    """A user's name as a label: matplotlib would read dollar signs as mathematics."""
    return printable_lines(str(text)).replace("$", r"\$")
