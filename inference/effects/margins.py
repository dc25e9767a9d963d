"""Average marginal effects by variable: the variable is moved in the data, and every term follows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import DataError, OptionError, quoted, suggestion, warn
from selectivity.data.handmade import unfollowed, unfollowed_doubt
from selectivity.data.identities import Identities
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result
from selectivity.inference.effects.changes import Change, Mover
from selectivity.inference.effects.prediction import averaged_rows, predictor
from selectivity.inference.effects.uncertainty import CELLS, Effects, Uncertainty
from selectivity.inference.effects.variables import Variable, inputs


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
    made, lenient = rows.identities, replace(rows, strict=False)
    # Through `rows`, a level that the fit never saw is an error.
    complete = np.isfinite(function(Point(rows, fit.params))) & (weights > 0)
    if made.products:
        complete &= np.isfinite(function(Point(lenient.on(frame), fit.params)))
    if not complete.any():
        raise DataError(f"No row has all the regressors that kind={kind!r} needs.")
    frame, shares = frame[complete], weights[complete] / weights[complete].sum()
    reference = problem.sample.columns if problem.data is not None else frame
    indicators = {each.response for each in problem.equations if each.kind == "binary"}
    indicators.update(problem.indicators())
    # A root that only other equations have is a category if it is one there.
    direct = {name for each in encoders for name in each.variables}
    readers = {name: encoders if name in direct else [*problem.encoders.values()] for name in read}
    variables = {
        name: Variable.of(frame[name], readers[name], name in indicators, made) for name in read
    }
    derived = [name for name in problem.derived if name in variables]
    bases = [each.base for each in made.dummies]
    listed = [name for name in variables if name not in (*derived, *bases)]
    names = listed if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        _require(name, listed, "variables=", kind, made)
    whole = Mover(function, fit.params, lenient.on(frame), encoders)

    lines: dict[Any, Array] = {}
    moved: dict[str, Variable] = {}
    beyond: dict[str, int] = {}
    for place, here in _settings(at, whole, shares, variables, kind):
        for name in names:
            for change in here.changes(variables[name], reference[name]):
                gaps = here.gaps(change, fit.params)
                defined = np.isfinite(gaps)
                if not defined.all():
                    _allow_undefined(variables[name], here, change, defined)
                    beyond[name] = max(beyond.get(name, 0), int((~defined).sum()))
                lines[place, change.label] = _average(here, change, shares * defined, errors)
                if gaps[defined].any() or wanted is not None:
                    moved[change.label] = variables[name]
    if not moved:
        raise OptionError(f"No variable moves the prediction kind={kind!r}.")
    lines = {key if key[0] else key[1]: line for key, line in lines.items() if key[1] in moved}
    shown = list(moved.values())
    notes = list(_notes(shown, at, derived, complete, beyond))
    notes += _handmade_notes(shown, made, direct)
    table = errors.table(f"Average marginal effects on {kind!r}", lines, notes)
    table.frame.index.names = ["at", "variable"][-table.frame.index.nlevels :]
    if problem.data is None:
        return table
    strays = unfollowed(problem.sample, made, [each.name for each in shown])
    doubts = [unfollowed_doubt(name, *each) for name, each in strays.items() if name in read]
    for doubt in doubts:
        warn(doubt)
    return replace(table, warnings=[*table.warnings, *doubts])


def _average(mover: Mover, change: Change, shares: Array, errors: Uncertainty) -> Array:
    counted = slice(None) if shares.all() else shares > 0
    shares = shares[counted] / shares.sum()

    def mean(params: Params) -> Array:
        return np.expand_dims(mover.gaps(change, params)[..., counted] @ shares, -1)

    return errors(mean, max(1, CELLS // len(change.before)))[0]


def _allow_undefined(variable: Variable, mover: Mover, change: Change, defined: Array) -> None:
    """Raise, unless a rise by one takes just some rows past the last band of a variable."""
    name, number = variable.name, int((~defined).sum())
    start = mover.rows({})
    if lost := int((~np.isfinite(mover.function(Point(start, mover.params)))).sum()):
        raise DataError(
            f"At the values in at=, the prediction is undefined on {lost:,} rows: a term such as a "
            "log has no value there, or a band is one that the fit never saw. Change at=."
        )
    if variable.levels or variable.jumps:
        if variable.jumps and defined.any():
            return
        raise DataError(
            f"The change {change.label!r} leads, on {number:,} rows, to a value of a term that is "
            "undefined or that the fit never saw. Change at= or data=, or leave the variable out "
            "with variables=."
        )
    raise DataError(
        f"The effect of {name!r} is undefined on {number:,} rows, as that of sqrt(x) is at 0. "
        "Change at=, or leave those rows out with data=, or the variable with variables=."
    )


def _require(name: str, known: Sequence[str], role: str, kind: str, made: Identities) -> None:
    if name in known:
        return
    if name in made.products:
        raise OptionError(
            f"{name!r} in {role} can't move by itself, as {made.spelled([name])}. Name "
            f"{quoted(made.roots([name]))} instead, and it follows."
        )
    if (dummies := made.set_of(name)) and name == dummies.base and role == "variables=":
        raise OptionError(
            f"{name!r} in {role} is the base with which the other dummies of "
            f"{quoted(dummies.columns)} are compared. Name one of those."
        )
    raise OptionError(
        f"{name!r} in {role} is not a variable of the prediction kind={kind!r}. "
        + suggestion(name, known)
    )


def _settings(
    at: Any, whole: Mover, shares: Array, variables: Mapping[str, Variable], kind: str
) -> Iterator[tuple[str, Mover]]:
    """Each combination of the values in `at`: its label if there are several, and its rows."""
    frame, made = whole.base.frame, whole.base.identities
    if at is None or (isinstance(at, str) and at == "means"):
        smooth = [name for name, each in variables.items() if at and not each.levels]
        yield "", whole.at_means(smooth, shares)
        return
    if not isinstance(at, Mapping):
        raise OptionError("at= must be 'means' or a dictionary, such as {'educ': [8, 12, 16]}.")
    grids = {}
    for name, given in at.items():
        # A product may be given beside its roots, as it is in Stata, if they agree.
        if name not in made.products or not set(made.roots([name])) <= set(at):
            _require(name, list(variables), "at=", kind, made)
        grids[name] = list(given) if pd.api.types.is_list_like(given) else [given]
        if not grids[name]:
            raise OptionError(f"at= gives no value for {name!r}.")
    several = [name for name in at if pd.api.types.is_list_like(at[name])]
    for values in product(*grids.values()):
        point = dict(zip(grids, values, strict=True))
        label = ", ".join(f"{name} = {point[name]}" for name in several)
        yield label, replace(whole, base=whole.base.on(_set(frame, point, variables, made)))


def _set(
    frame: pd.DataFrame,
    point: Mapping[str, Any],
    variables: Mapping[str, Variable],
    made: Identities,
) -> pd.DataFrame:
    """The frame with one combination of `at` on every row."""
    free = [name for name in point if name not in made.products]
    own = {name: variables[name].constant(point[name], frame[name]) for name in free}
    for name in free:
        frame = frame.assign(**variables[name].setting(point[name], frame[name]))
    frame = frame.assign(**own)
    for each in made.dummies:
        given = [name for name in each.columns if name in own]
        if sum(own[name] for name in given) > 1 + 1e-9:
            raise OptionError(
                f"at= sets several of {quoted(given)}, the dummies of one category, in which a row "
                "can't be at once. Set one of them to 1."
            )
        if given and each.base is not None and each.base in variables:
            rest = 1 - frame[[name for name in each.columns if name != each.base]].sum(axis=1)
            if each.base in own and not np.allclose(rest, own[each.base]):
                raise OptionError(
                    f"at= leaves some rows in none of {quoted(each.columns)}, the dummies of one "
                    "category. Set one of them to 1."
                )
            frame = frame.assign(**{each.base: rest})
    for name in made.products.keys() & point.keys():
        given_value = Variable(name).constant(point[name], frame.iloc[:, 0])
        if not np.allclose(made.value(name, lambda k: frame[k].array), given_value, rtol=1e-4):
            raise OptionError(
                f"at= sets {name!r} to {point[name]!r}, but {made.spelled([name])}. Leave it out, "
                "and it follows."
            )
    return frame


def _handmade_notes(
    variables: Sequence[Variable], made: Identities, read: Collection[str]
) -> Iterator[str]:
    if products := [name for name in made.products if name in read]:
        yield f"Columns made from others move with them: {made.spelled(products)}."
    for each in dict.fromkeys(each.dummies for each in variables if each.dummies):
        base = "its omitted level" if each.base is None else repr(each.base)
        yield f"{quoted(each.columns)} are one category, so each is compared with {base}."


def _notes(
    variables: Sequence[Variable],
    at: Any,
    derived: Sequence[str],
    complete: Array,
    beyond: Mapping[str, int],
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
    for name, number in beyond.items():
        yield (
            f"The effect of {name!r} leaves out {number:,} rows, which a rise by one takes to a "
            "value that the fit never saw."
        )
    if derived:
        yield "The person means are held fixed."
