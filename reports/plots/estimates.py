"""Estimates of several fits, drawn side by side."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.parameters import label, support_of
from selectivity.inference.fit import Fit
from selectivity.reports.labels import Fits, aligned_keys, flagged, labelled
from selectivity.reports.plots.curves import chosen_keys, density, shared_legend
from selectivity.reports.plots.style import COLOURS, GUIDE, MARKERS, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 60


def plot_forest(
    *fits: Fit, params: Any = None, labels: Sequence[str] | None = None, alpha: float = 0.05
) -> "Figure":
    """Each fit's estimate and interval. Every parameter has its own axis, since units differ.

    Args:
        params: Names such as "outcome:educ" or "rho", or equations' names. By default all.
        labels: A name for each fit.
        alpha: 0.05 gives 95% intervals.
    """
    named = labelled(fits, labels)
    keys = _limited(chosen_keys(params, aligned_keys(named)))
    width = 6.0 if len(keys) == 1 else 3.2
    figure, axes = panels(len(keys), width=width, height=0.75 + 0.18 * len(named))
    _intervals(named, dict(zip(keys, axes, strict=True)), alpha, 0.0, 1.0)
    for key, ax in zip(keys, axes, strict=True):
        if support_of(key) in ("real", "correlation"):
            ax.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
    return _finished(figure, axes, keys, f"Estimates with {100 * (1 - alpha):g}% intervals")


def plot_posterior(
    posterior: Fit,
    *others: Fit,
    params: Any = None,
    labels: Sequence[str] | None = None,
    alpha: float = 0.05,
) -> "Figure":
    """A NUTS fit's densities, with its intervals and those of other fits drawn over them.

    The options are those of `plot_forest`.
    """
    named = labelled((posterior, *others), labels)
    result = result_of(posterior).shown
    if result.draws is None:
        raise OptionError(
            f"plot_posterior needs a 'nuts' fit first, not {posterior.method!r}. Put the "
            "posterior before the other fits, or use plot_forest."
        )
    keys = _limited(chosen_keys(params, list(result.params)))
    width, height = (6.0, 3.4) if len(keys) == 1 else (3.2, 1.9)
    figure, axes = panels(len(keys), width=width, height=height)
    draws = result.named(result.draws)
    for key, ax in zip(keys, axes, strict=True):
        density(ax, draws[key].ravel(), color=COLOURS[len(others) % len(COLOURS)])
        ax.set_ylim(0, None)
    # The posterior goes last, so that the colours are those of plot_forest(*others, posterior).
    first, *rest = named
    ordered = {name: named[name] for name in [*rest, first]}
    _intervals(ordered, dict(zip(keys, axes, strict=True)), alpha, 0.0, min(1, 0.13 * len(named)))
    caption = f"Posterior densities, and estimates with {100 * (1 - alpha):g}% intervals"
    return _finished(figure, axes, keys, caption)


def _limited(keys: list[Key]) -> list[Key]:
    if len(keys) > MOST_PANELS:
        raise OptionError(
            f"{len(keys)} parameters are too many for one figure; the limit is {MOST_PANELS}. "
            "Choose some with params=."
        )
    return keys


def _intervals(fits: Fits, axes: dict[Key, Any], alpha: float, bottom: float, top: float) -> None:
    """A line and a marker for each fit, stacked between these fractions of the panel's height."""
    heights = np.linspace(top, bottom, len(fits) + 2)[1:-1]
    for (name, fit), y, colour, marker in zip(
        fits.items(), heights, cycle(COLOURS), cycle(MARKERS)
    ):
        bounds = dict(zip(fit.params.index, fit.conf_int(alpha).to_numpy(), strict=True))
        for key, ax in axes.items():
            if key in bounds:
                style = {"color": colour, "transform": ax.get_xaxis_transform()}
                ax.plot(bounds[key], [y, y], linewidth=1.6, **style)
                ax.plot(
                    result_of(fit).params[key],
                    y,
                    marker=marker,
                    markersize=5,
                    markerfacecolor=colour if fit.converged else "white",
                    label=literal(flagged(name, fit)),
                    **style,
                )


def _finished(figure: Any, axes: list[Any], keys: list[Key], caption: str) -> "Figure":
    for key, ax in zip(keys, axes, strict=True):
        ax.set_title(literal(label(key)), fontsize=10, loc="left")
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        ax.locator_params(axis="x", nbins=4)
        ax.tick_params(labelsize=9)
    figure.supxlabel(caption, fontsize=10)
    figure.set_figheight(figure.get_figheight() + 0.3)
    shared_legend(figure, axes)
    return figure
