"""Average marginal effects by variable: the variable is moved in the data, and every term follows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import DataError, OptionError, quoted, suggestion
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.core.result import Result
from selectivity.inference.effects.prediction import averaged_rows, predictor
from selectivity.inference.effects.uncertainty import CELLS, Effects, Uncertainty
from selectivity.inference.effects.variables import Variable, inputs


@dataclass(frozen=True, eq=False)
class _Change:
    """The effect on each row is (prediction on `after` - prediction on `before`) / `step`."""

    label: str
    before: Rows
    after: Rows
    step: Any = 1.0


@dataclass(frozen=True, eq=False)
class _Averager:
    """A prediction on complete rows, whose `shares` sum to one."""

    fit: Result
    function: Callable[[Point], Array]
    frame: pd.DataFrame
    shares: Array

    def rows(self, columns: Mapping[str, Any]) -> Rows:
        # New values go in the frame, not in `Rows.setting`, so that the matrices are built once.
        problem = self.fit.problem
        return Rows(self.frame.assign(**columns), problem.equations, problem.encoders)

    def values(self, rows: Rows) -> Array:
        return self.function(Point(rows, self.fit.params))

    def changes(self, variable: Variable, spread: float) -> Iterator[_Change]:
        name, column = variable.name, self.frame[variable.name]
        if variable.levels:
            base, *others = variable.levels
            before = self.rows({name: variable.constant(base, column)})
            for level in others:
                label = f"{name}[{level}]" if variable.category else name
                yield _Change(label, before, self.rows({name: variable.constant(level, column)}))
        elif variable.jumps:
            yield _Change(f"{name} + 1", self.rows({}), self.rows({name: column + 1}))
        else:
            yield self._slope(name, column.to_numpy(), spread)

    def _slope(self, name: str, x: Array, spread: float) -> _Change:
        """A central difference, with a shorter step on rows where the prediction bends sharply."""

        def between(low: Array, high: Array) -> _Change:
            return _Change(name, self.rows({name: low}), self.rows({name: high}), high - low)

        steps, middle = np.full(len(x), 1e-4 * spread), self.values(self.rows({}))
        for _ in range(4):
            change = between(x - steps, x + steps)
            try:
                low, high = self.values(change.before), self.values(change.after)
            except DataError:
                # A spline is undefined beyond the range that it was fitted on.
                return between(np.maximum(x - steps, x.min()), np.minimum(x + steps, x.max()))
            rises = np.nan_to_num(np.abs(high - low))
            allowed = 1e-3 * (rises + np.median(rises)) + 1e-12 * np.abs(middle)
            sharp = ~(np.abs(high + low - 2 * middle) <= allowed)
            if not sharp.any():
                break
            steps = np.where(sharp, steps / 30, steps)
        return change

    def gaps(self, change: _Change, params: Params) -> Array:
        after, before = (
            self.function(Point(each, params)) for each in (change.after, change.before)
        )
        return (after - before) / change.step

    def effect(self, change: _Change, errors: Uncertainty) -> Array:
        def mean(params: Params) -> Array:
            return np.expand_dims(self.gaps(change, params) @ self.shares, -1)

        return errors(mean, max(1, CELLS // len(self.frame)))[0]


@one_blas_thread()
@np.errstate(all="ignore")
def margins(
    fit: Result,
    kind: str | None,
    wanted: str | Sequence[str] | None,
    at: Mapping[str, Any] | str | None,
    data: Any,
    alpha: float,
    uncertainty: str | None,
) -> Effects:
    problem, errors = fit.problem, Uncertainty.of(fit, uncertainty, alpha)
    kind, function = predictor(fit, kind, levels=False)
    rows, weights = averaged_rows(problem, data)
    encoders, read, frame = inputs(function, rows, fit.params)
    complete = np.isfinite(function(Point(rows, fit.params))) & (weights > 0)
    if not complete.any():
        raise DataError(f"No row has all the regressors that kind={kind!r} needs.")
    frame = frame[complete]
    reference = problem.sample.columns if problem.data is not None else frame
    indicators = {each.response for each in problem.equations if each.kind == "binary"}
    variables = {
        name: Variable.of(frame[name], encoders, name in (*indicators, *problem.indicators()))
        for name in read
    }
    derived = [name for name in problem.derived if name in variables]
    listed = [name for name in variables if name not in derived]
    names = listed if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        _require(name, listed, "variables=", kind)
    whole = _Averager(fit, function, frame, weights[complete] / weights[complete].sum())

    lines: dict[Any, Array] = {}
    moved: dict[str, Variable] = {}
    for place, columns in _settings(at, whole, variables, kind):
        here = replace(whole, frame=frame.assign(**columns))
        for name in names:
            spread = 1.0 if variables[name].levels else _spread(reference[name])
            for change in here.changes(variables[name], spread):
                gaps = here.gaps(change, fit.params)
                if not np.isfinite(gaps).all():
                    raise DataError(
                        f"The effect of {name!r} is undefined on {(~np.isfinite(gaps)).sum():,} "
                        "rows, as that of sqrt(x) is at 0. Change at=, or leave those rows out "
                        "with data=, or the variable with variables=."
                    )
                lines[place, change.label] = here.effect(change, errors)
                if gaps.any() or wanted is not None:
                    moved[change.label] = variables[name]
    if not moved:
        raise OptionError(f"No variable moves the prediction kind={kind!r}.")
    lines = {key if key[0] else key[1]: line for key, line in lines.items() if key[1] in moved}
    notes = list(_notes(list(moved.values()), at, derived, complete))
    table = errors.table(f"Average marginal effects on {kind!r}", lines, notes)
    table.frame.index.names = ["at", "variable"][-table.frame.index.nlevels :]
    return table


def _spread(column: pd.Series) -> float:
    finite = column[np.isfinite(column)].to_numpy()
    return float(finite.std() if np.ptp(finite) else abs(finite[0]) or 1.0)


def _require(name: str, known: Sequence[str], role: str, kind: str) -> None:
    if name not in known:
        raise OptionError(
            f"{name!r} in {role} is not a variable of the prediction kind={kind!r}. "
            + suggestion(name, known)
        )


def _settings(
    at: Any, whole: _Averager, variables: Mapping[str, Variable], kind: str
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each combination of the values in `at`: its label if there are several, and its columns."""
    frame = whole.frame
    if at is None or (isinstance(at, str) and at == "means"):
        smooth = [name for name, each in variables.items() if at and not each.levels]
        yield "", {name: whole.shares @ frame[name].to_numpy() for name in smooth}
        return
    if not isinstance(at, Mapping):
        raise OptionError("at= must be 'means' or a dictionary, such as {'educ': [8, 12, 16]}.")
    grids = {}
    for name, given in at.items():
        _require(name, list(variables), "at=", kind)
        grids[name] = list(given) if pd.api.types.is_list_like(given) else [given]
        if not grids[name]:
            raise OptionError(f"at= gives no value for {name!r}.")
    several = [name for name in at if pd.api.types.is_list_like(at[name])]
    for values in product(*grids.values()):
        point = dict(zip(grids, values, strict=True))
        columns = {name: variables[name].constant(point[name], frame[name]) for name in point}
        yield ", ".join(f"{name} = {point[name]}" for name in several), columns


def _notes(
    variables: Sequence[Variable], at: Any, derived: Sequence[str], complete: Array
) -> Iterator[str]:
    left_out = f"; {(~complete).sum():,} that lack a regressor or a weight are left out"
    yield f"Averaged over {complete.sum():,} rows{('' if complete.all() else left_out)}."
    if isinstance(at, str):
        yield "Continuous variables are at their means; 0/1 variables and categories are as observed."
    elif at:
        held = [f"{k} = {v}" for k, v in at.items() if not pd.api.types.is_list_like(v)]
        yield from ([f"At {', '.join(held)}."] if held else [])
    bases = {each.name: next(iter(each.levels)) for each in variables if each.levels}
    if bases:
        yield f"Discrete changes from {', '.join(f'{k} = {v}' for k, v in bases.items())}."
    if jumping := [each.name for each in variables if each.jumps]:
        yield f"A term jumps in {quoted(jumping)}, so the effect is that of a rise by one."
    if derived:
        yield "The person means are held fixed."
