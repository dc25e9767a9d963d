"""Table A1 of Farré, Klein and Vella (2010), and how the estimators behave on its design."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.resampling.parallel import attempt, replicate
from selectivity.models.klein_vella.model import KleinVella
from selectivity.models.klein_vella.search import LIMIT
from selectivity.models.klein_vella.twostep import Steps, System
from selectivity.reports.plots.style import COLOURS, DATA, GUIDE, panels
from selectivity.reports.replications.page import Cell, Page

type Rows = list[dict[Any, Any]]

RHO = 0.33 / np.hypot(1, 0.33)
_TERMS = ("Intercept", "x1", "x2", "y2", "rho")
_SEED, _DENSE = 2010, 20_001

# Means and sds over 100 samples, in the order of _TERMS.
_PRINTED = {
    "(1) OLS": "0.858 .122, 0.858 .120, 0.866 .121, 1.137 .108",
    "(2) semiparametric": "1.003 .201, 1.003 .201, 1.011 .203, .993 .119, .298 .110",
    "(3) two-step": "0.964 .115, 0.966 .151, 0.969 .116, 1.036 .108, 0.212 .250",
    "(4) x1 only": "0.985 .170, 0.977 .172, 0.993 .162, 1.016 .162, 1.583 2.42",
    "(5) x2 and its square": "0.943 .126, 0.929 .149, 0.951 .126, 1.057 .121, 0.130 .278",
}


def _model(data: pd.DataFrame, variance: str = "~ x1 + x2") -> KleinVella:
    return KleinVella("y1 ~ x1 + x2 + y2", "y2 ~ x1 + x2", variance, variance, data)


def _scales(design: str, indices: Array) -> Array:
    if design == "bowl":
        return np.sqrt(0.3 + 4 * (indices + 0.2) ** 2)
    if design == "step":
        return 0.5 + 2 * special.expit(6 * indices)
    if design == "homoskedastic":
        return np.ones_like(indices)
    return np.exp(indices) + (design == "printed")


def draw(rng: np.random.Generator, design: str = "normal", n: int = 1000) -> KleinVella:
    """One sample of the design as "printed", or of a well-behaved one.

    Those are "normal", "skewed" and "homoskedastic", and "bowl" and "step", whose variances aren't
    exponential.
    """
    x1, x2 = rng.standard_normal((2, n))
    skewed = design == "skewed"
    v, rest = (rng.chisquare(4, (2, n)) - 4) / 8**0.5 if skewed else rng.standard_normal((2, n))
    x2 = x2**2 if design == "printed" else x2
    u_scale, v_scale = _scales(design, np.array([0.2 * x1 + 0.6 * x2, 0.6 * x1 + 0.2 * x2]))
    y2 = 1 + x1 + x2 + v_scale * v
    y1 = 1 + x1 + x2 + y2 + u_scale * (0.33 * v + rest)
    return _model(pd.DataFrame({"y1": y1, "y2": y2, "x1": x1, "x2": x2}))


def generators(samples: int) -> list[np.random.Generator]:
    return np.random.default_rng(_SEED).spawn(samples)


def _point(model: KleinVella, method: str = "twostep", variance: str = "", **options: Any) -> Rows:
    """The estimates alone: `fit` would bootstrap every sample."""
    model = _model(model.data, variance) if variance else model
    estimate = problem_of(model).estimate(method, **options)
    flags = {"doubted": bool(estimate.doubts)}
    return [
        {"term": term, "estimate": value} | flags
        for (equation, term), value in estimate.params.items()
        if equation in ("outcome", "error") and estimate.converged
    ]


def _fitted(model: KleinVella, method: str) -> Rows:
    fit = model.fit(method)
    rows = fit.tidy().assign(doubted=bool(fit.diagnostics)).to_dict("records")
    return [row for row in rows if row["equation"] in ("outcome", "error") and fit.converged]


ESTIMATORS: dict[str, Callable[[KleinVella], Rows]] = {
    "(1) OLS": partial(_fitted, method="ols"),
    "(2) semiparametric": partial(_point, method="semiparametric"),
    "(3) two-step": _point,
    "(4) x1 only": partial(_point, variance="~ x1"),
    "(5) x2 and its square": partial(_point, variance="~ x2 + I(x2**2)"),
    "two-step (iii-a)": partial(_point, variance_from="control"),
    "MAP": partial(_fitted, method="map"),
}
_COMPARED = ("(3) two-step", "two-step (iii-a)", "MAP")


def estimates(design: str, methods: Collection[str], samples: int) -> pd.DataFrame:
    """A row for each converged fit and parameter, by method and term."""

    def one(rng: np.random.Generator) -> Rows:
        model = draw(rng, design)
        results = {name: attempt(partial(ESTIMATORS[name], model)) for name in methods}
        kept = {name: rows for name, rows in results.items() if isinstance(rows, list)}
        return [row | {"method": name} for name, rows in kept.items() for row in rows]

    runs = replicate(one, samples, _SEED, n_jobs=1, description=f"Monte Carlo, {design}")
    frame = pd.DataFrame([row for rows in runs for row in rows])
    return frame.set_index(["method", "term"]).sort_index()


def _printed(column: str) -> dict[str, list[str]]:
    return dict(zip(_TERMS, map(str.split, _PRINTED[column].split(",")), strict=False))


def _as_printed(page: Page, samples: int) -> None:
    page.heading("Table A1, on the design as printed")
    runs = estimates("printed", _PRINTED, samples)["estimate"]
    page.text(
        "`y1 = 1 + x1 + x2 + y2 + u` and `y2 = 1 + x1 + x2 + v`, where x1 is normal and x2 is "
        "chi-squared with one degree of freedom. The errors' scales are `1 + exp(0.2 x1 + 0.6 x2)` "
        "and `1 + exp(0.6 x1 + 0.2 x2)`. The paper prints no brackets around them; without any, "
        f"the true constant would be 2. There are {samples} samples of 1,000 rows. Columns (4) and "
        "(5) put the named terms in both variance indices."
    )
    ols = runs["(1) OLS", "y2"]
    reason = (
        "The printed design can't be the one that was run. The exponential of a chi-squared "
        "variable gives u an infinite variance, and even OLS, which involves no choice of ours, "
        f"has an sd of {ols.std():,.1f} against the printed 0.108. Any agreement is chance."
    )
    cells = []
    for column in _PRINTED:
        for term, (mean, sd) in _printed(column).items():
            ours = runs[column, term]
            figures = [("mean", mean, ours.mean()), *[("sd", sd, ours.std())] * (term == "y2")]
            cells += [
                Cell(f"{column}: {term}, {name}", text, x, "not reproducible", reason)
                for name, text, x in figures
            ]
    page.compare(cells)


def _well_behaved(page: Page, runs: pd.DataFrame, samples: int) -> None:
    page.heading("Table A1, on a well-behaved design")
    page.text(
        "The same, with a normal x2 and the scales `exp(...)`, so that the variance indices of "
        f"column (3) are right. The true coefficients are 1 and rho is {RHO:.3f}. Entries are "
        f"medians and sds over {samples} samples, with the paper's means and sds beside them. The "
        "designs differ, so only the pattern can be compared."
    )
    rows = []
    for column in _PRINTED:
        for term, (mean, sd) in _printed(column).items():
            ours = runs.loc[(column, term), "estimate"]
            rows.append([column, term, f"{mean} ({sd})", f"{ours.median():.3f} ({ours.std():.3f})"])
    page.table(["column", "", "printed", "ours"], rows)
    bias = {column: runs.loc[(column, "y2"), "estimate"].median() - 1 for column in _PRINTED}
    page.text(
        "The median bias of the coefficient of y2 is "
        + ", ".join(f"{value:.3f} in {column}" for column, value in bias.items())
        + ". The paper's largest for a misspecified index is 0.057."
    )


def _estimators(page: Page, studies: dict[str, pd.DataFrame], samples: int) -> None:
    page.heading("The estimators compared")
    page.text(
        f"The coefficient of y2 in {samples} samples of the well-behaved design. Skewed errors are "
        "standardised chi-squared with four degrees of freedom. Coverage is that of MAP's default "
        "95% interval, from the sandwich. Fits that failed are left out; those that only warned "
        "are kept."
    )
    rows = []
    for design, runs in studies.items():
        for method in _COMPARED:
            fits = runs.loc[(method, "y2")]
            errors = fits["estimate"] - 1
            covered = ((fits["lower"] < 1) & (fits["upper"] > 1)).mean()
            spread = (f"{each:.3f}" for each in (errors.median(), errors.std(), errors.abs().max()))
            name = method.replace("(3) two-step", "two-step (iii-b)")
            coverage = f"{covered:.1%}" if method == "MAP" else ""
            counts = str(samples - len(fits)), str(fits["doubted"].sum())
            rows.append([design, name, *counts, *spread, coverage])
    header = ["errors", "", "failed", "warned", "median bias", "sd", "largest error", "coverage"]
    page.table(header, rows)
    warned = np.mean([is_warned(draw(rng, "homoskedastic")) for rng in generators(samples)])
    false = np.mean([is_warned(draw(rng)) for rng in generators(samples)])
    page.text(
        f"The warning of weak identification came in {warned:.1%} of {samples} samples with "
        f"constant variances, and in {false:.1%} of the well-behaved ones."
    )


def _not_exponential(page: Page, samples: int) -> None:
    page.heading("Variances that aren't exponential")
    page.text(
        "The same indices I, with the scales `0.5 + 2 / (1 + exp(-6 I))`, a step, and "
        f"`sqrt(0.3 + 4 (I + 0.2)^2)`, a bowl. The coefficient of y2 in {samples} samples of each."
    )
    methods, rows = ["(1) OLS", "(3) two-step", "(2) semiparametric"], []
    for design in ("step", "bowl"):
        runs = estimates(design, methods, samples)["estimate"]
        for method in methods:
            errors = runs[method, "y2"] - 1
            figures = errors.median(), errors.std(), np.sqrt((errors**2).mean())
            failed = str(samples - len(errors))
            rows.append([design, method[4:], failed, *(f"{each:.3f}" for each in figures)])
    page.table(["scales", "", "failed", "median bias", "sd", "RMSE"], rows)


def is_warned(model: KleinVella) -> bool:
    fit = model.fit("twostep", replications=2, seed=0)
    return any(each.startswith("Identification is weak") for each in fit.diagnostics)


def _coefficient(model: KleinVella) -> Callable[[Any], Any]:
    """From the search's angle to the coefficient of y2."""
    steps, ols = (
        Steps(System.of(problem_of(model)), problem_of(model).sample.weights),
        model.fit("ols").params["outcome", "y2"],
    )
    return lambda angle: ols - np.tan(angle) * steps.ols.std() / steps.v.std()


