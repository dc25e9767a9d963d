"""Which of a model's columns hold missing-value codes that reach its estimates."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, cross
from selectivity.data.codes import code_doubt, missing_codes
from selectivity.data.design import Design
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation
from selectivity.data.frames import clean, find


def code_doubts(
    columns: pd.DataFrame,
    source: pd.DataFrame,
    kept: Array,
    equations: Sequence[Equation],
    designs: Mapping[str, Design],
    encoders: Mapping[str, Encoder],
) -> list[str]:
    """A caution for each regressor or left side with codes on the rows where it is read."""
    doubts: dict[str, str] = {}
    for name, column in columns.select_dtypes("number").items():
        readers = [designs[key] for key, each in encoders.items() if name in each.variables]
        if not readers:
            continue
        read = np.logical_or.reduce([each.rows for each in readers])
        values = column.to_numpy()
        codes = missing_codes(values if read.all() else values[read])
        if codes and not all(_set_apart(np.isin(values, codes), each) for each in readers):
            doubts[name] = code_doubt(name, values[read], codes)
    for each in equations:
        for name, doubt in _in_left_side(each, designs[each.name], source, kept):
            doubts.setdefault(name, doubt)
    return list(doubts.values())


def _set_apart(coded: Array, design: Design) -> bool:
    """Whether the coded rows have a dummy of their own, as they do under C(x)."""
    dummy, basis = 1.0 * coded[design.rows], design.basis[design.rows]
    left = dummy - basis @ np.linalg.solve(cross(basis, np.ones(len(basis)), basis), dummy @ basis)
    return bool(np.abs(left).max() < 1e-6)


def _in_left_side(
    equation: Equation, design: Design, source: pd.DataFrame, kept: Array
) -> Iterator[tuple[str, str]]:
    response = design.response.compress(design.rows)
    if not equation.parsed.computed or equation.response in source:
        if equation.kind != "binary" and (codes := missing_codes(response)):
            yield equation.response, code_doubt(equation.response, response, codes)
        return
    for name in equation.inputs:
        column = clean(find(source, name, equation.role))
        if column.dtype != np.float64:
            continue
        values = column.to_numpy()[kept][design.rows]
        codes = missing_codes(values)
        if not codes:
            continue
        # In "wage > 0 ~ ...", a code that every unselected row has is how the data marks them.
        marks = np.array_equal(np.isin(values, codes) | np.isnan(values), response == 0)
        if not (equation.kind == "binary" and marks):
            yield name, code_doubt(name, values, codes)
