"""Columns that were made by hand from other columns, and so must move when those do."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.syntax import quote

type Reader = Callable[[str], Any]
"""Gives a column's values by its name."""

# Single precision, or seven printed digits, in the column and in each of a few factors.
ROUNDING = 3e-6


@dataclass(frozen=True)
class Power:
    """(column - shift) ** exponent, or the same of the column's log."""

    column: str
    exponent: float = 1
    shift: float = 0.0
    log: bool = False

    def __call__(self, read: Reader) -> Array:
        values = np.asarray(read(self.column), dtype=np.float64)
        return ((np.log(values) if self.log else values) - self.shift) ** self.exponent

    def __str__(self) -> str:
        text = f"log({quote(self.column)})" if self.log else quote(self.column)
        if self.shift:
            text = f"({text} {'-' if self.shift > 0 else '+'} {abs(self.shift):.7g})"
        return text if self.exponent == 1 else f"{text}**{self.exponent:g}"


@dataclass(frozen=True)
class Level:
    """One where a category or a 0/1 column has this value, and zero elsewhere."""

    column: str
    value: Any

    def __call__(self, read: Reader) -> Array:
        values = read(self.column)
        return np.where(pd.isna(values), np.nan, values == self.value)

    def __str__(self) -> str:
        shown = f"{self.value:g}" if isinstance(self.value, float) else repr(self.value)
        return f"({quote(self.column)} == {shown})"


@dataclass(frozen=True)
class Product:
    """offset + scale * the product of the factors. `spread` is its sd, roughly, for tolerances."""

    factors: tuple[Power | Level, ...]
    scale: float = 1.0
    offset: float = 0.0
    spread: float = 0.0

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.column for each in self.factors))

    def __call__(self, read: Reader) -> Any:
        result: Any = self.scale
        with np.errstate(all="ignore"):
            for each in self.factors:
                result = result * each(read)
        return result + self.offset

    def __str__(self) -> str:
        scale = [] if self.scale == 1 else [f"{self.scale:.7g}"]
        text = " * ".join([*scale, *map(str, self.factors)])
        if self.offset:
            text += f" {'+' if self.offset > 0 else '-'} {abs(self.offset):.7g}"
        return text


@dataclass(frozen=True)
class Dummies:
    """0/1 columns of which at most one is 1. If one always is, `base` is the one to compare with."""

    columns: tuple[str, ...]
    base: str | None = None

    def only(self, column: str | None) -> dict[str, float]:
        """The values that put a row in one category; None is the base."""
        return {each: float(each == (column or self.base)) for each in self.columns}


@dataclass(frozen=True)
class Identities:
    """The regressors that are products of others, by name, and the sets of dummies."""

    products: Mapping[str, Product] = field(default_factory=dict)
    dummies: tuple[Dummies, ...] = ()

    def roots(self, names: Iterable[str]) -> tuple[str, ...]:
        """These columns, with each product replaced by the columns that it comes from."""
        found: list[str] = []
        for name in names:
            found += self.roots(self.products[name].columns) if name in self.products else [name]
        return tuple(dict.fromkeys(found))

    def following(self, names: Iterable[str]) -> list[str]:
        """The products that move with any of these columns."""
        moved = set(names)
        return [name for name in self.products if moved.intersection(self.roots([name]))]

    def value(self, name: str, read: Reader) -> Any:
        """A column as it follows from its roots, which are all that is read."""
        if name not in self.products:
            return read(name)
        return self.products[name](lambda each: self.value(each, read))

    def without(self, names: Iterable[str]) -> "Identities":
        """With these products as variables of their own."""
        freed = set(names)
        return replace(self, products={k: v for k, v in self.products.items() if k not in freed})

    def set_of(self, name: str) -> Dummies | None:
        return next((each for each in self.dummies if name in each.columns), None)

    def spelled(self, names: Iterable[str]) -> str:
        return ", ".join(f"{quote(name)} = {self.products[name]}" for name in names)
