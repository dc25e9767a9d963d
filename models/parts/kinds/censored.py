"""Left sides that show index + error within known bounds: censored ones, and intervals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.scales import Brackets
from selectivity.inference.core.point import Point
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.events import Bracket, Sign, as_seen, negative, positive
from selectivity.models.parts.latent.gaussian import Lookup
from selectivity.models.parts.latent.known import Known
from selectivity.models.parts.special.events import OPEN
from selectivity.models.parts.special.functions import functions_for

# An exact value counts as a bracket this narrow, in sds of the left side, over its width. That is
# its density to about nine digits, and one formula then serves every row.
_NARROW = 2e-4


@dataclass(frozen=True, kw_only=True)
class Censored(Continuous):
    """Exact between its limits (Tobin 1958). At one, it shows on which side index + error lies."""

    limits: tuple[float, float] = field(repr=False)

    def is_exact(self, values: Array) -> Array:
        return (self.limits[0] < values) & (values < self.limits[1])

    def observed(self, values: Array) -> dict[str, Array]:
        return super().observed(values) | {f"{self.left}_above": 1.0 * (values >= self.limits[1])}

    def at_limit(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        """As `observe`, on a censored row."""
        row = latent.row
        error = self.normalised(left - index, latent.sd[self.equation], row.__getitem__)[0]
        return 0.0, latent.showing(self.equation, as_seen(row[f"{self.left}_above"], -error))

    def event(self, at: Point, values: Any) -> Sign:
        error = self.normal_error(at, values - at.index(self.equation))
        return as_seen(values >= self.limits[1], -error)

    def inside(self, at: Point, index: Array) -> Bracket:
        """The event that it is uncensored."""
        return Bracket(
            *(
                self.normal_error(at, limit - index)
                if np.isfinite(limit)
                else np.sign(limit) * OPEN
                for limit in self.limits
            )
        )

    def mean(self, known: Known, index: Array) -> Array:
        name, inside = self.equation, self.inside(known.at, index)
        total = index * known.chance(name, inside) + self.partial_mean(known, inside)
        for limit, beyond in zip(
            self.limits, (negative(-inside.low), positive(-inside.high)), strict=True
        ):
            if np.isfinite(limit) and limit:
                total = total + limit * known.chance(name, beyond)
        return total

    def left_side(self, at: Point, error: Array, rng: np.random.Generator) -> Array:
        return np.clip(super().left_side(at, error, rng), *self.limits)


@dataclass(frozen=True, kw_only=True)
class Interval(Continuous):
    """Its values are its brackets' middles, and its mean is that of what was bracketed."""

    brackets: Brackets = field(repr=False)

    def is_exact(self, values: Array) -> Array:
        return np.zeros(np.shape(values), dtype=bool)

    def observed(self, values: Array) -> dict[str, Array]:
        return self.between(*self.brackets.around(values))

    def between(self, low: Array, high: Array) -> dict[str, Array]:
        """As `observed`, from the bounds."""
        width = _NARROW * np.nanstd(self.brackets.middle(low, high))
        half = np.where(low == high, width / 2, 0.0)
        return {
            self.left: np.where(low == high, np.log(width), 0.0),
            f"{self.left}_low": np.nan_to_num(low - half, nan=-OPEN, neginf=-OPEN),
            f"{self.left}_high": np.nan_to_num(high + half, nan=OPEN, posinf=OPEN),
        }

    def observe(self, latent: Latent, left: Any, index: Any) -> tuple[Any, Latent]:
        """`left` is the log of the width that an exact value was given."""
        row, sd = latent.row, latent.sd[self.equation]
        ends = (row[f"{self.left}_{end}"] for end in ("low", "high"))
        bracket = Bracket(*(self._bound(end, index, sd, row.__getitem__) for end in ends))
        return -left, latent.showing(self.equation, bracket)

    def _bound(self, end: Any, index: Any, sd: Any, value: Lookup) -> Any:
        xp, is_open = functions_for(end), abs(end) >= OPEN
        error = xp.where(is_open, 0.0, end - index)
        return xp.where(is_open, end, self.normalised(error, sd, value)[0])

    def left_side(self, at: Point, error: Array, rng: np.random.Generator) -> Array:
        return self.brackets.middle(*self.brackets.around(super().left_side(at, error, rng)))
