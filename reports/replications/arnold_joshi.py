"""Arnold and Joshi (2022): Table 1, Figure 1, and the family gap on another sample."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data import datasets
from selectivity.data.errors import quiet
from selectivity.inference.core.progress import setting
from selectivity.inference.fit import Fit
from selectivity.inference.monte_carlo import monte_carlo
from selectivity.inference.resampling.monte_carlo import MonteCarlo
from selectivity.models.heckman.model import Heckman
from selectivity.models.treatment.model import EndogenousTreatment
from selectivity.reports.plots.monte_carlo import plot_monte_carlo
from selectivity.reports.replications.arnold_joshi_designs import FORMULAS, draw
from selectivity.reports.replications.beyond import add_doubts, add_robustness
from selectivity.reports.replications.page import Cell, Page, judge

_PAPER_REPLICATIONS = 1000
_TITLES = {
    1: "DGP 1: little selection or endogeneity (rho = 0.02)",
    2: "DGP 2: much of both (rho = 0.4)",
    3: "DGP 3: gamma errors with a Gaussian copula",
}
# Bias, sd and RMSE of delta.
_TABLE_1 = {
    1: {
        "Procedure 2.1": "-0.01087 0.06329 0.06419",
        "POLS": "0.69105 0.04464 0.69249",
        "FE": "-0.00285 0.03983 0.03991",
        "FE2SLS": "-0.00722 0.10097 0.10118",
        "Heckman": "0.00002 0.03627 0.03625",
    },
    2: {
        "Procedure 2.1": "-0.00377 0.07464 0.07470",
        "POLS": "0.69890 0.04605 0.70042",
        "FE": "0.10045 0.04471 0.10994",
        "FE2SLS": "-0.04347 0.10177 0.11062",
        "Heckman": "0.18193 0.04105 0.18649",
    },
    3: {
        "Procedure 2.1": "-0.02034 0.14545 0.14679",
        "POLS": "1.11528 0.08423 1.11845",
        "FE": "0.53170 0.08509 0.53845",
        "FE2SLS": "-0.03591 0.38488 0.38636",
        "Heckman": "0.59290 0.08171 0.59850",
    },
}
_POLS = (
    "The design as printed doesn't give this figure. Ours regresses y on an intercept, x1 and d; "
    "the paper doesn't list its regressors."
)
_GAMMA = (
    "The paper's notation and its words disagree on whether 3.5 is the gamma's shape or its scale. "
    "Here it is the shape, and the errors are centred."
)
_HECKMAN = "The paper doesn't give this estimator's probit."
_BY_PERIOD = "Heckman by period"
_UNEXPLAINED = "Beyond Monte Carlo error, for no reason that we know."


def _pooled_ols(model: Any) -> Fit:
    """Without the person means, since the paper's POLS ignores heterogeneity."""
    return EndogenousTreatment(*FORMULAS, model.data).fit("ols", cluster="id")


def _by_period(model: Any) -> Fit:
    """Wooldridge's (1995) estimator. The means are made here, because d must get none."""
    data, exogenous = model.data.astype({"d": float}), ["x1", "x2", "x3"]
    means = data.groupby("id")[exogenous].transform("mean").add_prefix("mean_")
    shared = " + ".join(["d", *means])
    formulas = f"y ~ x1 + {shared}", f"s ~ {' + '.join(exogenous)} + {shared}"
    panel = Heckman(*formulas, data.join(means), entity="id", time="t", mundlak=False)
    return panel.fit("twostep", by_period=True)


def _study(design: int, replications: int) -> MonteCarlo:
    methods: dict[str, Any] = dict(
        zip(_TABLE_1[design], ["twostep", _pooled_ols, "fe", "fe2sls", "heckman"], strict=True)
    )
    methods[_BY_PERIOD] = _by_period
    samples = partial(draw, design, effects="pooled")
    return monte_carlo(samples, {"outcome:d": 1}, methods, replications=replications, seed=design)


def _cells(design: int, name: str, errors: pd.Series) -> list[Cell]:
    """Matched within three standard errors of the gap between two independent studies."""
    bias, sd, rmse = _TABLE_1[design][name].split()
    root = np.sqrt(1 / len(errors) + 1 / _PAPER_REPLICATIONS)
    # The variance of a normal variable's square, at the printed moments.
    of_square = np.sqrt(2 * float(sd) ** 4 + 4 * (float(bias) * float(sd)) ** 2)
    figures = [
        ("bias", bias, errors.mean(), float(sd)),
        ("sd", sd, errors.std(), float(sd) / np.sqrt(2)),
        ("RMSE", rmse, np.sqrt((errors**2).mean()), of_square / (2 * float(rmse))),
    ]
    reason = _POLS if name == "POLS" else _GAMMA if design == 3 else _UNEXPLAINED
    reason = _HECKMAN if reason == _UNEXPLAINED and name == "Heckman" else reason
    return [
        judge(f"{name}, {what}", text, ours, matched=limit, close=2 * limit, reason=reason)
        for what, text, ours, spread in figures
        for limit in [3 * spread * root]
    ]


