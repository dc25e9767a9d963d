"""Several fits in one aligned table."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Key
from selectivity.data.clusters import design_name
from selectivity.data.errors import count
from selectivity.data.files.atomic import PathLike, write_text
from selectivity.inference.core.display import FORMATS, fixed, number
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.result import tail_share
from selectivity.inference.fit import Fit
from selectivity.inference.table_plugin import outcome_name
from selectivity.reports.labels import Fits, aligned_keys, doubts, labelled
from selectivity.reports.tables.grid import Grid, Line

_NUMBERS = ["estimate", "std_error", "lower", "upper"]
_MIXING = ["r_hat", "ess_bulk", "ess_tail"]
_ERRORS = {
    "oim": "model-based",
    "opg": "OPG",
    "cluster": "clustered",
    "posterior": "posterior sd",
    "rescaled": "rescaled posterior sd",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Fits side by side. Each export returns its text, and also writes it if given a path."""

    _fits: Fits
    _keys: Sequence[Key]
    _alpha: float
    _digits: int

    def to_frame(self) -> pd.DataFrame:
        """The numbers unrounded: rows by (equation, term), columns by (fit, statistic)."""
        index = pd.MultiIndex.from_tuples(self._keys, names=["equation", "term"])
        tables = {name: table.reindex(index) for name, table in self._tables.items()}
        return pd.concat(tables, axis=1, names=["fit", "statistic"])

    def to_markdown(self, path: PathLike | None = None) -> str:
        return _delivered(self._grid.markdown(), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """A booktabs `tabular` followed by the notes, to go inside your own `table`."""
        return _delivered(self._grid.latex(), path)

    def to_html(self, path: PathLike | None = None) -> str:
        """A fragment in ASCII, which reads the same under any encoding."""
        return _delivered(self._grid.html().encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """A row for each fit and parameter, unrounded, with the fit's facts and diagnostics."""
        parts = []
        for name, table in self._tables.items():
            fit = self._fits[name]
            rows = table.loc[[key for key in self._keys if key in table.index]].reset_index()
            rows = rows.assign(fit=name).reindex(
                columns=["fit", "equation", "term", *_NUMBERS, *_MIXING]
            )
            parts.append(rows.assign(**facts(fit), diagnostics=" ".join(fit.diagnostics)))
        frame = pd.concat(parts)
        for column in ("fit", "equation", "term", "diagnostics"):
            # A spreadsheet would run text that starts like a formula.
            frame[column] = (
                frame[column].astype("str").replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
            )
        return _delivered(frame.to_csv(index=False, lineterminator="\n"), path)

    def __repr__(self) -> str:
        return self._grid.text()

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        return self._grid.html()

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: fit.tidy(self._alpha).set_index(["equation", "term"]).filter(_NUMBERS + _MIXING)
            for name, fit in self._fits.items()
        }

    @cached_property
    def _grid(self) -> Grid:
        fits = self._fits
        level = f"[{100 * (1 - self._alpha):g}% interval]"
        models = " and ".join(dict.fromkeys(type(fit.model).__name__ for fit in fits.values()))
        head = [
            self._line("head", "", lambda name, _: name, ("R-hat", "ESS")),
            self._line(
                "head", "", lambda _, fit: "mean (sd)" if _sampled(fit) else "estimate (SE)"
            ),
            self._line("head", "", lambda *_: level),
        ]
        if not all(fit.converged for fit in fits.values()):
            head.insert(
                1, self._line("head", "", lambda _, f: "" if f.converged else "NOT CONVERGED")
            )
        return Grid(models, head, self._body(), self._foot(), self._notes(), doubts(fits))

    def _line(
        self,
        kind: Any,
        label: str,
        text: Callable[[str, Fit], str],
        mixing: Sequence[str] = ("", ""),
    ) -> Line:
        cells: list[tuple[str, ...]] = []
        for name, fit in self._fits.items():
            cells += [(text(name, fit),), *((each,) for each in mixing if _sampled(fit))]
        return Line(kind, label, cells)

    def _body(self) -> list[Line]:
        records = [table.to_dict("index") for table in self._tables.values()]
        lines: list[Line] = []
        equation = None
        for key in self._keys:
            if key[0] != equation:
                equation = key[0]
                lines.append(Line("heading", equation))
            show = _formatter([each[key] for each in records if key in each], self._digits)
            upper: list[tuple[str, ...]] = []
            lower: list[tuple[str, ...]] = []
            for fit, record in zip(self._fits.values(), records, strict=True):
                row = record.get(key, {})
                estimate, error, low, high = (show(row.get(name, np.nan)) for name in _NUMBERS)
                upper.append((estimate, error and f"({error})"))
                lower.append((f"[{low},", f"{high}]") if low and high else ("", ""))
                for name in _MIXING[:2] if _sampled(fit) else ():
                    upper.append((FORMATS[name](row.get(name, np.nan)),))
                    lower.append(("",))
            lines += [Line("estimate", key[1], upper), Line("interval", "", lower)]
        return lines

    def _foot(self) -> list[Line]:
        fits = self._fits.values()
        rows: dict[str, Callable[[Fit], str]] = {}
        if len({outcome_name(result_of(fit)) for fit in fits}) > 1:
            rows["Outcome"] = lambda fit: outcome_name(result_of(fit))
        rows["Observations"] = lambda fit: f"{fit.nobs:,}"
        if not all(math.isnan(fit.llf) for fit in fits):
            rows["Log likelihood"] = lambda fit: fixed(3)(fit.llf)
        rows["Errors"] = lambda fit: _ERRORS.get(fit.cov_type, fit.cov_type)
        if any(result_of(fit).clustering for fit in fits):
            rows["Clusters"] = lambda fit: design_name(
                result_of(fit).cluster, result_of(fit).strata
            )
        if any(map(_sampled, fits)):
            rows["Divergences"] = lambda f: (
                f"{np.sum(result_of(f).stats.get('diverging', 0)):,}" if _sampled(f) else ""
            )
        rows["Converged"] = lambda fit: "yes" if fit.converged else "NO"
        return [
            self._line("foot", label, lambda _, fit, text=text: text(fit))  # type: ignore[misc]
            for label, text in rows.items()
        ]

    def _notes(self) -> list[str]:
        notes = []
        if any(map(_sampled, self._fits.values())):
            notes.append("ESS is the bulk ESS. A posterior's log likelihood is taken at its mean.")
        for name, fit in self._fits.items():
            if result_of(fit).priors is not None and not _sampled(fit):
                notes.append(f"{name} has priors, so it is not maximum likelihood.")
            if result_of(fit).options.get("fixed"):
                notes.append(f"{name} holds parameters fixed; they have no error.")
            if result_of(fit).off_model:
                notes.append(f"{name}: {result_of(fit).off_model}")
        return notes


def compare(
    *fits: Fit,
    labels: Sequence[str] | None = None,
    equations: str | Iterable[str] | None = None,
    alpha: float = 0.05,
    digits: int = 4,
) -> Comparison:
    """Any fits, of one model or several, in one table by equation.

    Args:
        labels: A name for each fit. By default its method, and its model if those differ.
        equations: The equations to show, in this order. Diagnostics are shown regardless.
        alpha: 0.05 gives 95% intervals.
        digits: Decimals. A row of small numbers gets more, and one of large numbers fewer.
    """
    named = labelled(fits, labels)
    tail_share(alpha)
    return Comparison(named, aligned_keys(named, equations), alpha, count("digits", digits, 2))


def facts(fit: Fit) -> dict[str, Any]:
    """What machine-readable output says about a fit as a whole."""
    names = ("method", "cov_type", "nobs", "llf", "converged")
    return {
        "model": type(fit.model).__name__,
        **{name: getattr(fit, name) for name in names},
        "has_priors": result_of(fit).priors is not None,
        "notes": " ".join(result_of(fit).notes),
    }


def _sampled(fit: Fit) -> bool:
    return result_of(fit).mixing is not None


def _formatter(rows: Sequence[dict[str, float]], digits: int) -> Callable[[float], str]:
    """One number of decimals for a parameter's row: enough for its smallest error."""
    sizes = [row["std_error"] for row in rows if 0 < row["std_error"] < math.inf]
    sizes = sizes or [abs(row["estimate"]) for row in rows if 0 < abs(row["estimate"]) < math.inf]
    model = number(float(min(sizes, default=1.0)), digits)
    plain = fixed(len(model.partition(".")[2]))
    return lambda value: (
        plain(value)
        if math.isnan(value) or ("e" not in model and abs(value) < 1e9)
        else f"{value:.{digits - 1}e}"
    )


def _delivered(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_text(path, text)
    return text
