"""How estimators behave over many samples from a known model."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from selectivity.data.arrays import Key
from selectivity.data.errors import warn
from selectivity.inference.core.display import Table, fixed
from selectivity.inference.resampling.parallel import Failure, tally


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo(Table):
    """Bias, sd, RMSE and coverage by parameter and estimator; `to_frame()` gives the numbers.

    Attributes:
        estimates: A row for each replication, estimator and parameter, with the truth.
        failures: A row for each fit that failed or didn't converge, with the reason.
    """

    estimates: pd.DataFrame = field(repr=False)
    failures: pd.DataFrame = field(repr=False)


class Outcome(NamedTuple):
    rows: list[tuple[Any, ...]]
    doubted: bool


def tabulate(
    results: list[dict[str, Outcome | Failure]], names: list[str], keys: list[Key], seed: int
) -> MonteCarlo:
    flat = [(k, name, each) for k, result in enumerate(results) for name, each in result.items()]
    columns = ["equation", "term", "truth", "estimate", "std_error", "lower", "upper"]
    estimates = pd.DataFrame(
        [
            (k, name, *row)
            for k, name, each in flat
            if isinstance(each, Outcome)
            for row in each.rows
        ],
        columns=["replication", "method", *columns],
    )
    failures = pd.DataFrame(
        [(k, name, each.reason) for k, name, each in flat if isinstance(each, Failure)],
        columns=["replication", "method", "reason"],
    )
    error = estimates["estimate"] - estimates["truth"]
    covered = estimates["truth"].between(estimates["lower"], estimates["upper"])
    table = (
        estimates.assign(
            error=error, square=error**2, covered=covered.where(estimates["lower"].notna())
        )
        .astype({"covered": float})
        .groupby(["equation", "term", "method"])
        .agg(
            truth=("truth", "first"),
            bias=("error", "mean"),
            median_bias=("error", "median"),
            sd=("estimate", "std"),
            rmse=("square", "mean"),
            mean_se=("std_error", "mean"),
            coverage=("covered", "mean"),
            fits=("estimate", "size"),
        )
    )
    order = [(*key, name) for key in keys for name in names if (*key, name) in table.index]
    table = table.loc[order].assign(rmse=lambda frame: frame["rmse"] ** 0.5)
    notes = [f"{len(results):,} samples from seed {seed}. Coverage is that of 95% intervals."]
    warnings = []
    for name in names:
        own = [each for _, method, each in flat if method == name]
        if doubted := sum(isinstance(each, Outcome) and each.doubted for each in own):
            notes.append(f"{name}: {doubted} fits carried a warning, and are included.")
        if failed := sum(isinstance(each, Failure) for each in own):
            warnings.append(
                f"{name}: {failed} of {len(results)} fits failed ({tally(own)}). "
                "The table leaves them out, and .failures lists them."
            )
    for each in warnings:
        warn(each)
    formats = {"coverage": fixed(3)}
    return MonteCarlo(
        "Monte Carlo", table, notes, warnings, formats, estimates=estimates, failures=failures
    )
