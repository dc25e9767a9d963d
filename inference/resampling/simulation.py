"""Data simulated from a model at known parameters."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.equations import Equation
from selectivity.data.errors import DataError, OptionError, warn
from selectivity.data.groups import effects_name, sd_term
from selectivity.data.handmade import in_step
from selectivity.inference.core.fillers import filled_rows, fillers_of, warn_of_fillers
from selectivity.inference.core.fronts import AnyFit, result_of
from selectivity.inference.core.offsets import offset_codes
from selectivity.inference.core.parameters import check_range, flattened, label, resolve
from selectivity.inference.core.point import Point, Rows, incomplete
from selectivity.inference.core.problem import Problem


@dataclass(frozen=True)
class Regressors:
    """A frame without responses, passed to a constructor only to learn the model's terms."""

    frame: pd.DataFrame
    params: Any = None

    def with_noise(self, equations: Sequence[Equation]) -> pd.DataFrame:
        rng, n = np.random.default_rng(0), len(self.frame)
        noise: dict[str, Any] = {}
        for each in [each for each in equations if each.kind]:
            values: Any = rng.random(n) < 0.5 if each.kind == "binary" else rng.lognormal(size=n)
            if each.kind in ("ordered", "count"):
                values = rng.integers(self._levels(each), size=n)
            elif each.kind == "censored":
                edge = next(limit for limit in each.limits if np.isfinite(limit))
                values = np.clip(edge + min(np.ptp(each.limits), 1) * np.log(values), *each.limits)
            noise |= each.written(values)
        return self.frame.assign(**noise)

    def _levels(self, equation: Equation) -> int:
        """One more than it has cuts."""
        if equation.kind == "count":
            return 5
        params = result_of(self.params).params if isinstance(self.params, AnyFit) else self.params
        names = [":".join(k) if isinstance(k, tuple) else k for k in flattened(params, "params=")]
        return 1 + max(
            1, sum(bool(re.fullmatch(rf"({re.escape(equation.name)}:)?cut\d+", k)) for k in names)
        )


def known_parameters(problem: Problem, params: Any) -> dict[Key, float]:
    """A fit, a Series or a dictionary (by name, or by equation and then term) as checked values.

    Parameters that follow from the given ones, such as lambda, are added.
    """
    role = "params="
    if isinstance(params, AnyFit):
        fit = result_of(params)
        if fit.off_model:
            raise OptionError(f"This fit can't be simulated from. {fit.off_model}")
        if offset_codes(fit.problem):
            raise OptionError(
                "This fit has offsets from your own PyMC model, which simulate would leave out. Use "
                "fit.to_arviz(), or pm.sample_posterior_predictive."
            )
        given = dict(fit.params)
    else:
        flat, rows = flattened(params, "params="), problem.rows()
        keys = list(problem.reported(0.1 * problem.layout.scales))
        keys += [(name, term) for name in problem.designs for term in rows.coefficients(name)]
        keys += (
            list(params.index)
            if isinstance(params, pd.Series) and params.index.nlevels == 2
            else []
        )
        given = {resolve(name, dict.fromkeys(keys), role): value for name, value in flat.items()}
    given = {
        key: check_range(key, problem.support(key), value, role, key[1].startswith("share"))
        for key, value in given.items()
    }
    with suppress(KeyError), np.errstate(all="ignore"):
        free = problem.free(given)
        implied = problem.report({key: free[key] for key in problem.layout.top.keys})
        given = _reconciled(given, implied, isinstance(params, AnyFit))
    return given


def _reconciled(given: dict[Key, float], implied: Mapping[Key, Any], fit: bool) -> dict[Key, float]:
    """Derived parameters follow from the rest, whatever they were given as."""
    result = {key: float(value) for key, value in implied.items()} | given
    stale = []
    for key, value in implied.items():
        if np.isfinite(value) and not np.isclose(result[key], value, rtol=1e-9, atol=1e-12):
            # Posterior means obey the identities only roughly.
            if not (fit or np.isclose(result[key], value, rtol=0.05, atol=0.01)):
                stale.append(f"{label(key)} is {float(value):.4g}, not {result[key]:.4g}")
            result[key] = float(value)
    if stale:
        warn(f"Some of params= follow from the others, so {'; '.join(stale)}.")
    return result


