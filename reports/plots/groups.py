"""Varying intercepts, in order of size."""

from typing import TYPE_CHECKING

import numpy as np

from selectivity.data.groups import NEW
from selectivity.inference.core.fronts import result_of
from selectivity.inference.fit import Fit
from selectivity.reports.plots.style import GUIDE, colour_of, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 60


def plot_groups(
    fit: Fit, group: str | None = None, *, equation: str | None = None, alpha: float = 0.05
) -> "Figure":
    """Each group's effect with its interval, over a band that is a new group's.

    The options are those of `fit.group_effects`. Up to 60 groups are named.
    """
    converged = result_of(fit, "plot_groups").converged
    frame = fit.group_effects(group, equation=equation, alpha=alpha).to_frame()
    parts = {k: v.droplevel([0, 1]) for k, v in frame.groupby(level=[0, 1], sort=False)}
    named = [len(each) - 1 for each in parts.values() if len(each) - 1 <= _MOST_NAMED]
    figure, axes = panels(
        len(parts), width=4.2, height=max(3.0, 0.9 + 0.15 * max(named, default=0))
    )
    for ax, ((name, column), part) in zip(axes, parts.items(), strict=True):
        ax.axvspan(*part.loc[NEW, ["lower", "upper"]], color=GUIDE, alpha=0.15, linewidth=0)
        ax.axvline(0, color=GUIDE, linewidth=0.8)
        part = part.drop(NEW).sort_values("estimate")
        heights, few = np.arange(len(part)), len(part) <= _MOST_NAMED
        style = {
            "color": colour_of("nuts"),
            "linewidth": 1.4 if few else 0.5,
            "alpha": 1 if few else 0.4,
        }
        ax.hlines(heights, part["lower"], part["upper"], **style)
        ax.plot(
            part["estimate"], heights, "o", color=colour_of("nuts"), markersize=4 if few else 1.5
        )
        ax.set_yticks(heights if few else [], map(literal, part.index if few else []), fontsize=8)
        ax.set_ylim(-1, len(part))
        ax.set_ylabel("" if few else f"{len(part):,} groups")
        ax.set_title(literal(f"{name}: {column}"), fontsize=10, loc="left")
    caption = (
        f"Effects on the index, with {100 * (1 - alpha):g}% intervals.\nThe band is a new group's."
    )
    figure.supxlabel(caption + " NOT CONVERGED." * (not converged), fontsize=10)
    return figure
