"""Parameters under three guises.

*Internal* parameters (`theta`) are unconstrained: coefficients on orthonormal bases, logs of
scales, inverse tanh of correlations. *Free* parameters are the same ones in the user's units, and
carry the priors. *Reported* parameters are what a fit shows; a model derives them from the free.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import OptionError, quoted, suggestion
from selectivity.inference.core.groups import Groups
from selectivity.inference.core.prior import Prior

type Params = Mapping[Key, Any]
"""Values by (equation, term): floats, or arrays with an entry a draw."""
type Support = Literal["real", "positive", "above_one", "correlation", "share"]

# For each support: to the real line, back from it, the slope of the first, and the bounds.
TRANSFORMS: dict[str, tuple[Any, Any, Any, tuple[float, float]]] = {
    "real": (lambda x: x, lambda u: u, np.ones_like, (-np.inf, np.inf)),
    "positive": (np.log, np.exp, lambda x: 1 / x, (0.0, np.inf)),
    "above_one": (
        lambda x: np.log(x - 1),
        lambda u: 1 + np.exp(u),
        lambda x: 1 / (x - 1),
        (1.0, np.inf),
    ),
    "correlation": (np.arctanh, np.tanh, lambda x: 1 / (1 - x**2), (-1.0, 1.0)),
    "share": (special.logit, special.expit, lambda x: 1 / (x * (1 - x)), (0.0, 1.0)),
}


BOTTOM = -25.0
"""On the line, where a parameter counts as being at the lower end of its range."""


def support_of(key: Key) -> Support:
    """The range of a parameter, which its name tells: rho..., sigma..., nu, share...."""
    stems: dict[str, Support] = {
        "rho": "correlation",
        "sigma": "positive",
        "nu": "positive",
        "share": "share",
    }
    return stems.get(key[1].split("_")[0], "real") if key[0] == "error" else "real"


@dataclass(frozen=True)
class Scalar:
    """A parameter that is not a coefficient on a formula's term.

    In the equation "error", a `term` that is `rho` or starts with `rho_` is a correlation, and
    `sigma`, `sigma_...` and `nu` are positive. Any other is a real number.

    Attributes:
        unit: Its typical size, which scales its default prior and the optimiser's steps.
        prior: Replaces the default prior.
        search: Whether the search for other maxima runs along it, if it is a correlation.
        runaway: What it means when the likelihood keeps rising as the parameter runs off.
        bounds: Its range, if its name doesn't tell it.
        grid: The values at which the search profiles the likelihood, if it is no correlation.
        at_floor: If the lower end of its range is a model too, what to say of a maximum there.
        errors_of: The equations whose errors it describes: two for a correlation, one for an sd.
        wide: Replaces `prior` in the set of priors of that name.
        mean: If it is a coefficient in an equation's index, the mean of what it multiplies.
    """

    term: str
    unit: float = 1.0
    equation: str = "error"
    prior: Prior | None = None
    search: bool = True
    runaway: str = ""
    bounds: Support | None = None
    grid: tuple[float, ...] = ()
    at_floor: str = ""
    errors_of: tuple[str, ...] = ()
    wide: Prior | None = None
    mean: float = 0.0

    @property
    def key(self) -> Key:
        return (self.equation, self.term)

    @property
    def support(self) -> Support:
        return self.bounds or support_of(self.key)

    @property
    def floor(self) -> float:
        """The value that stands for the lower end of its range."""
        return float(TRANSFORMS[self.support][1](BOTTOM))

    @property
    def is_dependence(self) -> bool:
        """Whether it is a correlation, or stands in the place of one."""
        return self.support == "correlation" or bool(self.grid)


@dataclass(frozen=True, eq=False)
class Layout:
    """The internal vector: each design's coefficients, the scalars, and any group effects."""

    designs: Sequence[Design]
    scalars: Sequence[Scalar]
    groups: Sequence[Groups] = ()

    @cached_property
    def _head(self) -> "Layout":
        return Layout(self.designs, self.scalars)

    @property
    def top(self) -> "Layout":
        """Without the group effects: the parameters that have priors of their own."""
        return self._head if self.groups else self

    @cached_property
    def group_blocks(self) -> list[tuple[slice, Groups]]:
        ends = np.cumsum([len(self.top.keys), *(len(each.keys) for each in self.groups)]).tolist()
        return [(slice(ends[k], ends[k + 1]), each) for k, each in enumerate(self.groups)]

    @cached_property
    def keys(self) -> list[Key]:
        coefficients = [key for design in self.designs for key in design.keys]
        effects = [key for each in self.groups for key in each.keys]
        return [*coefficients, *(scalar.key for scalar in self.scalars), *effects]

    @cached_property
    def edges(self) -> Array:
        """Where each design's coefficients start, and then where the scalars do."""
        return np.cumsum([0, *(len(design.terms) for design in self.designs)])

    @cached_property
    def scales(self) -> Array:
        """A sizeable step in each internal parameter."""
        blocks = [np.full(len(design.terms), design.unit) for design in self.designs]
        rest = [each.unit if each.support == "real" else 1.0 for each in self.scalars]
        return np.concatenate([*blocks, rest, *(np.ones(len(each.keys)) for each in self.groups)])

    @cached_property
    def linear(self) -> Array:
        """Maps the internal vector to the free parameters, before any log or tanh is undone."""
        rest = np.eye(len(self.keys) - self.edges[-1])
        return block_diag(*(design.to_user for design in self.designs), rest)

    def scalar(self, key: Key) -> Scalar:
        """A free parameter's description; a plain one for a coefficient."""
        return next(
            (each for each in self.scalars if each.key == key), Scalar(key[1], equation=key[0])
        )

    def support(self, key: Key) -> Support:
        return self.scalar(key).support

    def checked(self, key: Key, value: Any, role: str) -> float:
        """A value at which to hold a free parameter. The end of its range may be a model too."""
        scalar = self.scalar(key)
        if scalar.at_floor and value == TRANSFORMS[scalar.support][3][0]:
            return scalar.floor
        return check_range(key, scalar.support, value, role)

    def scalar_positions(self) -> list[tuple[int, Scalar]]:
        return list(enumerate(self.scalars, start=int(self.edges[-1])))

    def to_free(self, theta: Array) -> dict[Key, Any]:
        """From internal vectors, which lie along the last axis."""
        free: dict[Key, Any] = {}
        for design, start, stop in zip(self.designs, self.edges, self.edges[1:], strict=False):
            free |= design.named(theta[..., start:stop])
        values = np.moveaxis(theta[..., self.edges[-1] : len(self.top.keys)].astype(float), -1, 0)
        for scalar, value in zip(self.scalars, values, strict=True):
            free[scalar.key] = TRANSFORMS[scalar.support][1](value)
        for block, each in self.group_blocks:
            effects = np.moveaxis(theta[..., block] * each.widths(free), -1, 0)
            free |= dict(zip(each.keys, effects, strict=True))
        return free

    def to_theta(self, free: Params) -> Array:
        blocks = [design.internal(free) for design in self.designs]
        rest = [np.asarray(TRANSFORMS[s.support][0](free[s.key]))[..., None] for s in self.scalars]
        effects = [
            np.stack([free[key] for key in each.keys], axis=-1) / each.widths(free)
            for each in self.groups
        ]
        return np.concatenate([*blocks, *rest, *effects], axis=-1)

    def moved_by(self, direction: Array) -> list[Key]:
        """The parameters that a step in this internal direction mostly changes."""
        sizes = np.abs(self.linear @ direction) / np.linalg.norm(self.linear * self.scales, axis=1)
        keys = [key for key, size in zip(self.keys, sizes, strict=True) if size > 0.2 * sizes.max()]
        return [key for key in keys if key[1] != "Intercept"] or keys


