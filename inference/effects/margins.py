"""Average marginal effects by variable: the variable is moved in the data, and every term follows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import DataError, OptionError, quoted, warn
from selectivity.data.handmade import unfollowed, unfollowed_doubt
from selectivity.data.identities import Identities
from selectivity.data.near_matches import near_match_doubts
from selectivity.inference.core.fillers import fillers_of
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result
from selectivity.inference.effects.changes import Change, Mover
from selectivity.inference.effects.groups import warn_of_respelled_groups
from selectivity.inference.effects.prediction import averaged_rows, predictor
from selectivity.inference.effects.settings import freeing, impossible, require, settings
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
    errors = Uncertainty.of(fit, uncertainty, alpha)
    kind, function = predictor(fit, kind, levels=False)
    asked = [] if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    problem, freed = freeing(
        fit, function, [*asked, *(at if isinstance(at, Mapping) else ())], data
    )
    rows, weights = averaged_rows(problem, data)
    respelled = [] if data is None else warn_of_respelled_groups(fit, rows)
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
    movable = [name for name in variables if name not in derived]
    names = [name for name in movable if name not in bases] if wanted is None else asked
    for name in names:
        require(name, movable, "variables=", kind)
    # A base has nothing in its set to be compared with, so when asked for it moves alone.
    alone = {name: replace(variables[name], dummies=None) for name in names if name in bases}
    whole = Mover(function, fit.params, lenient.on(frame), encoders)

    lines: dict[Any, Array] = {}
    moved: dict[str, Variable] = {}
    beyond: dict[str, int] = {}
    doubts: list[str] = []
    for place, here in settings(at, whole, shares, variables, kind):
        doubts += impossible(here.base.frame, made, at)
        for name in names:
            variable = alone.get(name, variables[name])
            for change in here.changes(variable, reference[name]):
                gaps = here.gaps(change, fit.params)
                defined = np.isfinite(gaps)
                if not defined.all():
                    _allow_undefined(variable, here, change, defined)
                    beyond[name] = max(beyond.get(name, 0), int((~defined).sum()))
                lines[place, change.label] = _average(here, change, shares * defined, errors)
                if gaps[defined].any() or wanted is not None:
                    moved[change.label] = variable
    doubts += [
        f"{quoted(terms)} was dropped as collinear, so the effect of {name!r} counts it as zero, and "
        "would change with the choice of what to drop. Don't report that part."
        for name in names
        if (terms := dict.fromkeys(term for each in encoders for term in each.omitted_for(name)))
    ]
    if not moved:
        raise OptionError(f"No variable moves the prediction kind={kind!r}.")
    lines = {key if key[0] else key[1]: line for key, line in lines.items() if key[1] in moved}
    shown = list(moved.values())
    notes = list(_notes(shown, at, derived, complete, beyond))
    notes += _handmade_notes(shown, made, direct)
    notes += _separate_notes(freed, alone)
    if data is None and not complete.all():
        notes += [each.left_out for each in fillers_of(problem) if each.name in read]
    table = errors.table(f"Average marginal effects on {kind!r}", lines, notes)
    table.frame.index.names = ["at", "variable"][-table.frame.index.nlevels :]
    if problem.data is not None:
        strays = unfollowed(problem.sample, made, [each.name for each in shown])
        unnamed = [name for name in strays if name in read and name not in freed.products]
        doubts += [unfollowed_doubt(name, *strays[name]) for name in unnamed]
    loose = [name for name in movable if name not in freed.products]
    doubts += near_match_doubts(frame[loose], [each.name for each in shown])
    doubts = list(dict.fromkeys(doubts))
    for doubt in doubts:
        warn(doubt)
    return replace(table, warnings=[*table.warnings, *respelled, *doubts])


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


def _separate_notes(freed: Identities, bases: Collection[str]) -> Iterator[str]:
    if names := list(freed.products):
        yield (
            f"In the fit {freed.spelled(names)}. Being named in variables= or at=, {quoted(names)} "
            f"is a separate variable here, and stays as it is when {quoted(freed.roots(names))} "
            "moves. Leave it out, and it follows."
        )
    for name in bases:
        yield (
            f"{name!r} is the base of a category. Being named in variables=, it moves here while "
            "the other dummies stay as they are."
        )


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
