"""Sets of 0/1 columns that code one category."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from selectivity.data.arrays import Array

# The chance that unrelated columns never meet, below which they are taken to exclude each other.
_SET_BY_LUCK, _MEMBER_BY_LUCK = 1e-4, 1e-2


def bits(rows: Array) -> int:
    """A set of rows as the bits of one integer, which makes a million quick to intersect."""
    return int.from_bytes(np.packbits(rows).tobytes())


def exclusive_sets(ones: Mapping[str, int], rows: Mapping[str, int]) -> Iterator[list[str]]:
    """Sets of columns that are never 1 together, where chance can't be why.

    `ones` are the rows where each column is 1, among the `rows` that use it. Columns come in the
    order of the formulas, where those of one category tend to stand side by side.
    """
    left = list(ones)
    # Most pairs meet within a few thousand rows.
    heads = {name: each & ((1 << 4096) - 1) for name, each in ones.items()}
    apart = {name: set[str]() for name in left}
    for position, a in enumerate(left):
        for b in left[:position]:
            if not (heads[a] & heads[b] or ones[a] & ones[b]):
                apart[a].add(b)
                apart[b].add(a)
    while left := [name for name in left if apart[name].intersection(left)]:
        groups = {_grown(left[k:] + left[:k][::-1], apart) for k in range(len(left))}
        ordered = sorted([name for name in left if name in group] for group in groups)
        evidence = [_evidence(group, ones, rows) for group in ordered]
        best = max(evidence, key=lambda each: sum(each.values()))
        # Each pair counts for both of its members.
        if sum(best.values()) / 2 < -math.log(_SET_BY_LUCK):
            return
        stems = [_stem(name) for name in best]
        members = [
            name
            for name, stem in zip(best, stems, strict=True)
            if best[name] > -math.log(_MEMBER_BY_LUCK) or stems.count(stem) > 1
        ]
        if len(members) > 1:
            yield members
        left = [name for name in left if name not in (members or best)]


def _stem(name: str) -> str:
    """What `tabulate, generate()` and `get_dummies` keep of the category's name."""
    return re.sub(r"(_[^_]*|\d+)$", "", name)


def _grown(names: Sequence[str], apart: Mapping[str, set[str]]) -> frozenset[str]:
    group: set[str] = set()
    for name in names:
        if group <= apart[name]:
            group.add(name)
    return frozenset(group)


def _evidence(
    group: Sequence[str], ones: Mapping[str, int], rows: Mapping[str, int]
) -> dict[str, float]:
    """For each column, minus the log of the chance that an unrelated one misses all the others."""
    shared = -1
    for name in group:
        shared &= rows[name]
    counts = {name: (ones[name] & shared).bit_count() for name in group}
    n, total = shared.bit_count() + 1, sum(counts.values())
    return {name: -count * math.log1p(-(total - count) / n) for name, count in counts.items()}
