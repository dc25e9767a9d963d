"""A model's equations evaluated on some rows at some parameter values."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.compact import coded_variable, compact_matrix
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation, read_regressors
from selectivity.data.errors import DataError, OptionError, quoted
from selectivity.data.groups import NEW, OFFSET, effects_name, levels_of
from selectivity.data.handmade import column_of
from selectivity.data.identities import Identities
from selectivity.data.implicit import with_columns
from selectivity.inference.core.parameters import Params, label
from selectivity.inference.core.progress import setting


def held_groups(column: str) -> str:
    """The name of a copy of a grouping column, which then stands for it as such."""
    return f"(1 | {column})"


@dataclass(frozen=True, eq=False)
class Rows:
    """A frame, with each equation's matrix built on first use. Incomplete rows hold NaN.

    With `strict`, a category that the fit never saw is an error instead of a NaN. A column
    among the `identities` follows those that it was made from, and the frame may lack it.
    The frame may be `like` that of other rows but for the columns `moved`, so that only the terms
    which read those need building.
    """

    frame: pd.DataFrame
    equations: Sequence[Equation]
    encoders: Mapping[str, Encoder]
    entity: Array | None = None
    strict: bool = False
    identities: Identities = field(default_factory=Identities)
    changes: Mapping[str, Any] = field(default_factory=dict)
    like: "Rows | None" = None
    moved: tuple[str, ...] = ()
    _cache: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    def equation(self, name: str) -> Equation:
        return next(each for each in self.equations if each.name == name)

    def response(self, name: str) -> Array:
        """An equation's left side on these rows."""
        equation = self.equation(name)
        if equation.response in self.changes:
            values = self.changes[equation.response]
            return equation.levels.read(pd.Series(values)) if equation.levels.labelled else values
        if name not in self._cache:
            self._cache[name] = equation.read(self.frame)[0].to_numpy()
        return self._cache[name]

    def coefficients(self, name: str) -> tuple[str, ...]:
        """The terms that a fit reports. An ordered equation's cuts take its intercept's place."""
        return self.encoders[name].terms[self.equation(name).kind == "ordered" :]

    def on(self, frame: pd.DataFrame, entity: Array | None = None) -> "Rows":
        """The same model on another frame."""
        return Rows(frame, self.equations, self.encoders, entity, self.strict, self.identities)

    def sources(self, equation: str) -> dict[str, tuple[str, ...]]:
        """For each term, the columns that move it: those that it reads, or that they come from."""
        read = self.encoders[equation].sources
        return {term: self.identities.roots(used) for term, used in read.items()}

    def column(self, name: str) -> Any:
        """A cleaned column's values as they are now set, or as they follow from its roots."""
        if name in self.changes:
            return self.changes[name]
        if name in self.identities.products:
            return self.identities.products[name](self.column)
        if ("column", name, None) not in self._cache:
            read = read_regressors(self._flat(), [name], self.equations, "the model")[name]
            self._cache["column", name, None] = read.array
        return self._cache["column", name, None]

    def groups(self, column: str) -> tuple[Array, list[str]]:
        """Each row's position among a grouping column's levels, -1 if missing, and the levels."""
        if ("groups", column, None) not in self._cache:
            if column.startswith(OFFSET) and column not in self.frame:
                raise DataError(
                    "This fit has offsets from your own PyMC model, which are known on its own rows "
                    "alone. Leave data= out."
                )
            if (values := self.frame.get(held_groups(column))) is None:
                role = f"(1 | {column})"
                values = read_regressors(self._flat(), [column], self.equations, role)[column]
            self._cache["groups", column, None] = levels_of(values)
        return self._cache["groups", column, None]

    def setting(self, columns: Mapping[str, Any]) -> "Rows":
        """These rows with other values in some columns."""
        return replace(self, changes={**self.changes, **columns})

    def matrix(self, name: str) -> Array:
        """The regressors of an equation. Don't write to the result."""
        if self.like is None or coded_variable(self.encoders[name], len(self)) in self.moved:
            return self._whole(name)
        if ("patched", name, None) in self._cache and not self.changes:
            return self._cache["patched", name, None]
        matrix = self.like.setting(self.changes).matrix(name)
        if np.isnan(matrix[:, 0]).any():
            return self._whole(name)
        places, columns = self.part(name)
        if places:
            matrix = with_columns(matrix, places, np.asarray(columns))
        if not self.changes:
            self._cache["patched", name, None] = matrix
        return matrix

    def part(self, name: str) -> tuple[list[int], Array]:
        """Those of an equation's regressors that read a `moved` column: their places and values."""
        if ("part", name, None) not in self._cache:
            whole = self.encoders[name]
            encoder = whole.reading([*self.moved, *self.identities.following(self.moved)])
            places = [whole.terms.index(term) for term in encoder.terms]
            narrow = replace(self, encoders={name: encoder}, like=None, changes={}, _cache={})
            self._cache["part", name, None] = places, narrow
        places, narrow = self._cache["part", name, None]
        return places, narrow.setting(self.changes).matrix(name) if places else np.empty((0, 0))

    def _whole(self, name: str) -> Array:
        encoder = self.encoders[name]
        moved = [*self.changes, *self.identities.following(self.changes)]
        changes = {key: self.column(key) for key in moved if key in encoder.variables}
        touched = [term for term, used in encoder.sources.items() if changes.keys() & set(used)]
        if any(term not in changes for term in touched):
            return self._rebuilt(name, changes)
        # Columns that enter as themselves can be swapped in, a hundred times faster.
        key = (name, *touched)
        if key not in self._cache:
            self._cache[key] = self._build(name, dict.fromkeys(touched, 0.0))
        if not touched:
            return self._cache[key]
        values = np.empty((len(self), len(touched)), order="F")
        for column, term in zip(values.T, touched, strict=True):
            column[:] = changes[term]
            if term in self.identities.products:
                column[~np.isfinite(column)] = np.nan
        return with_columns(self._cache[key], [*map(encoder.terms.index, touched)], values)

    def _rebuilt(self, name: str, changes: Mapping[str, Any]) -> Array:
        """A treatment is set to each level at every step of the delta method, so those are kept."""
        discrete = {each.response for each in self.equations if each.kind in ("binary", "ordered")}
        levels = {column: _only_value(values) for column, values in self.changes.items()}
        if any(x is None or (x not in (0, 1) and k not in discrete) for k, x in levels.items()):
            return self._build(name, changes)
        key = (name, *levels.items())
        if key not in self._cache:
            self._cache[key] = self._build(name, changes)
        return self._cache[key]

    def _flat(self) -> pd.DataFrame:
        frame = self.frame.reset_index(drop=self.frame.index.names == [None], allow_duplicates=True)
        return frame.loc[:, ~frame.columns.duplicated(keep="last")]

    def _build(self, name: str, changes: Mapping[str, Any]) -> Array:
        encoder, frame = self.encoders[name], self._flat().assign(**changes)
        made = [each for each in encoder.variables if each in self.identities.products]
        lacking = [each for each in made if column_of(frame, each, self.equations) is None]
        frame = frame.assign(**{each: self.column(each) for each in lacking})
        columns = read_regressors(frame, encoder.variables, self.equations, encoder.role)
        if self.strict:
            for factor, values in encoder.unknown_levels(columns.dropna()).items():
                raise DataError(
                    f"{factor} has the level {quoted(values.drop_duplicates().tolist())}, which the "
                    f"fit of {encoder.role} never saw; it knows {quoted(encoder.categories[factor])}. "
                    "Recode or drop those rows."
                )
        return compact_matrix(encoder, columns)


