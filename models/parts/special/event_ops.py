"""The log mass of events as PyTensor operations, each of which picks an entry of a jet."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import pytensor.tensor as pt

import selectivity.inference.kernel.shared_calls  # noqa: F401
from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.event_jets import JETS

_OPTION = "An ordered, interval or count equation, or three discrete ones,"


@cache
def _entry(events: int, counts: int, row: int, column: int) -> Native:
    """The operation for an entry of the jet's upper triangle."""
    rows = 1 + events * (events + 3) // 2

    def slopes(*arguments: Any) -> list[Any]:
        entries = [_entry(events, counts, *sorted((column, k))) for k in range(1, rows)]
        return [0.0] * counts + [entry(*arguments) for entry in entries]

    function = JETS[events, counts]
    return Native(function, None if row else slopes, row * rows + column, option=_OPTION)


def log_mass_of(events: int, counts: int, arguments: Sequence[Any]) -> Any:
    """The log mass at the arguments of a function in `event_jets.py`."""
    return _entry(events, counts, 0, 0)(*(pt.cast(each, "float64") for each in arguments))
