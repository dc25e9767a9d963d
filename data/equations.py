"""What a model asks of the data, one equation at a time."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from selectivity.data import formulas
from selectivity.data.encoding import evaluate
from selectivity.data.errors import DataError, quoted
from selectivity.data.frames import as_binary, clean, find, pull

# A left side such as notna(wage) is about missing values, so they don't make it missing.
_HANDLES_MISSING = re.compile(r"\b(notna|notnull|isna|isnull|isnan|isfinite|fillna)\(")


@dataclass(frozen=True)
class Equation:
    """One formula of a model.

    Attributes:
        name: The equation's name in `params`.
        formula: As the user typed it.
        kind: Of the left side: "continuous", "binary", or None if the formula has none.
        seen: `(name of a binary equation, 0 or 1)` if the equation applies to those rows only.
            Its response and regressors are ignored on the others.
        endogenous: Whether the response may be a regressor of another equation.
        unseen: What simulated data holds where the equation doesn't apply.
    """

    name: str
    formula: str
    kind: Literal["continuous", "binary"] | None = "continuous"
    seen: tuple[str, int] | None = None
    endogenous: bool = False
    unseen: float = np.nan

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
        return parsed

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
        if self.parsed.computed and self.response not in frame:
            inputs = pull(frame, self.inputs, self.role)
            missing = self.missing(inputs)
            column = evaluate(self.response, inputs, self.role)
        else:
            column = find(frame, self.response, self.role)
            missing = column.isna()
        if self.kind == "binary":
            values = np.where(missing, np.nan, as_binary(column, self.role))
            column = pd.Series(values, index=frame.index, name=self.response)
            return column, column.isna()
        column = clean(column)
        if column.dtype != np.float64:
            raise DataError(
                f"{self.response!r}, the left side of {self.role}, must be numeric, but it holds "
                f"{quoted(column.dropna().drop_duplicates().head(3).tolist())}. Convert it."
            )
        return column.mask(missing.to_numpy()), missing


def read_regressors(
    frame: pd.DataFrame, names: Iterable[str], equations: Sequence[Equation], role: str
) -> pd.DataFrame:
    """Cleaned columns, with endogenous regressors coded as their own equations code them."""
    endogenous = {each.response: each for each in equations if each.endogenous}
    categories = {name for each in equations for name in formulas.categories(each.parsed.right)}
    categories |= {name for each in equations for name in each.parsed.groups}

    def read(name: str) -> pd.Series:
        if name in endogenous:
            return endogenous[name].read(frame)[0]
        return clean(find(frame, name, role), name in categories)

    return pd.DataFrame({name: read(name).array for name in names}, index=frame.index, copy=False)
