"""Schwiebert's section 4 on a simulated census, since the IPUMS files can't be shipped."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from selectivity.inference.core.fronts import problem_of
from selectivity.inference.fit import Fit
from selectivity.models.endogenous_heckman.model import EndogenousHeckman
from selectivity.models.heckman.model import Heckman
from selectivity.reports.plots import style
from selectivity.reports.replications.page import Page

_PERIODS = ("1980", "2005-2010")
_ROWS = (1_032_668, 1_528_735)
_REGIONS = ["northeast", "midwest", "south"]
_STATUSES = ["widowed", "divorced", "separated", "never_married"]
_QUARTERS = ["qtr2", "qtr3", "qtr4"]
_SHARED = ["age", "age2", *_REGIONS, *_STATUSES]

# Each entry has the two periods' figures. Table 1:
_SHARES = {
    tuple(_REGIONS): ([0.219, 0.268, 0.326], [0.178, 0.249, 0.371]),
    tuple(_STATUSES): ([0.024, 0.091, 0.022, 0.076], [0.015, 0.132, 0.022, 0.147]),
    tuple(_QUARTERS): ([0.240, 0.263, 0.249], [0.242, 0.264, 0.252]),
}
_AGE, _CHILDREN, _EDUC_SD = (38.064, 40.889), (0.284, 0.228), (2.480, 2.385)
_WORKING = (0.4004, 0.6206)
# Tables 2 and 5: the intercept, the shared regressors, then the equation's own.
_TERMS = {"educ": _QUARTERS, "outcome": ["educ"], "selection": ["educ", "nchlt5"]}
_COEFFICIENTS = {
    "educ": (
        "13.8892 -.0316 -.0003 -.1362 -.1600 -.4315 -.6909 -.0247 -.9399 .4462 -.0131 .0432 .0612",
        "14.1160 -.0042 -.0003 .4002 .1317 .0632 -.8144 -.3117 -1.0684 .1279 .0440 .0304 .0291",
    ),
    "outcome": (
        ".6326 .0209 -.0002 -.0261 -.0242 -.0706 .0363 .0273 .0421 .0238 .1078",
        "-1.6872 .0476 -.0005 -.0627 -.1107 -.0964 .0399 .0514 .0623 -.0129 .2309",
    ),
    "selection": (
        "-4.2966 -.0716 .0009 -.0234 .1190 .2888 .5814 1.0115 .8145 .6962 .4337 -.8228",
        "-3.3866 -.0283 .0003 .0392 .2570 .0708 .0984 .4926 .2946 .2578 .3167 -.5529",
    ),
}
# Estimates and errors by table, equation and term. The text gives the sign of 1980's non-IV rho.
_PRINTED = {
    (2, "educ", "qtr2"): ("-0.0131 0.0068", "0.0440 0.0055"),
    (2, "educ", "qtr3"): ("0.0432 0.0066", "0.0304 0.0054"),
    (2, "educ", "qtr4"): ("0.0612 0.0067", "0.0291 0.0054"),
    (4, "outcome", "educ"): ("0.0490 0.0003", "0.1007 0.0003"),
    (4, "selection", "educ"): ("0.0959 0.0006", "0.1439 0.0005"),
    (4, "error", "rho"): ("-0.0161 0.0080", "0.2776 0.0061"),
    (5, "outcome", "educ"): ("0.1078 0.0225", "0.2309 0.0436"),
    (5, "error", "psi_outcome_educ"): ("-0.0588 0.0224", "-0.1303 0.0436"),
    (5, "selection", "educ"): ("0.4337 0.0669", "0.3167 0.1124"),
    (5, "error", "psi_selection_educ"): ("-0.3379 0.0668", "-0.1728 0.1124"),
    (5, "error", "rho"): ("0.2517 0.0937", "0.4369 0.1171"),
}
_F = ("54.08", "22.82")
_RHO = ("error", "rho")


def _printed(period: int, *place: Any) -> float:
    return float(_PRINTED[place][period].split()[0])


def _regressors(period: int, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Independent of each other, with Table 1's means."""
    age = 25 + np.floor(30 * rng.beta((_AGE[period] - 24.5) / (54.5 - _AGE[period]), 1, n))
    columns = {"age": age, "age2": age**2, "nchlt5": rng.poisson(_CHILDREN[period], n)}
    for names, shares in _SHARES.items():
        level = np.searchsorted(np.cumsum(shares[period]), rng.random(n))
        columns |= {name: (level == k).astype(np.int8) for k, name in enumerate(names)}
    return pd.DataFrame(columns)


