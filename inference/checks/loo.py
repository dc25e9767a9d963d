"""Leave-one-out cross-validation by Pareto-smoothed importance sampling.

The method is that of Vehtari, Gelman and Gabry (2017).
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread, over_blocks
from selectivity.data.errors import OptionError, quoted, warn
from selectivity.inference.checks.pointwise import Pointwise, people_of
from selectivity.inference.checks.replicates import Observations, copies
from selectivity.inference.core.display import Table, fixed
from selectivity.inference.core.fronts import AnyFit, result_of
from selectivity.inference.core.pareto import smoothed
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result

_FORMATS = dict.fromkeys(["elpd", "se", "p_loo", "elpd_diff", "se_diff", "weight"], fixed(2))
_MOST_STACKED, _UNITS_AT_ONCE = 200_000, 32


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Table):
    """The expected log predictive density of a left-out row, or person, summed over the sample."""

    by_unit: pd.DataFrame = field(default_factory=pd.DataFrame)
    counts: Array = field(default_factory=lambda: np.ones(0))

    @property
    def elpd(self) -> float:
        return float(self.frame["elpd"].iloc[0])

    @property
    def se(self) -> float:
        return float(self.frame["se"].iloc[0])

    @property
    def p_loo(self) -> float:
        """The effective number of parameters."""
        return float(self.frame["p_loo"].iloc[0])

    @property
    def pointwise(self) -> pd.DataFrame:
        """`elpd` and `pareto_k` by row label, or in a panel by person."""
        return self.by_unit.copy()


def loo(fit: AnyFit, *, draws: int | None = None) -> Loo:
    """How well a NUTS fit predicts each row, or in a panel each person, from all the others.

    A pooled panel with a varying intercept for each person goes by row.

    Args:
        fit: A NUTS fit.
        draws: How many of its draws to use. By default all; 500 when person effects must be
            integrated out at each.
    """
    result = _loo(Pointwise.of(result_of(fit, "loo"), "loo", draws))
    for each in result.warnings:
        warn(each)
    return result


def _total(values: Array, counts: Array) -> tuple[float, float]:
    """The sum over observations and its standard error, as if each copy had its own row."""
    total, size = counts @ values, counts.sum()
    return float(total), float(np.sqrt(counts @ (values - total / size) ** 2 * size / (size - 1)))


@np.errstate(all="ignore")
def _left_out(values: Array, efficiency: float, units: slice) -> Array:
    """Lines of these units' elpd, Pareto k and effective parameters."""
    values = np.ascontiguousarray(values[units])
    weights, shape = smoothed(-values, efficiency)
    top = values.max(axis=1)
    densities = np.exp(values - top[:, None])
    elpd = np.log(np.einsum("ud,ud->u", weights, densities))
    # A unit whose density is the same at every draw has no tail to fit, and needs none.
    shape = np.where(top - values.min(axis=1) < 1e-9, 0.0, shape)
    return np.array([elpd + top, shape, np.log(densities.mean(axis=1)) - elpd])


@one_blas_thread()
def _loo(source: Pointwise) -> Loo:
    fit, counts, size = source.fit, source.counts, source.theta[..., 0].size
    assert fit.mixing is not None
    efficiency = float(np.clip(np.nan_to_num(fit.mixing["ess_bulk"].mean() / size, nan=1), 0.1, 1))
    results = np.zeros((3, len(counts)))
    for units, values in source.blocks():
        work = partial(_left_out, values.reshape(len(values), -1), efficiency)
        results[:, units] = np.hstack(over_blocks(work, len(values), _UNITS_AT_ONCE))
    elpd, shape, effective = results
    labels, limit = source.labels, min(1 - 1 / np.log10(size), 0.7)
    high = ~(shape <= limit)
    unit = "rows" if source.people is None else "people"
    doubts = fit.caveats
    if high.any():
        worst = labels[np.argsort(-shape)[: min(5, high.sum())]].tolist()
        doubts.append(
            f"Pareto k is above {limit:.2f} for {high.sum():,} of {len(counts):,} {unit} (worst: "
            f"{quoted(worst)}). Each moves the posterior so much that reweighting can't stand in for "
            "leaving it out, so elpd is unreliable, and likely too high. Look there for outliers or "
            "a rare category; a skewed or heavy-tailed outcome is the other usual cause."
        )
    row = dict(zip(["elpd", "se"], _total(elpd, counts), strict=True))
    row |= {"p_loo": float(counts @ effective), "high_k": int(high.sum())}
    name = fit.problem.name
    notes = [
        f"{counts.sum():,.0f} {unit}, each left out in turn; {size:,} draws. Higher elpd is better.",
        f"p_loo well above the {source.theta.shape[-1]} parameters is a sign of misspecification.",
    ]
    units = pd.DataFrame({"elpd": elpd, "pareto_k": shape}, labels)
    frame = pd.DataFrame([row], [name])
    return Loo("Leave-one-out cross-validation", frame, notes, doubts, _FORMATS, units, counts)


