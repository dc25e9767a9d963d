"""Posterior and prior predictive checks (Gelman, Meng and Stern 1996)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array, Key, one_blas_thread
from selectivity.data.equations import Equation
from selectivity.data.errors import EstimationError, OptionError, count, quoted
from selectivity.inference.checks.remedies import advice
from selectivity.inference.checks.replicates import Observations
from selectivity.inference.checks.statistics import Summary, exogenous_indices, takes_weights
from selectivity.inference.core.display import Table, fixed
from selectivity.inference.core.draws import parameter_draws
from selectivity.inference.core.fronts import AnyFit, AnyModel, problem_of, result_of
from selectivity.inference.core.parameters import TRANSFORMS, Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Problem, Sides
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.resampling.parallel import check_seed

_FALSE_ALARMS = 0.05
_LEAST_DRAWS = 100
_BARS = 36
_LEVELS = special.ndtr(np.linspace(-3.3, 3.3, 45))


@dataclass(frozen=True, eq=False)
class Picture:
    """What a plot needs of one equation.

    A continuous left side has a histogram: its `edges`, and the density in the `data` and in each
    of the `replicates`. `bins` are the names of its statistics by fifths of `binned_by`. `quantiles`
    are those of its residuals: the data's, and a line for each replicate.
    """

    equation: Equation
    bins: Sequence[str]
    binned_by: str
    edges: Array | None = None
    data: Array | None = None
    replicates: Array | None = None
    quantiles: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Table):
    """Statistics of the data beside those of replicates, by (equation, statistic).

    Attributes:
        verdict: What fails, in a sentence.
    """

    verdict: str = ""
    replicates: pd.DataFrame = field(default_factory=pd.DataFrame)
    pictures: Sequence[Picture] = ()
    method: str = ""

    @property
    def passed(self) -> bool:
        """Whether no statistic fails."""
        return not self.frame["fails"].any()


def ppc(
    fit: AnyFit, *, draws: int = 500, seed: int | None = None, max_rows: int = 50_000
) -> PredictiveCheck:
    """Simulate every left side anew from the fit, and compare the replicates with the data.

    `p_value` is the share of replicates above the data, so both ends are extreme. A statistic
    fails only if it is extreme even allowing for the number of statistics.

    Args:
        fit: Any fit of the whole model. A point estimate draws from its normal approximation.
        draws: The number of replicates.
        seed: The fit's own by default, so that a fit has one check.
        max_rows: A larger sample is checked on a random part of this size, in whole people.
    """
    result = result_of(fit, "ppc")
    result.require_on_model("a predictive check")
    draws = count("draws", draws, _LEAST_DRAWS)
    rng = _generator(result.seed if seed is None else seed)
    pool = parameter_draws(result).reshape(-1, len(result.params))
    chosen = pool[rng.choice(len(pool), draws, replace=draws > len(pool))]
    notes = []
    if result.draws is None:
        notes.append(
            f"Parameters are drawn from the normal approximation at the {result.method} fit."
        )
    if not _in_range(result.problem, result.params):
        raise EstimationError(
            f"A scale or a correlation of this {result.method!r} fit is out of range, so no data can "
            "be simulated from it. Check a 'map' fit."
        )
    title = f"Posterior predictive check: {result.problem.name}, {result.method}"
    run = _Run(result.problem, result.params, max_rows, rng)
    check = run.check(title, "The model", result.named(chosen), notes, result.caveats)
    return replace(check, method=result.method)


def prior_predictive(
    model: AnyModel,
    priors: Any = None,
    *,
    draws: int = 500,
    seed: int | None = None,
    max_rows: int = 50_000,
) -> PredictiveCheck:
    """Simulate data from the priors alone, to see what they take to be plausible.

    `priors` are as in `fit`; the other arguments are those of `ppc`.
    """
    if not isinstance(model, AnyModel):
        raise OptionError(
            f"prior_predictive takes a model, not a {type(model).__name__}. A fit's is fit.model."
        )
    problem = problem_of(model)
    draws, rng = count("draws", draws, _LEAST_DRAWS), _generator(seed)
    chosen = problem.reported(Priors.build(problem, priors).draw(rng, draws))
    run = _Run(problem, problem.reported(next(problem.internal_starts())), max_rows, rng)
    return run.check(f"Prior predictive check: {problem.name}", "The prior", chosen, [], [])


def _generator(seed: int | None) -> np.random.Generator:
    # A stream apart from `simulate`'s, which with the same seed would repeat the data's errors.
    return np.random.default_rng(check_seed(seed)).spawn(1)[0]


def _in_range(problem: Problem, params: Params) -> bool:
    bounds = {key: TRANSFORMS[problem.support(key)][3] for key in params}
    return all(low <= params[key] <= high for key, (low, high) in bounds.items())


def _quantiles(values: Array, weights: Array) -> Array:
    seen = np.isfinite(values)
    if not seen.any():
        return np.full(len(_LEVELS), np.nan)
    return np.quantile(values[seen], _LEVELS, weights=weights[seen], method="inverted_cdf")


def _has_own_brackets(equation: Equation) -> bool:
    return equation.kind == "interval" and not equation.brackets.edges


class _Run:
    """One check. Bins and residuals are set once, at the `centre` parameters."""

    def __init__(
        self, problem: Problem, centre: Params, most: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        self.sample = Observations.of(problem, count("max_rows", most, 100), rng)
        at = Point(self.sample.rows, centre)
        # A fit that lacks a parameter fails here, with its own message.
        drawn = self.sample.replicate(centre, rng)[1]
        indices = exogenous_indices(at)
        self.summaries = {
            each.name: Summary.of(each, at, indices, self.sample.weights)
            for each in problem.equations
            if each.kind and each.name in drawn and not _has_own_brackets(each)
        }
        own: Mapping[str, Callable[..., float]] = problem.statistics(at)
        weights = self.sample.weights
        weighted = {n: partial(f, weights=weights) for n, f in own.items() if takes_weights(f)}
        self.own: Mapping[str, Callable[..., float]] = {**own, **weighted}
        # Replicates are of the population, so a statistic of the bare sample can't be held to them.
        self.unjudged = [name for name in own if name not in weighted and np.ptp(weights) > 0]

    def measure(self, sides: Sides, bars: Sides) -> tuple[dict[Key, float], dict[Any, Array]]:
        """The statistics; and each continuous left side's histogram and residuals' quantiles."""
        sides = {**self.sample.observed, **sides}
        densities: dict[Any, Array] = {}
        with np.errstate(all="ignore"):
            values = {
                (name, statistic): value
                for name, summary in self.summaries.items()
                for statistic, value in summary(sides[name]).items()
            }
            values |= {("model", name): float(each(sides)) for name, each in self.own.items()}
            for name, edges in bars.items():
                seen = ~np.isnan(sides[name])
                weights = self.sample.weights[seen]
                mass = np.histogram(sides[name][seen], edges, weights=weights)[0]
                densities[name] = mass / weights.sum() / np.diff(edges)
                if (summary := self.summaries[name]).equation.kind == "continuous":
                    densities[name, "quantiles"] = _quantiles(
                        sides[name] - summary.centre, summary.weights
                    )
        return values, densities

    def _replicates(self, draws: Params) -> Iterator[tuple[Sides, Sides]]:
        """The data and a replicate, for each draw that is a valid model."""
        for values in zip(*draws.values(), strict=True):
            params = dict(zip(draws, values, strict=True))
            if _in_range(self.problem, params):
                # Correlations may each be in range, and yet be those of no matrix.
                with suppress(OptionError):
                    yield self.sample.replicate(params, self.rng)

    def _bars(self, draws: Params) -> dict[str, Array]:
        """Each histogram's edges: over the bulk of the data and of a typical replicate."""
        pilots = [drawn for _, drawn in islice(self._replicates(draws), 9)]
        bars = {}
        for name, summary in self.summaries.items():
            if summary.equation.kind in ("ordered", "interval"):
                centres = np.array([*summary.cells.values()])
                outer = np.pad(centres, 1, "reflect", reflect_type="odd")
                bars[name] = (outer[:-1] + outer[1:]) / 2
            elif summary.equation.kind != "binary":
                sides = [each[name] for each in (self.sample.observed, *pilots)]
                ends = [np.nanquantile(v, [0.001, 0.999]) for v in sides if np.isfinite(v).any()]
                typical = np.median(ends, axis=0)
                low, high = min(ends[0][0], typical[0]), max(ends[0][1], typical[1])
                bars[name] = low + (high - low) * np.linspace(-0.05, 1.05, _BARS + 1)
                # Bars narrower than a count's steps would show gaps that mean nothing.
                if high - low < _BARS and not np.nansum(sides[0] % 1):
                    bars[name] = np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
        return bars

    @one_blas_thread()
    def check(
        self, title: str, subject: str, draws: Params, notes: list[str], warnings: list[str]
    ) -> PredictiveCheck:
        bars, wanted = self._bars(draws), len(next(iter(draws.values())))
        whole = self.measure(self.sample.observed, bars)
        pairs = [
            (
                self.measure(data, bars) if self.sample.conditional else whole,
                self.measure(drawn, bars),
            )
            for data, drawn in self._replicates(draws)
        ]
        if len(pairs) < wanted / 4:
            raise EstimationError(
                f"Only {len(pairs)} of {wanted} parameter draws are a valid model: the others put a "
                "scale or a correlation out of range. Check a 'map' fit with priors='default'."
            )
        if len(pairs) < wanted:
            notes.append(f"{wanted - len(pairs)} draws were no valid model, and were left out.")
        sides = list(zip(*pairs, strict=True))
        data, drawn = (pd.DataFrame([values for values, _ in side]) for side in sides)
        frame, drawn = _judge(data, drawn, [("model", name) for name in self.unjudged])

        def curves(key: Any) -> tuple[Array, Array]:
            seen, simulated = (np.array([each[key] for _, each in side]) for side in sides)
            return np.nanmean(seen, axis=0), simulated

        pictures = []
        for name, summary in self.summaries.items():
            bins = [each for each in summary.bin_names if (name, each) in frame.index]
            picture = Picture(summary.equation, bins, summary.binned_by)
            if name in bars:
                seen, simulated = curves(name)
                picture = replace(picture, edges=bars[name], data=seen, replicates=simulated)
            if summary.equation.kind == "continuous":
                picture = replace(picture, quantiles=curves((name, "quantiles")))
            pictures.append(picture)
        verdict = _verdict(subject, frame, self.summaries)
        if subject == "The model":
            verdict = " ".join(
                [verdict, *dict.fromkeys(advice(self.problem, frame, self.summaries))]
            )
        notes = [
            verdict,
            f"{len(pairs):,} replicates; lower and upper hold 95% of them, and p_value is the share "
            f"above the data. 'fails' allows for there being {len(frame)} statistics.",
            *notes,
            *self._notes(),
        ]
        formats = {"p_value": fixed(3), "fails": lambda fails: "yes" if fails else ""}
        return PredictiveCheck(title, frame, notes, warnings, formats, verdict, drawn, pictures)

    def _notes(self) -> Iterator[str]:
        used, sample = len(self.sample.rows), self.problem.sample
        if used < sample.count():
            yield f"Checked on {used:,} of {sample.count():,} observations; see max_rows=."
        for each in self.sample.conditional:
            yield (
                f"The {each.name} equation's regressors are missing on rows where it isn't seen, so "
                "it is checked conditionally on the observed selection: on the rows that both the "
                "data and the replicate select. 'observed' is the average over those sets of rows."
            )
        for each in filter(_has_own_brackets, self.problem.equations):
            yield (
                f"The {each.name} equation is not checked: its rows share no brackets, so there is "
                "no rule by which to coarsen a replicate."
            )
        grouped = self.problem.entity_column in {each.column for each in sample.groupings}
        if sample.entity is not None and not (self.problem.likelihood.loadings or grouped):
            yield (
                "A pooled model has no person effect, so its replicates have no persistence. If "
                "the data has, they also vary too little, and other statistics fail too easily."
            )
        if self.unjudged:
            yield (
                f"Being unweighted, {quoted(self.unjudged)} under 'model' can't fail. To have a "
                "statistic judged under sampling weights, give its function a parameter `weights`."
            )


