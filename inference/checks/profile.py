"""The likelihood as one parameter is held at a range of values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import EstimationError, OptionError, quiet
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.fronts import AnyFit, AnyModel, problem_of, result_of
from selectivity.inference.core.parameters import (
    TRANSFORMS,
    label,
    resolve,
)
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.fitting import fit_problem
from selectivity.inference.kernel.person_effects import PersonObjective
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.optimize.maximum import estimate_at, surface_of
from selectivity.inference.optimize.modes import Surface, above_the_best, find_maxima
from selectivity.inference.optimize.newton import Optimum
from selectivity.inference.optimize.person_maximum import climb_until_settled

# Above this many rows, the search runs at a few values, and what it finds is followed to the rest.
_MANY_ROWS = 5_000
_FEW_VALUES = 5
_ROLE = "parameter= (which takes the estimated parameters, not those derived from them)"


def map_result(source: AnyFit | AnyModel, function: str) -> Result:
    """A MAP fit as it is; for a model or any other fit, maximum likelihood with its clusters.

    A fit that had search=False passes that on too.
    """
    if isinstance(source, AnyModel):
        problem, options = problem_of(source), {}
    elif (result := result_of(source, function)).method == "map":
        return result
    else:
        problem, options = (
            result.problem,
            {**result.clustering, "search": result.options.get("search")},
        )
    with setting(quiet, True):
        return fit_problem(problem, "map", seed=0, **options)


@dataclass(frozen=True, eq=False)
class Profile:
    """A MAP fit's objective, maximised over everything but the free parameter `key`."""

    fit: Result
    key: Key
    # By the value held, the surface on which `trace` found its maximum.
    _traced: dict[float, Surface] = field(default_factory=dict)
    # By the value held, the height of a climb that found no top.
    _ridges: dict[float, float] = field(default_factory=dict)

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
        """The plain correlation, if the free one is conditional, partial or within a person; or tau."""
        plain = (self.key[0], re.sub("(_conditional|_partial|_within)+$", "", self.key[1]))
        if self.fit.problem.layout.scalar(self.key).grid:
            plain = (self.key[0], self.key[1].replace("theta", "tau"))
        return plain if plain != self.key and plain in self.fit.params else None

    @cached_property
    def peaks(self) -> list[Optimum]:
        """Where climbs from the fit and from its other maxima end, the highest first."""
        fit = self.fit
        modes = [] if fit.modes is None else [row for _, row in fit.modes.iloc[1:].iterrows()]
        others = [{k: row.get(label(k), value) for k, value in fit.params.items()} for row in modes]
        starts = [fit.params, *others]
        points = [fit.internal("a profile", each) for each in starts]
        found = [self._climb(self._surface[0], each)[1] for each in points]
        return sorted(found, key=lambda each: -np.nan_to_num(each.value, nan=-np.inf))

    def frees(self, key: Key) -> bool:
        """Whether each point of the profile maximises over this free parameter."""
        return key != self.key and key not in self._surface[0].fixed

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
            [self.fit.problem.layout.checked(self.key, value, role) for value in values]
        )

    def default_grid(self) -> Array:
        """Five standard errors around each maximum; for a correlation, its whole range too."""
        layout, support = self.fit.problem.layout, self.fit.problem.support(self.key)
        row = layout.linear[layout.keys.index(self.key)]
        # Beyond a correlation of 0.95, integrating person effects out takes too many nodes.
        whole = np.linspace(-1.8, 1.8, 13) if self.fit.problem.random else np.linspace(-3, 3, 21)
        lines = [whole] if support == "correlation" else []
        if grid := layout.scalar(self.key).grid:
            lines = [TRANSFORMS[support][0](np.array(grid))]
        for peak in self.peaks:
            error = np.sqrt(row @ self._surface[0].covariance(-peak.hessian) @ row)
            reach = np.fmin(5 * error, 2 * np.linalg.norm(row * layout.scales))
            lines.append(row @ peak.theta + reach * np.linspace(-1, 1, 21))
        if support != "correlation" and len(lines) > 1:
            lines.append(np.linspace(min(map(min, lines)), max(map(max, lines)), 21))
        line = np.concatenate(lines)
        line = line[np.abs(line) < 4] if support == "correlation" else line
        return TRANSFORMS[support][1](np.unique(line))

    def trace(self, grid: Array) -> list[Optimum | None]:
        """The best maximum at each value of a sorted grid; None where none was found.

        From each peak the climbs run outward, each starting where the last one ended. Then, unless
        the fit had search=False, other maxima are searched for as the fit's own were.
        """
        best: list[Optimum | None] = [None] * len(grid)
        for peak in self.peaks:
            split = int(np.searchsorted(grid, self.place(peak)))
            for positions in (range(split, len(grid)), range(split - 1, -1, -1)):
                start = peak.theta
                for k in positions:
                    found, _ = self._offer(best, grid, k, start)
                    start = found.theta if found.converged else start
        for k in self._searched(len(grid)):
            self._search(best, grid, k)
        if not any(best):
            raise EstimationError(
                f"The {self.height} has no maximum at any of these values of {label(self.key)}. "
                "See the diagnostics of the 'map' fit."
            )
        return best

    def _offer(
        self, best: list[Optimum | None], grid: Array, k: int, start: Array
    ) -> tuple[Optimum, bool]:
        """Climb at the k-th value, and keep the maximum if it is the best so far."""
        held, found = self._climb(self._surface[0].holding(self.key, grid[k]), start)
        known = best[k]
        better = found.converged and (known is None or found.value > known.value + 1e-6)
        if better:
            best[k], self._traced[grid[k]] = found, held
        elif not found.converged and found.value > self._ridges.get(grid[k], -np.inf):
            self._ridges[grid[k]] = found.value
        return found, better

    @cached_property
    def _starts(self) -> list[Array]:
        starts = list(self.fit.problem.internal_starts())
        # A panel's only start has led to the peak already, and climbing from it again is slow.
        return [] if self.fit.problem.random and len(starts) == 1 else starts

    def _searched(self, size: int) -> list[int]:
        """The positions on the grid at which to search."""
        problem = self.fit.problem
        if not self.fit.options.get("search", True):
            return []
        if problem.random or len(problem.sample) > _MANY_ROWS:
            return np.unique(np.linspace(0, size - 1, _FEW_VALUES).round().astype(int)).tolist()
        return list(range(size))

    def _search(self, best: list[Optimum | None], grid: Array, k: int) -> None:
        """Search at the k-th value, and follow a higher maximum outward while it stays higher."""
        held = self._traced.get(grid[k]) or self._surface[0].holding(self.key, grid[k])
        if not (self._starts or held.lines):
            return
        known = best[k] or self.peaks[0]
        optima = find_maxima(held, iter([known.theta, *self._starts]), search=True)
        if ridge := above_the_best(optima):
            self._ridges[grid[k]] = ridge.value
        if not optima[0].converged or (best[k] and optima[0].value < known.value + 1e-4):
            return
        top, _ = self._offer(best, grid, k, optima[0].theta)
        for positions in (range(k + 1, len(grid)), range(k - 1, -1, -1)):
            found = top
            for other in positions:
                found, better = self._offer(best, grid, other, found.theta)
                if not better:
                    break

    def local(self, grid: Array, optima: Sequence[Optimum | None]) -> list[float]:
        """The traced values at which the surface rises above the best maximum, without a top."""
        # The margin allows for a panel's heights, which may be under different numbers of nodes.
        return [
            value
            for value, each in zip(grid, optima, strict=True)
            if each and self._ridges.get(value, -np.inf) > each.value + 0.1
        ]

    def top(self, optima: Sequence[Optimum | None]) -> Optimum:
        """The highest point: a peak, or the end of a climb from a traced point above them all."""
        peak, traced = self.peaks[0], max(filter(None, optima), key=lambda each: each.value)
        if not traced.value > peak.value:
            return peak
        return max(traced, self._climb(self._surface[0], traced.theta)[1], key=lambda o: o.value)

    def estimate(self, value: float, optimum: Optimum) -> Estimate:
        return estimate_at(self.fit.problem, self._traced[value], [optimum], self._surface[1])