def _census(period: int, shrink: int) -> tuple[EndogenousHeckman, float]:
    """The model on a simulated census, and the wage error's conditional sd.

    With 1/`shrink` of the rows the instruments are strengthened, so that their F stays.
    """
    data = _regressors(period, _ROWS[period] // shrink, np.random.default_rng(period))
    truth: dict[str, Any] = {
        name: dict(zip(["Intercept", *_SHARED, *own], map(float, line.split()), strict=True))
        for name, own in _TERMS.items()
        for line in [_COEFFICIENTS[name][period]]
    }
    explained = sum(data[term] * truth["educ"][term] for term in _SHARED)
    truth["educ"] |= {term: truth["educ"][term] * np.sqrt(shrink) for term in _QUARTERS}
    variance = _EDUC_SD[period] ** 2 - np.var(explained)
    u, v = (_printed(period, 5, "error", f"psi_{side}_educ") for side in ("outcome", "selection"))
    conditional = _printed(period, 4, *_RHO)

    def gap(sd: float) -> float:
        spreads = np.sqrt((sd**2 + u**2 * variance) * (1 + v**2 * variance))
        return (conditional * sd + u * v * variance) / spreads - _printed(period, 5, *_RHO)

    sd = brentq(gap, 0.2, 1.0)
    truth |= {"rho_conditional": conditional, "sigma_conditional": sd, "sigma_educ": variance**0.5}
    truth |= {"psi_outcome_educ": u, "psi_selection_educ": v}
    formulas = {
        role: f"{left} ~ " + " + ".join([*_SHARED, *_TERMS[name]])
        for role, left, name in [
            ("outcome", "lwage", "outcome"),
            ("selection", "works", "selection"),
            ("endogenous", "educ", "educ"),
        ]
    }
    return EndogenousHeckman.from_parameters(truth, data=data, seed=10 + period, **formulas), sd


def _add_period(page: Page, period: int, quick: bool) -> tuple[pd.Series, pd.Series]:
    """Returns the estimate and interval of rho, without and with the first stage."""
    model, sd = _census(period, 50 if quick else 1)
    data, formulas = model.data, problem_of(model).arguments
    ignoring = Heckman(formulas["outcome"], formulas["selection"], data).fit("map")
    liml = model.fit("liml")
    page.text(
        f"**Simulated {_PERIODS[period]}.** {len(data):,} women, of whom {data['works'].mean():.1%} "
        f"work (the paper has {_WORKING[period]:.1%}). The wage error's conditional sd is {sd:.3f}."
    )
    lines = []

    for (table, *key), figures in _PRINTED.items():
        if quick and table == 2:
            continue
        fit, (estimate, error) = ignoring if table == 4 else liml, figures[period].split()
        ours, spread = fit.params[tuple(key)], fit.bse[tuple(key)]
        title = f"{table}, {' '.join(key).removeprefix('error ')}"
        lines.append([f"Table {title}", f"{estimate} ({error})", f"{ours:.4f} ({spread:.4f})"])
    lines.append(["Table 2, F", _F[period], f"{liml.tests['first_stage_educ'].statistic:.2f}"])
    page.table(["", "printed, real census", "ours, simulated"], lines)

    def rho(fit: Fit) -> pd.Series:
        return fit.tidy().set_index(["equation", "term"]).loc[_RHO]

    return rho(ignoring), rho(liml)


def add(page: Page, quick: bool) -> None:
    page.heading("An illustration: Tables 2, 4 and 5 on a SIMULATED census")
    page.text(
        "**The data here is simulated, and says nothing about American women.** The paper's IPUMS "
        "extracts can't be redistributed. We draw censuses of their size from the model at the "
        "coefficients of Tables 2 and 5, with independent regressors that have Table 1's means. "
        "The conditional correlation is Table 4's rho. The paper prints no sd for the wage error, so "
        "we take the one that gives Table 5's rho. Table 4 is then Heckman's maximum likelihood, "
        "and Table 5 is LIML with corrected errors, where the paper has a bootstrap."
    )
    page.text(
        "Agreement shows only that the estimators recover what was put in, and the standard errors "
        "follow from that too. So these figures get no verdict, and are not in the tally."
        + " This quick run has a fiftieth of the rows, and stronger instruments to match."
        * quick
    )
    results = [_add_period(page, period, quick) for period in range(2)]
    ignoring, allowing = (each["estimate"] for each in results[0])
    verb = "flips the sign of selection" if ignoring < 0 < allowing else "leaves the sign as it is"
    page.text(
        f"In simulated 1980, ignoring the endogeneity of education {verb}: rho is {ignoring:.4f} "
        f"without the first stage and {allowing:.4f} with it. Heckman's model holds education "
        "fixed, so with instruments this slight it estimates the conditional correlation."
    )
    figure, (axes,) = style.panels(1, width=6.4, height=3.2)
    for k, name in enumerate(["Heckman (education exogenous)", "LIML (education endogenous)"]):
        rows = pd.DataFrame([pair[k] for pair in results])
        reach = (rows[["lower", "upper"]].sub(rows["estimate"], axis=0)).abs().T
        place, look = np.arange(2) + 0.16 * k - 0.08, {"color": style.COLOURS[k], "label": name}
        axes.errorbar(rows["estimate"], place, xerr=reach, fmt=style.MARKERS[k], **look)
    axes.axvline(0, color=style.GUIDE, linewidth=1)
    axes.set_yticks(range(2), [f"simulated {period}" for period in _PERIODS])
    axes.set(xlabel="rho, with 95% interval", ylim=(1.5, -0.5))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    page.figure("schwiebert-census.png", figure, "The correlation in two simulated censuses")
