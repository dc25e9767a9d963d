"""From a formula's right side and a frame to a matrix, in a way that carries over to new data."""

import ast
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from selectivity.data import formulas, syntax
from selectivity.data.arrays import Array, beside
from selectivity.data.errors import DataError, check_memory
from selectivity.data.expressions import Evaluation
from selectivity.data.released import States

FUNCTIONS: dict[str, Any] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "notna": pd.notna,
    "exp10": lambda x: 10.0**x,
}
_MANY, _CELLS = 20, 30_000_000
UNLABELLED = " (unlabelled)"

type Labels = Mapping[str, Mapping[Any, str]]


def _levels(values: Any, labels: Labels) -> pd.Series:
    """Codes named alike whatever their type was: 1982, not 1982.0; or by their value labels."""
    column = pd.Series(values)
    if column.dtype == np.float64 and (column % 1 == 0).all():
        column = column.astype(np.int64)
    names = labels.get(str(column.name))
    if names and len(set(names.values())) == len(names):
        # A code without a label must not join the one whose label spells it.
        taken = set(names.values())
        return column.astype("category").cat.rename_categories(
            lambda code: names.get(code, f"{code}{UNLABELLED}" if str(code) in taken else str(code))
        )
    return column


@stateful_transform
def _spline(values: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """As in R, a B-spline extends beyond its knots: unselected rows may lie there."""
    return TRANSFORMS["bs"](
        values, *arguments, _state=_state, **{"extrapolation": "extend"} | options
    )


def _functions(labels: Labels, first_reading: bool = False) -> dict[str, Any]:
    def category(values: Any, *arguments: Any, **options: Any) -> Any:
        # Levels or a base given in the formula refer to the codes.
        named = _levels(values, {} if arguments or options else labels)
        return TRANSFORMS["C"](named, *arguments, **options)

    known = {**FUNCTIONS, **TRANSFORMS} if first_reading else {**TRANSFORMS, **FUNCTIONS}
    return {**known, "C": category, "factor": category, "bs": _spline}


def _guarded[T](evaluate: Callable[[], T], role: str) -> T:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DataMismatchWarning)
            warnings.filterwarnings("ignore", "Constructing a Categorical")
            return evaluate()
    except DataError:
        raise
    except Exception as error:
        # A term is the user's own Python, and can raise anything.
        raise DataError(
            f"Can't evaluate {role}: {str(error).rstrip('.')}. Formulas know NumPy as np, and log, "
            "exp, sqrt, I, C, poly, bs, center and scale. Add anything else to the data as a "
            "column."
        ) from None


def value_of(
    expression: str,
    columns: pd.DataFrame,
    role: str,
    states: States,
    first_reading: bool = False,
    learning: bool = True,
    strict: bool = False,
) -> Any:
    """One Python term, with categories left as plain values. Its transforms add to `states`."""
    plain = dict.fromkeys(("C", "factor"), lambda values, *_, **__: values)
    functions, rows = _functions({}, first_reading) | plain, columns.reset_index(drop=True)
    evaluation = Evaluation(
        expression, rows, functions, states, role, learning, first_reading, strict
    )
    return _guarded(evaluation.result, f"{expression} in {role}")


def evaluate(
    expression: str,
    columns: pd.DataFrame,
    role: str,
    first_reading: bool = False,
    strict: bool = True,
) -> pd.Series:
    """A Python term that has one value a row. `strict` is as in `Evaluation`."""
    value = value_of(expression, columns, role, {}, first_reading, strict=strict)
    if not isinstance(value, pd.Series) or len(value) != len(columns):
        raise DataError(f"{expression} in {role} isn't one value a row. Write a single expression.")
    return value.set_axis(columns.index).rename(expression)


def levels_of(factor: str, columns: pd.DataFrame, labels: Labels, role: str) -> list[Any]:
    """The levels that these rows give a categorical column or a plain C(x)."""
    if factor in columns:
        values = columns[factor]
    else:
        values = _levels(value_of(factor, columns, role, {}), labels)
    return list(values.astype("category").cat.remove_unused_categories().cat.categories)


