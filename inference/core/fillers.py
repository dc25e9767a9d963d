"""The fit's own rows for an answer that needs a regressor where the data holds a filler."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from selectivity.data.errors import DataError, warn
from selectivity.data.fillers import Filler
from selectivity.data.handmade import in_step
from selectivity.inference.core.point import Rows
from selectivity.inference.core.problem import Problem


def fillers_of(problem: Problem) -> list[Filler]:
    """Those of the exogenous regressors that `problem.rows()` holds as missing."""
    if problem.data is None:
        return []
    products = problem.rows().identities.products
    return [x for x in problem.sample.blanked if not x.endogenous and x.name not in products]


def _with(problem: Problem, rows: Rows, columns: Mapping[str, Any]) -> Rows:
    if not columns:
        return rows
    frame = in_step(rows.frame.assign(**columns), rows.identities, problem.equations)[0]
    return rows.on(frame, rows.entity)


def filled_rows(problem: Problem, rows: Rows | None = None) -> Rows:
    """The rows in use, with a stand-in for each filler."""
    columns = {each.name: each.filled().array for each in fillers_of(problem)}
    return _with(problem, problem.rows() if rows is None else rows, columns)


def rows_as_given(problem: Problem) -> Rows:
    """The rows in use, with the values of a left side that the fit ignores, such as imputed wages.

    They serve a row's own prediction, and enter no average.
    """
    sample, columns = problem.sample, {}
    blanked = {each.name for each in sample.blanked}
    for each in problem.equations:
        if each.endogenous and each.seen and each.response not in blanked:
            with suppress(DataError):
                columns[each.response] = each.read(sample.source)[0].to_numpy()[sample.kept]
    return _with(problem, problem.rows(), columns)


def warn_of_fillers(problem: Problem, purpose: str) -> list[str]:
    """Say that the `purpose`, a plural, came from `filled_rows`. Gives what was said."""
    doubts = [each.used(purpose) for each in fillers_of(problem)]
    for doubt in doubts:
        warn(doubt)
    return doubts
