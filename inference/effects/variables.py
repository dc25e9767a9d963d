"""The variables behind a prediction, and how each can be changed."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data import formulas
from selectivity.data.arrays import Array
from selectivity.data.encoding import UNLABELLED, Encoder
from selectivity.data.equations import read_regressors
from selectivity.data.errors import OptionError, quoted
from selectivity.data.identities import Dummies, Identities, Level
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows, held_groups

_STEPS = re.compile(r"[<>%]|[=!]=|//")
_CONTINUOUS = re.compile(
    r"I|Q|(log|exp)(2|10|1p|m1)?|sqrt|cbrt|square|pow(er)?|reciprocal|abs(olute)?|m(ax|in)imum|clip"
    r"|(a|arc)?(sin|cos|tan)h?|poly|bs|cr|cc|cs|center|scale|standardize"
)


def may_compare(expression: str) -> bool:
    return bool(_STEPS.search(re.sub("`.*?`", "", expression)))


def may_jump(expression: str) -> bool:
    """A function that isn't known to be continuous gets a discrete change, which is always valid."""
    code = re.sub("`.*?`", "", expression)
    called = re.findall(r"(\w+)\s*\(", code)
    return may_compare(code) or not all(map(_CONTINUOUS.fullmatch, called))


def expressions(encoders: Sequence[Encoder]) -> list[str]:
    """The factors of the formulas that are computed, such as log(x)."""
    factors = [f for each in encoders for term in each.spec.formula for f in term.factors]
    return list(dict.fromkeys(f.expr for f in factors if f.eval_method.value == "python"))


@dataclass(frozen=True, eq=False)
class _Watched(Rows):
    """Rows that note which columns each equation reads, leaving out those the caller has set."""

    used: dict[str, set[str]] = field(default_factory=dict)
    sides: set[str] = field(default_factory=set)

    def matrix(self, name: str) -> Array:
        read = set(self.identities.roots(self.encoders[name].variables)) - self.changes.keys()
        self.used.setdefault(name, set()).update(read)
        return super().matrix(name)

    def response(self, name: str) -> Array:
        self.sides.add(name)
        return super().response(name)


def _watched(function: Callable[[Point], Array], rows: Rows, params: Params) -> _Watched:
    few = rows.frame.iloc[:50]
    watched = _Watched(few, rows.equations, rows.encoders, identities=rows.identities)
    function(Point(watched, params))
    return watched


def lone_products(function: Callable[[Point], Array], rows: Rows, params: Params) -> list[str]:
    """The products through which alone their roots reach a prediction, so that each can move.

    Such is a log income in the outcome equation, where only selection has the income itself.
    """
    made, used = rows.identities, _watched(function, rows, params).used
    direct = {name for each in used for name in rows.encoders[each].variables}
    sides = {each.response for each in rows.equations}
    return [
        name
        for name in made.products
        if name in direct
        if sides.union(made.roots(direct - {name})).isdisjoint(made.roots([name]))
    ]


def inputs(
    function: Callable[[Point], Array], rows: Rows, params: Params
) -> tuple[list[Encoder], list[str], pd.DataFrame]:
    """The right sides and the regressors that a prediction reads, the outcome's first.

    A column made by hand stands for those that it comes from. Also gives a frame of just what is
    read, as numbers or categories, under the formulas' names.
    """
    made, watched = rows.identities, _watched(function, rows, params)
    used = [each.name for each in reversed(rows.equations) if each.name in watched.used]
    roots = {name: made.roots(rows.encoders[name].variables) for name in used}
    read = [each for name in used for each in roots[name] if each in watched.used[name]]
    # A formula that has the base's dummy makes the one that it omits matter.
    read += [name for each in made.dummies if each.base in read for name in each.columns]
    names = list(dict.fromkeys(read))
    frame = rows.frame.loc[:, ~rows.frame.columns.duplicated(keep="last")]
    groups = [column for name in used for column in rows.equation(name).beside]
    frame = read_regressors(frame, [*names, *groups], rows.equations, "the model")
    frame = frame.reset_index(drop=True)
    # A row stays in its group when the grouping column moves as a regressor.
    frame = frame.assign(**{held_groups(column): frame[column] for column in groups})
    seen = map(rows.equation, watched.sides)
    sides = {each.response: each.column(rows.response(each.name)) for each in seen}
    return [rows.encoders[name] for name in used], names, frame.assign(**sides)


