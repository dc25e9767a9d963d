"""What a model asks of the data, one equation at a time."""

import ast
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from selectivity.data import formulas, syntax
from selectivity.data.arrays import Array
from selectivity.data.encoding import evaluate
from selectivity.data.errors import DataError, OptionError, quoted
from selectivity.data.frames import as_binary, clean, find, pull
from selectivity.data.scales import Brackets, Levels

# A left side such as notna(wage) is about missing values, so they don't make it missing.
_HANDLES_MISSING = re.compile(r"\b(notna|notnull|isna|isnull|isnan|isfinite|fillna)\(")


type Kind = Literal["continuous", "binary", "ordered", "censored", "interval", "count"]
KINDS = get_args(Kind.__value__)

_NO_LEVELS = Levels(())
_NO_BRACKETS = Brackets((), 0.0)


@dataclass(frozen=True, repr=False)
class Equation:
    """One formula of a model.

    Attributes:
        name: The equation's name in `params`.
        formula: As the user typed it. An interval's left side is `interval(low, high)`.
        kind: Of the left side: "continuous", "binary", "ordered", "censored", "interval" or
            "count"; None if the formula has none.
        seen: `(name, value)` if the equation applies only to the rows where that equation has the
            value: 0 or 1 for a binary one, a list of levels for an ordered one, and 1 for a
            censored one's uncensored rows. Its response and regressors are ignored on the others.
        endogenous: Whether the response may be a regressor of another equation.
        unseen: What simulated data holds where the equation doesn't apply.
        lower: A censored left side's lower limit, or None. `upper` is its upper one.
        exposure: For a count, the column to which its mean is proportional.
    """

    name: str
    formula: str
    kind: Kind | None = "continuous"
    seen: tuple[str, Any] | None = None
    endogenous: bool = False
    unseen: float = np.nan
    _: KW_ONLY
    lower: float | None = 0
    upper: float | None = None
    exposure: str | None = None
    # The model fills these in, from the data.
    levels: Levels = _NO_LEVELS
    brackets: Brackets = _NO_BRACKETS

    def __post_init__(self) -> None:
        if not isinstance(self.exposure, str | None):
            raise OptionError(f"exposure= of the {self.name} equation must name a column.")
        for option, kind in {"lower": "censored", "upper": "censored", "exposure": "count"}.items():
            if self.kind != kind and getattr(self, option) != getattr(Equation, option):
                raise OptionError(
                    f"{option}= applies to kind={kind!r}, and the {self.name} equation's is "
                    f"{self.kind!r}. Change one, or leave {option}= out."
                )
        if not all(isinstance(each, Real | None) for each in (self.lower, self.upper)) or not (
            self.limits[0] < self.limits[1] and np.isfinite(self.limits).any()
        ):
            raise OptionError(
                f"The {self.name} equation has lower={self.lower!r} and upper={self.upper!r}. Give "
                "a number for at least one limit, and None for no limit; lower is 0 by default."
            )
        if isinstance(self.seen, list | tuple):
            parts = [tuple(each) if is_list_like(each) else each for each in self.seen]
            object.__setattr__(self, "seen", tuple(parts))

    @property
    def given(self) -> dict[str, Any]:
        """The arguments that differ from their defaults."""
        return {
            each.name: value
            for each in fields(self)
            if repr(value := getattr(self, each.name)) != repr(each.default)
        }

    def __repr__(self) -> str:
        return f"Equation({', '.join(f'{name}={value!r}' for name, value in self.given.items())})"

    @property
    def role(self) -> str:
        return f"the {self.name} formula"

    @cached_property
    def parsed(self) -> formulas.Formula:
        parsed = formulas.parse(self.formula, self.role)
        if self.kind and parsed.response is None:
            raise DataError(f"There is no left side in {self.role}. Write 'y ~ {parsed.right}'.")
        if not self.kind and parsed.response is not None:
            raise DataError(f"No left side belongs in {self.role}. Write '~ {parsed.right}'.")
        # The cuts take the intercept's place, so a category must still lose its first level.
        if self.kind == "ordered" and re.search(r"(?<![\w.])0\s*\+|-\s*1|\+\s*0", parsed.right):
            return replace(parsed, right=f"{parsed.right} + 1")
        return parsed

    @property
    def limits(self) -> tuple[float, float]:
        """Those of a censored left side."""
        lower, upper = self.lower, self.upper
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    @property
    def beside(self) -> tuple[str, ...]:
        """The columns that its index reads beside those of its terms."""
        return (*self.parsed.groups, *filter(None, [self.exposure]))

    @property
    def usual(self) -> float:
        """A value that the left side can take."""
        return float(self.levels.numbers[0]) if self.kind == "ordered" else 1.0

    @property
    def response(self) -> str:
        """The left side's column or expression; empty if there is none."""
        return self.parsed.response or ""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that the left side reads."""
        if self.parsed.computed:
            return formulas.variables(self.response)
        return (self.response,) if self.response else ()

    def missing(self, inputs: pd.DataFrame) -> pd.Series:
        """Where a computed left side is missing, given the columns that it reads."""
        return inputs.isna().any(axis=1) & (not _HANDLES_MISSING.search(self.response))

    def read_on(self, frame: pd.DataFrame, rows: Any) -> tuple[pd.Series, pd.Series]:
        """As `read`, where the cells outside the `rows` that apply may hold anything."""
        try:
            return self.read(frame)
        except DataError:
            if np.all(rows) or self.parsed.computed:
                raise
        column = find(frame, self.response, self.role).astype(object).where(rows).infer_objects()
        return self.read(column.to_frame(self.response))

    def read(self, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        """The left side as floats, and where it is missing (as opposed to undefined: log(-1)).

        A column named like the expression, as `simulate` writes, takes the expression's place.
        """
        if self.kind == "interval" and self.response not in frame:
            low, high = self.bounds(frame)
            column = pd.Series(self.brackets.middle(low, high), frame.index, name=self.response)
            return column, column.isna()
        column, missing = self.cells(frame)
        if self.kind in ("binary", "ordered"):
            binary = self.kind == "binary"
            values = as_binary(column, self.role) if binary else self.levels.read(column)
            column = pd.Series(np.where(missing, np.nan, values), frame.index, name=self.response)
            return column, column.isna()
        column = clean(column)
        if column.dtype != np.float64:
            raise DataError(
                f"{self.response!r}, the left side of {self.role}, must be numeric, but it holds "
                f"{quoted(column.dropna().drop_duplicates().head(3).tolist())}. Convert it."
            )
        column = column.clip(*self.limits) if self.kind == "censored" else column
        return column.mask(missing.to_numpy()), missing

    def cells(self, frame: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        """As `read`, but as the data holds it."""
        if self.parsed.computed and self.response not in frame:
            inputs = pull(frame, self.inputs, self.role)
            return evaluate(self.response, inputs, self.role), self.missing(inputs)
        column = find(frame, self.response, self.role)
        return column, column.isna()

    @cached_property
    def ends(self) -> tuple["Equation", ...]:
        """An interval's two bounds, each as a left side."""
        tree, names = syntax.syntax_tree(self.response if self.parsed.computed else "0")
        match getattr(tree, "body", tree):
            case ast.Call(func=ast.Name(id="interval"), args=[_, _] as ends, keywords=[]):
                return tuple(Equation(self.name, f"{syntax.source(e, names)} ~ 1") for e in ends)
        raise DataError(
            f"The left side of {self.role} must be interval(low, high), with a column for each "
            f"bound, not {self.response!r}. Leave a bound missing where it is open."
        )

    def bounds(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """An interval's. A missing one is infinite, and a row with neither has NaN for both."""
        low, high = (
            np.where(missing, side * np.inf, column)
            for side, (column, missing) in zip(
                (-1, 1), [e.read(frame) for e in self.ends], strict=True
            )
        )
        blank = (low == -np.inf) & (high == np.inf)
        return np.where(blank, np.nan, low), np.where(blank, np.nan, high)

    def column(self, values: Array) -> Any:
        """The left side with these values, as it enters other equations."""
        return self.levels.column(values)

    def written(self, values: Array) -> dict[str, Any]:
        """The columns from which `read` gives these values."""
        if self.kind != "interval":
            return {self.response: self.column(values)}
        bounds = (np.where(np.isinf(each), np.nan, each) for each in self.brackets.around(values))
        return {end.response: each for end, each in zip(self.ends, bounds, strict=True)}

    def has(self, values: Array, wanted: Any) -> Array:
        """Where the left side has what another equation's `seen` wants of it."""
        if self.kind == "censored":
            inside = (self.limits[0] < values) & (values < self.limits[1])
            return (inside == wanted) & ~np.isnan(values)
        if self.kind == "ordered":
            return np.isin(
                values, self.levels.read(pd.Series(np.atleast_1d(np.array(wanted, object))))
            )
        return values == wanted


def applies(equation: Equation, equations: Sequence[Equation], sides: dict[str, Array]) -> Any:
    """The rows where an equation is seen, given the earlier left sides; True if it always is."""
    if not equation.seen:
        return True
    name, wanted = equation.seen
    return next(each for each in equations if each.name == name).has(sides[name], wanted)


def seen_sides(
    equations: Sequence[Equation], values: Callable[[Equation, Any], Array | None]
) -> dict[str, Array]:
    """The left sides that `values(equation, rows)` gives, with NaN outside the rows that show them."""
    sides: dict[str, Array] = {}
    for each in equations:
        if each.kind and (not each.seen or each.seen[0] in sides):
            rows = applies(each, equations, sides)
            if (side := values(each, rows)) is not None:
                sides[each.name] = np.where(rows, side, np.nan)
    return sides


def read_regressors(
    frame: pd.DataFrame, names: Iterable[str], equations: Sequence[Equation], role: str
) -> pd.DataFrame:
    """Cleaned columns, with endogenous regressors coded as their own equations code them."""
    endogenous = {each.response: each for each in equations if each.endogenous}
    categories = {name for each in equations for name in formulas.categories(each.parsed.right)}
    categories |= {name for each in equations for name in each.parsed.groups}

    def read(name: str) -> pd.Series:
        if own := endogenous.get(name):
            # A level that the fit never saw stays as it is, for the encoder to name.
            return clean(own.cells(frame)[0]) if own.kind == "ordered" else own.read(frame)[0]
        return clean(find(frame, name, role), name in categories)

    return pd.DataFrame({name: read(name).array for name in names}, index=frame.index, copy=False)
