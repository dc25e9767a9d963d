"""The picture of a predictive check: the data drawn over its replicates."""

from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from selectivity.data.errors import OptionError, quoted
from selectivity.inference.checks.predictive import Picture, PredictiveCheck, ppc
from selectivity.inference.checks.statistics import FIFTHS
from selectivity.inference.core.display import wrapped
from selectivity.reports.plots.style import DATA, GUIDE, colour_of, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from selectivity.inference.fit import Fit


def plot_ppc(check: "Fit | PredictiveCheck", **options: Any) -> "Figure":
    """For each equation, the share or the distribution of its left side, its calibration, and a QQ plot.

    Args:
        check: A fit, or a result of `ppc` or `prior_predictive`.
        **options: With a fit, those of `ppc`.
    """
    if not isinstance(check, PredictiveCheck):
        check = ppc(check, **options)
    elif options:
        raise OptionError(f"This check has already run. Pass {quoted(options)} where it was made.")
    rows = list(filter(None, (_drawings(check, picture) for picture in check.pictures)))
    width, colour = max(map(len, rows)), colour_of(check.method) if check.method else GUIDE
    figure, grid = panels(
        width * len(rows), columns=width, width=8.8 / max(width, 2) + 0.4, height=2.8
    )
    for row, start in zip(rows, range(0, len(grid), width), strict=True):
        for draw, each in zip_longest(row, grid[start : start + width]):
            if draw is None:
                each.remove()
            else:
                draw(each, colour)
    axes = figure.axes
    entries = {
        name: handle
        for each in reversed(axes)
        for handle, name in zip(*each.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    lines = [check.title, *map(wrapped, [check.verdict, *check.warnings])]
    figure.suptitle(literal("\n".join(lines)), fontsize="medium")
    return figure


def _drawings(check: PredictiveCheck, picture: Picture) -> list[Callable[[Any, str], None]]:
    """One equation's row of panels."""
    drawings: list[Callable[[Any, str], None]] = []
    if picture.edges is not None:
        drawings.append(partial(_distribution, picture))
    elif (picture.equation.name, "share") in check.frame.index:
        drawings.append(partial(_share, check, picture))
    if picture.bins:
        drawings.append(partial(_calibration, check, picture))
    if picture.quantiles:
        drawings.append(partial(_quantiles, picture))
    return drawings


def _share(check: PredictiveCheck, picture: Picture, axes: Any, colour: str) -> None:
    equation = picture.equation
    key = (equation.name, "share")
    shares = check.replicates[key].dropna().to_numpy()
    # Shares lie on a lattice, and bars that hold unequal numbers of its points look ragged.
    step = np.median(np.diff(np.unique(shares))) if np.ptp(shares) else 0.01
    width = step * np.ceil(max(np.ptp(shares), step) / 20 / step)
    edges = np.arange(shares.min() - step / 2, shares.max() + width, width)
    axes.hist(shares, edges, color=colour, alpha=0.45)
    axes.axvline(check.frame.loc[key, "observed"], color=DATA, label="data")
    name = equation.response + ("" if equation.parsed.computed else " = 1")
    axes.locator_params(axis="x", nbins=4)
    axes.set(xlabel=literal(f"share with {name}"), ylabel="replicates")
    axes.set_title(literal(f"{equation.name}: share"), fontsize="medium")


def _distribution(picture: Picture, axes: Any, colour: str) -> None:
    assert picture.replicates is not None
    low, middle, high = np.nanquantile(picture.replicates, [0.025, 0.5, 0.975], axis=0)
    edges, equation = picture.edges, picture.equation
    band = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": "95% of replicates"}
    axes.stairs(high, edges, baseline=low, fill=True, **band)
    axes.stairs(middle, edges, color=colour, linestyle="--", label="median replicate")
    axes.stairs(picture.data, edges, color=DATA, linewidth=1.4, label="data")
    axes.set(xlabel=literal(equation.response), ylabel="density", ylim=(0, None))
    axes.locator_params(axis="x", nbins=5)
    where = " where seen" if equation.seen else ""
    axes.set_title(literal(f"{equation.name}: distribution{where}"), fontsize="medium")


def _calibration(check: PredictiveCheck, picture: Picture, axes: Any, colour: str) -> None:
    equation = picture.equation
    table = check.frame.loc[[(equation.name, name) for name in picture.bins]]
    places = [next(k for k, f in enumerate(FIFTHS, 1) if f" {f} " in name) for name in picture.bins]
    band = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": "95% of replicates"}
    axes.fill_between(places, table["lower"], table["upper"], **band)
    axes.plot(places, table["replicated"], "--", color=colour, label="median replicate")
    axes.plot(places, table["observed"], "o", color=DATA)
    level = "share" if equation.kind == "binary" else "mean"
    axes.set(
        xticks=places,
        xlabel=literal(f"fifth by {picture.binned_by}"),
        ylabel=literal(f"{level} of {equation.response}"),
    )
    axes.set_title(literal(f"{equation.name}: calibration"), fontsize="medium")


def _quantiles(picture: Picture, axes: Any, colour: str) -> None:
    assert picture.quantiles is not None
    data, replicates = picture.quantiles
    low, middle, high = np.nanquantile(replicates, [0.025, 0.5, 0.975], axis=0)
    axes.fill_between(middle, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.plot(middle, middle, "--", color=colour)
    axes.plot(middle, data, "o", color=DATA, markersize=3)
    axes.set(xlabel="quantile in the replicates", ylabel="quantile in the data")
    axes.set_title(literal(f"{picture.equation.name}: QQ plot of residuals"), fontsize="medium")
