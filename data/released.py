"""A fit saved under the first release's reading of formulas keeps that reading.

Its coefficients belong to the regressors as they were built then: with a sum of conditions as
their logical or, say, and each equation centred apart.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

type States = dict[str, dict[str, Any]]
"""What each call, such as center(x), has learnt."""

_saved: ContextVar[Mapping[str, States] | None] = ContextVar("saved", default=None)


@contextmanager
def first_reading(states: Mapping[str, States]) -> Iterator[None]:
    """Build models as the first release did, from what each equation's transforms learnt then."""
    token = _saved.set(states)
    try:
        yield
    finally:
        _saved.reset(token)


def saved_states() -> Mapping[str, States] | None:
    """The states by equation inside `first_reading`, and otherwise None."""
    return _saved.get()
