"""Heckman (1979). The paper has no tables, so the figures are those of Stata, R and Greene."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data import datasets
from selectivity.data.arrays import Key
from selectivity.data.equations import Equation
from selectivity.data.errors import quiet
from selectivity.inference.core.parameters import label
from selectivity.inference.core.progress import setting
from selectivity.inference.fit import Fit
from selectivity.inference.monte_carlo import monte_carlo
from selectivity.models.heckman.model import Heckman
from selectivity.models.parts.special.mills import inverse_mills
from selectivity.models.system.model import System
from selectivity.reports.plots import style
from selectivity.reports.replications.beyond import add_posterior, add_robustness
from selectivity.reports.replications.page import Cell, Page, judge, last_digit

type Printed = Mapping[Key, tuple[str, ...]]
"""An estimate as printed, and its standard error if that is printed too."""

_LOG_WAGE = (
    "lwage ~ educ + exper + expersq",
    "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6",
)
_WAGE = ("wage ~ exper + expersq + educ + city", "inlf ~ age + I(age**2) + faminc + kids + educ")
_EDUC, _RHO, _SIGMA = ("outcome", "educ"), ("error", "rho"), ("error", "sigma")
_LAMBDA = ("error", "lambda")

_LOG_WAGE_TWOSTEP: Printed = {
    _EDUC: (".1090655", ".015523"),
    ("outcome", "exper"): (".0438873", ".0162611"),
    ("outcome", "expersq"): ("-.0008591", ".0004389"),
    ("outcome", "Intercept"): ("-.5781032", ".3050062"),
    ("selection", "educ"): (".1309047", ".0252542"),
    ("selection", "kidslt6"): ("-.8683285", ".1185223"),
    _LAMBDA: (".0322619", ".1336246"),
    _RHO: (".04861",),
    _SIGMA: (".66362875",),
}
_LOG_WAGE_ML: Printed = {
    _EDUC: (".1083502", ".0148607"),
    ("outcome", "exper"): (".0428369", ".0148785"),
    ("outcome", "expersq"): ("-.0008374", ".0004175"),
    ("outcome", "Intercept"): ("-.5526973", ".2603784"),
    ("selection", "educ"): (".1313415", ".0253823"),
    ("selection", "kidslt6"): ("-.8673988", ".1186509"),
    _LAMBDA: (".0176515", ".0976057"),
    _RHO: (".0266078", ".1470778"),
    _SIGMA: (".6633975", ".0227075"),
}
_WAGE_TWOSTEP: Printed = {
    _EDUC: (".4170174", ".1002497"),
    _LAMBDA: ("-1.097619", "1.265986"),
    _RHO: ("-.34300",),
    _SIGMA: ("3.2000643",),
}
_WAGE_ML: Printed = {_EDUC: (".457005", ".073230"), _RHO: ("-.131959",), _SIGMA: ("3.108",)}
_LAST_DIGITS = (
    "Within 0.0001 of a standard error. Stata and R stop iterating at a tolerance, and Stata "
    "stores the data in single precision."
)


def printed_cells(fit: Fit, printed: Printed, misprints: Mapping[Key, str]) -> list[Cell]:
    """Printed estimates and errors beside a fit's. `misprints` explains those known to differ."""
    cells = []
    for key, figures in printed.items():
        pairs = [(label(key), fit.params[key]), (f"{label(key)}, standard error", fit.bse[key])]
        for text, (title, ours) in zip(figures, pairs, strict=False):
            close = max(1e-4 * fit.bse[key], last_digit(text))
            reason = misprints.get(key, _LAST_DIGITS if abs(ours - float(text)) <= close else "")
            cells.append(judge(title, text, ours, close=close, reason=reason or "Unexplained."))
    return cells


def add_estimates(page: Page, fit: Fit, printed: Printed) -> None:
    page.compare(printed_cells(fit, printed, {}))


def _llf(page: Page, fit: Fit, printed: str) -> None:
    page.compare([judge("log likelihood", printed, fit.llf, close=1e-4, reason=_LAST_DIGITS)])


def _variants(page: Page, model: Heckman, twostep: Fit) -> None:
    hours = Equation("hours", _LOG_WAGE[1].replace("inlf", "hours"), "censored")
    tobit = System([hours, Equation("outcome", _LOG_WAGE[0], seen=("hours", 1))], model.data)
    fits = [twostep, model.fit("twostep", gls=True), tobit.fit("twostep")]
    plain, gls, seen = (f"{fit.params[_EDUC]:.4f} ({fit.bse[_EDUC]:.4f})" for fit in fits)
    page.text(
        f"The paper names two variants. Its GLS step moves the return to schooling from {plain} to "
        f"{gls}. Its footnote 6, which uses the hours behind the choice to work, gives {seen}."
    )


def _log_wage(page: Page, data: pd.DataFrame) -> dict[str, Fit]:
    model = Heckman(*_LOG_WAGE, data)
    fits = {"two-step": model.fit("twostep"), "ML": model.fit("map")}
    page.heading("The log wage: one maximum")
    page.text(
        "`{}` and `{}`, the example in Wooldridge's textbooks. The printed figures are the output "
        "of Stata's `heckman`. The two-step:".format(*_LOG_WAGE)
    )
    add_estimates(page, fits["two-step"], _LOG_WAGE_TWOSTEP)
    page.text('Maximum likelihood, which is `"map"` without priors:')
    add_estimates(page, fits["ML"], _LOG_WAGE_ML)
    _llf(page, fits["ML"], "-832.885081")
    page.text("The posterior beside them:")
    fits["posterior"] = model.fit("nuts", seed=1)
    add_posterior(page, fits, list(_LOG_WAGE_ML))
    _variants(page, model, fits["two-step"])
    add_robustness(page, model, "outcome:educ")
    return fits


