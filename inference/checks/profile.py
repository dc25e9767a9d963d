"""The likelihood, and a coefficient, as one parameter is held at a range of values."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array, Key, one_blas_thread
from selectivity.data.errors import EstimationError, OptionError, quiet
from selectivity.inference.core.display import Table, fixed, number
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.fronts import AnyFit, AnyModel, problem_of, result_of
from selectivity.inference.core.parameters import (
    TRANSFORMS,
    check_range,
    label,
    resolve,
    support_of,
)
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result, tail_share
from selectivity.inference.fitting import fit_problem
from selectivity.inference.kernel.person_effects import PersonObjective
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.optimize import covariance
from selectivity.inference.optimize.maximum import estimate_at, surface_of
from selectivity.inference.optimize.modes import Surface
from selectivity.inference.optimize.newton import Optimum
from selectivity.inference.optimize.person_maximum import climb_until_settled

_RHOS = np.arange(-9, 10) / 10
_ROLE = "parameter= (which takes the estimated parameters, not those derived from them)"


def map_result(source: AnyFit | AnyModel, function: str) -> Result:
    """A MAP fit as it is; for a model or any other fit, maximum likelihood with its clusters."""
    if isinstance(source, AnyModel):
        problem, cluster = problem_of(source), None
    elif (result := result_of(source, function)).method == "map":
        return result
    else:
        problem, cluster = result.problem, result.cluster
    with setting(quiet, True):
        return fit_problem(problem, "map", cluster=cluster, seed=0)


@dataclass(frozen=True, eq=False)
class Profile:
    """A MAP fit's objective, maximised over everything but the free parameter `key`."""

    fit: Result
    key: Key
    # By the value held, the surface on which `trace` found its maximum.
    _traced: dict[float, Surface] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Result, parameter: Any, default: Key) -> "Profile":
        keys = fit.problem.layout.keys
        return cls(fit, default if parameter is None else resolve(parameter, keys, _ROLE))

    @cached_property
    def _surface(self) -> tuple[Surface, Priors | None]:
        options = self.fit.options
        surface, prior = surface_of(self.fit.problem, options.get("priors"), options.get("fixed"))
        if isinstance(surface.objective, PersonObjective) and options.get("nodes"):
            surface = replace(surface, objective=surface.objective.with_nodes(options["nodes"]))
        others = {key: value for key, value in surface.fixed.items() if key != self.key}
        return replace(surface, fixed=others), prior

    def _climb(self, surface: Surface, start: Array) -> tuple[Surface, Optimum]:
        """Far from the maximum, person effects need more nodes than the fit did."""
        if self.fit.problem.random and not self.fit.options.get("nodes"):
            return climb_until_settled(surface, start)
        return surface, surface.climb(start, iterations=60)

    @property
    def height(self) -> str:
        return "log likelihood" if self.fit.priors is None else "log posterior"

    @property
    def testable(self) -> bool:
        """Whether twice a drop in the profile is chi-squared under the fit's own assumptions."""
        return self.fit.priors is None and self.fit.cov_type in ("oim", "opg")

    @property
    def implied(self) -> Key | None:
        """The plain correlation, when the free one is conditional, partial or within a person."""
        plain = (self.key[0], re.sub("(_conditional|_partial|_within)+$", "", self.key[1]))
        return plain if plain != self.key and plain in self.fit.params else None

    @cached_property
    def peaks(self) -> list[Optimum]:
        """Where climbs from the fit and from its other maxima end, the highest first."""
        fit = self.fit
        modes = [] if fit.modes is None else [row for _, row in fit.modes.iloc[1:].iterrows()]
        starts = [fit.params, *({key: row[label(key)] for key in fit.params} for row in modes)]
        points = [fit.internal("a profile", each) for each in starts]
        found = [self._climb(self._surface[0], each)[1] for each in points]
        return sorted(found, key=lambda each: -np.nan_to_num(each.value, nan=-np.inf))

    def place(self, optimum: Optimum) -> float:
        """The parameter's value at a point."""
        return float(self.fit.problem.layout.to_free(optimum.theta)[self.key])

    def level(self, optimum: Optimum) -> float:
        return optimum.value * self.fit.problem.sample.weighting.divisor

    def checked(self, grid: Any, role: str) -> Array:
        values = np.ravel(np.asarray(list(grid) if np.iterable(grid) else grid, dtype=object))
        if not len(values):
            raise OptionError(f"{role} has no values.")
        return np.unique(
            [
                check_range(self.key, self.fit.problem.support(self.key), value, role)
                for value in values
            ]
        )

    def default_grid(self) -> Array:
        """Five standard errors around each maximum; for a correlation, its whole range too."""
        layout, support = self.fit.problem.layout, self.fit.problem.support(self.key)
        row = layout.linear[layout.keys.index(self.key)]
        # Beyond a correlation of 0.95, integrating person effects out takes too many nodes.
        whole = np.linspace(-1.8, 1.8, 13) if self.fit.problem.random else np.linspace(-3, 3, 21)
        lines = [whole] if support == "correlation" else []
        for peak in self.peaks:
            error = np.sqrt(row @ self._surface[0].covariance(-peak.hessian) @ row)
            reach = np.fmin(5 * error, 2 * np.linalg.norm(row * layout.scales))
            lines.append(row @ peak.theta + reach * np.linspace(-1, 1, 21))
        if support != "correlation" and len(lines) > 1:
            lines.append(np.linspace(np.min(lines), np.max(lines), 21))
        line = np.concatenate(lines)
        line = line[np.abs(line) < 4] if support == "correlation" else line
        return TRANSFORMS[support][1](np.unique(line))

    def trace(self, grid: Array) -> list[Optimum | None]:
        """The best maximum at each value of a sorted grid; None where none was found.

        From each peak the climbs run outward, each starting where the last one ended.
        """
        best: list[Optimum | None] = [None] * len(grid)
        for peak in self.peaks:
            split = int(np.searchsorted(grid, self.place(peak)))
            for positions in (range(split, len(grid)), range(split - 1, -1, -1)):
                start = peak.theta
                for k in positions:
                    held = self._surface[0].holding(self.key, grid[k])
                    (held, found), known = self._climb(held, start), best[k]
                    if found.converged:
                        start = found.theta
                        if known is None or found.value > known.value:
                            best[k], self._traced[grid[k]] = found, held
        if not any(best):
            raise EstimationError(
                f"The {self.height} has no maximum at any of these values of {label(self.key)}. "
                "See the diagnostics of the 'map' fit."
            )
        return best

    def estimate(self, value: float, optimum: Optimum) -> Estimate:
        return estimate_at(self.fit.problem, self._traced[value], [optimum], self._surface[1])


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
        fit: A model or any fit of it. A MAP fit passes on its covariance, priors and `fixed`.
        coefficient: Any reported parameter, such as "outcome:educ".
        rho: The values. By default -0.9 to 0.9 in steps of 0.1.
        parameter: Which correlation to hold, if the model has several.
        alpha: One minus the intervals' level.
    """
    result, tail = map_result(fit, "selection_sensitivity"), tail_share(alpha)
    problem = result.problem
    pooled = problem.sample.entity is not None and not problem.random
    sampling = problem.sample.weighting.kind == "sampling"
    if result.priors is not None and (result.cluster is not None or pooled or sampling):
        raise OptionError(
            "With priors, selection_sensitivity has no errors that allow for clusters or sampling "
            "weights. Pass a 'map' fit without priors=."
        )
    candidates = [key for key in [problem.focus(), *problem.layout.keys] if _is_correlation(key)]
    profile = Profile.of(result, parameter, candidates[0] if candidates else problem.focus())
    if not _is_correlation(profile.key):
        raise OptionError(
            f"{label(profile.key)} is not a correlation. plot_profile takes any parameter."
        )
    target, name = resolve(coefficient, result.params, "coefficient="), label(profile.key)
    grid = profile.checked(_RHOS if rho is None else rho, "rho=")
    optima, rows = profile.trace(grid), []
    for value, optimum in zip(grid, optima, strict=True):
        rows.append({} if optimum is None else _row(profile, value, optimum, target, tail))
    frame = pd.DataFrame(rows, pd.Index(grid, name=name))
    peak = max([*profile.peaks, *filter(None, optima)], key=lambda each: each.value)
    top = (profile.place(peak), float(problem.reported(peak.theta)[target]), profile.level(peak))
    threshold = np.nan
    if profile.testable:
        frame["p_value"] = special.chdtrc(1, 2 * (top[2] - frame["llf"]))
        threshold = top[2] - special.chdtri(1, alpha) / 2
    warnings = result.caveats
    if failed := [f"{value:g}" for value, each in zip(grid, optima, strict=True) if each is None]:
        warnings.append(f"No maximum was found at {name} = {', '.join(failed)}.")
    notes = list(_notes(profile, frame, label(target), top, alpha))
    title = f"{label(target)} with {name} held fixed: {problem.name}"
    about = (label(target), profile.height, top, threshold, 1 - alpha)
    return Sensitivity(title, frame, notes, warnings, {"llf": fixed(2)}, *about)


def _is_correlation(key: Key) -> bool:
    return support_of(key) == "correlation"


def _cov_type(fit: Result) -> str:
    """The fit's own; the sandwich stands in for a bootstrap at every value."""
    if fit.cov_type != "bootstrap":
        return fit.cov_type
    if fit.priors is not None:
        return "oim"
    return "robust" if fit.cluster is None and fit.problem.sample.entity is None else "cluster"


