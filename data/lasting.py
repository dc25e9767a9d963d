"""Binary left sides that change one way within a person: motherhood, a degree, attrition."""

from collections.abc import Iterator, Sequence

import numpy as np

from selectivity.data.equations import Equation
from selectivity.data.histories import Histories
from selectivity.data.sample import Sample

_LEAST_CHANGES, _MOST_REVERSED = 20, 0.05


def one_way(
    sample: Sample, equations: Sequence[Equation], entity: str, time: str | None
) -> Iterator[str]:
    """A clause for each such variable."""
    later, earlier = Histories.of(sample.source, entity, time).where(sample.kept).pairs(1)
    for each in equations:
        if each.kind != "binary":
            continue
        design, values = sample.designs[each.name], np.full(len(sample.kept), np.nan)
        values[sample.kept] = np.where(design.rows, design.response, np.nan)
        rises, falls = (int((values[later] - values[earlier] == step).sum()) for step in (1, -1))
        most, fewest = max(rises, falls), min(rises, falls)
        if most >= _LEAST_CHANGES and fewest <= _MOST_REVERSED * most:
            back = f"back only {fewest:,}" if fewest else "never back"
            yield (
                f"{each.response!r} goes from {int(falls > rises)} to {int(rises > falls)} "
                f"{most:,} times within a person, and {back}"
            )
