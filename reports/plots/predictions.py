"""A prediction's mean along one variable, with its band."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from selectivity.data.errors import OptionError
from selectivity.inference.core.fronts import result_of
from selectivity.inference.effects.means import usual_values
from selectivity.inference.fit import Fit
from selectivity.reports.columns import Column
from selectivity.reports.names import Names
from selectivity.reports.plots.curves import DASHES, shared_legend
from selectivity.reports.plots.style import COLOURS, MARKERS, colour_of, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_predictions(
    fit: Fit,
    variable: str,
    by: str | Sequence[str] | None = None,
    *,
    kind: str | None = None,
    at: Mapping[str, Any] | None = None,
    levels: bool = False,
    data: Any = None,
    alpha: float = 0.05,
    uncertainty: str | None = None,
) -> "Figure":
    """`fit.means` along a variable: a line for each group of `by`, and each other value in `at`.

    The variable runs over its levels, or over all but the outer 1% of its values, unless `at` gives
    them. The other options are those of `fit.means`.
    """
    result = result_of(fit, "plot_predictions")
    if not isinstance(at, Mapping | None):
        raise OptionError("at= must be a dictionary here, such as {'city': [0, 1]}.")
    others = dict(at or {})
    values, discrete = usual_values(result, kind, levels, variable, data)
    if variable in others:
        given = others.pop(variable)
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        values = list(dict.fromkeys(values if discrete else sorted(values)))
    shared = {"by": by, "levels": levels, "data": data, "alpha": alpha, "uncertainty": uncertainty}
    means = fit.means(kind, at={**others, variable: values}, **shared)
    frame = means.to_frame()
    lines = [frame.iloc[start : start + len(values)] for start in range(0, len(frame), len(values))]
    if len(lines) > len(COLOURS):
        raise OptionError(f"by= and at= make {len(lines)} lines; the limit is {len(COLOURS)}.")

    names = Names.of({"": Column.of(fit)}, [], {}, use_labels=True)
    figure, (ax,) = panels(1, width=6.0, height=3.8)
    for place, line in enumerate(lines):
        colour = COLOURS[place] if lines[1:] else colour_of(result.method)
        style = {"color": colour, "label": literal(names.term(_label(line.index[0], variable)))}
        if discrete or len(values) < 2:
            x = np.arange(len(values)) + np.linspace(-0.3, 0.3, len(lines) + 2)[place + 1]
            ax.vlines(x, line["lower"], line["upper"], color=colour, linewidth=1.6)
            ax.plot(x, line["estimate"], MARKERS[place], **style)
            ax.set_xticks(range(len(values)), map(literal, values))
            ax.set_xlim(-0.5, len(values) - 0.5)
        else:
            ax.fill_between(
                values, line["lower"], line["upper"], color=colour, alpha=0.18, linewidth=0
            )
            ax.plot(values, line["estimate"], linestyle=DASHES[place % len(DASHES)], **style)
    what = names.prediction(result, means.__derived__().kind, levels)
    ax.set(
        xlabel=literal(names.term(variable)),
        ylabel=literal(textwrap.fill(what[0].upper() + what[1:], 40)),
    )
    caption = f"{result.method_name}, with {100 * (1 - alpha):g}% intervals"
    ax.set_title(Column.of(fit).flagged(caption), loc="right", fontsize=9)
    if lines[1:]:
        shared_legend(figure, [ax])
    return figure


def _label(key: Any, variable: str) -> str:
    """A line's, which is its first row's without the variable's own value."""
    *groups, place = key if isinstance(key, tuple) else (key,)
    return ", ".join(filter(None, [*groups, place.rpartition(f"{variable} = ")[0].rstrip(", ")]))
