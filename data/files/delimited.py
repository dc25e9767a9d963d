"""Delimited text: find the separator, and split the lines into columns of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, warn
from selectivity.data.files.cells import Notation, parse_columns, proven_decimal
from selectivity.data.files.layout import SAMPLE, Header, Rows, check_width, find_header, trim
from selectivity.data.files.plain import Text, lines_of
from selectivity.data.files.quick import split_quickly
from selectivity.data.files.source import FORMATS
from selectivity.data.files.units import find_units, framed
from selectivity.data.stray import looks_numeric

# In a tie the comma loses, since it also stands inside numbers.
_SEPARATORS = "\t;|,"


def read_text(raw: Text, sep: str | None, header: Header, notation: Notation) -> pd.DataFrame:
    """Read UTF-8 text with Unix line ends."""
    # The csv module's limit is the whole process's, and one free-text answer can exceed it.
    usual = csv.field_size_limit(2**31 - 1)
    try:
        return _read(raw, sep, header, notation)
    finally:
        csv.field_size_limit(usual)


def _read(raw: Text, sep: str | None, header: Header, notation: Notation) -> pd.DataFrame:
    if re.match(rb'\s*(<[?!a-zA-Z][^>\n]*>\s*<|[{\[]\s*["{\[])', raw):
        raise DataError(f"It holds HTML, XML or JSON. The formats that can be read are {FORMATS}.")
    if hint := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\n)', raw):
        sep, raw = sep or hint[1].decode(), raw[hint.end() :]
    extra = header if isinstance(header, int) else 0
    guessed = sep is None
    sep = sep or _find_separator(raw, extra)
    rows = _sample(raw, sep, SAMPLE + extra)
    units_at = find_units(rows, header)
    units = [] if units_at is None else rows.pop(units_at)
    at = find_header(rows, header, notation)
    below = {line: row for line, row in rows.items() if at is None or line > at}
    if not below:
        raise DataError("It has names but no rows of data.")

    start = min(below)
    offset = sum(map(len, islice(lines_of(raw), start)))
    names = [] if at is None else rows[at]
    width = len(names) or _usual_width(below)[0]
    # R's write.table puts quoted row names in front, and no name over them.
    quoted = raw[offset : offset + 1] == b'"'
    if quoted and all(len(r) == width + 1 and r[-1] for r in below.values()):
        names, width = ["", *names], width + 1
    check_width(width)
    sample = list(zip_longest(*below.values(), fillvalue=""))[:width]
    bare = "." if sep == "," and raw.find(b'"', 0) < 0 else None
    notation = replace(
        notation, decimal=notation.decimal or bare or proven_decimal(sample, notation)
    )
    floats = _plain_columns(sample, notation)
    columns = (
        (floats and split_quickly(raw, offset, sep, width, floats, notation))
        or split_quickly(raw, offset, sep, width, [], notation)
        or _split(raw, start, sep, names, width)
    )
    kept, mask = trim(names, columns)
    cells = [columns[j] if mask.all() else _filtered(columns[j], mask) for j in kept]
    labels = list(kept.values())
    notation.check_names(labels)
    typed = parse_columns(labels, cells, notation, assume_point=sep == ",")
    if guessed and len(typed) == 1 and typed[0].dtype == "str":
        raise DataError(
            f"No separator was found in {labels[0][:60]!r}. Name it with sep=; for a file that "
            "really has one column, pass sep=','."
        )
    return framed(typed, kept, units)


def _filtered(cells: Any, mask: Array) -> Any:
    return cells[mask] if isinstance(cells, np.ndarray) else cells.filter(mask)


def _records(raw: Text, sep: str, start: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each record that isn't empty, with the line it starts on, counted from 0."""
    source: list[str] = []

    def lines() -> Iterator[str]:
        for each in islice(lines_of(raw), start, None):
            text = each.decode()
            source.append(text.replace("\t", " ").strip() + "\n" if sep == " " else text)
            yield source[-1]

    line = start
    try:
        for record in csv.reader(lines(), delimiter=sep, skipinitialspace=True):
            if len(source) > 1 or source[0].count('"') % 2:
                # A quote left open would swallow the lines below it without a word.
                list(csv.reader(source, delimiter=sep, skipinitialspace=True, strict=True))
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield line, cells
            line += len(source)
            source.clear()
    except csv.Error:
        raise DataError(
            f"Line {line + 1:,} opens a quote (\") that isn't closed properly. Mend that line."
        ) from None