@dataclass(frozen=True, eq=False)
class Point:
    """What a model's simulator and predictions are given.

    The parameters are the reported ones. They are floats, or for many draws at once arrays of
    shape (draws, 1), which makes every index (draws, rows).
    """

    rows: Rows
    params: Params
    offsets: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str | tuple[str, str]) -> Any:
        """A parameter: `at["rho"]` is short for `at["error", "rho"]`."""
        key = ("error", name) if isinstance(name, str) else name
        if key not in self.params:
            raise OptionError(
                f"This needs the parameter {label(key)}, which is not among those at hand. Give "
                "it a value, or use a fit of the whole model, such as 'map'."
            )
        if tape := taping.get():
            tape.read[key] = None
        return self.params[key]

    def index(self, equation: str) -> Array:
        """An equation's regressors times its coefficients, plus group effects and log exposure."""
        if tape := taping.get():
            return tape.index(self, equation)
        own, terms = self.rows.equation(equation), self.rows.encoders[equation].terms
        reported = self.rows.coefficients(equation)
        coefficients = _stacked([self[equation, t] if t in reported else 0.0 for t in terms])
        matrix = self.rows.matrix(equation)
        dense = isinstance(matrix, np.ndarray)
        index = coefficients @ matrix.T if dense else np.asarray(matrix @ coefficients.T).T
        index = index + self.offsets.get(equation, 0.0)
        if own.exposure:
            index = index + np.log(np.asarray(self.rows.column(own.exposure)))
        for column in own.parsed.groups:
            name, (codes, levels) = effects_name(equation, column), self.rows.groups(column)
            known = [level if (name, level) in self.params else NEW for level in levels]
            index = index + _stacked([*(self[name, each] for each in known), np.nan])[..., codes]
        return index

    def observed(self, equation: str) -> Array:
        """An equation's left side in the data."""
        return self.rows.response(equation)

    def given(self, responses: Mapping[str, Any]) -> "Point":
        """With new left sides for these equations, which then enter the others as regressors."""
        columns = {}
        for name, values in responses.items():
            each = self.rows.equation(name)
            columns[each.response] = each.column(np.broadcast_to(values, len(self)).astype(float))
        return replace(self, rows=self.rows.setting(columns))


