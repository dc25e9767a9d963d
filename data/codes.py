"""Missing-value codes, such as -9 and 9999, that were left in the data as numbers."""

import re

import numpy as np

from selectivity.data.arrays import Array

_SMALL = [-float(each) for each in range(1, 10)]
_STEMS = ["77", "88", "97", "98", "99"]
_STEMS += ["9" * (size - 1) + last for size in range(3, 11) for last in "56789"]
_STEMS += [digit * size for size in range(3, 11) for digit in "678"]
_STEMS += ["9" * size + end for size in range(2, 9) for end in (".9", ".99")]
_LARGE = [sign * float(each) for each in _STEMS for sign in (1, -1)]
# Round numbers serve as codes too, but are more often real.
_ROUND = [90.0, 95.0, 96.0, 990.0, 1000.0, 9990.0, 99990.0, -10.0, -100.0, -1000.0]
_CODES = np.unique([*_SMALL, 7.0, 8.0, 9.0, *_LARGE, *_ROUND])
# Those that stand out even among a column's ordinary values.
_NINES = [each for each in _LARGE if re.fullmatch(r"-9{2,}|9{4,}", f"{each:.12g}")]
_LONG = [each for each in _NINES if abs(each) > 90_000]
_INNER = np.array([*_SMALL, *_NINES])
_SCREENED = 5_000