def _sample(raw: Text, sep: str, size: int) -> Rows:
    return dict(islice(_records(raw, sep), size))


def _usual_width(rows: Rows) -> tuple[int, int]:
    """The commonest number of fields, and how many rows have it."""
    counts = Counter(map(len, rows.values()))
    return max(counts.items(), key=lambda pair: pair[::-1], default=(0, 0))


def _find_separator(raw: Text, skip: int) -> str:
    lines = [line for line in islice(lines_of(raw), skip, skip + SAMPLE) if line.strip()]
    # Quoted text may hold anything.
    bare = re.sub(rb'"[^"]*"', b"x", b"".join(lines)).splitlines()
    scores = {}
    for sep in _SEPARATORS:
        counts = [line.count(sep.encode()) for line in bare]
        if sum(map(bool, counts)) > len(bare) / 2:
            scores[sep] = Counter(filter(None, counts)).most_common(1)[0][1]
    # Commas that the first line lacks, between fields parted by spaces, are decimal commas.
    spaced = [len(line.split()) for line in bare]
    aligned = len(set(spaced[1:])) == 1 and 1 < spaced[0] <= spaced[1] <= spaced[0] + 1
    if aligned and set(scores) <= {","} and b"," not in bare[0] and b", " not in bare[1]:
        return " "
    if scores:
        return max(scores, key=scores.__getitem__)
    if bare and (found := [sep for sep in _SEPARATORS if sep.encode() in bare[0]]):
        return found[0]
    return " " if bare and min(spaced[len(spaced) // 2 :]) > 1 else ","


def _plain_columns(sample: list[tuple[str, ...]], notation: Notation) -> list[int]:
    """The columns that begin with bare numbers, which Arrow may try to parse as it splits."""
    if not (notation.decimal and notation.keep_default_na):
        return []
    marks, plain = set(notation.all_marks()), re.compile(rf"[-+\deE{notation.decimal}]+")
    numbers = (set(cells) - marks for cells in sample)
    return [j for j, cells in enumerate(numbers) if cells and all(map(plain.fullmatch, cells))]


def _split(raw: Text, start: int, sep: str, names: list[str], width: int) -> list[Any]:
    """Split line by line, and name the line that doesn't fit."""
    named = max((j + 1 for j, name in enumerate(names) if name), default=width)
    short: list[int] = []
    chunks: list[list[Any]] = [[] for _ in range(width)]
    records = _records(raw, sep, start)
    while block := list(islice(records, 20_000)):
        for line, cells in block:
            # Between spaces an empty field leaves no trace, so the rest would shift left.
            if any(cells[width:]) or (sep == " " and len(cells) < named):
                raise DataError(
                    f"Line {line + 1:,} has {len(cells)} fields where {width} are expected, when "
                    f"split at {sep!r}. Put quotes around values that hold this character, or "
                    "pass the right sep= or header=."
                )
            if len(cells) < named and (len(cells) > 1 or looks_numeric(cells[0])):
                short.append(line + 1)
            cells[len(cells) :] = [""] * (width - len(cells))
        for chunk, column in zip(
            chunks, zip(*(cells[:width] for _, cells in block), strict=True), strict=True
        ):
            chunk.append(pa.array(column, pa.string()))
    if short:
        warn(
            f"Line {short[0]:,} has fewer fields than there are names ({len(short):,} such lines "
            "in all). Their last columns were read as missing: check that no value has shifted."
        )
    return [pa.chunked_array(chunk) for chunk in chunks]
