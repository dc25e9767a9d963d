"""Split text with Arrow, a piece at a time, where every line is one record of the right width."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from selectivity.data.arrays import in_threads
from selectivity.data.files.cells import Notation, beyond_floats
from selectivity.data.files.plain import Text

PIECE = 1 << 22
"""In bytes. A piece is checked while it is in the processor's cache, and its memory is reused."""


class _IrregularError(Exception):
    """The lines need a closer look."""


def _pieces(raw: Text, start: int) -> Iterator[slice]:
    while start < len(raw):
        stop = raw.find(b"\n", start + PIECE) + 1 or len(raw)
        yield slice(start, stop)
        start = stop


def split_quickly(
    raw: Text, offset: int, sep: str, width: int, floats: list[int], notation: Notation
) -> list[Any] | None:
    """The columns: NumPy arrays for the `floats`, and otherwise Arrow's trimmed text.

    With `floats`, every row has a number in one of them.
    """
    if sep == " ":
        return None
    codes, pieces = np.frombuffer(raw, np.uint8), list(_pieces(raw, offset))
    # A piece's last line counts whether or not it has its line end.
    sizes = in_threads(lambda x: np.count_nonzero(codes[x][:-1] == ord("\n")) + 1, pieces)
    edges, names = np.cumsum([0, *sizes]), [str(j) for j in range(width)]
    if edges[-1] * (width - 1) > len(raw):
        return None
    numbers = {j: np.empty(edges[-1]) for j in floats}
    parsing = pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False)
    converting = pyarrow.csv.ConvertOptions(
        column_types={n: pa.float64() if int(n) in numbers else pa.string() for n in names},
        null_values=notation.all_marks(),
        decimal_point=notation.decimal or ".",
    )

    def split(k: int) -> dict[int, Any]:
        piece, rows = pa.py_buffer(codes[pieces[k]]), slice(edges[k], edges[k + 1])
        reading = pyarrow.csv.ReadOptions(
            use_threads=False, block_size=piece.size + 1, column_names=names
        )
        table = pyarrow.csv.read_csv(pa.BufferReader(piece), reading, parsing, converting)
        if table.num_rows != sizes[k]:
            raise _IrregularError
        for j, column in numbers.items():
            column[rows] = table.column(j).to_numpy()
        # Only as text can an empty row, which is dropped, be told from one of missing values.
        if floats and pc.any(reduce(pc.and_, (table.column(j).is_null() for j in floats))).as_py():
            raise _IrregularError
        if any(beyond_floats(each[rows]) for each in numbers.values()):
            raise _IrregularError
        texts = {j: table.column(j) for j in range(width) if j not in numbers}
        return {j: _trimmed(each, raw, pieces[k]) for j, each in texts.items()}

    try:
        parts = in_threads(split, range(len(pieces)))
    except (pa.ArrowInvalid, _IrregularError):
        return None
    return [
        numbers[j] if j in numbers else pa.chunked_array([each[j] for each in parts])
        for j in range(width)
    ]


def _trimmed(column: Any, raw: Text, piece: slice) -> Any:
    cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    # A quote that is still open at a piece's end takes in the line end.
    if piece.stop < len(raw) and "\n" in cells[-1].as_py():
        raise _IrregularError
    cells = pc.utf8_trim_whitespace(cells)
    # Arrow keeps the quotes of a field that has a space before it.
    if raw.find(b'"', piece.start, piece.stop) >= 0 and pc.any(pc.starts_with(cells, '"')).as_py():
        raise _IrregularError
    return cells