def _table_1(page: Page, replications: int) -> None:
    page.heading("Table 1 and Figure 1")
    page.text(
        f"Estimates of delta, which is 1, in {replications:,} samples of 1,000 people over 10 "
        f"periods; the paper has {_PAPER_REPLICATIONS:,} samples. A figure is matched when it is "
        "within three Monte Carlo standard errors of the printed one, counting both studies' "
        "error, and close within six. The designs have no period effects, and no person effect "
        "beyond the Mundlak means. The paper doesn't spell out its Heckman estimator, "
        'so the method `"heckman"`, with one pooled probit, is set against it. Wooldridge\'s (1995), '
        "with period effects and a probit on every regressor in each period, is given below each "
        "table, and isn't counted."
    )
    for design, title in _TITLES.items():
        study = _study(design, replications)
        errors = (study.estimates["estimate"] - 1).groupby(study.estimates["method"], sort=False)
        page.text(f"**{title}**")
        printed = _TABLE_1[design]
        page.compare([x for name in printed for x in _cells(design, name, errors.get_group(name))])
        other = errors.get_group(_BY_PERIOD)
        table = study.to_frame().droplevel(["equation", "term"])
        covered = ", ".join(f"{name} {share:.1%}" for name, share in table["coverage"].items())
        page.text(
            f"{_BY_PERIOD} has a bias of {other.mean():.5f} and an sd of {other.std():.5f}. "
            f"The smallest RMSE is that of {table['rmse'].idxmin()}. Intervals of 95%, clustered by "
            f"person, cover: {covered}. {len(study.failures)} fits failed."
        )
        figure = plot_monte_carlo(study)
        figure.axes[0].set_title(title)
        page.figure(f"arnold-joshi-dgp{design}.png", figure, f"The estimates of delta in {title}")


def _family_gap(page: Page, quick: bool) -> None:
    data = datasets.labsup()
    data = data.sample(4000, random_state=0) if quick else data
    hours = data.weeks * data.hours
    wage = 1000 * data.labinc / hours.where(hours > 0)
    data = data.assign(wage=wage, works=hours > 0)
    used = data[~data.works | wage.between(1, 200)]
    shared = "age + agesq + agefstm + educ + black + boy1st"
    formulas = (
        f"log(wage) ~ morekids + {shared}",
        f"morekids ~ samesex + nonmomi + {shared}",
        f"works ~ morekids + nonmomi + {shared}",
    )
    model = EndogenousTreatment(*formulas, used)
    fits = {
        "OLS": model.fit("ols", cov_type="robust"),
        "Heckman": model.fit("heckman", cov_type="robust"),
        "Procedure 2.1": model.fit("twostep"),
        "two correction terms": model.fit("twostep", by_regime=False),
        "maximum likelihood": model.fit("map", cov_type="robust", search=not quick),
        "posterior, by Laplace's method": model.fit("laplace", seed=1, search=not quick),
    }
    page.heading("The family gap, on a different sample")
    page.text(
        "**This is not the paper's Table 3.** That table uses a panel of 1,618 white women from "
        "the NLSY79, and finds that a third child changes the log wage by -0.238 (0.094) under "
        "Procedure 2.1, -0.167 (0.016) under OLS and -0.073 (0.018) under Heckman's estimator. "
        f"Here the question is put to a cross-section: {len(used):,} Black and Hispanic mothers of "
        "two or more from Angrist and Evans's extract of the 1980 census, `sl.datasets.labsup()`. "
        "So there are no fixed effects. The wage is labour income over weeks times hours. As in "
        f"the paper, wages below $1 or above $200 are dropped, which removes {len(data) - len(used):,} "
        "women. The instrument is the paper's, first two children of one sex. The family's other "
        "income stands in for its test score as the variable that moves work but not the wage."
    )
    page.parts.append("\n".join(["```text", *formulas, "```"]))

    def effect(fit: Fit, name: str) -> str:
        table = fit.effects()
        return f"{table.params[name]:.3f} ({table.bse[name]:.3f})" if name in table.params else ""

    page.table(
        ["", "effect on the log wage", "effect on the probability of work"],
        [[name, effect(f, "ATE"), effect(f, "ATE on selection")] for name, f in fits.items()],
    )
    twostep, key = fits["Procedure 2.1"], ("outcome", "morekids")
    low, high = twostep.conf_int().loc[key]
    page.text(
        f"Robust standard errors, or posterior sds, are in brackets. Procedure 2.1's 95% interval, "
        f"{low:.2f} to {high:.2f}, is {twostep.bse[key] / fits['OLS'].bse[key]:.0f} times as wide "
        f"as that of OLS, and {'holds' if low < -0.238 < high else 'excludes'} the paper's "
        "estimate. Its tests:"
    )
    page.parts.append("\n".join(f"- {test}" for test in twostep.tests.values()))
    mode = fits["maximum likelihood"].params["error"]
    page.text(
        f"The likelihood puts the wage error's correlation at {mode['rho_selection_outcome']:.2f} "
        f"with that of work and {mode['rho_treatment_outcome']:.2f} with that of a third child. "
        "Don't read the corrected estimates as findings. They take other income to be unrelated "
        "to a woman's own wage, which is doubtful, and the likelihood also leans on normality, "
        f"while the log wage has a kurtosis of {np.log(used.wage).kurt() + 3:.1f}."
    )
    add_doubts(page, fits)
    if not quick:
        add_robustness(page, fits["maximum likelihood"], "ATE")


def replicate(quick: bool = False) -> Page:
    page = Page(
        "Arnold and Joshi (2022): panel selection with a common endogenous binary regressor"
    )
    page.text(
        "The paper's simulation, and its application on public data. "
        "`selectivity replicate arnold-joshi` writes the page."
        + " This is a quick run, with few replications and part of the data."
        * quick
    )
    page.text(
        "Three of the paper's formulas are corrected. The second coefficient of (18), and mu12, is "
        "rho13 sigma1. The second factor of (26) is P01. The variance (31) omits the covariance "
        "between the two steps and sums over rows; ours is the full sandwich, summed over people."
    )
    with setting(quiet, True):
        _table_1(page, 3 if quick else 500)
        _family_gap(page, quick)
    return page
