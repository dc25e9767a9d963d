"""What `variables=` and `at=` name, and the rows that `at=` makes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError, quiet, quoted, suggestion
from selectivity.data.identities import Identities
from selectivity.data.limits import MOST_SETTINGS
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.effects.changes import Mover
from selectivity.inference.effects.prediction import averaged_rows
from selectivity.inference.effects.variables import Variable, lone_products


def freeing(
    fit: Result, function: Callable[[Point], Array], named: Sequence[str], data: Any
) -> tuple[Problem, Identities]:
    """The problem in which some products are variables of their own, and those that were `named`.

    The others are those that the prediction reads without their roots, unless a root is named.
    """
    problem = fit.problem
    if (known := problem.identities()) is not None and not known.products:
        return problem, Identities()
    with setting(quiet, True):
        rows = averaged_rows(problem, data)[0]
    made = rows.identities
    asked = Identities({name: each for name, each in made.products.items() if name in named})
    moved = made.following(named)
    lone = [name for name in lone_products(function, rows, fit.params) if name not in moved]
    if freed := [*asked.products, *lone]:
        problem = replace(problem, identities=lambda: made.without(freed), built={})
    return problem, asked


def require(name: str, known: Sequence[str], role: str, kind: str) -> None:
    if name not in known:
        raise OptionError(
            f"{name!r} in {role} is not a variable of the prediction kind={kind!r}. "
            + suggestion(name, known)
        )


def settings(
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
        require(name, list(variables), "at=", kind)
        grids[name] = (
            list(islice(given, MOST_SETTINGS + 1)) if pd.api.types.is_list_like(given) else [given]
        )
        if not grids[name]:
            raise OptionError(f"at= gives no value for {name!r}.")
    if prod(map(len, grids.values())) > MOST_SETTINGS:
        raise OptionError(f"at= makes over {MOST_SETTINGS:,} combinations. Give fewer values.")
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
    own = {name: variables[name].constant(value, frame[name]) for name, value in point.items()}
    for name, value in point.items():
        frame = frame.assign(**variables[name].setting(value, frame[name]))
    frame = frame.assign(**own)
    for each in made.dummies:
        if each.base in variables and each.base not in own and own.keys() & set(each.columns):
            others = frame[[name for name in each.columns if name != each.base]]
            frame = frame.assign(**{str(each.base): (1 - others.sum(axis=1)).clip(lower=0)})
    return frame


def impossible(frame: pd.DataFrame, made: Identities, at: Any) -> Iterator[str]:
    """Doubts about an `at` that has put these rows in two levels of a category, or in none."""
    for each in made.dummies if isinstance(at, Mapping) else ():
        given = [name for name in each.columns if name in at]
        if given and frame[given].iloc[0].astype(float).sum() > 1 + 1e-9:
            yield (
                f"at= sets several of {quoted(given)}, the dummies of one category, in which a row "
                "can't be at once. Set only one of them to 1."
            )
        elif each.base in given and not np.allclose(frame[list(each.columns)].sum(axis=1), 1):
            yield (
                f"at= leaves some rows in none of {quoted(each.columns)}, the dummies of one "
                "category, or in two. Set one of them to 1."
            )