@dataclass(frozen=True)
class Variable:
    """A column of the data.

    Attributes:
        levels: For a category or a 0/1 variable, its values by label, the base first.
        jumps: Whether a term is a step function of it, which has no useful derivative.
        dummies: The set of dummies that it is one of.
    """

    name: str
    levels: Mapping[Any, Any] = field(default_factory=dict)
    category: bool = False
    jumps: bool = False
    dummies: Dummies | None = None

    @classmethod
    def of(
        cls, column: pd.Series, encoders: Sequence[Encoder], binary: bool, made: Identities
    ) -> "Variable":
        name = str(column.name)
        dummies = made.set_of(name)
        found = [each for encoder in encoders if (each := _levels(name, encoder))]
        if found:
            shared = {k: v for k, v in found[0].items() if all(v in f.values() for f in found)}
            return cls(name, shared, category=True, dummies=dummies)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls(name, {each: each for each in column.cat.categories}, category=True)
        if binary or dummies:
            return cls(name, {0: 0.0, 1: 1.0}, dummies=dummies)
        categories = {factor for each in encoders for factor in each.categories}
        steps = [each for each in expressions(encoders) if each in categories or may_jump(each)]
        read = [variable for each in steps for variable in formulas.variables(each)]
        products = [each for each in made.products.values() if name in each.columns]
        read += [f.column for each in products for f in each.factors if isinstance(f, Level)]
        return cls(name, jumps=name in made.roots(read))

    def setting(self, value: Any, like: pd.Series, alone: bool = False) -> dict[str, Any]:
        """The columns that give every row this value.

        A dummy's 1 turns the rest of its set off. Its 0 does so too if it is `alone`.
        """
        column = self.constant(value, like)
        if self.dummies and (column == 1 or alone):
            return self.dummies.only(self.name if column == 1 else None)
        return {self.name: column}

    def constant(self, value: Any, like: pd.Series) -> Any:
        """A column that holds one value, or one level given by its label."""
        if self.category:
            known = {each: each for each in self.levels.values()} | dict(self.levels)
            if not pd.api.types.is_scalar(value) or value not in known:
                raise OptionError(
                    f"at= sets {self.name!r} to {value!r}. Its levels are {quoted(self.levels)}."
                )
            if isinstance(like.dtype, pd.CategoricalDtype):
                values = list(self.levels.values())
                codes = np.full(len(like), values.index(known[value]))
                return pd.Categorical.from_codes(codes, values)
            value = known[value]
        if not (isinstance(value, int | float | np.number | np.bool_) and np.isfinite(value)):
            raise OptionError(f"at= sets {self.name!r} to {value!r}. Give a finite number.")
        return float(value)


def _levels(name: str, encoder: Encoder) -> dict[Any, Any]:
    """A variable's values by label, if it enters as a category; the omitted level comes first."""
    call = re.compile(rf"(C|factor)\(`?{re.escape(name)}`?\s*[,)].*")
    for factor, levels in encoder.categories.items():
        if factor == name or call.fullmatch(factor):
            codes = {label: code for code, label in encoder.labels.get(name, {}).items()}
            coded = factor != name and bool(codes.keys() & set(levels))
            ordered = sorted(levels, key=lambda each: f"{factor}[T.{each}]" in encoder.terms)
            if not coded:
                return {each: each for each in ordered}
            return {x: float(codes.get(x, str(x).removesuffix(UNLABELLED))) for x in ordered}
    return {}
