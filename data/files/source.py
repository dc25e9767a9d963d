"""A file's bytes: told apart by content, and for text brought to UTF-8."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager

from selectivity.data.errors import DataError, OptionError, SelectivityError, quoted, warn

_SIGNATURES = {
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,500}SPSS PORT FILE",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "Parquet": rb"PAR1.{0,8}[\x00-\x08\x0e-\x1f]",
    "R": rb"RD[ABX][23]\r?\n|X\n\x00{3}[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
}
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    *(f"cp{page}" for page in (*range(1250, 1259), 850, 866, 874, 932, 949, 950)),
    *("gb18030", "koi8_r", "mac_roman"),
]
FORMATS = "CSV and TSV, Stata, SPSS, SAS, R, Parquet and Excel (.xlsx, .xls)"


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Report a library's failure on a file as bad input. Each library has errors of its own."""
    try:
        yield
    except (SelectivityError, MemoryError, ImportError):
        raise
    except Exception as error:
        mend = "pass the right encoding=" if "encod" in str(error) else "save or copy it again"
        raise DataError(
            f"This {kind} file is damaged, locked or of an unusual kind ({error}): {mend}."
        ) from error


def format_of(raw: bytes) -> str:
    """The format by its first bytes: names mislead, as many an .xls is tab-separated text."""
    fits = (name for name, start in _SIGNATURES.items() if re.match(start, raw, re.DOTALL))
    return next(fits, "text")


def to_utf8(raw: bytes, encoding: str | None) -> bytes:
    """Text as UTF-8, with Unix line ends and no byte-order mark."""
    encoding = encoding or _declared(raw)
    if encoding is None and b"\0" in raw:
        line = raw.count(b"\n", 0, raw.index(b"\0")) + 1
        raise DataError(
            f"Line {line:,} holds a zero byte, so it is damaged or isn't text. The formats that "
            f"can be read are {FORMATS}."
        )
    if encoding or not raw.isascii():
        raw = _decode(raw, encoding).replace("\ufeff", "").encode()
    if b"\0" in raw:
        raise DataError(f"It isn't {encoding} text. Pass the right encoding=, or none.")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if re.fullmatch(rb"[^\n\x1a]\n", raw[-2:]):
        # The usual last line end stays, which spares a copy.
        return raw
    # DOS programs end a file with Ctrl-Z.
    return raw.rstrip(b"\n\x1a")


def _declared(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each digit and separator.
    even, odd = raw[0:4000:2], raw[1:4000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 3 and low.count(0) <= len(low) / 50:
            return encoding
    return None


def unknown_encoding(encoding: str | None) -> OptionError:
    return OptionError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.")


def _decode(raw: bytes, encoding: str | None) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise unknown_encoding(encoding) from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        if encoding is None:
            text = raw.decode(errors="replace")
            bad = text.count("\ufffd")
            good = len(text) - len(text.encode("ascii", "ignore")) - bad
            # Any code page would garble the rest, and split one category into two spellings.
            if good > 2 * bad:
                raise DataError(f"It is UTF-8 but for line {line:,}. Retype that line.") from None
            return _decode_legacy(raw)
        raise DataError(
            f"Line {line:,} isn't {encoding} text. Pass the right encoding=, such as 'cp1252'."
        ) from None


def _decode_legacy(raw: bytes) -> str:
    """Guess the code page and say so. A wrong guess misspells words, but changes no number."""
    from charset_normalizer import from_bytes

    cells = re.split(rb'[,;\t\r\n"]', b"\n".join(x for x in raw.splitlines() if not x.isascii()))
    words = [cell for cell in dict.fromkeys(cells) if not cell.isascii()][:500]
    sample = b" ".join(words)
    # Statistics can't tell Latin code pages apart on a few words, and cp1252 is the likeliest.
    western = not re.search(rb"[\x80-\xff]{3}|[\x81-\x90\x98-\x9f]", sample)
    guesses = ["cp1252"] if western else []
    if not western:
        guesses = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    for encoding in [*guesses, "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    shown = quoted(word.decode(encoding, "replace")[:40] for word in words[:3])
    warn(
        f"The file isn't UTF-8, so it was read as {encoding}, which gives {shown}. "
        f"Pass encoding={encoding!r} if that is right, or the right code page if it isn't."
    )
    return text
