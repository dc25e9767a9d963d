"""Mroz's tables beside ours, with a verdict on every figure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from selectivity.data.arrays import Array
from selectivity.models.labor_supply.rosen import rosen_tests
from selectivity.reports.replications import mroz_printed as printed
from selectivity.reports.replications.mroz_fits import Fits
from selectivity.reports.replications.mroz_printed import ROWS, Specification
from selectivity.reports.replications.page import Cell, Page, judge, last_digit

REASONS = {
    "a": "The public file lacks the schooling of the husband's parents, two of the H3 instruments.",
    "b": "The public file lacks tax paid, which is computed here, as well as those two instruments. "
    "In Table XIV little else tells virtual income from non-wife income.",
    "c": "The estimates agree, and the errors follow Appendix 2 with exact derivatives where "
    "Mroz's were numerical. Differences also count the covariance between the steps, which he "
    "sets to zero. Whether that is the whole gap is not known.",
    "d": "A misprint: the rest of the row agrees.",
    "e": "The printed sign is opposite to the difference of the paper's own rows. The sizes are "
    "compared.",
    "f": "His errors are near those that come from taking the two rows' binary choices as "
    "independent. Ours count their covariance, as Appendix 2 says to.",
    "g": "No cause was found.",
}
_MISPRINTS = {"IV 2, log wage", "VII 3, young children, error"}
_SIGNS = {"matched": "=", "close": "≈", "not reproducible": "≠"}
_COLUMNS = ["log wage", "other income", "young children", "older children", "variance"]
_TAX_COLUMNS = ["log net wage", "log(1 - rate)", "virtual income", "other income"]


def figures(text: str) -> list[tuple[str, str]]:
    """Pairs of an estimate and its error as printed; "?" if there is none."""
    words = text.replace("(", "").replace(")", "").split()
    return list(zip_longest(words[::2], words[1::2], fillvalue="?"))


def _reason(specs: Sequence[Specification], error: bool) -> str:
    if error and [spec.multi_stage for spec in specs] == [True, True]:
        return "f"
    if any(spec.budget != "gross" for spec in specs):
        return "b"
    if any(spec.uses("H3") for spec in specs):
        return "a"
    return "c" if error and any(spec.multi_stage for spec in specs) else "g"


def _judge(label: str, text: str, ours: float, close: float, reason: str) -> Cell:
    if label in _MISPRINTS:
        return Cell(label, text, ours, "not reproducible", REASONS["d"])
    return judge(label, text, ours, close=close, reason=REASONS[reason])


def _shown(cell: Cell) -> str:
    decimals = max(0, 1 - round(np.log10(last_digit(cell.printed))))
    letter = next((k for k, text in REASONS.items() if text == cell.reason), "")
    return f"{cell.ours:.{decimals}f} {_SIGNS[cell.verdict]}{letter}"


@dataclass(frozen=True)
class Tables:
    page: Page
    fits: Fits

    def _entry(self, cells: Sequence[Cell]) -> str:
        """The printed figures, with ours on a line below."""
        self.page.cells += cells
        lines = [cell.printed for cell in cells], [_shown(cell) for cell in cells]
        return "<br>".join(
            " ".join(
                f"({t})" if c.label.endswith("error") else t
                for t, c in zip(line, cells, strict=True)
            )
            for line in lines
        )

    def _line(
        self,
        name: str,
        text: str,
        ours: Array,
        specs: Sequence[Specification],
        implied: Sequence[float] | None = None,
    ) -> list[str]:
        """`implied` are the differences of the printed rows, against which signs are checked."""
        names, entries = _TAX_COLUMNS if specs[0].budget == "both" else _COLUMNS, []
        for k, ((value, error), (estimate, spread)) in enumerate(
            zip(figures(text), ours, strict=False)
        ):
            label, cells = f"{name}, {names[k]}", []
            close = (spread if error == "?" else float(error)) / 4
            if value != "?":
                cell = _judge(label, value, estimate, close, _reason(specs, error=False))
                if cell.verdict != "matched" and implied and float(value) * implied[k] < 0:
                    size = judge(label, value, -estimate, close=close, reason=REASONS["e"])
                    cell = replace(size, ours=estimate, reason=REASONS["e"])
                    cell = replace(cell, verdict="close") if cell.verdict == "matched" else cell
                cells.append(cell)
            if error != "?":
                reason = _reason(specs, error=True)
                cells.append(_judge(f"{label}, error", error, spread, float(error) / 10, reason))
            entries.append(self._entry(cells))
        return entries

    def _grid(self, first: Sequence[str], names: Sequence[str], lines: list[list[str]]) -> None:
        width = max(map(len, lines))
        padded = [line + [""] * (width - len(line)) for line in lines]
        self.page.table([*first, *names][:width], padded)

    def means(self) -> None:
        self.page.heading("Table III: means and standard deviations")
        data = self.fits.data
        data = data.assign(nonlabor=data.nwifeinc - data.huswage * data.hushrs / 1000)
        lines = []
        for name, text in printed.MEANS.items():
            line = [f"`{name}`"]
            groups = {"all": data[name], "workers": data[name][data.hours > 0]}
            for (group, column), pair in zip(groups.items(), figures(text), strict=True):
                labels = f"III {name}, {group}", f"III {name}, {group}, error"
                cells = [
                    _judge(label, value, ours, column.std() / 20, "g")
                    for label, value, ours in zip(
                        labels, pair, (column.mean(), column.std()), strict=True
                    )
                    if value != "?"
                ]
                line.append(self._entry(cells) if cells else "")
            lines.append(line)
        self.page.table(["", "all 753", "428 workers"], lines)

    def estimates(self, table: str) -> None:
        lines = []
        for row, (spec, text) in ROWS.items():
            if row.split()[0] == table:
                method = spec.method + (f", {spec.budget} budget" if spec.budget == "net" else "")
                method += ", 326 with a 1976 wage" * spec.reported_wage
                about = f"{method}<br>{spec.sets}" if spec.method != "ols" else method
                cells = self._line(row, text, self.fits.estimates(row), [spec])
                lines.append([row.split()[1], about, *cells])
        if lines:
            names = _TAX_COLUMNS if table == "XIV" else _COLUMNS
            self._grid(["row", "method and instruments"], names, lines)

    def differences(self, table: str) -> None:
        lines = []
        for first, second, text, rejects in printed.DIFFERENCES.get(table, ()):
            ours, pvalue = self.fits.differences(first, second)
            pairs = zip(figures(ROWS[first][1]), figures(ROWS[second][1]), strict=False)
            implied = [float(a) - float(b) for (a, _), (b, _) in pairs]
            name, specs = f"{first} less {second}", [ROWS[first][0], ROWS[second][0]]
            largest = np.abs(ours[:, 0] / ours[:, 1]).max()
            p = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
            verdicts = f"{'rejected' if rejects else 'not rejected'}<br>z = {largest:.2f}; {p}"
            lines.append([name, verdicts, *self._line(name, text, ours, specs, implied)])
        if lines:
            self._grid(["difference", "equality"], _COLUMNS, lines)

    def first_stages(self) -> None:
        lines = []
        for row, text in printed.WAGE_R_SQUARED.items():
            reason, tests = _reason([ROWS[row][0]], error=False), self.fits[row].tests
            cell = _judge(f"{row}, R squared", text, self.fits.wage_r_squared(row), 0.02, reason)
            strength, valid = tests["first_stage"], tests["overidentification"]
            results = f"{strength.statistic:.2f}", f"{valid.statistic:.2f} ({valid.df})"
            lines.append([row.split()[1], self._entry([cell]), *results, f"{valid.pvalue:.3f}"])
        header = ["row", "R² of the wage", "first-stage F", "over-identification (df)", "p"]
        self.page.table(header, lines)

    def rosen(self) -> None:
        lines = []
        for row, texts in printed.ROSEN.items():
            tests = rosen_tests(self.fits[row], "nwifeinc")
            cells = [
                _judge(f"{row}, {name}", text, test.statistic, 0.5, "b")
                for text, (name, test) in zip(texts, tests.items(), strict=True)
            ]
            lines.append([row.split()[1], *(self._entry([cell]) for cell in cells)])
        self.page.table(["row", "χ²(2): heeds taxes", "χ²(2): ignores taxes"], lines)
