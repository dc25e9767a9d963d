"""A left side that shows between which of some unknown cuts index + error lies."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import OptionError
from selectivity.inference.core.parameters import Params, Scalar
from selectivity.inference.core.point import Point
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.events import Bracket
from selectivity.models.parts.latent.gaussian import Lookup
from selectivity.models.parts.latent.known import Known
from selectivity.models.parts.special.events import OPEN


@dataclass(frozen=True, kw_only=True)
class Ordered(Margin):
    """Free are the gaps between the cuts, and an intercept that is minus their mean.

    So the cuts stay in order, and the slopes have the centred basis and priors of any equation.
    """

    cuts: int
    numbers: tuple[float, ...] = field(repr=False)

    @property
    def _gaps(self) -> list[str]:
        return [f"gap{k}_{self.equation}" for k in range(1, self.cuts)]

    @property
    def _keys(self) -> list[Key]:
        return [(self.equation, f"cut{k + 1}") for k in range(self.cuts)]

    def scalars(self) -> dict[str, Scalar]:
        usual = 2.5 / (self.cuts + 1)
        prior, wide = (Prior("LogNormal", mu=np.log(usual), sigma=sd) for sd in (0.8, 2.0))
        return {n: Scalar(n, usual, prior=prior, bounds="positive", wide=wide) for n in self._gaps}

    def _centred(self, value: Lookup) -> list[Any]:
        steps = list(accumulate(map(value, self._gaps), initial=0.0))
        return [each - sum(steps) / self.cuts for each in steps]

    def reported(self, params: dict[Key, Any]) -> dict[Key, Any]:
        level = params[self.equation, "Intercept"]
        cuts = [each - level for each in self._centred(lambda name: params["error", name])]
        last, items = [key for key in params if key[0] == self.equation][-1], list(params.items())
        after = list(params).index(last) + 1
        items[after:after] = zip(self._keys, cuts, strict=True)
        hidden = {(self.equation, "Intercept"), *(("error", name) for name in self._gaps)}
        return {key: value for key, value in items if key not in hidden}

    def freed(self, params: Params) -> Params:
        cuts = [params[key] for key in self._keys]
        gaps = {("error", n): b - a for n, (a, b) in zip(self._gaps, pairwise(cuts), strict=True)}
        rest = {key: value for key, value in params.items() if key not in self._keys}
        return rest | gaps | {(self.equation, "Intercept"): -sum(cuts) / self.cuts}

    def _ranks(self, values: Any) -> Array:
        return np.where(np.isnan(values), np.nan, np.searchsorted(self.numbers, values))

    def observed(self, values: Array) -> dict[str, Array]:
        return super().observed(self._ranks(values))

    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        cuts = self._centred(latent.row.__getitem__)
        return 0.0, latent.showing(self.equation, _bracket(cuts, left, index))

    def event(self, at: Point, values: Any, index: Array | None = None) -> Bracket:
        index = at.index(self.equation) if index is None else index
        ranks = self._ranks(values)
        return _bracket([at[key] for key in self._keys], ranks, index + 0 * ranks)

    def chance(self, known: Known, index: Array, number: float) -> Array:
        """That of one level."""
        return known.chance(self.equation, self.event(known.at, number, index))

    def mean(self, known: Known, index: Array) -> Array:
        return np.sum([each * self.chance(known, index, each) for each in self.numbers], axis=0)

    def left_side(self, at: Point, error: Array, rng: np.random.Generator) -> Array:
        cuts, latent = [at[key] for key in self._keys], at.index(self.equation) + error
        if (np.diff(cuts) <= 0).any():
            raise OptionError(f"The cuts of the {self.equation} equation must rise. Reorder them.")
        return np.where(
            np.isnan(latent), np.nan, np.take(self.numbers, np.searchsorted(cuts, latent))
        )

    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        design = designs[self.equation]
        below = [
            np.average(design.response <= each, weights=weights * design.rows)
            for each in self.numbers[:-1]
        ]
        # A resample may leave a level empty.
        cuts = special.ndtri(np.clip(below, 1e-4, 1 - 1e-4)) + 1e-3 * np.arange(self.cuts)
        return dict.fromkeys(design.keys[1:], 0.0) | dict(zip(self._keys, cuts, strict=True))


def _bracket(cuts: list[Any], rank: Any, index: Any) -> Bracket:
    """For arrays and PyTensor alike."""

    def below(position: Any) -> Any:
        ends = enumerate([-OPEN, *cuts, OPEN])
        return sum((abs(position - k) < 0.5) * np.float64(1) * cut for k, cut in ends)

    return Bracket(below(rank) - index, below(rank + 1) - index)
