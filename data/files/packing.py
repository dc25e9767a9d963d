"""Compressed files and archives, unpacked no further than real data would go."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from selectivity.data.errors import DataError, quoted
from selectivity.data.files.source import damaged
from selectivity.data.limits import UNPACKED_ALWAYS, UNPACKED_RATIO, gigabytes, memory

_OPENERS: dict[bytes, Callable[[bytes], Any]] = {
    rb"\x1f\x8b": lambda raw: gzip.open(io.BytesIO(raw)),  # noqa: SIM115
    rb"BZh\d1AY": lambda raw: bz2.open(io.BytesIO(raw)),  # noqa: SIM115
    rb"\xfd7zXZ": lambda raw: lzma.open(io.BytesIO(raw)),  # noqa: SIM115
    rb"\x28\xb5\x2f\xfd": lambda raw: pa.input_stream(pa.py_buffer(raw), "zstd"),
}
_CHUNK = 1 << 24


def unpack(raw: bytes) -> bytes:
    """The one file inside any layers of compression."""
    packed = len(raw)
    # An archive can hold itself.
    for _ in range(4):
        with damaged("compressed"):
            inner = _unpack_once(raw, packed)
        if inner is None:
            return raw
        raw = inner
    raise DataError("It is packed too many times over. Unpack it first.")


def _unpack_once(raw: bytes, packed: int) -> bytes | None:
    for signature, opener in _OPENERS.items():
        if re.match(signature, raw):
            return _drained(opener(raw), packed)
    if raw.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [each.filename for each in archive.infolist() if not each.is_dir()]
            if "[Content_Types].xml" in names or "mimetype" in names:
                _check_size(sum(each.file_size for each in archive.infolist()), packed)
                return None
            return _drained(archive.open(_only(names)), packed)
    if raw[257:263] in (b"ustar\0", b"ustar ") and b"\0" in raw[:257]:
        with tarfile.open(fileobj=io.BytesIO(raw)) as tar:
            member = tar.extractfile(_only([each.name for each in tar if each.isfile()]))
            return _drained(member, packed) if member else b""
    return None


def _drained(stream: Any, packed: int) -> bytes:
    content = io.BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK):
            content.write(chunk)
            _check_size(content.tell(), packed, held=content.tell())
    return content.getvalue()


def _check_size(size: int, packed: int, held: int = 0) -> None:
    if size > (most := max(UNPACKED_ALWAYS, UNPACKED_RATIO * packed)):
        raise DataError(
            f"It unpacks to more than {gigabytes(most)}, over {UNPACKED_RATIO} times its own size. "
            "If it really holds data, unpack it first."
        )
    if size > _CHUNK and size > (most := (memory(held) / 4)):
        raise DataError(
            f"It unpacks to more than {gigabytes(most)}, a quarter of the memory that this process "
            "may use. Save only the columns and rows that you need, or use a larger machine."
        )


def _only(names: list[str]) -> str:
    # macOS adds hidden files to the archives it makes.
    names = [name for name in names if not name.rpartition("/")[2].startswith(".")]
    if len(names) != 1:
        raise DataError(
            f"The archive holds {quoted(names) or 'nothing'}. Unpack the file you want."
        )
    return names[0]