def missing_codes(values: Array) -> list[float]:
    """The values of a column that look like codes: conventional ones, out of line with the rest."""
    if not len(values):
        return []
    ends = np.array([values.min(), values.max()])
    if not np.isfinite(ends).all():
        return missing_codes(values[np.isfinite(values)])
    some = values[:: 1 + len(values) // _SCREENED]
    if not (_is_code(ends).any() or np.isin(some, _INNER).any()):
        return []
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 3:
        return []
    found = np.zeros(len(levels), dtype=bool)
    for finder in (_far_above, _far_below, _below_zero, _heaped):
        left = np.flatnonzero(~found)
        found[left[finder(levels[left], counts[left])]] = True
    return levels[found].tolist()


def _is_code(values: Array) -> Array:
    """Single precision, in which Stata stores data, holds 99.9 only roughly."""
    rough = np.isin(values, _CODES.astype(np.float32).astype(np.float64))
    return np.isin(values, _CODES) | rough | np.isin(np.trunc(values), _LONG)


def _leading_codes(levels: Array) -> int:
    """How many of the first levels are codes, leaving at least two others."""
    return int(np.cumprod(_is_code(levels[:-2][:12])).sum())


def _far_above(levels: Array, counts: Array) -> Array:
    """Codes beyond the largest real value. The shorter a code, the likelier it is to be real."""
    for size in range(_leading_codes(levels[::-1]), 0, -1):
        code, rest, rows = levels[-size], levels[:-size], counts[-size:].sum()
        gap = (code - rest[-1]) / (rest[-1] - rest[0])
        if code < 10:
            # A dummy or a short scale ends abruptly, where a count thins out.
            ends = counts[-size - 1] >= max(10, 0.02 * counts.sum())
            apart = code > 0 and ends and rest[-1] <= 5 and gap >= 0.6 and _whole(rest).all()
        elif code < 100:
            apart = len(levels) > 3 or rest[-1] < 10
            apart &= gap > (0.3 if rows >= 3 else 1.0)
        elif code % 1000 == 0 and code not in _ROUND:
            # Either 999999.99 in single precision, or a real million.
            apart = gap > 10 and rows >= 3
        else:
            apart = gap > (0.1 if code < 1000 else 0.0)
        if apart and _is_nines_or_repeated(code, rows, gap):
            return np.arange(len(levels) - size, len(levels))
    return np.arange(0)


def _is_nines_or_repeated(code: float, rows: int, gap: float) -> bool:
    """A skewed column's largest value is far from the next, and may be 88 or 997 by chance."""
    if code in _ROUND:
        return rows >= 3 and gap > 1
    return rows > 1 or gap > 3 or abs(code) > 9000 or int(abs(code)) in (9, 99, 999)


def _far_below(levels: Array, counts: Array) -> Array:
    """Negative codes well under the smallest real value, which may be negative itself."""
    for size in range(_leading_codes(levels), 0, -1):
        code, rest, rows = levels[size - 1], levels[size:], counts[:size].sum()
        gap = (rest[0] - code) / (rest[-1] - rest[0])
        if code <= -10:
            apart = rest[0] >= 0 or gap > (0.3 if code > -100 else 0.0)
            apart &= _is_nines_or_repeated(code, rows, gap)
        else:
            exact = not _whole(rest).all()
            apart = code < 0 and rest[0] < 0 and gap > 0.5 and (exact or rows >= 3)
        if apart:
            return np.arange(size)
    return np.arange(0)


def _below_zero(levels: Array, counts: Array) -> Array:
    """-1 to -9, and with them -10, in a column that is otherwise never negative."""
    size = int(np.searchsorted(levels, 0))
    negative, rest = levels[:size], levels[size:]
    known = [*_SMALL, -10] if -9 in negative else _SMALL
    if not size or len(rest) < 2 or not np.isin(negative, known).all():
        return np.arange(0)
    rows = counts[:size].sum()
    if not _whole(rest).all():
        coded = len(rest) >= 10 or -negative[-1] > rest[-1]
    elif rest[0] > 0 or negative[-1] < -1:
        # Contrasts such as -3, -1, 1, 3 are evenly spaced.
        even = rest[0] - negative[-1] == np.median(np.diff(rest))
        coded = not even and rows < counts[size:].sum()
    else:
        coded = _breaks_at_zero(levels, counts, size)
    return np.arange(size if coded else 0)


def _breaks_at_zero(levels: Array, counts: Array, zero: int) -> bool:
    """Whether -1 is no part of a run of whole numbers, as it is in a change or a centred age."""
    minus, naught, plus = counts[zero - 1 : zero + 2]
    reach = levels[-1] / -levels[0]
    if reach < 5:
        # The change in a dummy or a count is mostly zero, or goes both ways.
        rare = counts[:zero].sum() < 0.15 * counts[zero + 1 :].sum()
        return bool(zero == 1 and rare and minus < 0.25 * naught and naught < 0.85 * counts.sum())
    tapers = minus <= naught <= 0.8 * plus
    if zero == 1:
        level = max(minus, naught, plus) < 1.2 * min(minus, naught, plus)
        return not (tapers or level)
    if minus > 3 * max(naught, plus) + 5:
        return True
    floor = naught > 4 * minus + 5 and minus < 0.5 * plus and not tapers
    return bool(floor or _gapped(levels, zero))


def _gapped(levels: Array, zero: int) -> bool:
    """-9 and -1 with nothing between, beside 0, 1, 2, 3 and so on."""
    return bool(np.diff(levels[:zero]).max() > 2 and (np.diff(levels[zero : zero + 6]) == 1).all())


def _heaped(levels: Array, counts: Array) -> Array:
    """Codes amid the real values, on far more rows than the values around them."""
    found = []
    for place in np.flatnonzero(np.isin(levels, _INNER) & (counts >= 3)):
        if not 0 < place < len(levels) - 1 or len(levels) < 100:
            continue
        others = ~np.isin(levels, _INNER) & (levels != 0)
        if abs(levels[place]) < 10:
            # Only where no other value is whole, as in a log wage.
            heaped = counts[others & _whole(levels)].sum() < 0.2 * counts[place]
        else:
            near = np.r_[counts[max(0, place - 10) : place], counts[place + 1 : place + 11]]
            prices = counts[others & (np.abs(levels) % 100 == 99)].sum() > 0.05 * counts.sum()
            heaped = counts[place] >= 5 * np.median(near) + 2 and not prices
        if heaped:
            found.append(place)
    return np.array(found, dtype=int)


def _whole(values: Array) -> Array:
    return values == np.round(values)


def code_doubt(name: str, values: Array, codes: list[float]) -> str:
    """What to say of a column in which `missing_codes` found these."""
    coded = np.isin(values, codes)
    rest = values[~coded & np.isfinite(values)]
    shown = [repr(each).removesuffix(".0") for each in codes]
    listed = " or ".join(f"{each:.7g}" if each % 1 else f"{each:.0f}" for each in codes)
    return (
        f"Column {name!r} is {listed} on {coded.sum():,} of the rows in use, and otherwise runs "
        f"from {rest.min():.7g} to {rest.max():.7g}. That looks like a code for a missing value, "
        f"but it was used as a number. If it is one, blank it: data[{name!r}] = "
        f"data[{name!r}].mask(data[{name!r}].isin([{', '.join(shown)}]))."
    )