def simulated_frame(
    problem: Problem, params: Mapping[Key, float], data: Any, rng: np.random.Generator
) -> pd.DataFrame:
    """The rows in use, or `data`, with every left side drawn anew."""
    rows = problem.rows(data)
    frame = problem.sample.source[problem.sample.kept] if data is None else rows.frame
    fillers = fillers_of(problem) if data is None else []
    if fillers:
        rows = filled_rows(problem)
        replaced = [each.name for each in fillers if each.stand_in != each.value]
        replaced += rows.identities.following(each.name for each in fillers)
        frame = frame.assign(**{name: rows.frame[name].array for name in replaced})
    if data is None and problem.sample.weighting.kind == "frequency":
        # The copies get new ids, so they take their person means along.
        derived = {name: rows.frame[name].array for name in problem.derived}
        frame = _one_row_an_observation(problem, frame.assign(**derived))
        rows, frame = problem.rows(frame), frame.drop(columns=list(derived))
    _require_complete(rows)
    if fillers:
        warn_of_fillers(problem, "simulated outcomes")
    responses = problem.draw(Point(rows, _with_group_effects(rows, params, rng)), rng)
    columns: dict[str, Array] = {}
    for each in problem.equations:
        if each.name in responses:
            values = responses[each.name]
            earlier = columns.get(each.response, each.unseen)
            columns[each.response] = np.where(np.isnan(values), earlier, values)
    sides = [each for each in problem.equations if each.name in responses]
    columns = {k: v for each in sides for k, v in each.written(columns[each.response]).items()}
    drawn = rows.setting(columns)
    columns |= {name: drawn.column(name) for name in rows.identities.following(columns)}
    # The inputs of a computed left side would contradict its new values.
    needed = {name for encoder in problem.encoders.values() for name in encoder.variables}
    stale = {name for each in problem.equations for name in each.inputs} - needed - set(columns)
    return frame.drop(columns=list(stale), errors="ignore").assign(**columns)


def _with_group_effects(
    rows: Rows, params: Mapping[Key, float], rng: np.random.Generator
) -> dict[Key, float]:
    """Each group whose effect isn't given gets one drawn."""
    at, drawn = Point(rows, params), {}
    for each in rows.equations:
        # A Tobit's likelihood has no selection equation, and so no parameters for it.
        for column in each.parsed.groups if any(key[0] == each.name for key in params) else ():
            keys = [(effects_name(each.name, column), level) for level in rows.groups(column)[1]]
            for key in [key for key in keys if key not in params]:
                drawn[key] = rng.normal(0, at[sd_term(each.name, column)])
    return {**params, **drawn}


def _one_row_an_observation(problem: Problem, frame: pd.DataFrame) -> pd.DataFrame:
    """Undo frequency weights: each observation that a row stands for gets its own draw."""
    sample, counts = problem.sample, problem.sample.weights.astype(int)
    positions = np.repeat(np.arange(len(frame)), counts)
    changes: dict[str, Any] = {str(problem.weights_column): 1.0}
    if sample.entity is not None:
        copy = np.arange(len(positions)) - np.repeat(np.cumsum(counts) - counts, counts)
        changes[str(problem.entity_column)] = sample.entity[positions] * counts.max() + copy
    frame = in_step(frame, problem.rows().identities, problem.equations)[0]
    return frame.iloc[positions].assign(**changes)


def _require_complete(rows: Rows) -> None:
    for name, lacking in incomplete(rows).items():
        if lacking.any():
            raise DataError(
                f"The regressors of the {name} equation are missing on {lacking.sum():,} rows, "
                "where a simulation may need them. Pass data= with complete regressors."
            )
