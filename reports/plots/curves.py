"""What the plots of estimates share: choosing parameters, smoothing draws, one legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import OptionError
from selectivity.inference.core.parameters import resolve

DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def chosen_keys(params: Any, keys: Sequence[Key]) -> list[Key]:
    """The parameters that `params=` names. An equation's name stands for all of its own."""
    if params is None:
        return list(keys)
    chosen = []
    for name in [params] if isinstance(params, str | tuple) else params:
        chosen += [key for key in keys if key[0] == name] or [resolve(name, keys, "params=")]
    if not chosen:
        raise OptionError("params= is empty. Name a parameter, or leave it out.")
    return list(dict.fromkeys(chosen))


def density(ax: Any, values: Array, **style: Any) -> None:
    """A kernel density that ends where the values do, so it never spills over a bound."""
    if len(values) < 2 or np.ptp(values) <= 1e-12 * np.abs(values).max():
        ax.vlines(values[:1], 0, 1, transform=ax.get_xaxis_transform(), **style)
        return
    # Silverman's rule, on the interquartile range where tails are heavy.
    quartiles = np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34
    width = 1.06 * min(values.std(), quartiles or np.inf) * len(values) ** -0.2
    evenly = np.linspace(values.min(), values.max(), 150)
    grid = np.union1d(evenly, np.quantile(values, np.linspace(0, 1, 150)))
    heights = np.array([np.exp(-0.5 * ((values - at) / width) ** 2).mean() for at in grid])
    heights /= width * np.sqrt(2 * np.pi)
    ax.plot(grid, heights, linewidth=1.6, **style)
    ax.fill_between(grid, heights, color=style["color"], alpha=0.12, linewidth=0)


def shared_legend(figure: Any, axes: Sequence[Any]) -> None:
    """One legend above the panels, with each label once, in as many columns as fit."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for artist in [*ax.lines, *ax.collections]:
            # matplotlib marks unlabelled artists with "_child"; a user's label may start with "_".
            if not artist.get_label().startswith("_child"):
                entries.setdefault(artist.get_label(), artist)
    inches = 0.75 + 0.075 * max(map(len, entries))
    columns = max(1, min(len(entries), int(figure.get_figwidth() / inches)))
    figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(entries) // columns))
    figure.legend(
        entries.values(), list(entries), loc="outside upper center", ncols=columns, frameon=False
    )
