"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from selectivity.data.errors import printable_lines

# Okabe and Ito's palette, which stays distinct under colour blindness. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "D", "^", "v", "P", "X")
DATA, GUIDE = "#000000", "#999999"
_BY_METHOD = {
    **dict(
        zip(
            ["map", "twostep", "nuts", "ols", "series", "liml"],
            zip(COLOURS, MARKERS, strict=True),
            strict=False,
        )
    ),
    "laplace": ("#44AA99", "d"),
    "semiparametric": (COLOURS[4], "v"),
    "probit": (COLOURS[3], "^"),
    "2sls": ("#882255", "<"),
    "fe2sls": ("#882255", "<"),
    "fe": ("#999933", ">"),
    "heckman": ("#332288", "X"),
}


def colour_of(method: str) -> str:
    return looks([method])[0][0]


def looks(methods: Sequence[str]) -> list[tuple[str, str]]:
    """A colour and a marker for each: its method's, unless two would then look alike."""
    own = [_BY_METHOD.get(each, (COLOURS[-1], "*")) for each in methods]
    if len({colour for colour, _ in own}) == len(own):
        return own
    return [(COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]) for k in range(len(own))]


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
