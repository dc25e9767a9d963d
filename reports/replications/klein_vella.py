"""Farré, Klein and Vella (2010): Table A1, and Tables 3 to 6 and A2 to A4 on a different sample."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from selectivity.data import datasets
from selectivity.data.errors import EstimationError, quiet
from selectivity.inference.core.display import number
from selectivity.inference.core.progress import setting
from selectivity.inference.fit import Fit
from selectivity.models.klein_vella.model import KleinVella
from selectivity.reports.plots.profile import plot_profile
from selectivity.reports.replications import klein_vella_monte_carlo
from selectivity.reports.replications.beyond import add_doubts, add_robustness
from selectivity.reports.replications.page import Page

_BACKGROUND = "sibs + brkhme14 + fatheduc + motheduc + south18 + urban18 + age + abil"
_WAGE_TERMS = f"ne + west + nc + urban + {_BACKGROUND} + I(age**2)"
FORMULAS = {
    "outcome": f"lwage ~ educ + {_WAGE_TERMS}",
    "endogenous": f"educ ~ {_BACKGROUND}",
    "outcome_variance": "~ age + ne + west + nc",
    "endogenous_variance": f"~ {_BACKGROUND}",
}

# The paper's estimates for the terms that have a counterpart here. Table 5's are its CF column.
_TABLES = {
    "educ": (
        "Table 3: the mean of schooling",
        "sibs -0.051 0.013, fatheduc 0.068 0.011, motheduc 0.072 0.014, south18 0.104 0.065, "
        "urban18 0.043 0.072, age 0.009 0.014, abil 1.401 0.040",
    ),
    "endogenous_variance": (
        "Table 4: the variance of schooling",
        "sibs -0.020 0.017, fatheduc -0.023 0.013, motheduc -0.026 0.018, south18 -0.145 0.078, "
        "urban18 0.069 0.090, age 0.015 0.016, abil 0.544 0.050",
    ),
    "outcome": (
        "Table 5: the mean of the log wage",
        "educ 0.112 0.017, ne 0.070 0.032, west 0.037 0.031, nc -0.023 0.029, urban 0.029 0.019, "
        "sibs 0.002 0.003, fatheduc -0.002 0.003, motheduc 0.002 0.004, south18 -0.060 0.027, "
        "urban18 0.051 0.020, age 0.064 0.152, abil 0.088 0.025, rho -0.172 0.061",
    ),
    "outcome_variance": (
        "Table 6: the variance of the log wage",
        "age 0.008 0.017, ne 0.206 0.113, west 0.220 0.109, nc 0.090 0.094",
    ),
}
_PRINTED_TESTS = {
    "white_endogenous": "244.06",
    "breusch_pagan_endogenous": "81.21",
    "white_outcome": "265.45",
    "breusch_pagan_outcome": "69.23",
}
_VARIANTS = {
    "(1) `abil` and `south18` alone in the variance of schooling": (
        {"endogenous_variance": "~ abil + south18"},
        "0.114 (0.018)",
    ),
    "(2) every exogenous term in the variance of the wage": (
        {"outcome_variance": f"~ {_WAGE_TERMS}"},
        "0.120 (0.020)",
    ),
    "(3) `educ:abil` in the wage equation": (
        {"outcome": f"{FORMULAS['outcome']} + educ:abil"},
        "0.121 (0.028)",
    ),
}
_VARIANCES = {
    "Table A3: the variance of the wage": "outcome_variance",
    "Table A4: the variance of schooling": "endogenous_variance",
}
_EDUC = ("outcome", "educ")


def sample() -> pd.DataFrame:
    """`htv` with age, and with ability standardised like the paper's AFQT."""
    data = datasets.htv()
    ability = (data["abil"] - data["abil"].mean()) / data["abil"].std()
    return data.assign(age=data["exper"] + data["educ"] + 6, abil=ability)


def _entry(fit: Fit, key: tuple[str, str]) -> str:
    if key not in fit.params.index:
        return ""
    return f"{fit.params[key]:.3f} ({fit.bse[key]:.3f})" + (
        "" if fit.converged else ", not converged"
    )


def _tables(page: Page, fits: Mapping[str, Fit]) -> None:
    for equation, (title, entries) in _TABLES.items():
        printed = {term: f"{b} ({se})" for term, b, se in map(str.split, entries.split(","))}
        keys = [key for key in fits["MAP"].params.index if key[0] == equation]
        keys += [("error", "rho")] if equation == "outcome" else []
        shown = {name: fit for name, fit in fits.items() if keys[0] in fit.params.index}
        rows = [
            [f"`{key[1]}`", *(_entry(f, key) for f in shown.values()), printed.get(key[1], "")]
            for key in keys
        ]
        page.heading(f"{title}, on `htv`")
        page.table(["", *shown, "the paper's sample"], rows)


