"""Offsets that read a left side, which effects and replicates change while the offsets stay."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant

from selectivity.data.arrays import Array
from selectivity.data.sample import Sample
from selectivity.inference.core.offsets import FOLLOWS
from selectivity.inference.core.problem import Problem

# An offset on a few rows may lie on one side of a binary variable by chance.
_CHANCE = 0.01


def following_doubts(
    problem: Problem, name: str, offset: Any, drawn: Array, model: Any
) -> Iterator[str]:
    """`offset` is the graph of the equation `name`, and `drawn` its values by chain, draw and row."""
    columns = [np.abs(drawn).max(axis=(0, 1)), *_columns(offset, model, problem.sample)]
    for each in [each for each in problem.equations if each.kind]:
        rows = problem.designs[each.name].rows
        side = problem.designs[each.name].response[rows]
        if any(_follows(column[rows], side, _CHANCE / len(columns)) for column in columns):
            mend = "Put such terms in the formula, as interactions, or compute effects from your trace."
            if not each.endogenous:
                mend = "Give the offset a value on every row that doesn't depend on it."
            yield (
                f"{FOLLOWS} that of {name!r} moves with {each.response!r}. Offsets stay fixed when "
                f"{each.response!r} is changed or simulated, so effects, margins, predictions and "
                f"ppc leave that part out, and may be far off. {mend}"
            )


def _columns(offset: Any, model: Any, sample: Sample) -> Iterator[Array]:
    """The data that an offset is made of, on the rows in use."""
    for each in ancestors([offset], blockers=model.basic_RVs):
        if isinstance(each, TensorConstant | SharedVariable):
            values = np.asarray(each.data if isinstance(each, TensorConstant) else each.get_value())
            if values.ndim in (1, 2) and len(values) in (len(sample), len(sample.kept)):
                values = values if len(values) == len(sample) else values[sample.kept]
                # The rows' positions would follow any left side that the data is sorted by.
                if not np.array_equal(values, np.flatnonzero(sample.kept)):
                    yield from np.nan_to_num(values.reshape(len(values), -1).T.astype(np.float64))


def _follows(column: Array, side: Array, chance: float) -> bool:
    """Whether the column is a function of the left side, or zero on all rows of one of its two values."""
    if np.ptp(column) == 0:
        return False
    frame = pd.DataFrame({"column": column, "side": side})
    levels = frame["side"].nunique()
    if levels <= len(side) / 4 and len(frame.drop_duplicates()) == levels:
        return True
    if levels > 2:
        return bool(abs(frame.corr("spearman").to_numpy()[0, 1]) > 0.9999)
    inside = side[column != 0]
    return bool(np.ptp(inside) == 0 and np.mean(side == inside[0]) ** len(inside) < chance)
