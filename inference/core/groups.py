"""Group effects as parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError
from selectivity.data.groups import Grouping, effects_name, sd_term


@dataclass(frozen=True, eq=False)
class Groups:
    """One grouping's effects, Normal(0, sd), and their internal coordinates.

    An effect is its coordinate times sd / sqrt(1 + information sd^2), about its posterior sd.
    That is the non-centred form for a small group and the centred form for a large one, so
    neither makes a funnel (Papaspiliopoulos, Roberts and Skoeld 2007).

    Attributes:
        information: Roughly what each group's rows say of its effect, as a precision. It affects
            the sampler's speed alone.
        unit: A large effect.
    """

    grouping: Grouping
    information: Array
    unit: float

    @classmethod
    def of(cls, grouping: Grouping, design: Design, weights: Array, equation: Equation) -> "Groups":
        unit = design.level_unit or design.unit
        counts = np.bincount(grouping.codes, weights * design.rows, len(grouping.levels))
        if grouping.pooled and counts[-1]:
            raise DataError(
                f"{grouping.column!r} is missing on rows where the likelihood needs the "
                f"{design.name} equation's groups. Fill it in, or drop those rows."
            )
        each = 0.4 if equation.kind in ("binary", None) else 1.5
        return cls(grouping, counts * each / unit**2, unit)

    @property
    def keys(self) -> list[Key]:
        return self.grouping.keys

    @property
    def sd(self) -> Key:
        return ("error", sd_term(self.grouping.equation, self.grouping.column))

    def width(self, sd: Any) -> Any:
        """The effects for coordinates of one."""
        return sd / (1 + self.information * sd**2) ** 0.5

    def widths(self, free: Mapping[Key, Any]) -> Any:
        return self.width(np.asarray(free[self.sd])[..., None]) if self.grouping.pooled else 1.0

    def draw(self, free: Mapping[Key, Any], rng: np.random.Generator) -> Array:
        """Coordinates from the prior, given draws of the sd."""
        sd = np.asarray(free[self.sd])[..., None]
        return rng.standard_normal((*sd.shape[:-1], len(self.keys))) * sd / self.width(sd)


def effects_names(equations: Sequence[Equation]) -> set[str]:
    return {effects_name(each.name, column) for each in equations for column in each.parsed.groups}


@dataclass(frozen=True)
class Beside:
    """A model's map between parameters, which the group effects and their sds go around."""

    function: Callable[[Mapping[Key, Any]], dict[Key, Any]]
    names: frozenset[str]

    def __call__(self, params: Mapping[Key, Any]) -> dict[Key, Any]:
        sds = {("error", f"sd_{name}") for name in self.names}
        aside = {k: v for k, v in params.items() if k[0] in self.names or k in sds}
        return self.function({k: v for k, v in params.items() if k not in aside}) | aside


def beside(function: Any, equations: Sequence[Equation]) -> Any:
    names = effects_names(equations)
    return Beside(function, frozenset(names)) if names else function
