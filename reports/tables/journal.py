"""A table for a paper: a column a result, with errors beneath the estimates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Key
from selectivity.data.clusters import design_name
from selectivity.inference.table_plugin import outcome_name
from selectivity.reports.columns import (
    Column,
    Columns,
    doubts,
)
from selectivity.reports.names import Names
from selectivity.reports.tables import statistics as below
from selectivity.reports.tables.exports import Exports
from selectivity.reports.tables.grid import Grid, Line
from selectivity.reports.tables.numbers import formatter

_ERRORS = {
    "oim": "",
    "opg": "errors from the scores' outer product",
    "robust": "robust errors",
    "cluster": "errors clustered",
    "bootstrap": "bootstrap errors",
    "posterior": "posterior means and standard deviations",
    "rescaled": "a pseudo-posterior, rescaled to the sandwich",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JournalTable(Exports):
    """A display adds the fits' warnings. An export has only a failure to converge."""

    _columns: Columns
    _labels: Sequence[str]
    _keys: Sequence[Key]
    _names: Names
    _indicated: Mapping[str, Sequence[Key]]
    _statistics: Sequence[str | Key]
    _stars: Sequence[float]
    _intervals: bool
    _alpha: float
    _digits: int
    _title: str
    _notes: Sequence[str]

    def to_frame(self) -> pd.DataFrame:
        """The numbers unrounded: rows by (equation, term), columns by (number, statistic)."""
        index = pd.MultiIndex.from_tuples(self._keys, names=["equation", "term"])
        tables = {name: table.reindex(index) for name, table in self._tables.items()}
        return pd.concat(tables, axis=1, names=["fit", "statistic"])

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: each.tidy(self._alpha) for name, each in self._columns.items()}

    @cached_property
    def _records(self) -> list[dict[Key, dict[str, float]]]:
        return [table.to_dict("index") for table in self._tables.values()]

    @property
    def _shown(self) -> Grid:
        return replace(self._exported, warnings=doubts(self._columns))

    @cached_property
    def _exported(self) -> Grid:
        results = [each.result for each in self._columns.values()]
        heads = [list(self._columns), self._labels]
        sides = [self._subject(each) for each in self._columns.values()]
        fitted = all(each.fit for each in self._columns.values())
        if len(set(sides)) > 1 and fitted:
            heads.append(sides)
        if not all(each.converged for each in results):
            heads.append(["" if each.converged else "NOT CONVERGED" for each in results])
        head = [Line("head", "", [(text,) for text in texts]) for texts in heads]
        notes = [f"Dependent variable: {sides[0]}."] if len(set(sides)) == 1 else []
        if len(set(sides)) > 1 and not fitted:
            groups = _grouped(self._columns, self._subject).items()
            notes = [f"Dependent variable in {_and(names)}: {side}." for side, names in groups]
        notes += [*self._own_notes(), *self._notes]
        return Grid(self._title, head, self._body(), self._foot(), notes, [], journal=True)

    def _subject(self, column: Column) -> str:
        own = None if column.fit else column.derived[0]
        if own and own.kind:
            return self._names.prediction(column.result, own.kind, own.levels)
        return self._names.term(outcome_name(column.result))

    def _body(self) -> list[Line]:
        equations = list(dict.fromkeys(key[0] for key in self._keys))
        lines = []
        for name in equations:
            problems = [each.result.problem for each in self._columns.values() if each.fit]
            sides = {e.response for each in problems for e in each.equations if e.name == name}
            side = sides.pop() if len(sides) == 1 else ""
            if len(equations) > 1 or name not in ("outcome", "hours"):
                lines.append(Line("heading", self._names.heading(name, side or "")))
            lines += [line for key in self._keys if key[0] == name for line in self._lines(key)]
        return [line._replace(flush=lines[0].kind != "heading") for line in lines]

    def _lines(self, key: Key) -> tuple[Line, Line]:
        show = formatter([each[key] for each in self._records if key in each], self._digits)
        upper: list[tuple[str, ...]] = []
        lower: list[tuple[str, ...]] = []
        for record in self._records:
            row = record.get(key, {})
            value, error, low, high = (
                show(row.get(name, np.nan)) for name in ("estimate", "std_error", "lower", "upper")
            )
            stars = sum(row.get("p_value", np.nan) < each for each in self._stars)
            upper.append(_at_the_point(value + "*" * stars))
            if not (error and row["std_error"]):
                lower.append(("", ""))
            else:
                lower.append(
                    (f"[{low}, ", f"{high}]") if self._intervals else _at_the_point(f"({error})")
                )
        return Line("estimate", self._names.row(key), upper), Line("interval", "", lower)

    def _foot(self) -> list[Line]:
        columns, known = self._columns.values(), below.statistics(max(0, self._digits - 1))
        lines = []
        for label, keys in self._indicated.items():
            held = [
                "yes" if set(keys) & {*each.keys, *each.result.params} else "no" for each in columns
            ]
            lines.append(Line("foot", label, [(text,) for text in held]))
        for name in self._statistics:
            if isinstance(name, tuple):
                lines += [line._replace(flush=True) for line in self._lines(name)]
                continue
            rows = [
                Line("foot", label, [(text(x),) for x in columns]) for label, text in known[name]
            ]
            lines += [row for row in rows if any(cell[0] for cell in row.cells)]
        return lines

    def _own_notes(self) -> Iterator[str]:
        columns = self._columns
        beneath = "Standard errors are in parentheses"
        if self._intervals:
            beneath = f"{100 * (1 - self._alpha):g}% intervals are in brackets"
        yield f"{beneath}."
        for describe in (_errors, _weights):
            for text, names in _grouped(columns, describe).items():
                yield (
                    f"{_and(names)}: {text}."
                    if len(names) < len(columns)
                    else f"{text[0].upper()}{text[1:]}."
                )
        yield from below.method_notes(columns, self._keys, self._names.term)
        if self._stars:
            levels = ", ".join(f"{'*' * k} p < {p:g}" for k, p in enumerate(self._stars, 1))
            none = [name for name, each in columns.items() if each.result.priors is not None]
            yield levels + (
                f"; with priors, as in {_and(none)}, there are no p-values." if none else "."
            )
        if failed := [name for name, each in columns.items() if not each.result.converged]:
            yield f"{_and(failed)} DID NOT CONVERGE, so those numbers are not estimates."


def _at_the_point(text: str) -> tuple[str, str]:
    whole = len(text.partition(".")[0].rstrip("*)"))
    return text[:whole], text[whole:]


def _and(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _grouped(columns: Columns, describe: Any) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, each in columns.items():
        if text := describe(each):
            found.setdefault(text, []).append(name)
    return found


def _errors(column: Column) -> str:
    fit, number = column.result, below.cluster_count(column)
    design = design_name(fit.cluster, fit.strata) or (fit.problem.entity_column if number else "")
    if fit.strata and not fit.cluster:
        kind = "robust errors" if fit.cov_type == "cluster" else _ERRORS[fit.cov_type]
        return f"{kind}, stratified by {fit.strata}"
    counted = f" ({number} clusters)" if number else ""
    by = " by" if fit.cov_type == "cluster" else ", clustered by"
    return _ERRORS[fit.cov_type] + (f"{by} {design}{counted}" if design else "")


def _weights(column: Column) -> str:
    fit = column.result
    kind = "sampling" if fit.has_sampling_weights else "frequency"
    return f"{kind} weights ({fit.problem.weights_column})" if fit.problem.weights_column else ""