def label(key: Key) -> str:
    """A parameter's short name: 'rho', 'outcome:educ'."""
    return key[1] if key[0] == "error" else f"{key[0]}:{key[1]}"


def plain(text: str) -> str:
    """A name without the spelling that doesn't matter."""
    return "".join(text.split()).replace("^", "**").replace("`", "")


def resolve(name: object, keys: Iterable[Key], role: str) -> Key:
    """Find a parameter from ("outcome", "educ"), "outcome:educ", or a term only one equation has."""
    keys = list(keys)
    text = plain(":".join(map(str, name)) if isinstance(name, tuple) else str(name))
    matches = [key for key in keys if plain(":".join(key)) == text]
    matches = matches or [key for key in keys if plain(key[1]) == text]
    if len(matches) == 1:
        return matches[0]
    if matches:
        choices = quoted(":".join(key) for key in matches)
        raise OptionError(f"{name!r} in {role} is ambiguous. Write one of {choices}.")
    raise OptionError(f"{role} has no parameter {name!r}. {suggestion(text, map(label, keys))}")


def flattened(params: Any, role: str) -> dict[Any, Any]:
    """Values by name, from those that may be nested by equation."""
    if not isinstance(params, Mapping | pd.Series):
        raise OptionError(f"{role} must be a fit, its params, or a dictionary of values by name.")
    flat: dict[Any, Any] = {}
    for name, value in params.items():
        nested = isinstance(value, Mapping | pd.Series)
        flat |= {(name, term): each for term, each in value.items()} if nested else {name: value}
    return flat


def equation_named(name: object, keys: Iterable[Key], role: str) -> str | None:
    """The equation that "outcome" or "outcome:*" stands for; None if it isn't one."""
    keys = list(keys)
    equation = name.removesuffix(":*") if isinstance(name, str) else None
    if not any(key[0] == equation for key in keys):
        return None
    if terms := [":".join(key) for key in keys if key[1] == name]:
        raise OptionError(
            f"{name!r} in {role} is both a term and an equation. Write {quoted(terms)} for the "
            f"term, or '{name}:*' for the whole equation."
        )
    return equation


def check_range(key: Key, support: Support, value: Any, role: str, closed: bool = False) -> float:
    """Return `value` if it lies inside the parameter's range, or if `closed` on its edge."""
    low, high = TRANSFORMS[support][3]
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not (low < number < high or (closed and np.isfinite(number) and number in (low, high))):
        raise OptionError(
            f"{role} sets {label(key)} to {value}. Give a number between {low:g} and {high:g}."
        )
    return number