def _verdict(page: Page, fits: Mapping[str, Fit]) -> None:
    mode, posterior = fits["MAP"], fits["NUTS"]
    page.heading("What `htv` can and can't tell")
    rows = [
        [t.name, f"{t.statistic:.2f}", str(t.df), number(t.pvalue), _PRINTED_TESTS.get(key, "")]
        for key, t in mode.tests.items()
    ]
    page.table(["MAP's tests", "chi2", "df", "p", "the paper's sample"], rows)
    bounds = {name: fit.conf_int().loc[[_EDUC]].to_numpy()[0] for name, fit in fits.items()}
    intervals = ", ".join(
        f"{low:.3f} to {high:.3f} ({name})" for name, (low, high) in bounds.items()
    )
    mixing, state = posterior.tidy(), "converged" if posterior.converged else "did not converge"
    page.text(
        f"The 95% intervals for the return to schooling are {intervals}. The paper has 0.068 by "
        f"OLS and 0.112 by the two-step. NUTS {state}: its largest R-hat is "
        f"{mixing['r_hat'].max():.3f} and its smallest bulk ESS {mixing['ess_bulk'].min():,.0f}."
    )
    add_doubts(page, fits)
    page.figure("klein-vella-profile.png", plot_profile(mode), "Profile of the return to schooling")


def _htv(page: Page, quick: bool) -> None:
    data, bootstrap = sample(), {"replications": 20 if quick else 1000, "seed": 1, "n_jobs": 1}
    model = KleinVella(**FORMULAS, data=data)
    sampler = {"draws": 100, "tune": 150, "chains": 2} if quick else {}
    fits = {
        "OLS": model.fit("ols"),
        "two-step": model.fit("twostep", **bootstrap),
        "MAP": model.fit("map"),
        "NUTS": model.fit("nuts", seed=1, **sampler),
    }
    page.heading("The return to schooling, on a different sample")
    page.text(
        "The paper's 4,081 men and women of the NLSY79, with 2004 wages, are in no package. "
        f"This is the same analysis on **a different sample**: the {len(data):,} men of "
        "`datasets.htv()`, from the same survey, with 1991 wages. Its figures are not expected to "
        "match, and get no verdict. It lacks race, marriage and the mother's work; its residence "
        "is at 18, not 14; and `brkhme14`, a broken home, is added. `age` is `exper + educ + 6`, "
        "because potential experience is as endogenous as schooling. `abil` is standardised."
    )
    page.table(["argument", "formula"], [[f"`{k}`", f"`{v}`"] for k, v in FORMULAS.items()])
    page.text(
        f"In brackets are robust errors for OLS and MAP, those of {bootstrap['replications']:,} "
        "bootstrap replications for the two-step, and posterior sds for NUTS."
    )
    _tables(page, fits)
    _verdict(page, fits)
    _variants(page, data, bootstrap, quick)
    if not quick:
        add_robustness(page, fits["MAP"], "outcome:educ")


def _variants(page: Page, data: pd.DataFrame, bootstrap: Mapping[str, Any], quick: bool) -> None:
    fewer = {**bootstrap, "replications": 3 if quick else 100}
    page.heading("Table A2: other specifications, on `htv`")
    page.text(f"The semiparametric errors are from {fewer['replications']} replications.")
    rows, twosteps = [], dict[str, Fit]()
    for name, (changes, printed) in {"as above": ({}, "0.112 (0.017)"), **_VARIANTS}.items():
        variant = KleinVella(**(FORMULAS | changes), data=data)
        twostep, mode = variant.fit("twostep", **bootstrap), variant.fit("map")
        weak = any(doubt.startswith("Identification is weak") for doubt in mode.diagnostics)
        entries = [_entry(twostep, _EDUC), _semiparametric(variant, fewer), _entry(mode, _EDUC)]
        rows.append([name, *entries, "weak" if weak else "passes", printed])
        twosteps |= {name[:3]: twostep} if changes else {}
    methods = ["two-step", "semiparametric", "MAP"]
    page.table(["`educ`", *methods, "identification", "the paper's sample"], rows)
    for title, equation in _VARIANCES.items():
        page.heading(f"{title} in those specifications, by the two-step on `htv`")
        terms = dict.fromkeys(t for fit in twosteps.values() for t in fit.params[equation].index)
        rows = [[f"`{t}`", *(_entry(f, (equation, t)) for f in twosteps.values())] for t in terms]
        page.table(["", *twosteps], rows)


def _semiparametric(model: KleinVella, bootstrap: Mapping[str, Any]) -> str:
    try:
        return _entry(model.fit("semiparametric", **bootstrap), _EDUC)
    except EstimationError:
        return "no estimate"


def replicate(quick: bool = False) -> Page:
    page = Page("Farré, Klein and Vella: identification through heteroskedasticity")
    page.text(
        "Lidia Farré, Roger Klein and Francis Vella, *A parametric control function approach to "
        "estimating the returns to schooling in the absence of exclusion restrictions*, IZA "
        "Discussion Paper 4935 (2010). `selectivity replicate klein-vella` writes this page."
        + " This is a quick run, with too few samples and draws."
        * quick
    )
    with setting(quiet, True):
        klein_vella_monte_carlo.add(page, quick)
        _htv(page, quick)
    return page