def _expressions(terms: Any) -> list[str]:
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    return [each.expr for each in factors if each.eval_method is Factor.EvalMethod.PYTHON]


def transforms(terms: Any) -> list[str]:
    """The calls in these terms that learn from the data, such as center(x), inner ones first."""
    calls = []
    for tree, names in map(syntax.syntax_tree, _expressions(terms)):
        for node in reversed(list(ast.walk(tree))):
            function = TRANSFORMS.get(getattr(getattr(node, "func", None), "id", ""))
            if getattr(function, "__is_stateful_transform__", False):
                calls.append(syntax.source(node, names))
    return list(dict.fromkeys(calls))


@dataclass(frozen=True, eq=False)
class Encoder:
    """A right side with what it learnt from the data: categories, centres, knots.

    `first_reading` marks one from a fit that the first release saved; see `released`.
    `omitted` are the columns that were dropped as collinear.
    """

    role: str
    spec: ModelSpec
    labels: Labels = field(default_factory=dict)
    first_reading: bool = False
    omitted: tuple[str, ...] = ()

    def factors(self, columns: pd.DataFrame, learning: bool = False) -> dict[str, Any]:
        """The value of each factor that is an expression."""
        functions, states = _functions(self.labels, self.first_reading), self.spec.transform_state
        return {
            text: _guarded(
                Evaluation(
                    text, columns, functions, states, self.role, learning, self.first_reading
                ).result,
                f"{text} in {self.role}",
            )
            for text in _expressions(self.spec.formula)
        }

    def assemble(self, columns: pd.DataFrame, factors: Mapping[str, Any]) -> Any:
        spec = self.spec.update(formula=formulas.looked_up(self.spec.formula, factors))
        return _guarded(lambda: spec.get_model_matrix(columns, context=factors), self.role)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The matrix's column names."""
        return tuple(name for name in self.spec.column_names if name not in self.omitted)

    @cached_property
    def _sources(self) -> dict[str, tuple[str, ...]]:
        return {
            name: term_variables([entry.term])
            for entry in self.spec.structure
            for name in entry.columns
        }

    @cached_property
    def sources(self) -> dict[str, tuple[str, ...]]:
        """For each column of the matrix, the columns of the data that it reads."""
        return {name: self._sources[name] for name in self.terms}

    @cached_property
    def fixed_effects(self) -> dict[str, tuple[str, ...]]:
        """The `sources` of the terms with so many columns that no one of them is a finding."""
        many = {name for x in self.spec.structure if len(x.columns) >= _MANY for name in x.columns}
        return {name: used for name, used in self.sources.items() if name in many}

    def omitted_for(self, variable: str) -> list[str]:
        """The dropped columns that read a column of the data."""
        return [name for name in self.omitted if variable in self._sources[name]]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that any term reads."""
        return term_variables(self.spec.formula)

    @cached_property
    def categories(self) -> dict[str, list[Any]]:
        """The levels of each categorical factor, by its expression."""
        states = {name: state for name, (_, state) in self.spec.encoder_state.items()}
        return {name: state["categories"] for name, state in states.items() if state}

    def unknown_levels(self, columns: pd.DataFrame) -> dict[str, pd.Series]:
        """For each categorical factor, its values in these complete rows that have no column."""
        unknown = {}
        for name, levels in self.categories.items():
            if name in columns:
                values = columns[name]
            else:
                states = self.spec.transform_state
                value = value_of(name, columns, self.role, states, self.first_reading, False)
                values = pd.Series(value).set_axis(columns.index)
            known = values.isin(levels)
            for variable in () if name in columns else formulas.variables(name):
                known |= _levels(values.rename(variable), self.labels).isin(levels)
            if not known.all():
                unknown[name] = values[~known]
        return unknown

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The matrix on any cleaned frame; NaN in rows with missing values or unknown levels."""
        columns = frame[list(self.variables)].reset_index(drop=True)
        result = None if self.omitted else plain_columns(self.spec.formula, columns)
        if result is None or self.categories:
            result = self._by_blocks(columns)
        if not (finite := np.isfinite(result)).all():
            result[~finite.all(axis=1)] = np.nan
        return result

    def _by_blocks(self, columns: pd.DataFrame) -> Array:
        """formulaic needs three times the room of what it builds."""
        shape, size = (len(columns), len(self.terms)), _CELLS // max(len(self.terms), 1)
        if len(columns) <= size:
            return self._assembled(columns)
        what = f"Predicting from the {shape[1]:,} columns of {self.role} on {shape[0]:,} rows"
        check_memory(32.0 * shape[0] * shape[1], what, "Pass a sample of the rows as data=.")
        result = np.empty(shape, order="F")
        for start in range(0, len(columns), size):
            block = columns[start : start + size].reset_index(drop=True)
            result[start : start + size] = self._assembled(block)
        return result

    def _assembled(self, columns: pd.DataFrame) -> Array:
        shape = len(columns), len(self.terms)
        columns = columns.dropna()
        for values in self.unknown_levels(columns).values():
            columns = columns.drop(index=values.index, errors="ignore")
        if not len(columns):
            return np.full(shape, np.nan, order="F")
        usable = columns.reset_index(drop=True)
        whole = self.assemble(usable, self.factors(usable))
        kept = as_array(
            whole.drop(columns=list(self.omitted)) if self.omitted else whole, self.role
        )
        if kept.shape == shape:
            return kept
        result = np.full(shape, np.nan, order="F")
        result[columns.index] = kept
        return result

    def reading(self, variables: Collection[str]) -> "Encoder":
        """For only the columns of the matrix that read some of these."""
        return self.only(lambda term: not set(term_variables([term])).isdisjoint(variables))

    def only(self, wanted: Callable[[Any], bool]) -> "Encoder":
        """For the columns of some of the formula's terms."""
        pairs = zip(self.spec.formula, self.spec.structure, strict=True)
        chosen = [each for each in pairs if wanted(each[0])]
        terms, structure = SimpleFormula([term for term, _ in chosen]), [x for _, x in chosen]
        read = {factor.expr for term in terms for factor in term.factors}
        states = {name: state for name, state in self.spec.encoder_state.items() if name in read}
        spec = self.spec.update(formula=terms, structure=structure, encoder_state=states)
        omitted = tuple(name for name in self.omitted if name in spec.column_names)
        return replace(self, spec=spec, omitted=omitted)


