"""Text that a formula would turn into unmeant dummies: numbers, and one label spelled two ways."""

import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from selectivity.data.errors import DataError, quoted

# Loose on purpose: with any decimal mark, grouping or unit sign, a number is not the stray word.
_NUMBER = re.compile(
    r"[-+\u2212(]?[$€£¥]?\s?[-(]?(\d+([.,'\u2019\s]\d+)*[.,]?|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥]?\)?"
)
_REAL = (Real, Decimal, np.bool_)


def looks_numeric(text: str) -> bool:
    """Whether a person would read this trimmed cell as a number."""
    return _NUMBER.fullmatch(text) is not None


def check_text_column(column: pd.Series) -> pd.Series:
    """Return real text unchanged and Python numbers as float64; refuse what lies between."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise DataError(
            f"Column {column.name!r} holds lists or other containers. Give it one value a row."
        ) from None
    values = distinct.tolist()
    real = np.array([isinstance(each, _REAL) for each in values], dtype=bool)
    texts = [str(each).strip() for each in values]
    filled = np.array([text != "" for text in texts], dtype=bool)
    if (real == filled).all():
        numbers = [float(each) if ok else np.nan for each, ok in zip(values, real, strict=True)]
        # A missing value has the code -1, which picks the NaN at the end.
        return pd.Series(np.array([*numbers, np.nan])[codes], index=column.index, name=column.name)

    numeric = real | np.array([looks_numeric(text) for text in texts])
    words = filled & ~numeric
    if not words.any():
        raise _stored_as_text(column, [values[i] for i in np.flatnonzero(filled & ~real)])
    rows = np.bincount(codes[codes >= 0], minlength=len(values))
    # Distinct values count too: a wage is "none" on most rows when most people don't work.
    if rows[numeric].sum() > rows[words].sum() or numeric.sum() > words.sum():
        first = int(np.argmax(codes == np.argmax(words)))
        strays = [texts[i] for i in np.flatnonzero(words)]
        raise _stray_words(column, first, strays, int(rows[words].sum()))
    return column


def lookalike_levels(columns: pd.DataFrame) -> Iterator[str]:
    """A caution for each column with levels that differ only in case, spacing or a final stop."""
    for name, column in columns.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        spellings: dict[str, list[str]] = {}
        for level in map(str, column.dropna().unique()):
            plain = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
            spellings.setdefault(plain, []).append(level)
        if alike := next((each for each in spellings.values() if len(each) > 1), None):
            yield (
                f"Column {name!r} has categories that look alike, {' and '.join(map(ascii, alike))}, "
                "and each gets its own coefficient. If they are one category, spell them one way."
            )


def _stray_words(column: pd.Series, position: int, words: list[str], rows: int) -> DataError:
    label = column.index[position : position + 1].tolist()[0]
    others = f" In all, {rows:,} rows hold text: {quoted(words, most=5)}." if rows > 1 else ""
    return DataError(
        f"Column {column.name!r} is mostly numbers, but row {position + 1:,} (index {label!r}) "
        f"holds {words[0]!r}.{others} Correct it, or, if it marks a missing value, read the file "
        f"with na_values={words[:5]!r}. {_if_categories(column)}"
    )


def _stored_as_text(column: pd.Series, examples: list[str]) -> DataError:
    name = column.name
    decorated = [each for each in examples if not re.fullmatch(r"\s*[-+]?\d*\.?\d*\s*", str(each))]
    mend = f"Convert it: data[{name!r}] = pd.to_numeric(data[{name!r}])."
    if decorated:
        mend = (
            "Write them all one way, without units, and read the file with read_data, whose "
            "decimal= and thousands= options say which way."
        )
    return DataError(
        f"Column {name!r} holds numbers stored as text, such as {(decorated or examples)[0]!r}. "
        f"{mend} {_if_categories(column)}"
    )


def _if_categories(column: pd.Series) -> str:
    return f"If the values are categories, use data[{column.name!r}].astype('category')."
