"""Several results in one aligned table, with all that bears on them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Key
from selectivity.data.errors import choose, count
from selectivity.data.files.atomic import PathLike
from selectivity.inference.core.display import FORMATS
from selectivity.inference.core.result import Result, tail_share
from selectivity.inference.table_plugin import outcome_name
from selectivity.reports.columns import Column, Columns, aligned_keys, doubts, labelled
from selectivity.reports.tables.exports import Exports, delivered
from selectivity.reports.tables.grid import Grid, Line
from selectivity.reports.tables.numbers import formatter
from selectivity.reports.tables.statistics import method_notes, statistics

_NUMBERS = ["estimate", "std_error", "lower", "upper"]
_MIXING = ["r_hat", "ess_bulk", "ess_tail"]
_BELOW = ("N", "selected", "unselected", "llf", "weights", "errors", "clusters", "divergences")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Exports):
    """Results side by side. An export to text returns it, and also writes it if given a path."""

    _columns: Columns
    _keys: Sequence[Key]
    _alpha: float
    _digits: int
    _compact: bool = False

    def to_frame(self) -> pd.DataFrame:
        """The numbers unrounded: rows by (equation, term), columns by (fit, statistic)."""
        index = pd.MultiIndex.from_tuples(self._keys, names=["equation", "term"])
        tables = {name: table.reindex(index) for name, table in self._tables.items()}
        return pd.concat(tables, axis=1, names=["fit", "statistic"])

    def to_csv(self, path: PathLike | None = None) -> str:
        """A row for each fit and parameter, unrounded, with the fit's facts and diagnostics."""
        parts = []
        for name, table in self._tables.items():
            own = self._columns[name]
            rows = table.loc[[key for key in self._keys if key in table.index]].reset_index()
            rows = rows.assign(fit=name).reindex(
                columns=["fit", "equation", "term", *_NUMBERS, *_MIXING]
            )
            parts.append(rows.assign(**facts(own.result), diagnostics=" ".join(own.diagnostics)))
        frame = pd.concat(parts)
        for column in ("fit", "equation", "term", "diagnostics"):
            # A spreadsheet would run text that starts like a formula.
            frame[column] = (
                frame[column].astype("str").replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
            )
        return delivered(frame.to_csv(index=False, lineterminator="\n"), path)

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: each.tidy(self._alpha).filter(_NUMBERS + _MIXING)
            for name, each in self._columns.items()
        }

    @cached_property
    def _shown(self) -> Grid:
        columns = self._columns
        results = [each.result for each in columns.values()]
        models = " and ".join(dict.fromkeys(each.problem.name for each in results))
        head = [
            self._line("head", "", list(columns), ("R-hat", "ESS")),
            self._each("head", "", lambda c: "mean (sd)" if c.sampled else "estimate (SE)"),
        ]
        if not self._compact:
            head.append(
                self._each("head", "", lambda _: f"[{100 * (1 - self._alpha):g}% interval]")
            )
        if not all(each.converged for each in results):
            head.insert(
                1, self._each("head", "", lambda c: "NOT CONVERGED" * (not c.result.converged))
            )
        notes = list(method_notes(columns, self._keys))
        if any(each.sampled for each in columns.values()):
            notes.insert(
                0, "ESS is the bulk ESS. A posterior's log likelihood is taken at its mean."
            )
        return Grid(models, head, self._body(), self._foot(), notes, doubts(columns))

    def _mixes(self, column: Column) -> bool:
        """Whether R-hat and ESS stand beside it."""
        return column.result.mixing is not None and not self._compact

    def _line(
        self, kind: Any, label: str, texts: Sequence[str], mixing: Sequence[str] = ("", "")
    ) -> Line:
        cells: list[tuple[str, ...]] = []
        for column, text in zip(self._columns.values(), texts, strict=True):
            cells += [(text,), *((each,) for each in mixing if self._mixes(column))]
        return Line(kind, label, cells)

    def _each(self, kind: Any, label: str, text: Callable[[Column], str]) -> Line:
        return self._line(kind, label, [*map(text, self._columns.values())])

    def _body(self) -> list[Line]:
        records = [table.to_dict("index") for table in self._tables.values()]
        lines: list[Line] = []
        equation = None
        for key in self._keys:
            if key[0] != equation:
                equation = key[0]
                lines.append(Line("heading", equation))
            show = formatter([each[key] for each in records if key in each], self._digits)
            upper: list[tuple[str, ...]] = []
            lower: list[tuple[str, ...]] = []
            for column, record in zip(self._columns.values(), records, strict=True):
                row = record.get(key, {})
                estimate, error, low, high = (show(row.get(name, np.nan)) for name in _NUMBERS)
                upper.append((f"{estimate} ", error and f"({error})"))
                lower.append((f"[{low}, ", f"{high}]") if low and high else ("", ""))
                for name in _MIXING[:2] if self._mixes(column) else ():
                    upper.append((FORMATS[name](row.get(name, np.nan)),))
                    lower.append(("",))
            lines.append(Line("estimate", key[1], upper))
            lines += [] if self._compact else [Line("interval", "", lower)]
        return lines

    def _foot(self) -> list[Line]:
        known = statistics(3)
        rows = [row for name in _BELOW for row in known[name]]
        rows.insert(0, ("Outcome", lambda each: outcome_name(each.result)))
        if self._compact:
            rows += [("Largest R-hat", _largest_r_hat), ("Smallest ESS", _smallest_ess)]
        rows.append(("Converged", lambda each: "yes" if each.result.converged else "NO"))
        lines = [self._each("foot", label, text) for label, text in rows]
        return [line for line in lines if any(cell[0] for cell in line.cells)]


def _largest_r_hat(column: Column) -> str:
    table = column.result.mixing
    return "" if table is None else FORMATS["r_hat"](table["r_hat"].max())


def _smallest_ess(column: Column) -> str:
    table = column.result.mixing
    return "" if table is None else FORMATS["ess_bulk"](table["ess_bulk"].min())


def compare(
    *fits: Any,
    labels: Sequence[str] | None = None,
    equations: str | Iterable[str] | None = None,
    alpha: float = 0.05,
    digits: int = 4,
    compact: bool = False,
) -> Comparison:
    """Any fits, or their effects, margins or means, in one table by equation.

    Args:
        labels: A name for each. By default its method, and its model if those differ.
        equations: The equations to show, in this order. Diagnostics are shown regardless.
        alpha: 0.05 gives 95% intervals.
        digits: Decimals. A row of small numbers gets more, and one of large numbers fewer.
        compact: One line a parameter, without intervals, and each posterior's worst R-hat and ESS.
    """
    named = labelled(fits, labels)
    tail_share(alpha)
    keys, digits = aligned_keys(named, equations), count("digits", digits, 2)
    return Comparison(named, keys, alpha, digits, choose("compact", compact, [True, False]))


def facts(fit: Result) -> dict[str, Any]:
    """What machine-readable output says about a fit as a whole."""
    names = ("method", "cov_type", "nobs", "llf", "converged")
    return {
        "model": fit.problem.name,
        **{name: getattr(fit, name) for name in names},
        "has_priors": fit.priors is not None,
        "notes": " ".join(fit.notes),
    }
