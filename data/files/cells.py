"""Columns of text cells turned into numbers, with one decimal mark for the whole file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from selectivity.data.arrays import Array, in_threads
from selectivity.data.errors import DataError, OptionError, suggestion, warn

_LETTERS = "abcdefghijklmnopqrstuvwxyz"
_MISSING = (
    *(".", "._", *(f".{letter}" for letter in _LETTERS + _LETTERS.upper())),
    *("NA", "<NA>", "NaN", "nan", "NULL"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#NULL!", "#REF!", "#NAME?", "#NV", "#N/D", "#N/B"),
)
# Among words these can be answers: "None" is a level of schooling.
_MISSING_NUMBER = ("N/A", "n/a", "na", "n.a.", "None", "null", "NAN", "-nan", "-NaN", "#NA", "\\N")
_SPACES = " \u00a0\u202f\u2009"
_CURRENCY = "$€£¥"
_MINUS = "\u2212"
_DIGITS = rf"[\d.,][\d.,'{_SPACES}]*"
_TRUTH = "^(?i:true|false)$"
# Most guesses about a column fail within its first rows, which saves a pass over the rest.
_GLANCE = 200
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Notation:
    """How the file writes numbers and missing values, as far as the user has said."""

    decimal: str | None = None
    thousands: str | None = None
    na_values: Any = None
    keep_default_na: bool = True

    def marks(self, name: str) -> list[str]:
        """The user's own marks for this column."""
        given = self.na_values
        if isinstance(given, Mapping):
            given = given.get(name)
        if given is None:
            return []
        several = isinstance(given, Iterable) and not isinstance(given, str)
        return [str(each).strip() for each in (given if several else [given])]

    def all_marks(self, name: str = "", numeric: bool = True) -> list[str]:
        """Every cell that means missing, in a column of numbers or of words."""
        usual = _MISSING + _MISSING_NUMBER * numeric
        return ["", *(usual if self.keep_default_na else ()), *self.marks(name)]

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse marks for a column that isn't there."""
        for name in self.na_values if isinstance(self.na_values, Mapping) else ():
            if name not in names:
                raise OptionError(f"na_values names no column: {name!r}. {suggestion(name, names)}")

    def mask_codes(self, column: pd.Series, name: str, single: bool = False) -> pd.Series:
        """Blank a code such as -99, however the file spells it; if `single`, also as a float32."""
        marks = [mark.replace(self.decimal or ".", ".") for mark in self.marks(name)]
        if not marks or column.dtype.kind not in "iuf":
            return column
        codes = pd.to_numeric(np.array(marks, dtype=object), errors="coerce")
        if single:
            rounded = codes[codes % 1 != 0].astype(np.float32)
            codes = np.append(codes, rounded)
        return column.mask(column.isin(codes))

    def grouping(self, decimal: str) -> str:
        """The characters that may separate thousands."""
        if self.thousands and self.thousands not in _SPACES:
            return self.thousands
        return _SPACES + ("" if self.thousands else "'\u2019" + ".,".replace(decimal, ""))

    def pattern(self, decimal: str) -> str:
        """A number written with this decimal mark."""
        group = "[" + "".join(f"\\x{{{ord(each):x}}}" for each in self.grouping(decimal)) + "]"
        # The last form is the Indian 12,34,567.
        whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
        digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
        sign, gap, unit = f"[-+{_MINUS}]", f"[{_SPACES}]?", f"[{_CURRENCY}]"
        before = f"({sign}?({unit}{gap})?|{unit}{gap}{sign})"
        return f"^({before}{digits}({gap}{unit})?|[-+]?(?i:inf|infinity))$"


