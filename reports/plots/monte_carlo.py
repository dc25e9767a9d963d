"""Sampling distributions from a Monte Carlo study."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from selectivity.data.errors import OptionError
from selectivity.inference.core.parameters import label
from selectivity.inference.resampling.monte_carlo import MonteCarlo
from selectivity.reports.plots.curves import DASHES, chosen_keys, density, shared_legend
from selectivity.reports.plots.style import DATA, literal, looks, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_monte_carlo(study: MonteCarlo, *, params: Any = None) -> "Figure":
    """Each estimator's sampling distribution around the truth, a panel for each parameter.

    Args:
        study: What `monte_carlo` returned.
        params: Names such as "outcome:educ" or "rho", or equations' names. By default all.
    """
    if not isinstance(study, MonteCarlo):
        raise OptionError(f"Expected what monte_carlo returns, not a {type(study).__name__}.")
    if study.estimates.empty:
        raise OptionError(
            "Every fit of this study failed, so there is nothing to plot. See .failures."
        )
    groups = dict(iter(study.estimates.groupby(["equation", "term"], sort=False)))
    keys = chosen_keys(params, list(dict.fromkeys(key[:2] for key in study.to_frame().index)))
    failed = study.failures["method"].value_counts()
    methods = dict.fromkeys([*study.estimates["method"], *failed.index])
    width, height = (6.4, 3.8) if len(keys) == 1 else (3.6, 2.6)
    figure, axes = panels(len(keys), width=width, height=height)
    for key, ax in zip(keys, axes, strict=True):
        rows = groups[key]
        truth = rows["truth"].iloc[0]
        samples = [rows.loc[rows["method"] == name, "estimate"].to_numpy() for name in methods]
        low, high = _window(samples, truth)
        for name, values, (colour, _), dashes in zip(
            methods, samples, looks([*methods]), cycle(DASHES)
        ):
            text = literal(name) + (f" ({failed[name]:,} failed)" if name in failed else "")
            if len(values) or name in failed:
                density(ax, values, color=colour, linestyle=dashes, label=text)
        ax.axvline(truth, color=DATA, linewidth=1, label="truth")
        outside = int((~rows["estimate"].between(low, high)).sum())
        ax.set(title=literal(label(key)), xlim=(low, high), ylim=(0, None), yticks=[])
        ax.set_xlabel("estimate" + (f" ({outside:,} beyond the axis)" if outside else ""))
        ax.set_ylabel("density")
    shared_legend(figure, axes)
    return figure


def _window(samples: Sequence[Any], truth: float) -> tuple[float, float]:
    """Holds the truth and the body of each sample. One wild estimate mustn't flatten the rest."""
    ends = [truth]
    for values in samples:
        if len(values):
            lower, upper = np.quantile(values, [0.25, 0.75])
            reach = 3 * (upper - lower)
            ends += [max(values.min(), lower - reach), min(values.max(), upper + reach)]
    margin = 0.08 * np.ptp(ends) or 1.0
    return min(ends) - margin, max(ends) + margin
