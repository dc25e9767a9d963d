"""`fit.effects`: a model's headline quantities, with errors."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import (
    DataError,
    OptionError,
    SelectivityError,
    SelectivityWarning,
    quiet,
    suggestion,
)
from selectivity.inference.core.average import Average
from selectivity.inference.core.fillers import filled_rows, fillers_of, warn_of_fillers
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import keywords
from selectivity.inference.core.progress import setting, working
from selectivity.inference.core.result import Result
from selectivity.inference.effects.groups import warn_of_respelled_groups
from selectivity.inference.effects.prediction import averaged_rows
from selectivity.inference.effects.quantities import Quantities
from selectivity.inference.effects.results import Effects
from selectivity.inference.effects.slopes import root_of_means
from selectivity.inference.effects.uncertainty import Uncertainty


@one_blas_thread()
@working("Effects", "passes")
def effects(
    fit: Result, data: Any, alpha: float, uncertainty: str | None, options: Mapping[str, Any]
) -> Effects:
    problem, errors = fit.problem, Uncertainty.of_averages(fit, uncertainty, alpha, data)
    taken = keywords(problem.effects)
    for name in options:
        if name not in taken:
            hint = suggestion(name, [*taken, "data", "alpha", "uncertainty"])
            raise OptionError(f"The effects of {problem.name} have no option {name}=. {hint}")
    # Effects at a chosen point need no rows, so a fit saved without its data may still have them.
    rowless = data is None and problem.data is None and not errors.population
    if rowless:
        rows, weights = problem.no_rows(), np.ones(1)
    else:
        rows, weights = averaged_rows(problem, data)
    shares = weights / weights.sum()
    # Off the model, the coefficients of continuous equations alone keep their meaning.
    linear = {each.name for each in problem.equations if each.kind == "continuous"}
    usable = [key for key in fit.params if key[0] in linear or not fit.off_model]

    def named(params: Params, shares: Array = shares) -> Mapping[str, Any]:
        return problem.effects(Point(rows, {key: params[key] for key in usable}), shares, **options)

    doubts = [] if data is None else warn_of_respelled_groups(fit, rows)
    try:
        names = list(named(fit.params))
    except DataError:
        if rowless:
            problem.rows()
        if data is not None or not fillers_of(problem):
            raise
        rows = filled_rows(problem)
        names = list(named(fit.params))
        doubts = warn_of_fillers(problem, "effects")
    except OptionError as error:
        if fit.off_model:
            raise OptionError(f"{error} {fit.off_model}") from None
        raise
    # The call above has given any warning.
    with setting(quiet, True):
        found = None if errors.by_draws else _by_indices(fit, named, len(shares))
        found = found or errors(lambda params: list(named(params).values()))
        if errors.population:
            found = replace(found, pulls=_pulls(lambda each: named(fit.params, each), shares))
    defaults = inspect.signature(problem.effects).parameters
    in_force = {name: options.get(name, defaults[name].default) for name in taken}
    given = ", ".join(f"{name}={value}" for name, value in in_force.items() if value is not None)
    notes = [f"With {given}."] if given else []
    made = rows.identities
    if products := made.following(each.response for each in problem.equations if each.endogenous):
        notes.append(f"Columns made from others move with them: {made.spelled(products)}.")
    derived = errors.derived(found, pd.Index(names), "effects", given)
    return derived.table("Effects", errors.tail, notes, doubts)


def _by_indices(
    fit: Result, named: Callable[[Params], Mapping[str, Any]], rows: int
) -> Quantities | None:
    """If every effect is an `Average`, whose change is the sum of its rows' pulls about it."""
    centres = list(named(fit.params).values())
    if not all(isinstance(each, Average) for each in centres):
        return None

    def lines(params: Params) -> Array:
        return np.array([x.about(y) for x, y in zip(named(params).values(), centres, strict=True)])

    root = root_of_means(fit, lines, np.ones((rows, 1)))
    return None if root is None else Quantities(np.array(centres), root[:, 0], sampled=False)


def _pulls(named: Callable[[Array], Mapping[str, Any]], shares: Array) -> Array:
    """An effect that isn't an `Average` has none, provided that other weights leave it as it is."""
    tilted = shares * np.linspace(0.5, 1.5, len(shares))
    found, other = named(shares), named(tilted / tilted.sum())
    for name, value in found.items():
        if not (isinstance(value, Average) or np.isclose(value, other[name], rtol=1e-9, atol=0)):
            raise OptionError(
                f"This model doesn't say how each row moves {name!r}, so it has no "
                "uncertainty='population'. Use margins or means, which do."
            )
    return np.array([x.pulls if isinstance(x, Average) else 0 * shares for x in found.values()])


def headlines(fit: Result) -> Effects | None:
    """The effects that go with any display of a fit, if it has some. Their doubts are shown."""
    with warnings.catch_warnings(record=True) as caught, setting(quiet, False):
        warnings.simplefilter("always", SelectivityWarning)
        try:
            found = effects(fit, None, 0.05, None, {})
        except SelectivityError:
            return None
    said = [str(each.message) for each in caught if each.category is SelectivityWarning]
    return replace(found, warnings=list(dict.fromkeys([*found.warnings, *said])))
