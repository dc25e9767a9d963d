"""Average marginal effects by variable: the variable is moved in the data, and every term follows."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import DataError, OptionError, choose, quoted
from selectivity.inference.core.point import Point
from selectivity.inference.core.progress import announce, working
from selectivity.inference.core.result import Result
from selectivity.inference.effects.averaging import Averaging
from selectivity.inference.effects.chain import chained_effects
from selectivity.inference.effects.changes import Change, Mover, finite_values
from selectivity.inference.effects.levels import is_log, scale_notes
from selectivity.inference.effects.prediction import predictor
from selectivity.inference.effects.quantities import Quantities
from selectivity.inference.effects.results import Effects, labelled_index
from selectivity.inference.effects.settings import require
from selectivity.inference.effects.uncertainty import Uncertainty
from selectivity.inference.effects.variables import Variable

# Levels times rows.
_SLOW = 20_000_000
_FORMS = {
    "dydx": ("Average marginal effects on", "margins"),
    "eyex": ("Average elasticities of", "elasticities"),
    "eydx": ("Average semi-elasticities, d log y / dx, of", "semi-elasticities (eydx)"),
    "dyex": ("Average semi-elasticities, dy / d log x, of", "semi-elasticities (dyex)"),
}


@one_blas_thread()
@np.errstate(all="ignore")
@working("Margins", "passes")
def margins(
    fit: Result,
    kind: str | None,
    wanted: str | Sequence[str] | None,
    at: Mapping[str, Any] | str | None,
    by: Any,
    form: str,
    levels: bool,
    data: Any,
    alpha: float,
    uncertainty: str | None,
) -> Effects:
    errors = Uncertainty.of_averages(fit, uncertainty, alpha, data)
    relative = choose("form", form, _FORMS).startswith("ey")
    kind, function = predictor(fit, kind, levels, differences=not relative)
    if relative:
        function = _logarithm(fit, kind, function, form, levels)
    asked = [] if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    named = [*asked, *(at if isinstance(at, Mapping) else ())]
    over = Averaging.of(errors, kind, function, named, by, data)
    reference = over.whole.base.frame if fit.problem.data is None else fit.problem.sample.columns
    bases = [each.base for each in over.whole.base.identities.dummies]
    names = [name for name in over.movable if name not in bases] if wanted is None else asked
    for name in names:
        require(name, over.movable, "variables=", kind)
    # A base has nothing in its set to be compared with, so when asked for it moves alone.
    alone = {name: replace(over.variables[name], dummies=None) for name in names if name in bases}

    for name in names if wanted is None else ():
        if (number := len(over.variables[name].levels)) * len(over.shares) > _SLOW:
            announce(
                f"Each of the {number:,} levels of {name!r} takes its own passes over the rows. "
                "Name the variables that you need with variables= to spare those."
            )

    found: dict[tuple[str, str], Quantities] = {}
    moved: dict[str, Variable] = {}
    beyond: dict[str, int] = {}
    for place, here in over.settings(at):
        chained = _chained(over, here, names, reference, form)
        for name in names:
            variable = alone.get(name, over.variables[name])
            if name in chained:
                found[place, name], moves = chained[name]
                if moves or wanted is not None:
                    moved[name] = variable
                continue
            for change in here.changes(variable, reference[name]):
                if form.endswith("ex") and not (variable.levels or variable.jumps):
                    x = here.rows({}).frame[name].to_numpy()
                    change = replace(change, step=change.step / x)
                gaps = here.gaps(change, fit.params)
                defined = np.isfinite(gaps)
                if not defined.all():
                    _allow_undefined(variable, here, change, defined)
                    beyond[name] = max(beyond.get(name, 0), int((~defined).sum()))
                found[place, change.label] = over.average(partial(here.gaps, change), defined)
                if gaps[defined].any() or wanted is not None:
                    moved[change.label] = variable
    if not moved:
        raise OptionError(f"No variable moves the prediction kind={kind!r}.")
    found = {key: each for key, each in found.items() if key[1] in moved}
    keys = [(group, *key) for group in over.groups for key in found]
    index = labelled_index(keys, ["by", "at", "variable"])
    shown, (title, panel) = list(moved.values()), _FORMS[form]
    of = f"{kind!r} in levels" if levels else repr(kind)
    notes = [
        *over.notes(at),
        *_notes(shown, beyond, alone, form),
        *scale_notes(fit, kind, levels),
    ]
    derived = errors.derived(Quantities.by_group(list(found.values())), index, panel, of)
    derived = replace(derived, kind=kind, levels=levels)
    return derived.table(f"{title} {of}", errors.tail, notes, over.warned([x.name for x in shown]))


def _chained(
    over: Averaging, here: Mover, names: Sequence[str], reference: pd.DataFrame, form: str
) -> dict[str, tuple[Quantities, bool]]:
    """The effects that can be had together, and whether each is other than zero."""
    if over.errors.by_draws:
        return {}
    smooth = [x for x in names if not (over.variables[x].levels or over.variables[x].jumps)]
    known = {name: finite_values(reference[name]) for name in smooth}
    shares, found = over.shares_by_group(), {}
    effects = chained_effects(over.errors.fit, here, known, shares, form.endswith("ex"))
    for name, (rows, root) in effects.items():
        means = Quantities(rows @ shares, root, sampled=False)
        means = over.with_pulls(means, rows) if over.errors.population else means
        found[name] = means, bool(rows.any())
    return found


def _logarithm(
    fit: Result, kind: str, function: Callable[[Point], Array], form: str, levels: bool
) -> Callable[[Point], Array]:
    if not levels and (side := is_log(fit, kind)):
        raise OptionError(
            f"{side!r} is a log already, so form={form!r} would take the log twice. Add levels=True."
        )

    def logged(at: Point) -> Array:
        values = function(at)
        if at.params is fit.params and (number := np.count_nonzero(values <= 0)):
            raise DataError(
                f"The prediction kind={kind!r} isn't positive on {number:,} rows, so it has no "
                f"form={form!r}. Use form='dyex', or leave those rows out with data=."
            )
        # A step of the delta method may carry a prediction across zero.
        return np.log(np.abs(values))

    return logged


def _allow_undefined(variable: Variable, mover: Mover, change: Change, defined: Array) -> None:
    """Raise, unless a rise by one takes just some rows past the last band of a variable."""
    name, number = variable.name, int((~defined).sum())
    start = mover.rows({})
    if lost := int((~np.isfinite(mover.function(Point(start, mover.params)))).sum()):
        raise DataError(
            f"At the values in at=, the prediction is undefined on {lost:,} rows: a term such as a "
            "log has no value there, a band is one that the fit never saw, or perfect prediction "
            "leaves no limit. Change at=."
        )
    if variable.levels or variable.jumps:
        if variable.jumps and defined.any():
            return
        raise DataError(
            f"The change {change.label!r} leads, on {number:,} rows, to a value of a term that is "
            "undefined or that the fit never saw, or that predicts perfectly. Change at= or data=, "
            "or leave the variable out with variables=."
        )
    raise DataError(
        f"The effect of {name!r} is undefined on {number:,} rows, as that of sqrt(x) is at 0. "
        "Change at=, or leave those rows out with data=, or the variable with variables=."
    )


def _notes(
    variables: Sequence[Variable], beyond: Mapping[str, int], alone: Collection[str], form: str
) -> Iterator[str]:
    bases = {each.name: next(iter(each.levels)) for each in variables if each.levels}
    if bases:
        yield f"Discrete changes from {', '.join(f'{k} = {v}' for k, v in bases.items())}."
    if jumping := [each.name for each in variables if each.jumps]:
        yield f"A term jumps in {quoted(jumping)}, so the effect is that of a rise by one."
    if form != "dydx" and (bases or jumping):
        change = "the log of the prediction" if form.startswith("ey") else "the prediction itself"
        yield f"For {quoted(dict.fromkeys([*bases, *jumping]))} that is the change in {change}."
    for name, number in beyond.items():
        yield (
            f"The effect of {name!r} leaves out {number:,} rows, which a rise by one takes to a "
            "value that the fit never saw."
        )
    for each in dict.fromkeys(each.dummies for each in variables if each.dummies):
        base = "its omitted level" if each.base is None else repr(each.base)
        yield f"{quoted(each.columns)} are one category, so each is compared with {base}."
    for name in alone:
        yield (
            f"{name!r} is the base of a category. Being named in variables=, it moves here while "
            "the other dummies stay as they are."
        )