def parse_columns(
    names: Sequence[str], columns: Sequence[Any], notation: Notation, assume_point: bool
) -> list[pd.Series]:
    """Type each Arrow column of trimmed text, and each array of floats, which it may overwrite.

    With `assume_point`, 1.234 is a little over one unless another column shows otherwise.
    """
    places = [j for j, cells in enumerate(columns) if not isinstance(cells, np.ndarray)]
    found = in_threads(lambda j: _Column(names[j], columns[j], notation), places)
    texts = dict(zip(places, found, strict=True))
    decimal = notation.decimal or _decimal_mark(list(texts.values()), assume_point)
    plain = iter(in_threads(_series, [each for j, each in enumerate(columns) if j not in texts]))
    typed = (texts[j].typed(decimal) if j in texts else next(plain) for j in range(len(columns)))
    return [notation.mask_codes(each, name) for name, each in zip(names, typed, strict=True)]


def proven_decimal(columns: Iterable[Sequence[str]], notation: Notation) -> str | None:
    """The decimal mark, if the first rows of these columns leave only one."""
    fits = {tuple(_Column("", pa.array(x, pa.string()), notation).decimals) for x in columns}
    proven = [marks[0] for marks in fits if len(marks) == 1]
    return proven[0] if len(proven) == 1 else None


def beyond_floats(numbers: Array) -> bool:
    """Whether a float may have lost the last digits of a whole number."""
    return bool((np.abs(numbers) >= 2**53).any())


def _series(numbers: Array) -> pd.Series:
    """As integers if all are whole, in the same memory."""
    blocks = [numbers[start : start + _BLOCK] for start in range(0, len(numbers), _BLOCK)]
    if not all((each == np.trunc(each)).all() and not beyond_floats(each) for each in blocks):
        return pd.Series(numbers, copy=False)
    for each in blocks:
        each.view(np.int64)[:] = each.astype(np.int64)
    return pd.Series(numbers.view(np.int64), copy=False)


class _Column:
    """One column's cells, and the decimal marks under which every one of them is a number."""

    def __init__(self, name: str, cells: Any, notation: Notation) -> None:
        self.name, self.cells, self.notation = name, cells, notation
        self.values = _without(cells, notation.all_marks(name))
        self.percent = _are_percentages(self.values)
        self.values = _unbracketed(_without_percent(self.values) if self.percent else self.values)
        self.glance = self.values[:_GLANCE].drop_null()
        self.plain = self._plain()
        self.decimals = [mark for mark in ".," if self._fits(mark)]

    def _plain(self) -> Any:
        """The numbers, if Arrow reads them as they stand."""
        if not _all_match(self.glance, r"^[-+.\deE]+$"):
            return None
        try:
            numbers = pc.cast(self.values, pa.float64())
        except pa.ArrowInvalid:
            return None
        # Arrow reads "nan" too, which is a word once the usual marks are switched off.
        return None if pc.any(pc.is_nan(numbers)).as_py() else numbers

    def _fits(self, decimal: str) -> bool:
        if self.plain is not None and (decimal == "." or not self.example):
            return True
        pattern = self.notation.pattern(decimal)
        return _all_match(self.glance, pattern) and _all_match(self.values, pattern)

    @cached_property
    def example(self) -> str | None:
        """The first cell with a point or a comma."""
        for cells in (self.glance, self.values):
            marked = pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ","))
            if (row := pc.index(marked, True).as_py()) >= 0:
                return str(cells[row].as_py())
        return None

    def typed(self, decimal: str) -> pd.Series:
        if decimal not in self.decimals:
            return self._words()
        values, numbers = self.values, self.plain
        if numbers is None or self.percent or (decimal == "," and self.example):
            text = _bytes(values)
            held = [unit for unit in _CURRENCY if unit.encode() in text]
            if len(held) > 1:
                return self._words()
            dropped = dict.fromkeys([*self.notation.grouping(decimal), *_SPACES, *held], "")
            for old, new in {**dropped, decimal: ".", _MINUS: "-"}.items():
                if old.encode() in text:
                    values = pc.replace_substring(values, old, new)
            if self.percent:
                # Dividing would not give the float nearest to 0.123.
                values = pc.binary_join_element_wise(values, "e-2", "")
            numbers = pc.cast(values, pa.float64())
        numbers = np.array(numbers.to_numpy(zero_copy_only=False))
        if beyond_floats(numbers) and _all_match(values, r"^-?\d+$"):
            # As floats, long identifiers would run together.
            return pd.Series(values, dtype="str").astype("category")
        return _series(numbers)

    def _words(self) -> pd.Series:
        if _all_match(self.glance, _TRUTH) and _all_match(self.values, _TRUTH):
            truth = pc.equal(pc.utf8_lower(self.values), "true").to_pandas()
            return truth.astype("boolean" if self.values.null_count else bool)
        share = pc.mean(pc.match_substring_regex(self.values[:10_000], r"^\W*\d[\d\W]*$")).as_py()
        mostly_numbers = (share or 0) > 0.5
        if not self.values.null_count:
            return pd.Series(self.cells, dtype="str")
        words = _without(self.cells, self.notation.all_marks(self.name, mostly_numbers))
        unasked = self.notation.keep_default_na and "NA" not in self.notation.marks(self.name)
        has_na = unasked and pc.any(pc.equal(self.cells, "NA")).as_py()
        if has_na and _all_match(words, "^[A-Z]{2}$"):
            warn(
                f"Column {self.name!r} holds two-letter codes, and 'NA' among them was read as "
                "missing. Pass na_values='NA' if it is, or keep_default_na=False if it is a code."
            )
        return pd.Series(words, dtype="str")


