"""Whether and where progress is shown."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from selectivity.data.errors import choose, quiet

_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)
_said: ContextVar[set[str] | None] = ContextVar("announced", default=None)
_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def setting[T](variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Honour a `progress=` option inside the block. None keeps what an outer call asked for."""
    choose("progress", progress, [True, False, None])
    said = _said.get()
    with (
        setting(_wanted, _wanted.get() if progress is None else progress),
        setting(_said, set() if said is None else said),
    ):
        yield


def bars() -> bool:
    """Whether to draw progress bars: by default only in a terminal or a notebook."""
    if quiet.get():
        return False
    wanted = _wanted.get()
    return (sys.stderr.isatty() or "ipykernel" in sys.modules) if wanted is None else wanted


@contextmanager
def working(description: str, unit: str) -> Iterator[None]:
    """Count each `tick` in the block, on a bar that shows only once the work has taken a while."""
    if _bar.get() is not None or not bars():
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=description, unit=f" {unit}", delay=2, leave=False) as bar, setting(_bar, bar):
        yield


def tick(number: int = 1) -> None:
    if (bar := _bar.get()) is not None:
        bar.update(number)


def announce(message: str) -> None:
    """Explain a wait, once in a fit."""
    said = _said.get()
    if _wanted.get() is not False and not quiet.get() and message not in (said or ()):
        if said is not None:
            said.add(message)
        print(message, file=sys.stderr, flush=True)
