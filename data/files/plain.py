"""A large text file that needs no decoding, read without the cost of making it `bytes`."""

import mmap
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from selectivity.data.arrays import over_blocks
from selectivity.data.files.source import format_of

type Text = bytes | mmap.mmap

LARGE = 1 << 23
_GLANCE = 1 << 16


def plain_text(file: Path) -> Text | None:
    """Its content, if it is large, and is ASCII text that `to_utf8` would leave as it is."""
    if not file.is_file() or (size := file.stat().st_size) < LARGE:
        return None
    with file.open("rb") as stream:
        start = stream.read(_GLANCE)
        if not _is_plain(start) or format_of(start) != "text":
            return None
        content = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
        # Most of the time of reading goes on getting the memory page by page.
        with suppress(AttributeError, OSError):
            content.madvise(getattr(mmap, "MADV_HUGEPAGE"))  # noqa: B009  (Linux alone has it)
        stream.seek(0)
        whole = stream.readinto(content) == size and not stream.read(1)
    ends_well = re.fullmatch(rb"[^\n\x1a]\n", content[-2:])
    return content if whole and ends_well and _is_plain(content) else None


def _is_plain(text: Text) -> bool:
    # As signed numbers, the bytes beyond ASCII are negative.
    codes = np.frombuffer(text, np.int8)
    lowest = over_blocks(lambda part: codes[part].min(), len(codes), 1 << 22)
    return bool(min(lowest) > 0) and text.find(b"\r", 0) < 0


def lines_of(text: Text) -> Iterator[bytes]:
    """Each with its line end."""
    start = 0
    while start < len(text):
        stop = text.find(b"\n", start) + 1 or len(text)
        yield text[start:stop]
        start = stop
