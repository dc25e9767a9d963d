"""Schwiebert's Appendix C: the four designs of Table 6."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Key
from selectivity.inference.core.parameters import label
from selectivity.inference.fit import Fit
from selectivity.inference.monte_carlo import monte_carlo
from selectivity.inference.resampling.monte_carlo import MonteCarlo
from selectivity.models.endogenous_heckman.model import EndogenousHeckman
from selectivity.models.heckman.model import Heckman
from selectivity.reports.replications.page import Page, judge
from selectivity.reports.replications.schwiebert_table_6 import TABLE_6

_PAPER_REPLICATIONS = 1000
# Of u, v and the first-stage errors. A design with one endogenous variable uses the first three.
_COVARIANCE = np.array([[1, 0.9, 0.5, 0.4], [0.9, 1, 0.4, 0.5], [0.5, 0.4, 2, 1], [0.4, 0.5, 1, 2]])


@dataclass(frozen=True)
class Design:
    """Each equation's coefficients as the paper prints them, with v's variance at one."""

    title: str
    outcome: Mapping[str, float]
    selection: Mapping[str, float]
    first: Mapping[str, Mapping[str, float]]
    variance: float = 1.0
    """Of a first-stage error. The paper prints 2 throughout, which fits only design (iv)."""

    @property
    def keys(self) -> list[Key]:
        return [("outcome", t) for t in self.outcome] + [("selection", t) for t in self.selection]

    @property
    def formulas(self) -> dict[str, Any]:
        def formula(left: str, terms: Mapping[str, float]) -> str:
            return f"{left} ~ " + " + ".join(list(terms)[1:])

        return {
            "outcome": formula("y", self.outcome),
            "selection": formula("z", self.selection),
            "endogenous": [formula(name, terms) for name, terms in self.first.items()],
        }

    @property
    def truth(self) -> dict[str, Any]:
        """On the estimator's scale, where v has variance one given the first-stage errors."""
        own = slice(2, 2 + len(self.first))
        within, with_v = _COVARIANCE[own, own].copy(), _COVARIANCE[1, own]
        np.fill_diagonal(within, self.variance)
        scale = np.sqrt(1 - with_v @ np.linalg.solve(within, with_v))
        selection = {term: value / scale for term, value in self.selection.items()}
        truth = {"outcome": self.outcome, "selection": selection, **self.first}
        errors = {"rho": _COVARIANCE[0, 1], "sigma": 1.0}
        for j, name in enumerate(self.first):
            errors[f"cov_outcome_{name}"] = _COVARIANCE[0, own][j]
            errors[f"cov_selection_{name}"] = with_v[j] / scale
            errors[f"sigma_{name}"] = np.sqrt(within[j, j])
        if len(self.first) == 2:
            errors["rho_" + "_".join(self.first)] = within[0, 1] / within[0, 0]
        return truth | errors

    def model(self, n: int) -> EndogenousHeckman:
        """One sample. Its standard normal regressors stay fixed over the replications."""
        columns = ["X1", "W1", "Z1", "Z2", "Z3"]
        data = pd.DataFrame(np.random.default_rng(n).normal(size=(n, 5)), columns=columns)
        return EndogenousHeckman.from_parameters(self.truth, data=data, seed=0, **self.formulas)

    def non_iv(self, model: Any) -> Fit:
        formulas = self.formulas
        heckman = Heckman(formulas["outcome"], formulas["selection"], model.data)
        return heckman.fit("map", search=False)

    def uncorrected(self, model: Any) -> Fit:
        """LIML with the errors of a Heckman command that takes the residuals for data."""
        data = model.data.assign(Intercept=1.0)
        held: dict[Key, float] = {}
        for name, terms in self.first.items():
            slopes = np.linalg.lstsq(data[list(terms)], data[name])[0]
            held |= {(name, term): slope for term, slope in zip(terms, slopes, strict=True)}
        return model.fit("map", search=False, fixed=held)

    def run(self, n: int, replications: int, coverage: bool = False) -> MonteCarlo:
        methods: dict[str, Any] = {"IV": {"method": "map", "search": False}, "non-IV": self.non_iv}
        if coverage:
            methods["LIML"] = {"method": "liml", "search": False}
            methods |= {"LIML, uncorrected": self.uncorrected, "two-step": "twostep"}
        return monte_carlo(self.model(n), self.truth, methods, replications=replications, seed=6)


