"""The errors and the warning that users see."""

import difflib
import os
import re
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from pathlib import Path

from selectivity.data.limits import MOST_BY_OPTION, gigabytes, memory

# Under an editable install each subpackage has a folder of its own.
_ROOT = Path(__file__).parent.parent
_OWN_FOLDERS = tuple(
    f"{_ROOT / folder}{os.sep}" for folder in ("data", "inference", "models", "reports")
)

quiet: ContextVar[bool] = ContextVar("quiet", default=False)
"""True inside a replication, whose doubts are counted instead of warned."""

# What moves a terminal's cursor, breaks a line, or reverses the direction of the text after it.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """One line that is safe to show: each control character as its escape, such as \\x1b."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


class SelectivityError(ValueError):
    """Bad input. The message names the culprit and the mend."""

    def __str__(self) -> str:
        return printable_lines(super().__str__())


class DataError(SelectivityError):
    """The data, or a formula read against it, can't be used."""


class OptionError(SelectivityError):
    """An option is unknown, has a bad value, or can't be honoured by the chosen method."""


class EstimationError(SelectivityError):
    """The estimator has no answer on this sample."""


class SelectivityWarning(UserWarning):
    """A result was returned, but there is reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `SelectivityWarning` that points at the user's own line."""
    if not quiet.get():
        message = printable_lines(message)
        warnings.warn(message, SelectivityWarning, skip_file_prefixes=_OWN_FOLDERS)


def quoted(names: Iterable[object], most: int = 12) -> str:
    """List names for a message: 'a', 'b' and 'c'."""
    shown = [repr(name) for name in names]
    if len(shown) > most:
        shown = [*shown[:most], f"{len(shown) - most} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    by_lower = {str(each).lower(): each for each in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if near:
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"The choices are {quoted(by_lower.values(), most=20)}." if by_lower else ""


def choose[T](option: str, value: T, allowed: Iterable[T]) -> T:
    """Return `value` if it is allowed, and say what is otherwise."""
    choices = list(allowed)
    if value not in choices:
        raise OptionError(f"{option}={value!r} is not available. Choose from {quoted(choices)}.")
    return value


def count(option: str, value: object, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`, and within the option's limit."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{option}={value!r} must be a whole number of at least {least}.")
    number = int(value.__index__())
    if number > MOST_BY_OPTION.get(option, number):
        raise OptionError(
            f"{option}={number:,} is above the limit of {MOST_BY_OPTION[option]:,}. Ask for fewer."
        )
    return number


def check_memory(
    size: float, what: str, mend: str, error: type[SelectivityError] = OptionError
) -> None:
    """Refuse work that needs `size` bytes, if this process can't have them."""
    # Looking up the limit takes longer than the smallest jobs do.
    if size > 1e7 and size > (most := memory()):
        raise error(
            f"{what} would need about {gigabytes(size)} of memory, and this process may use "
            f"{gigabytes(most)}. {mend}"
        )
