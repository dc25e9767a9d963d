"""The picture of a robustness table."""

import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from selectivity.data.errors import OptionError
from selectivity.inference.core.display import fixed
from selectivity.inference.fit import Fit
from selectivity.inference.model import Model
from selectivity.reports.plots.style import COLOURS, GUIDE, literal, panels
from selectivity.reports.robustness.table import Robustness, robustness
from selectivity.reports.robustness.variants import NORMAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By the result of the predictive check.
_LOOKS = {
    "passes the predictive check": {"color": COLOURS[0], "marker": "o"},
    "fails the predictive check": {"color": COLOURS[1], "marker": "X"},
    "not checked": {"color": "#555555", "marker": "s", "markerfacecolor": "white"},
}


def plot_robustness(
    table: "Robustness | Model | Fit", quantity: Any = None, **options: Any
) -> "Figure":
    """The estimate and interval under each assumption, with its AIC beside the best.

    Takes a result of `robustness`, or that function's arguments.
    """
    if not isinstance(table, Robustness):
        if quantity is None:
            raise OptionError("Name a quantity, as in plot_robustness(model, 'outcome:educ').")
        table = robustness(table, quantity, **options)
    elif quantity is not None or options:
        raise OptionError("This table is already computed. Give options to robustness.")
    frame = table.to_frame()
    figure, (axes,) = panels(1, width=8.0, height=2.3 + 0.24 * len(frame))
    handles = {}
    for place, (_, row) in enumerate(frame.iterrows()):
        if pd.isna(row["estimate"]):
            axes.text(
                0.01,
                place,
                row["note"],
                va="center",
                color=GUIDE,
                transform=axes.get_yaxis_transform(),
            )
            continue
        look = list(_LOOKS)[2 if pd.isna(row["passed"]) else 0 if row["passed"] else 1]
        axes.hlines(place, row["lower"], row["upper"], color=_LOOKS[look]["color"])
        (handles[look],) = axes.plot(row["estimate"], place, linestyle="", **_LOOKS[look])
    handles = {look: handles[look] for look in _LOOKS if look in handles}
    if pd.notna(frame.loc[NORMAL, "estimate"]):
        style = {"color": GUIDE, "linestyle": ":", "zorder": 0}
        handles["normal errors"] = axes.axvline(frame.loc[NORMAL, "estimate"], **style)
    if frame["lower"].min() < 0 < frame["upper"].max():
        axes.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
    places = range(len(frame))
    axes.set_yticks(places, list(frame.index))
    axes.set_ylim(len(frame) - 0.4, -0.6)
    axes.set_xlabel(literal(f"{table.quantity}, with its {100 * table.level:g}% interval"))
    right = axes.secondary_yaxis("right")
    right.set_yticks(places, [fixed(1)(each) for each in frame["aic"] - frame["aic"].min()])
    right.set_ylabel("AIC above the best")
    right.tick_params(length=0)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(
        literal(textwrap.fill(table.verdict, 105)), fontsize="medium", x=0.01, ha="left"
    )
    return figure
