"""Whether a SAS transport file is whole. Readers take whatever rows they find."""

import re

from selectivity.data.errors import DataError

_RECORD = 80


def check_whole(raw: bytes, width: int, rows: int) -> None:
    """The rows, `width` bytes each, follow one header, and blanks fill the last 80-byte record."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", raw)) > 1:
        raise DataError("It holds several data sets. Export the one you want to a file of its own.")
    header = re.search(rb"HEADER RECORD\*{7}OBS(V8)? +HEADER RECORD!{7}(.{15})", raw, re.DOTALL)
    if header and width:
        rest = (len(raw) - header.start() - _RECORD) % width
        padded = not raw[len(raw) - rest :].strip(b" \0")
        # Only version 8 records how many rows there are.
        stated = int(header[2]) if header[1] and header[2].strip().isdigit() else 0
        if len(raw) % _RECORD == 0 and padded and rows >= stated:
            return
    raise DataError(f"It is cut short, after {rows:,} rows. Copy or download it again.")
