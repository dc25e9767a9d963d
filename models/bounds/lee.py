"""`sl.lee_bounds`: the effect of a randomised treatment on an outcome that isn't always seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import OptionError, quoted, warn
from selectivity.inference.core.display import Estimates, number
from selectivity.inference.core.result import tail_share
from selectivity.models.bounds.trial import Trial, read_trial
from selectivity.models.bounds.trimming import Cell, average, trim

_ENDS = ["lower", "upper"]
# With fewer outcomes than this left in an arm of a cell, their spread is underestimated.
_FEW = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bounds(Estimates):
    """Bounds on the average effect among those who are selected under either arm.

    `params` and `bse` have the rows "lower" and "upper".

    Attributes:
        trimmed: The share of its seen outcomes that the more often selected arm loses.
        nobs: The observations, selected or not, counting frequency weights.
    """

    trimmed: float
    nobs: int

    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """Imbens and Manski's interval, which covers the effect rather than both bounds."""
        ends = imbens_manski(self.params.to_numpy(), self.bse.to_numpy(), alpha)
        return pd.Series(ends, _ENDS, name="interval")


def imbens_manski(bounds: Array, errors: Array, alpha: float) -> Array:
    """The bounds widened by c errors, where Phi(c + width / larger error) - Phi(-c) = 1 - alpha.

    So c is the two-sided critical value when the bounds meet, and the one-sided when far apart.
    """
    two_sided = -special.ndtri(tail_share(alpha))
    width = max(bounds[1] - bounds[0], 0.0) / errors.max() if errors.any() else 0.0
    critical = optimize.brentq(
        lambda c: special.ndtr(-c - width) + special.ndtr(-c) - alpha,
        -special.ndtri(alpha) - 1,
        two_sided + 1,
    )
    return bounds + critical * errors * np.array([-1, 1])


@one_blas_thread()
def lee_bounds(
    outcome: str,
    treatment: str,
    data: Any,
    *,
    by: str | Sequence[str] | None = None,
    weights: str | None = None,
    weight_type: str | None = None,
) -> Bounds:
    """Lee's (2009) bounds, which need no distribution and no exclusion restriction.

    They assume that the treatment is randomised, and moves everyone's selection the same way.

    Args:
        outcome: A column that is missing where the row is unselected, or an expression. In
            "log(earnings)", a zero is unselected too.
        treatment: A 0/1, boolean or yes/no column, or a condition such as "arm == 2".
        data: A pandas or polars DataFrame.
        by: One or more discrete columns that the treatment can't affect. Trimming within their
            cells tightens the bounds, and the assumptions need then hold only within each.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
    """
    names: list[Any] = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
    if by is not None and not names:
        raise OptionError("by= is empty. Name a column, or leave it out.")
    for role, name in [("outcome", outcome), ("treatment", treatment)]:
        if isinstance(name, str) and any(name == each for each in names if isinstance(each, str)):
            raise OptionError(f"by= holds the {role} {name!r}. Use columns fixed before treatment.")
    trial = read_trial(outcome, treatment, data, names, weights, weight_type)
    weighting, rows = trial.weighting, list(trial.cells.values())
    columns = trial.outcome, trial.selected, trial.treated, weighting.values
    cells = [trim(*(column[each] for column in columns)) for each in rows]
    bounds, influence = average(cells, rows, weighting.values)
    sampling = weighting.kind == "sampling"
    errors = np.sqrt((weighting.values**2 if sampling else weighting.values) @ influence**2)

    sizes = np.array([weighting.values[each].sum() for each in rows])
    rates = np.array([cell.rates for cell in cells])
    trimmed = float(1 - sizes @ rates.min(axis=1) / (sizes @ rates.max(axis=1)))
    nobs = len(trial.outcome) if sampling else round(sizes.sum())
    low, high = imbens_manski(bounds, errors, 0.05).tolist()
    treated, control = (
        np.average(trial.selected, weights=weighting.values * arm)
        for arm in (trial.treated, ~trial.treated)
    )
    weighted = f"; {weighting.kind} weights {weights!r}" if weighting.kind else ""
    notes = [
        f"{nobs:,} observations{weighted}. The outcome is seen for {treated:.1%} of the treated "
        f"and {control:.1%} of the controls.",
        *trial.notes,
        _trimming_note(trimmed, rates, names),
        "The bounds are on the average effect among those who would be selected in either arm.",
        f"95% Imbens-Manski interval for that effect: {number(low)} to {number(high)}.",
    ]
    doubts = [*trial.doubts, *_direction_doubts(trial, cells), *_size_doubts(trial, cells)]
    for doubt in doubts:
        warn(doubt)
    return Bounds(
        f"Lee bounds: the effect of {treatment} on {outcome}",
        pd.DataFrame({"estimate": bounds, "std_error": errors}, pd.Index(_ENDS, name="bound")),
        notes,
        doubts,
        trimmed=trimmed,
        nobs=nobs,
    )


