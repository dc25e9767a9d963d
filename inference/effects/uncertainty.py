"""Errors and intervals for any function of a fit's parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError, choose
from selectivity.inference.core.draws import parameter_draws
from selectivity.inference.core.offsets import HELD_FIXED, offset_codes
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.progress import tick
from selectivity.inference.core.result import Result, tail_share
from selectivity.inference.effects.population import in_population
from selectivity.inference.effects.quantities import Quantities
from selectivity.inference.effects.results import Derived

CELLS = 1_000_000
"""The most draws times rows to hold at once."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The delta method or draws, on one fit. With `population` the rows count as sampled too."""

    fit: Result
    by_draws: bool
    tail: float
    population: bool = False

    @classmethod
    def of(cls, fit: Result, uncertainty: str | None, alpha: float) -> "Uncertainty":
        """Of what is no average over rows."""
        choose("uncertainty", uncertainty, ["delta", "draws", None])
        by_draws = fit.draws is not None if uncertainty is None else uncertainty == "draws"
        return cls(fit, by_draws, tail_share(alpha))

    @classmethod
    def of_averages(
        cls, fit: Result, uncertainty: str | None, alpha: float, data: Any
    ) -> "Uncertainty":
        if (
            choose("uncertainty", uncertainty, ["delta", "draws", "population", None])
            != "population"
        ):
            return cls.of(fit, uncertainty, alpha)
        if data is not None:
            raise OptionError(
                "uncertainty='population' is about the population that the fit's own rows came "
                "from. Leave data= out; margins and means take by= for a part of it."
            )
        return replace(cls.of(fit, None, alpha), population=True)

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

    def __call__(self, function: Callable[[Params], Any], block: int | None = None) -> Quantities:
        """The entries of the vector that `function` returns."""
        function = _counted(function)
        if not self.by_draws:
            return Quantities(*self.fit.delta(function, self.fit.inner_root), sampled=False)
        values = self.sampled(function, block)
        with np.errstate(all="ignore"):
            value = values.mean(axis=0) if self.posterior else function(self.fit.params)
        return Quantities(np.asarray(value, dtype=np.float64), values.T, sampled=True)

    def derived(self, found: Quantities, index: pd.Index, panel: str, of: str = "") -> Derived:
        source = f"the delta method, with cov_type {self.fit.cov_type!r}"
        if self.by_draws:
            kind = "posterior" if self.posterior else "normal approximation"
            source = f"{len(self.draws):,} draws of the {kind}"
        if self.population:
            found = in_population(self.fit, found)
            source += ", and count the rows as a sample of the population"
        if offset_codes(self.fit.problem):
            source += f". {HELD_FIXED.removesuffix('.')}"
        return Derived(self.fit, found, index, panel, of, source, self.population)


def _counted(function: Callable[[Params], Any]) -> Callable[[Params], Any]:
    def run(params: Params) -> Any:
        tick()
        return function(params)

    return run
