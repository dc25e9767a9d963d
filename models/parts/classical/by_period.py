"""Wooldridge's (1995) two-step for panels: a probit and a Mills ratio for each period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key, beside
from selectivity.data.design import Design
from selectivity.data.errors import EstimationError, OptionError, quoted
from selectivity.data.frames import find
from selectivity.data.means import adding_rank
from selectivity.data.periods import period_name
from selectivity.data.sample import Sample
from selectivity.data.separation import find_separation
from selectivity.inference.core.estimate import Estimate
from selectivity.models.parts.classical.links import probit
from selectivity.models.parts.classical.steps import Indices, Step, regress, stacked
from selectivity.models.parts.special.mills import inverse_mills

_OFF_MODEL = (
    "Under by_period=True each period has its own selection equation, and the model's predictions "
    "and simulator have one for all. Use by_period=False, or the method 'map'."
)


def _in_period(columns: pd.DataFrame, chosen: Array, rows: Array, period: str) -> Design:
    """The selection equation on one period's rows, less the terms that are collinear there."""
    name, even, values = f"selection_{period}", np.ones(len(rows)), columns.to_numpy()
    level = Design.build(name, ["Intercept"], np.ones((rows.sum(), 1)), rows, even)
    # Rebuilt columns carry rounding, by which a period's dummy would seem to vary within another.
    varies = np.ptp(values[rows], axis=0) > 1e-9 * values.std(axis=0)
    kept = adding_rank(level, columns.loc[:, varies & (columns.columns != "Intercept")])
    matrix = np.asfortranarray(np.column_stack([np.ones(rows.sum()), columns.loc[rows, kept]]))
    return Design.build(name, ["Intercept", *kept], matrix, rows, even, chosen * rows)


@dataclass(frozen=True, eq=False)
class PeriodProbits:
    """Each period's selection equation, and the periods that are `uniform` and need none.

    Those have all their rows selected, or none, or terms that predict every selected row.
    """

    designs: Mapping[str, Design]
    steps: Sequence[Step]
    uniform: Sequence[str]

    @classmethod
    def of(cls, sample: Sample, time: str | None, columns: pd.DataFrame) -> "PeriodProbits":
        """On these regressors, which have a row for each of the sample's."""
        if time is None:
            raise OptionError("by_period=True needs a panel. Pass entity= and time= to the model.")
        codes, levels = pd.factorize(find(sample.source, time, "time=")[sample.kept], sort=True)
        chosen, designs, uniform = sample.designs["selection"].response, {}, []
        for code, level in enumerate(levels):
            period, rows = period_name(level), codes == code
            design = _in_period(columns, chosen, rows, period) if np.ptp(chosen[rows]) else None
            found = None if design is None else find_separation(design.basis, 2 * chosen - 1)
            if design is None or (found and found.rows[rows & (chosen == 1)].all()):
                uniform.append(period)
            else:
                designs[period] = replace(design, separation=found)
        if not designs:
            raise EstimationError(
                "No period has both selected and unselected rows, so there is no probit to fit."
            )
        return cls(designs, [probit(each, sample.weights) for each in designs.values()], uniform)

    def ratios(self, at: Indices) -> Array:
        """Each period's inverse Mills ratio, which is zero in the others."""
        return beside(*(each.rows * inverse_mills(at[each.name]) for each in self.designs.values()))


def by_period_heckit(
    sample: Sample, probits: PeriodProbits, instruments: Array | None = None
) -> Estimate:
    """Pooled least squares or 2SLS with each period's Mills ratio, whose slope is lambda_<period>."""
    outcome, designs = sample.designs["outcome"], probits.designs
    second = regress(
        outcome.response,
        lambda at: beside(outcome.basis, probits.ratios(at)),
        sample.weights * outcome.rows,
        "the second step (its regressors and each period's inverse Mills ratio)",
        None if instruments is None else lambda at: beside(instruments, probits.ratios(at)),
        after=probits.steps,
    )

    def report(beta: Array, *gammas: Array) -> dict[Key, Any]:
        width = len(outcome.terms)
        params = outcome.named(beta[..., :width])
        for design, gamma in zip(designs.values(), gammas, strict=True):
            params |= design.named(gamma)
        slopes = enumerate(designs, start=width)
        return params | {("error", f"lambda_{period}"): beta[..., k] for k, period in slopes}

    notes = ["Each period has its own probit, without the terms that are collinear within it."]
    if probits.uniform:
        notes.append(
            f"Selection doesn't vary in {quoted(probits.uniform)}, which needs no correction."
        )
    steps, own = [second, *probits.steps], list(designs.values())
    return stacked(steps, report, off_model=_OFF_MODEL, notes=notes, designs=own)