_ONE = "Intercept"
DESIGNS = {
    "i": Design(
        "endogeneity in the outcome equation",
        {_ONE: 0.2, "X1": 0.4, "X2": 0.9},
        {_ONE: 1.0, "W1": 0.7},
        {"X2": {_ONE: 0.5, "X1": 1.5, "W1": -0.2, "Z1": 0.7}},
    ),
    "ii": Design(
        "endogeneity in the selection equation",
        {_ONE: 0.2, "X1": 0.4},
        {_ONE: 1.0, "X1": 0.7, "W2": 0.3},
        {"W2": {_ONE: 0.5, "X1": 1.5, "Z2": 0.7}},
    ),
    "iii": Design(
        "one endogenous variable in both equations",
        {_ONE: 0.2, "X1": 0.4, "C1": 0.9},
        {_ONE: 1.0, "W1": 0.7, "C1": 0.3},
        {"C1": {_ONE: 0.5, "X1": 1.5, "W1": -0.2, "Z3": 0.7}},
    ),
    "iv": Design(
        "an endogenous variable in each equation",
        {_ONE: 0.2, "X1": 0.4, "X2": 0.9},
        {_ONE: 1.0, "X1": 0.7, "W2": 0.3},
        {"X2": {_ONE: 0.5, "X1": 1.5, "Z1": 0.7}, "W2": {_ONE: -2.0, "X1": 1.8, "Z2": 0.6}},
        variance=2.0,
    ),
}

_OTHER_DRAW = "The paper's regressors are another draw."


def gaps(name: str, n: int, result: MonteCarlo) -> pd.DataFrame:
    """Printed and our means and sds, and the Monte Carlo error of the means' difference."""
    table, rows = result.to_frame(), []
    for key, line in zip(DESIGNS[name].keys, TABLE_6[n][name].split(","), strict=True):
        figures = line.split()
        for method, (mean, sd) in [("IV", figures[:2]), ("non-IV", figures[2:])]:
            ours = table.loc[(*key, method)]
            theirs = ours["sd"] if sd == "-" else float(sd)
            error = np.sqrt(theirs**2 / _PAPER_REPLICATIONS + ours["sd"] ** 2 / ours["fits"])
            rows.append((key, method, mean, sd, ours["truth"] + ours["bias"], ours["sd"], error))
    columns = ["key", "method", "printed", "printed_sd", "mean", "sd", "error"]
    frame = pd.DataFrame(rows, columns=columns)
    return frame.assign(z=(frame["mean"] - frame["printed"].astype(float)) / frame["error"])


def _add_design(page: Page, name: str, n: int, result: MonteCarlo, number: int) -> pd.DataFrame:
    frame, truth, lines = gaps(name, n, result), DESIGNS[name].truth, []
    for key in DESIGNS[name].keys:
        line = [label(key), f"{truth[key[0]][key[1]]:.4f}"]
        for row in frame[frame["key"] == key].itertuples():
            title = f"({name}) n = {n}, {row.method}, {label(key)}"
            within = {"matched": 3 * row.error, "close": row.sd}
            cell = judge(title, row.printed, row.mean, reason=_OTHER_DRAW, **within)
            page.cells.append(cell)
            sd = "" if row.printed_sd == "-" else f" ({row.printed_sd})"
            line += [row.printed + sd, f"{row.mean:.4f} ({row.sd:.4f})", cell.verdict]
        lines.append(line)
    failed = result.failures["method"].value_counts()
    page.text(
        f"**Design ({name}), {DESIGNS[name].title}.** {number:,} samples; left out for not "
        f"converging: {failed.get('IV', 0)} IV, {failed.get('non-IV', 0)} non-IV."
    )
    header = ["", "true", "IV, printed", "ours", "verdict", "non-IV, printed", "ours", "verdict"]
    page.table(header, lines)
    return frame