def _search(page: Page, samples: int) -> None:
    page.heading("The search over objective (9)")
    figure, axes = panels(2, width=4.8, height=3.4)
    rows = []
    for number, rng in enumerate(generators(samples)):
        model = draw(rng)
        candidates, slope = (
            Steps(System.of(problem_of(model)), problem_of(model).sample.weights).candidates,
            _coefficient(model),
        )
        ends, angle = candidates.valley(), candidates.lowest()[0]
        grid = np.linspace(*ends, _DENSE)
        values, ours = candidates.objective(grid), candidates.objective(np.array([angle]))[0]
        minima = ((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])).sum()
        whole = np.linspace(-1, 1, 2001) * np.arcsin(LIMIT)
        wide = candidates.objective(whole)
        beyond = wide[(whole < ends[0]) | (whole > ends[1])].min(initial=np.inf) < ours
        gap = abs(slope(angle) - slope(grid[values.argmin()]))
        rows.append([minima, gap, ours / values.min() - 1, beyond])
        if not number:
            axes[0].plot(slope(whole), wide, color=COLOURS[0], linewidth=0.7)
            axes[0].axvspan(*slope(np.array(ends)), color=GUIDE, alpha=0.2, label="valley searched")
            near = np.abs(slope(grid) - slope(angle)) < 0.2
            axes[1].plot(slope(grid[near]), values[near], color=COLOURS[0], linewidth=0.7)
            for each in axes:
                each.plot(slope(angle), ours, "D", color=DATA, label="found")
                each.set(xlabel="coefficient of y2", ylabel="sum of squares, relative to OLS")
            axes[0].legend(frameon=False)
    minima, gaps, excess, beyond = np.transpose(rows)
    page.text(
        f"On {samples} samples the search was set against a grid of {_DENSE:,} points across the "
        f"same valley. That grid shows a median of {np.median(minima):.0f} local minima. The search "
        f"ended within 0.001 of the grid's best coefficient in {(gaps < 1e-3).sum()} samples; the "
        f"largest gap was {gaps.max():.5f}, and its sum of squares exceeded the grid's lowest by at "
        f"most {max(excess.max(), 0):.1e} of it. It uses no random numbers."
    )
    page.text(
        "Beyond a peak on each side of the truth the objective sinks again, because the residual "
        "is then mostly v, which the control reproduces. Only the valley between the peaks is "
        f"searched. In {beyond.sum():.0f} of these samples a search over all correlations up to "
        f"{LIMIT} would have ended outside it."
    )
    page.figure("klein-vella-objective.png", figure, "Objective (9) in the first sample")


def add(page: Page, quick: bool) -> None:
    samples = 6 if quick else 500
    normal = estimates("normal", ESTIMATORS, samples)
    skewed = estimates("skewed", _COMPARED, samples)
    _as_printed(page, 6 if quick else 100)
    _well_behaved(page, normal, samples)
    _estimators(page, {"normal": normal, "skewed": skewed}, samples)
    _not_exponential(page, 3 if quick else 200)
    _search(page, 2 if quick else 100)