def _judge(
    data: pd.DataFrame, drawn: pd.DataFrame, unjudged: Sequence[Key] = ()
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table, and the replicates of the statistics in it.

    Each gap between replicate and data is scaled by its own spread on that side. A statistic fails
    if the data lies further out than the *furthest* statistic of 95% of the replicates does
    (Westfall and Young's 1993 max-T), which bounds the chance of any false alarm.
    """
    drawn = drawn.reindex(columns=data.columns)
    gaps = (drawn - data).replace([np.inf, -np.inf], np.nan)
    # What the simulator holds fixed is no check, nor is what is mostly undefined.
    gaps = gaps.loc[:, (gaps.abs().max() > 0) & (gaps.count() > len(gaps) / 4)]
    data, drawn = data[gaps.columns], drawn[gaps.columns].where(gaps.notna())
    low, middle, high = gaps.quantile([0.025, 0.5, 0.975]).to_numpy()
    floor = 0.5 * gaps.std().to_numpy() + 1e-300

    def distance(values: Any) -> Array:
        above, below = np.maximum(high - middle, floor), np.maximum(middle - low, floor)
        return np.nan_to_num(np.maximum((values - middle) / above, (middle - values) / below))

    limit = np.quantile(distance(gaps.to_numpy()).max(axis=1), 1 - _FALSE_ALARMS, method="higher")
    frame = pd.DataFrame(
        {
            "observed": data.mean(),
            "replicated": drawn.median(),
            "lower": drawn.quantile(0.025),
            "upper": drawn.quantile(0.975),
            "p_value": (np.sign(gaps).mean() + 1) / 2,
        }
    )
    # Priors can be so wide that the scaling means little; the p-value must agree.
    extreme = (frame["p_value"] - 0.5).abs() >= 0.5 - _FALSE_ALARMS / 2
    frame["fails"] = extreme & (distance(0.0) > limit) & ~frame.index.isin(unjudged)
    frame.index = pd.MultiIndex.from_tuples(list(frame.index), names=["equation", "statistic"])
    return frame, drawn.set_axis(frame.index, axis=1)


def _verdict(subject: str, frame: pd.DataFrame, summaries: Mapping[str, Summary]) -> str:
    failed = frame[frame["fails"]]
    if failed.empty:
        return f"{subject} is consistent with all {len(frame)} statistics of the data."
    parts = []
    for name, group in failed.groupby(level="equation", sort=False):
        names = list(group.index.get_level_values("statistic"))
        if name not in summaries:
            parts.append(quoted(names))
            continue
        summary = summaries[name]
        pattern = f"{summary.level} by {summary.binned_by}"
        *most, last = dict.fromkeys(
            pattern if each in summary.bin_names else each for each in names
        )
        listed = " and ".join(filter(None, [", ".join(most), last]))
        response = summary.equation.response
        parts.append(f"the {listed} of {response}" + (f" ({name})" if name != response else ""))
    return f"{subject} fails to reproduce {'; '.join(parts)}."
