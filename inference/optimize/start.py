"""`start=`: values to climb from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, quoted
from selectivity.inference.core.fronts import AnyFit, result_of
from selectivity.inference.core.parameters import check_range, flattened, label, resolve
from selectivity.inference.core.problem import Problem

_ROLE = "start="


def start_values(problem: Problem, start: Any) -> dict[Key, float]:
    """Reported parameters, from a dictionary by name, or those that a fit or its `params` shares."""
    neutral = problem.completed({})
    keys = list(problem.reported(neutral))
    if isinstance(start, AnyFit):
        return _shared(problem, keys, result_of(start).finite.params)
    if isinstance(start, pd.Series) and start.index.nlevels == 2:
        return _shared(problem, keys, start.to_dict())
    named = {resolve(name, keys, _ROLE): value for name, value in flattened(start, _ROLE).items()}
    given = {key: check_range(key, problem.support(key), x, _ROLE) for key, x in named.items()}
    if not np.isfinite(theta := problem.moved(neutral, given)).all():
        raise OptionError("The correlations in start= are those of no errors. Give smaller ones.")
    reached = problem.reported(theta)
    if lost := [key for key in given if not np.isclose(reached[key], given[key], 0.01, 1e-9)]:
        raise OptionError(
            f"start= sets {quoted(map(label, lost))}, which follows from the other parameters. "
            "Leave it out, and set those."
        )
    return given


def _shared(problem: Problem, keys: list[Key], params: Mapping[Key, float]) -> dict[Key, float]:
    """A two-step's correlations may be out of range, and are then shrunk."""
    given = {key: float(params[key]) for key in keys if np.isfinite(params.get(key, np.nan))}
    if not given:
        raise OptionError("start= shares no parameter with this model. Give a fit of a like one.")
    rhos = [key for key in given if problem.support(key) == "correlation"]
    for _ in range(100):
        if np.isfinite(problem.moved(problem.completed({}), given)).all():
            return given
        given |= {key: 0.9 * float(np.clip(given[key], -1, 1)) for key in rhos}
    raise OptionError("start= has a parameter outside its range. Give a dictionary without it.")