def plain_columns(terms: Any, columns: pd.DataFrame) -> Array | None:
    """The matrix, if each term is the intercept or a column of numbers."""
    found: list[Array | None] = []
    for term in terms:
        first, *more = term.factors
        if first.eval_method is Factor.EvalMethod.LOOKUP and first.expr in columns and not more:
            found.append(columns[first.expr].to_numpy() if _is_float(columns[first.expr]) else None)
        else:
            found.append(np.ones(len(columns)) if str(term) == "1" else None)
    return beside(*found) if found and all(each is not None for each in found) else None


def _is_float(column: pd.Series) -> bool:
    return bool(column.dtype == np.float64)


def term_variables(terms: Any) -> tuple[str, ...]:
    """The columns that these terms read, in order of appearance."""
    factors = [factor for term in terms for factor in term.factors]
    return tuple(
        dict.fromkeys(name for each in factors for name in formulas.factor_variables(each))
    )


def as_array(matrix: Any, role: str) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.array(matrix, dtype=np.float64, order="F")
    if all(isinstance(each, np.dtype) and each.kind in "bif" for each in matrix.dtypes):
        return np.array(matrix.to_numpy(), dtype=np.float64, order="F")
    result = np.empty(matrix.shape, order="F")
    for position, (name, column) in enumerate(matrix.items()):
        numbers = partial(column.to_numpy, dtype=np.float64, na_value=np.nan)
        result[:, position] = _guarded(numbers, f"{name} in {role}")
    return result