def _decimal_mark(columns: list[_Column], assume_point: bool) -> str:
    proofs = {each.decimals[0]: each for each in columns[::-1] if len(each.decimals) == 1}
    mend = "Pass decimal='.' or decimal=',' to say which is the decimal mark."
    if len(proofs) == 2:
        point, comma = proofs["."], proofs[","]
        raise DataError(
            f"Column {point.name!r} holds {point.example!r}, but column {comma.name!r} holds "
            f"{comma.example!r}. {mend}"
        )
    if proofs:
        return next(iter(proofs))
    for each in columns:
        if each.decimals and each.example and not (assume_point and each.plain is not None):
            small, large = each.example.replace(",", "."), re.sub("[.,]", "", each.example)
            raise DataError(
                f"Column {each.name!r} holds {each.example!r}, which could be {small} or {large}, "
                f"and no other cell settles it. {mend}"
            )
    return "."


def _are_percentages(cells: Any) -> bool:
    """Beside 12%, a bare 12 could be either 12 or 0.12, so every number but 0 needs the sign."""
    pattern = rf"^(\(?[-+{_MINUS}]?{_DIGITS}%\)?|0)$"
    everywhere = all(_all_match(each, pattern) for each in (cells[:_GLANCE], cells))
    return everywhere and bool(pc.any(pc.match_substring(cells, "%")).as_py())


def _without_percent(cells: Any) -> Any:
    return pc.replace_substring_regex(cells, f"[{_SPACES}]?%", "")


def _unbracketed(cells: Any) -> Any:
    """An accountant's (12) as -12: in a column with other numbers, and with no minus of its own."""
    if not _all_match(cells[:_GLANCE], r"\d") or b"(" not in _bytes(cells):
        return cells
    pattern = rf"^([{_CURRENCY}]?)[{_SPACES}]?\(([{_CURRENCY}]?{_DIGITS}[{_CURRENCY}]?)\)$"
    signed = pc.any(pc.match_substring_regex(cells, rf"^[^\d]*[-{_MINUS}]")).as_py()
    if signed or _all_match(cells, pattern):
        return cells
    return pc.replace_substring_regex(cells, pattern, r"-\1\2")


def _bytes(cells: Any) -> bytes:
    """A look at these spares a pass for each sign that isn't there."""
    return b"".join(part.buffers()[2] or b"" for part in getattr(cells, "chunks", [cells]))


def _without(cells: Any, marks: list[str]) -> Any:
    missing = pc.is_in(cells, pa.array(marks, cells.type))
    if not pc.any(missing).as_py():
        return cells
    # In pyarrow up to 23 at least, if_else garbles the end of a sliced array of text.
    return pc.filter(cells, pc.if_else(missing, None, True), null_selection_behavior="emit_null")


def _all_match(cells: Any, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern), min_count=0).as_py())