@dataclass(eq=False)
class Tape:
    """What a function of points reads: its indices in turn, and the parameters that it names.

    Attributes:
        matrices: The regressors behind those indices, with their coefficients' keys, by number.
        origins: The rows and the equation of each.
        moved: For a replay, what to add to the index of each matrix, by its number.
    """

    indices: list[tuple[int, Array]] = field(default_factory=list)
    matrices: dict[int, tuple[list[Key], Array]] = field(default_factory=dict)
    read: dict[Key, None] = field(default_factory=dict)
    origins: dict[int, tuple[Rows, str]] = field(default_factory=dict)
    moved: Mapping[Any, float] | None = None

    def replay(self, moved: Mapping[Any, float]) -> "Tape":
        return Tape(self.indices[::-1], moved=moved)

    def index(self, at: Point, equation: str) -> Array:
        if self.moved is not None and self.indices:
            number, index = self.indices.pop()
            return index + self.moved.get(number, 0.0)
        with setting(taping, None):
            index, matrix = at.index(equation), at.rows.matrix(equation)
        if self.moved is None:
            keys = [(equation, term) for term in at.rows.encoders[equation].terms]
            self.matrices[id(matrix)] = keys, matrix
            self.origins[id(matrix)] = at.rows, equation
            self.indices.append((id(matrix), index.copy()))
        return index


taping: ContextVar[Tape | None] = ContextVar("taping", default=None)


def _only_value(values: Any) -> Any:
    first = np.ravel(values)[:1].tolist()
    return first[0] if first and np.all(values == first[0]) else None


def _stacked(values: Sequence[Any]) -> Array:
    """Floats as a vector, or columns of draws as a matrix with a line a draw."""
    if not any(isinstance(each, np.ndarray) for each in values):
        return np.array(values)
    stacked = np.stack(np.broadcast_arrays(*values), axis=-1)
    return stacked.reshape(-1, len(values)) if stacked.ndim > 1 else stacked


def incomplete(rows: Rows) -> dict[str, Array]:
    """For each equation, the rows that lack one of its exogenous regressors."""
    usual = {each.name: each.usual for each in rows.equations if each.endogenous}
    rows = Point(rows, {}).given(usual).rows
    matrices = {each.name: rows.matrix(each.name) for each in rows.equations}
    lacking = {name: np.isnan(each @ np.ones(each.shape[1])) for name, each in matrices.items()}
    for each in rows.equations:
        for column in each.parsed.groups:
            lacking[each.name] |= rows.groups(column)[0] < 0
        if each.exposure:
            lacking[each.name] |= ~(np.asarray(rows.column(each.exposure)) > 0)
    return lacking