def _wage(page: Page, data: pd.DataFrame) -> dict[str, Fit]:
    model = Heckman(*_WAGE, data.assign(kids=data.kidslt6 + data.kidsge6 > 0))
    fits = {"two-step": model.fit("twostep"), "ML, textbook": model.fit("map", search=False)}
    page.heading("The wage in levels: two maxima")
    page.text(
        "`{}` and `{}`, the example in Greene's *Econometric Analysis*; `kids` is any child. The "
        "two-step, against Stata's output:".format(*_WAGE)
    )
    add_estimates(page, fits["two-step"], _WAGE_TWOSTEP)
    page.text(
        "The maximum that Greene and R's sampleSelection 1.2-12 report, which `search=False` gives:"
    )
    add_estimates(page, fits["ML, textbook"], _WAGE_ML)
    _llf(page, fits["ML, textbook"], "-1581.2577")
    best = fits["ML, highest"] = model.fit("map")
    fits["posterior"] = model.fit("nuts", seed=1)
    page.text(
        f"By default the search finds {len(best.modes)} maxima, and warns. The highest has the log "
        f"likelihood {best.llf:.4f}, which is {best.llf - fits['ML, textbook'].llf:.1f} above the "
        f"textbook's, at rho = {best.params[_RHO]:.5f}. That is no evidence of strong selection: the "
        f"wage has a skewness of {data.wage.skew():.1f}, and a correlation near one is the model's "
        "only way to skew a normal error."
    )
    add_posterior(page, fits, [_EDUC, _LAMBDA, _RHO, _SIGMA])
    return fits


def _usual(model: Any) -> Fit:
    """The second step with the errors of ordinary least squares."""
    data, probit = model.data, model.fit("twostep").params["selection"]
    mills = inverse_mills((probit["Intercept"] + data[["x", "w"]] @ probit[["x", "w"]]).to_numpy())
    return Heckman("y ~ x + mills", "s ~ x + w", data.assign(mills=mills)).fit("ols")


def _standard_errors(page: Page, replications: int) -> None:
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 2)), columns=["x", "w"])
    methods: dict[str, Any] = {"ols": "ols", "corrected": "twostep", "usual": _usual}
    rows, ratios = [], {}
    for rho in (0.0, 0.5, 0.95):
        truth = {
            "outcome": {"Intercept": 1.0, "x": 1.0},
            "selection": {"Intercept": 0.0, "x": 0.5, "w": 0.5},
            "rho": rho,
            "sigma": 1.0,
        }
        formulas = {"outcome": "y ~ x", "selection": "s ~ x + w"}
        model = Heckman.from_parameters(truth, data=data, seed=0, **formulas)
        result = monte_carlo(model, truth, methods, replications=replications, seed=1979)
        table = result.to_frame().sort_index().xs(("outcome", "x"))
        two, usual = table.loc["corrected"], table.loc["usual"]
        ratios[rho] = usual["mean_se"] / two["mean_se"]
        figures = [
            table.loc["ols", "bias"],
            two["bias"],
            two["sd"],
            usual["mean_se"],
            two["mean_se"],
        ]
        shares = [f"{each['coverage']:.1%}" for each in (usual, two)]
        rows.append([f"{rho:g}", *(f"{each:.4f}" for each in figures), *shares])
    page.heading("The paper's claims, by simulation")
    page.text(
        "The paper says that least squares on the selected rows is biased, that the two-step is "
        "consistent, and that its usual standard errors are right only when there is no selection, "
        "and too small otherwise. Here y = 1 + x + u is seen if 0.5 x + 0.5 w + v > 0, with x, w, u "
        f"and v standard normal. The table is for the slope, over {replications:,} samples of 1,000."
    )
    header = ["rho", "OLS bias", "two-step bias", "two-step sd", "usual error", "corrected error"]
    page.table([*header, "usual coverage", "corrected coverage"], rows)
    page.text(
        "The usual error is "
        + ", ".join(
            f"{ratio:.1%} of the corrected one at rho = {r:g}" for r, ratio in ratios.items()
        )
        + f". A coverage has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / replications):.1%}."
    )


def _figure(page: Page, cases: Mapping[str, Mapping[str, Fit]]) -> None:
    figure, panels = style.panels(len(cases), width=4.6, height=2.6)
    for axes, (title, fits) in zip(panels, cases.items(), strict=True):
        table = pd.DataFrame(
            [[fit.params[_RHO], *fit.conf_int().loc[_RHO]] for fit in fits.values()], list(fits)
        )
        axes.hlines(table.index, table[1], table[2], color=style.COLOURS[0])
        axes.plot(table[0], table.index, style.MARKERS[0], color=style.COLOURS[0])
        axes.axvline(0, color=style.GUIDE, linewidth=1)
        axes.set(title=title, xlabel="rho, with 95% interval", ylim=(len(fits) - 0.5, -0.5))
    page.figure("heckman-rho.png", figure, "The correlation by estimator in the two examples")


def replicate(quick: bool = False) -> Page:
    page = Page("Heckman (1979): sample selection bias as a specification error")
    page.text(
        "The paper (*Econometrica* 47, 153-161) has no tables. So this page checks its estimator "
        "against two standard examples on Mroz's (1987) 753 married women, and its claims against "
        "a simulation. A figure is matched when it is within one of the last printed digit. "
        "`selectivity replicate heckman` writes the page."
        + " This is a quick run, with few replications."
        * quick
    )
    data = datasets.mroz()
    with setting(quiet, True):
        cases = {"log wage": _log_wage(page, data), "wage": _wage(page, data)}
        _figure(page, cases)
        _standard_errors(page, 15 if quick else 500)
    return page
