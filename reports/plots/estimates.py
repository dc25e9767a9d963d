"""Estimates of several results, drawn side by side."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, choose
from selectivity.inference.core.parameters import label, support_of
from selectivity.reports.columns import Columns, aligned_keys, labelled
from selectivity.reports.names import Names
from selectivity.reports.plots.curves import chosen_keys, density, shared_legend
from selectivity.reports.plots.style import GUIDE, literal, looks, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 60


def plot_forest(
    *fits: Any,
    params: Any = None,
    labels: Sequence[str] | None = None,
    alpha: float = 0.05,
    shared: bool = False,
) -> "Figure":
    """The estimates and intervals of fits, or of their effects, margins or means.

    Args:
        params: Names such as "outcome:educ" or "rho", or equations' names. By default all; on a
            shared axis, the first equation's but for its intercept.
        labels: A name for each fit.
        alpha: 0.05 gives 95% intervals.
        shared: One axis for all. Otherwise every parameter has its own, since units differ.
    """
    named, caption = labelled(fits, labels), f"Estimates with {100 * (1 - alpha):g}% intervals"
    keys = chosen_keys(params, aligned_keys(named))
    if choose("shared", shared, [True, False]):
        if params is None and any(each.fit for each in named.values()):
            keys = [key for key in keys if key[0] == keys[0][0] and key[1] != "Intercept"] or keys
        return _on_one_axis(named, _limited(keys), alpha, caption)
    keys = _limited(keys)
    width = 6.0 if len(keys) == 1 else 3.2
    figure, axes = panels(len(keys), width=width, height=0.75 + 0.18 * len(named))
    _stacked(named, dict(zip(keys, axes, strict=True)), alpha, 1.0)
    for key, ax in zip(keys, axes, strict=True):
        if support_of(key) in ("real", "correlation"):
            ax.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
    return _finished(figure, axes, keys, caption)


def plot_posterior(
    posterior: Any,
    *others: Any,
    params: Any = None,
    labels: Sequence[str] | None = None,
    alpha: float = 0.05,
) -> "Figure":
    """A posterior's densities, with its intervals and those of other results drawn over them.

    The options are those of `plot_forest`.
    """
    named = labelled((posterior, *others), labels)
    first, *rest = named
    draws = named[first].draws
    if not draws:
        raise OptionError(
            f"plot_posterior needs a 'nuts' fit first, not {named[first].result.method!r}. Put the "
            "posterior before the other fits, or use plot_forest."
        )
    keys = _limited(chosen_keys(params, list(draws)))
    width, height = (6.0, 3.4) if len(keys) == 1 else (3.2, 1.9)
    figure, axes = panels(len(keys), width=width, height=height)
    # The posterior goes last, so that the colours are those of plot_forest(*others, posterior).
    ordered = {name: named[name] for name in [*rest, first]}
    for key, ax in zip(keys, axes, strict=True):
        density(ax, draws[key].ravel(), color=_looks(ordered)[-1][0])
        ax.set_ylim(0, None)
    _stacked(ordered, dict(zip(keys, axes, strict=True)), alpha, min(1, 0.13 * len(named)))
    caption = f"Posterior densities, and estimates with {100 * (1 - alpha):g}% intervals"
    return _finished(figure, axes, keys, caption)


def _limited(keys: list[Key]) -> list[Key]:
    if len(keys) > MOST_PANELS:
        raise OptionError(
            f"{len(keys)} parameters are too many for one figure; the limit is {MOST_PANELS}. "
            "Choose some with params=."
        )
    return keys


def _looks(columns: Columns) -> list[tuple[str, str]]:
    return looks([each.result.method for each in columns.values()])


def _marks(columns: Columns, keys: Sequence[Key], alpha: float) -> Iterator[tuple[int, Key, Any]]:
    """Each result's place, each of its keys, and what draws that estimate on some axes."""
    for place, ((name, column), look) in enumerate(
        zip(columns.items(), _looks(columns), strict=True)
    ):
        rows = column.tidy(alpha).to_dict("index")
        for key in filter(rows.__contains__, keys):
            label, filled = literal(column.flagged(name)), column.result.converged
            yield place, key, partial(_mark, rows[key], *look, label, filled)


def _mark(
    row: Any, colour: str, marker: str, label: str, filled: bool, ax: Any, y: float, **style: Any
) -> None:
    ax.plot([row["lower"], row["upper"]], [y, y], linewidth=1.6, color=colour, **style)
    face = colour if filled else "white"
    look = {"marker": marker, "markersize": 5, "markerfacecolor": face, "color": colour}
    ax.plot(row["estimate"], y, label=label, **look, **style)


def _stacked(columns: Columns, axes: dict[Key, Any], alpha: float, top: float) -> None:
    """The results one under another, below this fraction of each panel's height."""
    heights = np.linspace(top, 0.0, len(columns) + 2)[1:-1]
    for place, key, draw in _marks(columns, list(axes), alpha):
        draw(axes[key], heights[place], transform=axes[key].get_xaxis_transform())


def _on_one_axis(columns: Columns, keys: list[Key], alpha: float, caption: str) -> "Figure":
    height = 0.8 + len(keys) * (0.2 + 0.11 * len(columns))
    figure, (ax,) = panels(1, width=6.4, height=height)
    offsets = np.linspace(-0.45, 0.45, len(columns) + 2)[1:-1]
    for place, key, draw in _marks(columns, keys, alpha):
        draw(ax, keys.index(key) + offsets[place])
    names = Names.of(columns, keys, {}, use_labels=True)
    several = len({key[0] for key in keys}) > 1
    ticks = [names.row(k) + (f" ({k[0]})" if several and k[0] != "error" else "") for k in keys]
    ax.set_yticks(range(len(keys)), map(literal, ticks))
    ax.set(ylim=(len(keys) - 0.5, -0.5), xlabel=caption)
    ax.tick_params(axis="y", length=0)
    ax.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
    ax.spines["left"].set_visible(False)
    shared_legend(figure, [ax])
    return figure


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