def _add_coverage(page: Page, result: MonteCarlo, replications: int) -> None:
    methods = ["IV", "LIML", "LIML, uncorrected", "two-step"]
    terms = ["rho", "sigma", "rho_conditional", "psi_outcome_C1", "psi_selection_C1"]
    keys = [*DESIGNS["iii"].keys, *(("error", term) for term in terms)]
    shares = result.to_frame()["coverage"].unstack().loc[keys, methods]
    page.heading("Appendix A: do the corrected intervals cover?")
    page.text(
        "The paper derives LIML's covariance but doesn't simulate it. These are the shares of 95% "
        f"intervals that hold the truth in design (iii), over {replications:,} samples of n = 1000. "
        f"Each has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / replications):.1%}. LIML's run from "
        f"{shares['LIML'].min():.1%} to {shares['LIML'].max():.1%}. Without the correction, which "
        "takes the first stage as known, they run from "
        f"{shares[methods[2]].min():.1%} to {shares[methods[2]].max():.1%}."
    )
    rows = [[label(key), *(f"{each:.1%}" for each in shares.loc[key])] for key in keys]
    page.table(["", "FIML", *methods[1:]], rows)


def _add_misprint(page: Page, used: MonteCarlo, replications: int) -> None:
    as_printed = replace(DESIGNS["i"], variance=2.0)
    one, two = gaps("i", 1000, used), gaps("i", 1000, as_printed.run(1000, replications))
    intercepts = [each.truth["selection"][_ONE] for each in (as_printed, DESIGNS["i"])]
    page.heading("A misprint in designs (i) to (iii)")
    page.text(
        "The paper gives the first-stage error a variance of 2. Its selection intercept of 1 would "
        f"then be estimated as {intercepts[0]:.3f}, but Table 6 has 1.10; a variance of 1 gives "
        f"{intercepts[1]:.3f}. So the tables above use 1 in those designs, and the printed matrix in "
        "design (iv). Here are the means of design (i) at n = 1000 under both, the last column from "
        f"{replications} samples."
    )
    rows = [
        [f"{a.method}, {label(a.key)}", a.printed, f"{a.mean:.4f}", f"{b.mean:.4f}"]
        for a, b in zip(one.itertuples(), two.itertuples(), strict=True)
    ]
    page.table(["", "printed", "variance 1", "variance 2"], sorted(rows))


def add(page: Page, quick: bool) -> None:
    most, many, few = (4, 4, 4) if quick else (_PAPER_REPLICATIONS, 400, 100)
    page.heading("Table 6: the Monte Carlo study")
    page.text(
        "Means, with sds in brackets; the paper has 1,000 samples of each design. "
        "IV is FIML; non-IV is Heckman's maximum likelihood. The true "
        "selection coefficients are on FIML's scale, where the selection error has variance one "
        "given the first-stage errors. The paper doesn't say how W1 is drawn; ours is standard "
        "normal. Its C is C1 here. **Designs (i) to (iii) use a first-stage variance of 1, not the "
        "printed 2**, for the reason given after the tables."
    )
    page.text(
        "A mean is matched within three Monte Carlo errors of the difference, and close within one "
        f"sd of the estimator. {_OTHER_DRAW} Both studies hold their regressors fixed, and the mean "
        "of an inconsistent estimator moves with them. In small samples the likelihood often has no "
        "maximum short of rho = 1. We leave those fits out; the paper doesn't say what it did."
    )
    results = {}
    for n in [1000] if quick else TABLE_6:
        page.heading(f"Table 6, n = {n}")
        frames = []
        for name, design in DESIGNS.items():
            coverage = (name, n) == ("iii", 1000)
            number = most if coverage else many if n == 1000 else few
            results[name, n] = design.run(n, number, coverage)
            frames.append(_add_design(page, name, n, results[name, n], number))
        z = pd.concat(frames).query("method == 'IV'")["z"].abs()
        page.text(
            f"Of the {len(z)} IV means, {(z <= 2).sum()} are within two Monte Carlo errors of the "
            f"paper's, and the largest gap is {z.max():.1f} errors."
        )
    _add_misprint(page, results["i", 1000], few)
    _add_coverage(page, results["iii", 1000], most)
