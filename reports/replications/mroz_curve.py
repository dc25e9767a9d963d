"""The wage effect across all of Mroz's specifications."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from selectivity.reports.plots import style
from selectivity.reports.replications.mroz_fits import Fits
from selectivity.reports.replications.mroz_printed import ROWS, Specification

_FEATURES: dict[str, Callable[[Specification], bool]] = {
    "Tobit or conditional Tobit": lambda spec: spec.likelihood,
    "correction term": lambda spec: spec.multi_stage,
    "experience an instrument": lambda spec: spec.uses("E"),
    "a wage taken as exogenous": lambda spec: spec.method == "ols" or spec.uses("W76"),
    "husband's instruments": lambda spec: spec.uses("H3"),
    "income endogenous": lambda spec: not spec.uses("I"),
    "children endogenous": lambda spec: not spec.uses("C"),
    "taxes": lambda spec: spec.budget != "gross",
    "1976 subsample": lambda spec: spec.reported_wage,
}


def wage_effects(fits: Fits) -> pd.DataFrame:
    """A row for each distinct specification, under the name of its first appearance."""
    rows: dict[Specification, str] = {}
    for row, (spec, _) in ROWS.items():
        if spec.budget != "both":
            rows.setdefault(spec, row)
    effects = {row: fits[row].effects().to_frame().loc["wage_effect"] for row in rows.values()}
    frame = pd.DataFrame(effects).T.assign(rejected=[spec.rejected for spec in rows])
    return frame.sort_values("estimate")


def curve(effects: pd.DataFrame) -> Any:
    figure, (top, bottom) = style.panels(2, columns=1, width=10.5, height=3.4)
    bottom.sharex(top)
    places = np.arange(len(effects))
    looks = {
        False: {"label": "not rejected", "color": style.COLOURS[0], "marker": "o"},
        True: {"label": "rejected by Mroz's tests", "color": style.COLOURS[1], "marker": "X"},
    }
    for rejected, look in looks.items():
        chosen = (effects.rejected == rejected).to_numpy()
        part = effects[chosen]
        top.vlines(places[chosen], part.lower, part.upper, color=look["color"], linewidth=1.2)
        top.plot(places[chosen], part.estimate, linestyle="", **look)
        for height, has in enumerate(_FEATURES.values()):
            marked = places[chosen & np.array([has(ROWS[row][0]) for row in effects.index])]
            bottom.plot(marked, np.full(len(marked), height), linestyle="", markersize=5, **look)
    top.axhline(0, color=style.GUIDE, linewidth=0.8, zorder=0)
    top.set_ylabel("Hours a year for $1 more an hour\n(at $4.50; 95% intervals)", parse_math=False)
    top.tick_params(labelbottom=False)
    top.legend(frameon=False, loc="upper left")
    bottom.set_yticks(range(len(_FEATURES)), list(_FEATURES))
    bottom.set_xticks(places, effects.index, rotation=90, fontsize=8)
    bottom.set(xlabel="Table and row", xlim=(-1, len(places)), ylim=(len(_FEATURES) - 0.5, -0.5))
    bottom.grid(color=style.GUIDE, alpha=0.25, linewidth=0.6)
    return figure