def _row(
    profile: Profile, value: float, optimum: Optimum, target: Key, tail: float
) -> dict[str, float]:
    fit, estimate = profile.fit, profile.estimate(value, optimum)
    sample, cov_type = fit.problem.sample, _cov_type(fit)
    if cov_type in estimate.covariances or estimate.influence is None:
        matrix = estimate.covariances[cov_type]()
    else:
        clusters = None
        if cov_type == "cluster" or fit.problem.random:
            clusters = fit.problem.clusters(fit.cluster)
        matrix = covariance.sandwich(estimate.influence(), sample, clusters, sample.weights)
    root = covariance.reported_root(estimate, matrix)[list(estimate.params).index(target)]
    centre, error = estimate.params[target], float(np.linalg.norm(root))
    reach = -special.ndtri(tail) * error
    row = {"estimate": centre, "std_error": error, "lower": centre - reach, "upper": centre + reach}
    if profile.implied:
        row[label(profile.implied)] = estimate.params[profile.implied]
    return row | {"llf": profile.level(optimum)}


def _notes(
    profile: Profile, frame: pd.DataFrame, target: str, top: Sequence[float], alpha: float
) -> Iterator[str]:
    name, estimates = label(profile.key), frame["estimate"]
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
        yield (
            f"p_value is the likelihood-ratio test of that {name}. It leans on the exclusion "
            "restriction and on normality: if you doubt those, don't use it to rule values out."
        )
    if profile.implied:
        yield f"The likelihood is written in {name}; {label(profile.implied)} follows from each fit."