def _trimming_note(trimmed: float, rates: Array, by: Sequence[Any]) -> str:
    gaps = rates[:, 1] - rates[:, 0]
    treated, controls = int((gaps > 1e-12).sum()), int((gaps < -1e-12).sum())
    if not (treated or controls):
        return "The arms are selected equally often, so nothing is trimmed."
    if not by:
        return f"Trimmed: {trimmed:.1%} of the selected {'treated' if treated else 'controls'}."
    return (
        f"Trimmed: {trimmed:.1%} of the arm that is selected more often, within {len(rates):,} "
        f"cells of {quoted(by)}. That is the treated in {treated:,}, and the controls in {controls:,}."
    )


def _direction_doubts(trial: Trial, cells: list[Cell]) -> list[str]:
    """Warn when the treatment raises selection in one cell and lowers it in another.

    Both must be significant at 5% after Bonferroni's correction.
    """
    scores = {}
    for (name, rows), cell in zip(trial.cells.items(), cells, strict=True):
        counts = np.array([trial.count(rows[trial.treated[rows] == arm]) for arm in (0, 1)])
        pooled = counts @ cell.rates / counts.sum()
        variance = pooled * (1 - pooled) * (1 / counts).sum()
        scores[name] = (cell.rates[1] - cell.rates[0]) / np.sqrt(max(variance, 1e-20))
    critical = -special.ndtri(0.05 / len(cells))
    up = [name for name, score in scores.items() if score > critical]
    down = [name for name, score in scores.items() if score < -critical]
    if not (up and down):
        return []
    return [
        f"The treatment raises selection in {quoted(up, 3)} and lowers it in {quoted(down, 3)}, "
        "beyond chance. So it doesn't move everyone the same way, and bounds without by= are "
        "invalid. These hold only if it does so within each cell: add to by= whatever else may "
        "decide the direction."
    ]


def _size_doubts(trial: Trial, cells: list[Cell]) -> list[str]:
    """Warn when a good part of the estimate comes from cells with few outcomes after trimming."""
    thin, shares = [], []
    for (name, rows), cell in zip(trial.cells.items(), cells, strict=True):
        fewest = min(trial.count(rows[trial.treated[rows] == arm]) for arm in (0, 1))
        shares.append(trial.weighting.values[rows].sum() * cell.rates.min())
        if fewest * cell.rates.min() < _FEW:
            thin.append((name, shares[-1]))
    if sum(share for _, share in thin) < 0.25 * sum(shares):
        return []
    mend = "Give by= fewer columns, or merge levels." if cells[1:] else "Read them with care."
    return [
        f"An arm has fewer than {_FEW} outcomes left after trimming in "
        f"{quoted([name for name, _ in thin], 3) if cells[1:] else 'this sample'}, so the bounds "
        f"tend to be too narrow and their standard errors too small. {mend}"
    ]
