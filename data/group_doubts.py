"""Varying intercepts that can be fitted, but are unlikely to be what was meant."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from selectivity.data.groups import Grouping
from selectivity.data.sample import Sample

_MOST_GROUPS_A_ROW, _MOST_FRACTIONS = 0.8, 20


def group_doubts(sample: Sample) -> Iterator[str]:
    groupings = [each for each in sample.groupings if each.pooled]
    for each in groupings:
        yield from _of_one(each, sample)
    for one, other in combinations(groupings, 2):
        rows = sample.designs[one.equation].rows
        if (
            one.equation == other.equation
            and one.within(other.codes, rows)
            and other.within(one.codes, rows)
        ):
            yield (
                f"(1 | {one.column}) and (1 | {other.column}) in the {one.equation} formula make the "
                "same groups, so only the priors tell their sds apart. Remove one."
            )


def _of_one(grouping: Grouping, sample: Sample) -> Iterator[str]:
    design, column = sample.designs[grouping.equation], sample.columns[grouping.column]
    term = f"(1 | {grouping.column}) in the {grouping.equation} formula"
    groups, rows = len(np.unique(grouping.codes[design.rows])), sample.count(design.rows)
    if groups > _MOST_GROUPS_A_ROW * rows:
        yield (
            f"{term} has {groups:,} groups on {rows:,} rows, so their effects can hardly be told from "
            "the error. Group by a coarser column, or remove the term."
        )
    values = column.dropna().unique()
    if (
        column.dtype.kind == "f"
        and (fractions := np.sum(values != values.round())) > _MOST_FRACTIONS
    ):
        yield (
            f"{term} makes a group of each of {fractions:,} values that aren't whole numbers. If the "
            "column is a measurement, make it a regressor or cut it into bands; if it names groups, "
            "convert it to text."
        )
    if groups <= len(design.terms) and _spanned(grouping, sample) > groups - 1e-6:
        yield (
            f"{term} adds nothing: other terms, such as C({grouping.column}), already give each group "
            "its own level, so only the priors inform its sd. Keep one of the two."
        )


def _spanned(grouping: Grouping, sample: Sample) -> float:
    """The sum over the groups of the share of each one's dummy that the regressors explain."""
    design = sample.designs[grouping.equation]
    shares = sample.weights * design.rows / (sample.weights @ design.rows)
    sizes = np.bincount(grouping.codes, shares)
    squares = np.sum([np.bincount(grouping.codes, shares * x) ** 2 for x in design.basis.T], axis=0)
    return float(np.sum(squares[sizes > 0] / sizes[sizes > 0]))
