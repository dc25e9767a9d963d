"""The rows of a randomised trial, checked and split into cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.codes import code_doubt, missing_codes
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, OptionError, quoted
from selectivity.data.frames import as_frame, clean, find
from selectivity.data.weights import Weighting

_LOG = re.compile(r"(np\.)?log(2|10)?\(")


@dataclass(frozen=True, eq=False)
class Trial:
    """`outcome` is zero where it isn't `selected`. `cells` has each cell's rows, by its name."""

    outcome: Array
    selected: Array
    treated: Array
    weighting: Weighting
    cells: dict[str, Array]
    notes: list[str]
    doubts: list[str]

    def count(self, rows: Array) -> float:
        """The observations in these rows; under sampling weights, Kish's effective number."""
        weights = self.weighting.values[rows]
        if self.weighting.kind == "sampling":
            return float(weights.sum() ** 2 / (weights @ weights))
        return float(weights.sum())


def read_trial(
    outcome: str,
    treatment: str,
    data: Any,
    by: Sequence[str],
    weights: str | None,
    weight_type: str | None,
) -> Trial:
    if weights is None and weight_type is not None:
        raise OptionError("weight_type= needs weights=, the name of a column.")
    frame = as_frame(data)
    values, unseen = _read(frame, outcome, "outcome", "continuous")
    arms, unassigned = _read(frame, treatment, "treatment", "binary")
    groups = {name: find(frame, name, "by=") for name in by}
    causes = {f"with missing {treatment!r}": unassigned}
    causes |= {f"with missing {name!r}": each.isna().to_numpy() for name, each in groups.items()}
    if weights is not None:
        column = clean(find(frame, weights, "weights="))
        causes[f"with missing {weights!r}"] = column.isna().to_numpy()
        causes["with zero weight"] = (column == 0).to_numpy()
    kept, doubts = _kept(causes, len(frame))
    weighting = Weighting(np.ones(kept.sum()))
    if weights is not None:
        weighting = Weighting.read(column[kept], weight_type)

    values, selected, treated, notes = values[kept], ~unseen[kept], arms[kept] == 1, []
    if _LOG.match(outcome.strip()) and (zeros := np.isneginf(values)).any():
        selected &= ~zeros
        notes.append(f"On {zeros.sum():,} rows {outcome} is the log of zero: they are unselected.")
    _check_finite(values[selected], outcome, frame.index[kept][selected])
    cells = _cells({name: each[kept] for name, each in groups.items()}, len(values))
    _check_cells(cells, selected, treated, treatment)
    if np.ptp(values[selected]) == 0:
        raise DataError(f"The outcome {outcome!r} doesn't vary where it is seen. Choose another.")
    doubts += _outcome_doubts(outcome, values, selected)
    outcomes = np.where(selected, values, 0.0)
    return Trial(outcomes, selected, treated, weighting, cells, notes, [*doubts, *weighting.doubts])


def _outcome_doubts(name: str, values: Array, selected: Array) -> list[str]:
    """About numbers that seem to stand for an outcome that wasn't seen."""
    seen = values[selected]
    if codes := missing_codes(seen):
        return [code_doubt(name, seen, codes)]
    levels, counts = np.unique(seen, return_counts=True)
    if selected.all() and len(levels) > 20 and levels[counts.argmax()] == 0 and counts.max() > 10:
        return [
            f"The outcome {name!r} is never missing, so the bounds are the difference in means. It "
            f"is 0 on {counts.max():,} rows: if those are unselected, set it to missing there."
        ]
    return []


def _check_finite(values: Array, name: str, labels: pd.Index) -> None:
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"The outcome {name!r} is infinite or undefined on {bad.sum():,} rows, first on row "
            f"{labels[bad].tolist()[0]!r}. Correct those values, or set them to missing if the "
            "rows are unselected."
        )


def _read(
    frame: pd.DataFrame, text: str, role: str, kind: Literal["continuous", "binary"]
) -> tuple[Array, Array]:
    """A column or else an expression, as a formula's left side is read; and where it is missing."""
    if not isinstance(text, str) or ("~" in text and text not in frame) or not text.strip():
        raise DataError(
            f"Give {role}= as the name of a column, or as one expression such as 'log(wage)' or "
            "'arm == 2'. Covariates go in by=."
        )
    left = f"`{text}`" if text in frame else text
    column, missing = Equation(role, f"{left} ~ 1", kind).read(frame)
    return column.to_numpy(), missing.to_numpy()


def _kept(causes: dict[str, Array], size: int) -> tuple[Array, list[str]]:
    """The rows that no cause drops, and what to say of the others."""
    kept, counts = np.ones(size, dtype=bool), []
    for cause, rows in causes.items():
        if number := int((rows & kept).sum()):
            counts.append(f"{number:,} {cause}")
        kept &= ~rows
    if not kept.any():
        raise DataError(f"Too few rows: none is usable ({'; '.join(counts) or 'no data'}).")
    doubt = f"{(~kept).sum():,} of {size:,} rows were dropped: {'; '.join(counts)}."
    return kept, [doubt] if counts else []


def _cells(groups: dict[str, pd.Series], size: int) -> dict[str, Array]:
    if not groups:
        return {"the data": np.arange(size)}
    frame = pd.DataFrame({name: each.array for name, each in groups.items()})
    cells = {}
    for key, rows in frame.groupby(list(groups), observed=True).indices.items():
        levels = key if len(groups) > 1 else (key,)
        shown = [each.item() if isinstance(each, np.generic) else each for each in levels]
        cells[", ".join(f"{k} = {v!r}" for k, v in zip(groups, shown, strict=True))] = rows
    return cells


def _check_cells(cells: dict[str, Array], selected: Array, treated: Array, treatment: str) -> None:
    for needed, what in [(np.ones_like(selected), "row"), (selected, "selected row")]:
        for arm in (1, 0):
            present, lack = needed & (treated == arm), f"no {what} with {treatment!r} = {arm}"
            if not present.any():
                raise DataError(f"There is {lack}. Keep both arms, each with some seen outcomes.")
            if empty := [name for name, rows in cells.items() if not present[rows].any()]:
                raise DataError(
                    f"There is {lack} in the cell{'s' if empty[1:] else ''} {quoted(empty, 5)}, so "
                    "the arms can't be compared there. Give by= fewer columns, or merge levels; "
                    "cut a continuous column into a few bins."
                )