def compare_loo(*fits: Any, draws: int | None = None) -> Table:
    """Rank NUTS fits of the same left sides on the same rows by `loo`, the best first.

    Give the fits one by one, or as one dictionary from names to fits.
    """
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        named = {str(name): result_of(fit, "compare_loo") for name, fit in fits[0].items()}
    else:
        checked = [result_of(fit, "compare_loo") for fit in fits]
        named = {f"({k}) {fit.problem.name}": fit for k, fit in enumerate(checked, 1)}
    if len(named) < 2:
        raise OptionError("compare_loo needs at least two fits. For one, use loo(fit).")
    sources = {name: Pointwise.of(fit, "compare_loo", draws) for name, fit in named.items()}
    _require_same_data(named)
    results = {name: _loo(source) for name, source in sources.items()}
    results = dict(sorted(results.items(), key=lambda item: -item[1].elpd))
    best, second = list(results)[:2]
    counts = results[best].counts
    lines = np.array([each.by_unit["elpd"] for each in results.values()])
    frame = pd.concat([each.frame for each in results.values()]).set_axis(list(results))
    frame[["elpd_diff", "se_diff"]] = [_total(line - lines[0], counts) for line in lines]
    frame["weight"] = _stacking(lines, counts)
    gap, error = frame.loc[second, ["elpd_diff", "se_diff"]]
    verdict = f"{best} predicts best, by {-gap:.1f} with a standard error of {error:.1f}."
    if -gap < max(4.0, 2 * error):
        verdict = (
            f"{best} and {second} can't be told apart: the gap is under 4, or under two errors."
        )
    notes = [
        verdict,
        "elpd_diff is from the best fit; weight is the stacking weight. Predicting better doesn't "
        "make a causal estimate right: an invalid exclusion restriction can predict well.",
    ]
    doubts = [f"{name}: {doubt}" for name, each in results.items() for doubt in each.warnings]
    for each in doubts:
        warn(each)
    return Table("Comparison by leave-one-out cross-validation", frame, notes, doubts, _FORMATS)


def _stacking(lines: Array, counts: Array) -> Array:
    from arviz_stats import compare
    from arviz_stats.utils import ELPDDataLOO
    from xarray import DataArray

    # Neither a shift of each unit, which prevents underflow, nor a large subsample moves them.
    lines = (lines - lines.max(axis=0))[:, copies(counts, _MOST_STACKED, np.random.default_rng(0))]
    unused = {"se": 0.0, "p": 0.0, "n_samples": 1, "warning": False, "good_k": 0.7, "scale": "log"}
    entries = {
        k: ELPDDataLOO(elpd=line.sum(), n_data_points=len(line), elpd_i=DataArray(line), **unused)
        for k, line in enumerate(lines)
    }
    with warnings.catch_warnings(action="ignore"):
        return compare(entries, round_to="none")["weight"].sort_index().to_numpy()


def _explained(fit: Result) -> dict[str, Array]:
    """The left sides that the likelihood is a density of, by name; NaN where unseen."""
    problem = fit.problem
    rows = problem.rows()
    observed = Observations(problem, rows, problem.sample.weights).observed
    with np.errstate(all="ignore"):
        drawn = problem.draw(Point(rows, _first_draw(fit)), np.random.default_rng(0))
    sides: dict[str, Array] = {}
    for each in problem.equations:
        # What the simulator omits or holds fixed, the likelihood takes as given.
        if each.name in drawn and not np.array_equal(drawn[each.name], observed[each.name], True):
            sides[each.response] = np.fmax(sides.get(each.response, np.nan), observed[each.name])
    return sides


def _first_draw(fit: Result) -> Any:
    assert fit.draws is not None
    return fit.named(fit.draws[0, 0])


def _require_same_data(fits: Mapping[str, Result]) -> None:
    (first, base), *others = fits.items()
    sample, sides = base.problem.sample, _explained(base)
    for name, fit in others:
        own, pair = fit.problem.sample, f"{first} and {name}"
        if not np.array_equal(own.weights, sample.weights):
            raise OptionError(
                f"{pair} differ in their rows or weights ({sample.count():,} and {own.count():,} "
                "observations). Drop the rows that either lacks, and fit both again."
            )
        people: Sequence[Any] = (people_of(own), people_of(sample))
        if not np.array_equal(*people):
            raise OptionError(
                f"{pair} leave out different units. Give both the same entity=. A panel with a varying "
                "intercept for each person goes by row: compare it with a model without entity=."
            )
        theirs = _explained(fit)
        matched = [
            any(np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for b in theirs.values())
            for a in sides.values()
        ]
        if len(theirs) != len(sides) or not all(matched):
            raise OptionError(
                f"{pair} are densities of different data: {quoted(sides)} against {quoted(theirs)}, "
                "on their own rows. Their elpd can't be compared. Fit the same left sides, in the "
                "same units, on the same rows in the same order; or judge each by ppc."
            )
