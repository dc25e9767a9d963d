"""Errors and intervals for any function of a fit's parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.errors import choose
from selectivity.inference.core.display import Estimates
from selectivity.inference.core.draws import parameter_draws
from selectivity.inference.core.offsets import HELD_FIXED, offset_codes
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.result import NO_P_VALUES, Result, tail_share

COLUMNS = ["estimate", "std_error", "lower", "upper"]
CELLS = 1_000_000
"""The most draws times rows to hold at once."""


class Effects(Estimates):
    """Estimates with their errors and intervals. `to_frame()` gives all the columns."""

    def conf_int(self) -> pd.DataFrame:
        return self.frame[["lower", "upper"]].copy()


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The delta method or draws, on one fit."""

    fit: Result
    by_draws: bool
    tail: float

    @classmethod
    def of(cls, fit: Result, uncertainty: str | None, alpha: float) -> "Uncertainty":
        choose("uncertainty", uncertainty, ["delta", "draws", None])
        by_draws = fit.draws is not None if uncertainty is None else uncertainty == "draws"
        return cls(fit, by_draws, tail_share(alpha))

    @property
    def posterior(self) -> bool:
        """Whether the estimate is a mean over draws, as opposed to a value at `params`."""
        return self.by_draws and self.fit.draws is not None

    @cached_property
    def draws(self) -> Array:
        return parameter_draws(self.fit).reshape(-1, len(self.fit.params))

    def sampled(self, function: Callable[[Params], Any], block: int | None) -> Array:
        """A line a draw. The function gets `block` draws at once, or if that is None, floats."""
        with np.errstate(all="ignore"):
            if block is None:
                return np.array([function(self.fit.named(draw)) for draw in self.draws])
            parts = np.array_split(self.draws, -(-len(self.draws) // max(1, block)))
            values = [np.atleast_2d(function(self.fit.named(part[:, None]))) for part in parts]
        # What reads no parameter comes back without a line for each draw.
        shapes = [(len(part), values[0].shape[1]) for part in parts]
        return np.vstack(list(map(np.broadcast_to, values, shapes)))

    def __call__(self, function: Callable[[Params], Any], block: int | None = None) -> Array:
        """A line of `COLUMNS` for each entry of the vector that `function` returns."""
        levels = [self.tail, 1 - self.tail]
        if not self.by_draws:
            value, root = self.fit.delta(function, self.fit.inner_root)
            error = np.linalg.norm(root, axis=-1)
            return np.column_stack(
                [value, error, *(value + z * error for z in special.ndtri(levels))]
            )
        values = self.sampled(function, block)
        with np.errstate(all="ignore"):
            value = values.mean(axis=0) if self.posterior else function(self.fit.params)
            ends = np.quantile(values, levels, axis=0)
            return np.column_stack([value, values.std(axis=0, ddof=1), *ends])

    def table(self, title: str, lines: Mapping[Any, Array], notes: Sequence[str] = ()) -> Effects:
        """The results by name, with tests of zero where the errors are a sampling theory's."""
        frame = pd.DataFrame(list(lines.values()), pd.Index(list(lines)), COLUMNS)
        if self.fit.draws is None:
            ratio = frame["estimate"] / frame["std_error"].where(frame["std_error"] > 0)
            if self.fit.is_posterior_mode:
                ratio, notes = ratio * np.nan, [*notes, NO_P_VALUES]
            frame.insert(2, "statistic", ratio)
            frame.insert(3, "p_value", 2 * special.ndtr(-ratio.abs()))
        source = f"the delta method, with cov_type {self.fit.cov_type!r}"
        if self.by_draws:
            kind = "posterior" if self.posterior else "normal approximation"
            source = f"{len(self.draws):,} draws of the {kind}"
        note = f"Errors and {100 * (1 - 2 * self.tail):g}% intervals are from {source}."
        heading = f"{title}: {self.fit.problem.name}, {self.fit.method}"
        held = [HELD_FIXED] if offset_codes(self.fit.problem) else []
        return Effects(heading, frame, [*notes, *held, note], self.fit.caveats)
