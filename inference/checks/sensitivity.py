"""A coefficient as a correlation is held at a range of values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Key, one_blas_thread
from selectivity.data.errors import OptionError
from selectivity.inference.checks.held import correlation_for, correlations
from selectivity.inference.checks.profile import Profile, map_result
from selectivity.inference.core.display import Table, fixed, number
from selectivity.inference.core.fronts import AnyFit, AnyModel
from selectivity.inference.core.parameters import (
    label,
    resolve,
)
from selectivity.inference.core.result import Result, tail_share
from selectivity.inference.optimize import covariance
from selectivity.inference.optimize.advice import has_selection
from selectivity.inference.optimize.newton import Optimum

_RHOS = np.arange(-9, 10) / 10


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Table):
    """A coefficient and the profile likelihood, by the value at which a correlation is held."""

    coefficient: str = ""
    height: str = ""
    # The free maximum: the correlation, the coefficient and the height.
    top: Sequence[float] = field(default_factory=tuple)
    # The height below which a likelihood-ratio test rejects, if that test applies.
    threshold: float = np.nan
    level: float = 0.95


@one_blas_thread()
def selection_sensitivity(
    fit: AnyFit | AnyModel,
    coefficient: Any,
    rho: Any = None,
    *,
    parameter: Any = None,
    alpha: float = 0.05,
) -> Sensitivity:
    """Re-estimate by maximum likelihood with the selection correlation held at each of `rho`.

    Given the correlation, the model needs no exclusion restriction. The table shows how much a
    conclusion depends on it (Altonji, Elder and Taber 2005).

    Args:
        fit: A model or any fit of it. A MAP fit passes on its covariance and its options.
        coefficient: Any reported parameter, such as "outcome:educ".
        rho: The values. By default -0.9 to 0.9 in steps of 0.1. Under a copula they are values
            of theta, by default for a Kendall's tau of up to 0.9.
        parameter: Which correlation to hold, if the model has several. By default that of the
            coefficient's equation with its selection rule, or for a treatment's with the treatment.
        alpha: One minus the intervals' level.
    """
    result, tail = map_result(fit, "selection_sensitivity"), tail_share(alpha)
    problem = result.problem
    target = resolve(coefficient, result.params, "coefficient=")
    result.require_finite([target])
    profile = Profile.of(result, parameter, correlation_for(problem, target))
    held = problem.layout.scalar(profile.key)
    if not held.is_dependence:
        raise OptionError(
            f"{label(profile.key)} is not a correlation. plot_profile takes any parameter."
        )
    name = label(profile.key)
    grid = profile.checked((held.grid or _RHOS) if rho is None else rho, "rho=")
    optima, rows = profile.trace(grid), []
    for value, optimum in zip(grid, optima, strict=True):
        rows.append({} if optimum is None else _row(profile, value, optimum, target, tail))
    frame = pd.DataFrame(rows, pd.Index(grid, name=name))
    peak = profile.top(optima)
    top = (profile.place(peak), float(problem.reported(peak.theta)[target]), profile.level(peak))
    threshold = np.nan
    if profile.testable:
        frame["p_value"] = special.chdtrc(1, 2 * (top[2] - frame["llf"]))
        threshold = top[2] - special.chdtri(1, alpha) / 2
    warnings = result.caveats
    if failed := [f"{value:g}" for value, each in zip(grid, optima, strict=True) if each is None]:
        warnings.append(f"No maximum was found at {name} = {', '.join(failed)}.")
    if local := [f"{value:g}" for value in profile.local(grid, optima)]:
        warnings.append(
            f"Only a local maximum was found at {name} = {', '.join(local)}: the {profile.height} "
            "rises higher toward a boundary. Don't use those rows to rule a value out."
        )
    notes = list(_notes(profile, frame, label(target), top, alpha))
    title = f"{label(target)} with {name} held fixed: {problem.name}"
    about = (label(target), profile.height, top, threshold, 1 - alpha)
    return Sensitivity(title, frame, notes, warnings, {"llf": fixed(2)}, *about)


def _cov_type(fit: Result) -> str:
    """The fit's own; the sandwich stands in for a bootstrap at every value."""
    if fit.cov_type != "bootstrap":
        return fit.cov_type
    return "robust" if fit.clusters is None else "cluster"


def _row(
    profile: Profile, value: float, optimum: Optimum, target: Key, tail: float
) -> dict[str, float]:
    fit, estimate = profile.fit, profile.estimate(value, optimum)
    sample, cov_type = fit.problem.sample, _cov_type(fit)
    clusters = None
    if cov_type == "cluster" or fit.problem.random:
        clusters = fit.clusters
    matrix = covariance.analytic_covariance(estimate, sample, cov_type, clusters)
    roots = covariance.reported_root(estimate, covariance.root_of(matrix))
    root = roots[list(estimate.params).index(target)]
    centre, error = estimate.params[target], float(np.linalg.norm(root))
    reach = -special.ndtri(tail) * error
    row = {"estimate": centre, "std_error": error, "lower": centre - reach, "upper": centre + reach}
    if profile.implied:
        row[label(profile.implied)] = estimate.params[profile.implied]
    return row | {"llf": profile.level(optimum)}


def _notes(
    profile: Profile, frame: pd.DataFrame, target: str, top: Sequence[float], alpha: float
) -> Iterator[str]:
    name, estimates, problem = label(profile.key), frame["estimate"], profile.fit.problem
    covers = frame.index[(frame["lower"] <= 0) & (frame["upper"] >= 0)]
    where = f"{len(covers)} of these {estimates.count()} values" if len(covers) else "none of them"
    yield (
        f"Over these values {target} runs from {number(float(estimates.min()))} to "
        f"{number(float(estimates.max()))}. Its {100 * (1 - alpha):g}% interval covers zero at {where}."
    )
    yield (
        f"The highest {profile.height} found is {top[2]:.2f}, at {name} = {top[0]:.3f}, where "
        f"{target} is {number(top[1])}."
    )
    yield (
        f"Each row is a 'map' fit with cov_type {_cov_type(profile.fit)!r}, whose errors take "
        f"{name} as known."
    )
    if profile.testable:
        identifies = "the exclusion restriction" if has_selection(problem) else "what identifies it"
        yield (
            f"p_value is the likelihood-ratio test of that {name}. It leans on {identifies} and on "
            "the errors' distribution: if you doubt those, don't use it to rule values out."
        )
    if others := [label(each.key) for each in correlations(problem) if profile.frees(each.key)]:
        yield f"Each fit estimates {', '.join(others)} anew. To hold one instead, pass parameter=."
    if profile.implied:
        yield f"The likelihood is written in {name}; {label(profile.implied)} follows from each fit."
