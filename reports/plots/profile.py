"""Pictures of a profile likelihood, and of a coefficient's sensitivity to selection."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import OptionError
from selectivity.inference.checks.profile import Profile, map_result
from selectivity.inference.checks.sensitivity import Sensitivity, selection_sensitivity
from selectivity.inference.core.parameters import label, support_of
from selectivity.reports.plots.style import COLOURS, DATA, GUIDE, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from selectivity.inference.fit import Fit
    from selectivity.inference.model import Model

_CORRELATIONS = np.array([-0.999, -0.99, -0.9, -0.5, 0, 0.5, 0.9, 0.99, 0.999])
_COLUMNS = {"estimate", "std_error", "lower", "upper", "llf", "p_value"}


def plot_sensitivity(
    fit: "Sensitivity | Fit | Model", coefficient: Any = None, rho: Any = None, **options: Any
) -> "Figure":
    """A coefficient with its interval, and the profile likelihood, against a fixed correlation.

    Takes a result of `selection_sensitivity`, or that function's arguments.
    """
    if not isinstance(fit, Sensitivity):
        if coefficient is None:
            raise OptionError("Name a coefficient, as in plot_sensitivity(fit, 'outcome:educ').")
        table = selection_sensitivity(fit, coefficient, rho, **options)
    elif coefficient is not None or rho is not None or options:
        raise OptionError("This table is already computed. Give options to selection_sensitivity.")
    else:
        table = fit
    frame, (place, estimate, height) = table.frame, table.top
    grid, name = frame.index.to_numpy(), str(frame.index.name)
    implied = [column for column in frame if column not in _COLUMNS]
    figure, axes = panels(2 + len(implied), width=4.4, height=3.4)
    interval = f"{100 * table.level:g}% interval"
    band = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0, "label": interval}
    axes[0].fill_between(grid, frame["lower"], frame["upper"], **band)
    axes[0].plot(grid, frame["estimate"], ".-", color=COLOURS[0], label="estimate")
    axes[0].plot(place, estimate, "D", color=DATA, label="maximum")
    if frame["lower"].min() < 0 < frame["upper"].max():
        axes[0].axhline(0, color=GUIDE, linewidth=0.8)
    axes[0].set(xlabel=f"{name}, held fixed", ylabel=literal(table.coefficient))
    axes[0].legend(frameon=False)
    _curve(axes[1], grid, frame["llf"].to_numpy(), [(place, height)], table.threshold, table.level)
    axes[1].set(xlabel=f"{name}, held fixed", ylabel=f"profile {table.height}")
    for column in implied:
        axes[2].plot(grid, frame[column], color=COLOURS[0])
        axes[2].set(xlabel=f"{name}, held fixed", ylabel=f"implied {column}")
    for each in axes:
        each.locator_params(axis="x", nbins=5)
    figure.suptitle(literal("\n".join([table.title, *table.warnings])), fontsize="medium")
    return figure


@one_blas_thread()
def plot_profile(fit: "Fit | Model", parameter: Any = None, *, grid: Any = None) -> "Figure":
    """The log likelihood, maximised over all other parameters, along one of them.

    Two peaks or a flat stretch mean that the standard error understates the doubt.

    Args:
        fit: A model or any fit of it. A MAP fit passes on its priors, `fixed` and `search`.
        parameter: By default the one that says most about the model's identification.
        grid: Its values. By default five standard errors around each maximum, and for a
            correlation its whole range (to 0.95 with random effects).
    """
    result = map_result(fit, "plot_profile")
    profile = Profile.of(result, parameter, result.problem.focus())
    values = profile.default_grid() if grid is None else profile.checked(grid, "grid=")
    optima, name = profile.trace(values), literal(label(profile.key))
    heights = np.array([profile.level(each) if each else np.nan for each in optima])
    peaks = [(profile.place(each), profile.level(each)) for each in profile.peaks if each.converged]
    top = profile.level(profile.top(optima))
    threshold = top - special.chdtri(1, 0.05) / 2 if profile.testable else np.nan
    figure, axes = panels(1 + bool(profile.implied), width=5.2, height=3.6)
    _curve(axes[0], values, heights, peaks, threshold, 0.95)
    axes[0].set_ylabel(f"profile {profile.height}")
    # Far from the maxima a profile plunges, which would flatten what matters.
    lowest = min([top, *(height for _, height in peaks)])
    floor = lowest - max(20.0, 0.5 * (top - lowest))
    if grid is None and np.nanmin(heights) < floor:
        axes[0].set_ylim(floor, top + 0.08 * (top - floor))
    if profile.implied:
        reported = [
            result.problem.reported(o.theta)[profile.implied] if o else np.nan for o in optima
        ]
        axes[1].plot(values, reported, color=COLOURS[0])
        axes[1].set_ylabel(f"implied {label(profile.implied)}")
    for each in axes:
        each.set_xlabel(name)
        if support_of(profile.key) == "correlation" and np.abs(values).max() > 0.95:
            _stretch(each, values)
    title = f"Profile {profile.height}: {result.problem.name}"
    gaps = ["No maximum was found where the line breaks."] if np.isnan(heights).any() else []
    if profile.local(values, optima):
        gaps.append("At some values the surface rises above this curve, toward a boundary.")
    figure.suptitle("\n".join([title, *result.caveats, *gaps]), fontsize="medium", wrap=True)
    return figure


def _curve(
    axes: Any,
    grid: Array,
    heights: Array,
    peaks: list[tuple[float, float]],
    threshold: float,
    level: float,
) -> None:
    axes.plot(grid, heights, ".-", color=COLOURS[0], markersize=4, label="profile")
    if peaks:
        axes.plot(*np.transpose(peaks), "D", color=DATA, label="maximum")
    if np.isfinite(threshold):
        bound = f"{100 * level:g}% likelihood-ratio bound"
        axes.axhline(threshold, color=COLOURS[1], linestyle="--", linewidth=1, label=bound)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(edgecolor="none", framealpha=0.9, fontsize="small", loc="lower center")


def _stretch(axes: Any, values: Array) -> None:
    """The inverse tanh scale, on which a peak at a correlation of 0.99 can be seen."""
    edge = 1 - 1e-12
    axes.set_xscale("function", functions=(lambda x: np.arctanh(np.clip(x, -edge, edge)), np.tanh))
    low, high = np.tanh(np.arctanh([values.min(), values.max()]) + np.array([-0.1, 0.1]))
    ticks = _CORRELATIONS[(low <= _CORRELATIONS) & (high >= _CORRELATIONS)]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xlim(low, high)
