"""log E[prod_j g_j(Z_j)] for up to three correlated standard normals, where each g_j is an event.

Correlations come in the order of `itertools.combinations(range(len(events)), 2)`. One within 1e-12
of +-1 counts as that far inside. The result is NaN if they form no correlation matrix, beyond
rounding, or if a count is negative. An empty interval gives -1e100, with slopes of zero.

Probabilities above 1e-320 are good to about 2e-9, relative. Below that, with a nearly singular
matrix, the log is only as good as the correlations' last digit allows: about 2e-11, relative.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from selectivity.data.arrays import Array

OPEN = 1e30
"""A bound that isn't there. So is any beyond +-1e10, and all derivatives in it are zero."""


class Between(NamedTuple):
    """The indicator of low < Z < high."""

    low: Any
    high: Any


class Counted(NamedTuple):
    """The Poisson pmf of `count` at the rate exp(mean + sd Z)."""

    count: Any
    mean: Any
    sd: Any


def _arranged(
    events: Sequence[Between | Counted], rhos: Sequence[Any]
) -> tuple[list[int], int, list[Any]]:
    """An order with the counts first, their number, and the compiled function's arguments."""
    pairs = list(combinations(range(len(events)), 2))
    if not 1 <= len(events) <= 3 or len(rhos) != len(pairs):
        raise ValueError(
            "Give one to three events and a correlation for each pair, not "
            f"{len(events)} events and {len(rhos)} correlations."
        )
    order = sorted(range(len(events)), key=lambda j: not isinstance(events[j], Counted))
    counts = [event.count for event in events if isinstance(event, Counted)]
    own = [each for j in order for each in events[j][-2:]]
    between = [rhos[pairs.index((min(pair), max(pair)))] for pair in combinations(order, 2)]
    return order, len(counts), [*counts, *own, *between]


def log_mass(events: Sequence[Between | Counted], rhos: Sequence[Any]) -> Any:
    """The log mass as a PyTensor tensor, twice differentiable in everything but the counts."""
    from selectivity.models.parts.special.event_ops import log_mass_of

    _, counts, arguments = _arranged(events, rhos)
    exact = [each if hasattr(each, "owner") else np.asarray(each, float) for each in arguments]
    return log_mass_of(len(events), counts, exact)


def log_mass_and_shifts(
    events: Sequence[Between | Counted], rhos: Sequence[Any]
) -> tuple[Array, list[Array]]:
    """The log mass for arrays that broadcast, and its derivative in the mean of each Z_j."""
    from selectivity.models.parts.special.event_rows import over_rows

    order, counts, arguments = _arranged(events, rhos)
    value, *shifts = over_rows(len(events), counts, arguments)
    return value, [shifts[order.index(j)] for j in range(len(events))]
