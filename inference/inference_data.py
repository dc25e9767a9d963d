"""`fit.to_arviz`: every group that ArviZ's functions read."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import OptionError, choose, count, warn
from selectivity.data.groups import OFFSET
from selectivity.inference.checks.pointwise import Pointwise, spaced
from selectivity.inference.checks.replicates import Observations
from selectivity.inference.checks.seen_replicates import SeenReplicates
from selectivity.inference.core.draws import parameter_draws
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.result import Result
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.pymc.datatree import parameters, to_datatree
from selectivity.inference.pymc.variables import free_variables, safe
from selectivity.inference.resampling.parallel import check_seed

_OF_PRIORS = ("log_prior", "prior", "prior_predictive")
_BY_ROW = ("log_likelihood", "prior_predictive", "posterior_predictive")
GROUPS = (
    *("posterior", "sample_stats", "log_likelihood", *_OF_PRIORS),
    *("posterior_predictive", "observed_data", "constant_data"),
)
_PRIOR_DRAWS, _MOST_CELLS = 500, 250_000_000
_DRAWS = ("chain", "draw")


@one_blas_thread()
def to_arviz(fit: Result, groups: Any, draws: int | None, seed: int | None) -> Any:
    from xarray import DataTree

    chosen = _chosen(fit, groups)
    parts = _Parts(fit, draws, check_seed(fit.seed if seed is None else seed), chosen)
    if set(chosen) & set(_BY_ROW):
        _check_size(parts)
    tree = to_datatree(fit, parts.kept)
    if "sample_stats" in tree and "sample_stats" not in chosen:
        del tree["sample_stats"]
    for name in chosen:
        if name not in tree:
            tree[name] = DataTree(getattr(parts, name)())
    for each in fit.caveats:
        warn(each)
    return tree


def _chosen(fit: Result, groups: Any) -> list[str]:
    lacking = {}
    if fit.draws is None:
        reason = f"a {fit.method!r} fit has no posterior of its own. Use model.fit('nuts')."
        lacking = dict.fromkeys(["sample_stats", "log_likelihood", "log_prior"], reason)
    elif not fit.stats:
        lacking["sample_stats"] = "its draws came with none."
    if fit.rescaled:
        lacking |= dict.fromkeys(["log_likelihood", "log_prior"], "its draws are rescaled.")
    if fit.priors is None:
        lacking |= dict.fromkeys(_OF_PRIORS, "it has no priors that selectivity knows.")
    if groups is None:
        return [name for name in _possible(fit) if name not in lacking]
    if not isinstance(groups, Iterable):
        raise OptionError(
            f"groups={groups!r} must be a group's name or a list of names, such as 'log_likelihood'. "
            "For a number of draws, write draws=."
        )
    names = [groups] if isinstance(groups, str) else list(groups)
    for name in names:
        if choose("groups", name, GROUPS) in lacking:
            raise OptionError(f"This fit has no group {name!r}: {lacking[name]}")
    return names


def _possible(fit: Result) -> Sequence[str]:
    """The groups that the fit's data, model and priors allow."""
    if fit.problem.data is None:
        return ["posterior", "sample_stats"]
    if not _simulates(fit):
        return ["posterior", "observed_data", "constant_data"]
    improper = fit.priors is not None and not Priors.of_fit(fit, "them").proper
    return [name for name in GROUPS if not (improper and name in ("prior", "prior_predictive"))]


def _simulates(fit: Result) -> bool:
    """Whether the fit has all the parameters of the model's simulator."""
    if fit.off_model or fit.on_likelihood:
        return not fit.off_model
    try:
        with np.errstate(all="ignore"):
            fit.problem.draw(Point(fit.problem.rows(), fit.params), np.random.default_rng(0))
    except OptionError:
        return False
    return True


def _check_size(parts: "_Parts") -> None:
    rows, draws = len(parts.positions), parts.draws[..., 0].size
    if rows * draws > _MOST_CELLS:
        raise OptionError(
            f"{rows:,} observations by {draws:,} draws take {rows * draws * 8 / 1e9:.1f} GB for each "
            f"variable of {', '.join(_BY_ROW)}. Pass draws={max(100, _MOST_CELLS // rows // 100 * 100)} "
            "or fewer, or leave those out of groups=. loo and ppc need neither."
        )


@dataclass(frozen=True, eq=False)
class _Parts:
    """A method for each group, under its name."""

    fit: Result
    wanted: int | None
    seed: int
    groups: Sequence[str]

    @cached_property
    def kept(self) -> Array:
        """Which draws of each chain."""
        wanted = None if self.wanted is None else count("draws", self.wanted, 100)
        integrated = self.fit.problem.random and "log_likelihood" in self.groups
        return spaced(parameter_draws(self.fit), wanted, integrated)

    @cached_property
    def draws(self) -> Array:
        return parameter_draws(self.fit)[:, self.kept]

    def _rng(self, stream: int) -> np.random.Generator:
        """One a group, so that a group doesn't depend on which others are asked for."""
        return np.random.default_rng([self.seed, 2, stream])

    @cached_property
    def positions(self) -> Array:
        """Each observation's row in use. Frequency weights are written out."""
        sample = self.fit.problem.sample
        frequency = sample.weighting.kind == "frequency"
        return np.repeat(np.arange(len(sample)), sample.weights.astype(int) if frequency else 1)

    @cached_property
    def _sample(self) -> Observations:
        problem = self.fit.problem
        rows, entity = problem.rows(), problem.sample.entity
        if len(self.positions) > len(rows):
            entity = None if entity is None else entity[self.positions]
            rows = rows.on(rows.frame.iloc[self.positions], entity)
        return Observations(problem, rows, np.ones(len(rows)))

    @cached_property
    def _labels(self) -> Array:
        return _coordinate(self._sample.rows.frame.index)

    @cached_property
    def _seen(self) -> dict[str, Array]:
        """For each left side that the model explains, the observations that show it."""
        sides = observed = self._sample.observed
        if _simulates(self.fit):
            at = Point(self._sample.rows, self.fit.named(self.draws[0, 0]))
            with np.errstate(all="ignore"):
                sides = self.fit.problem.draw(at, self._rng(0))
        return {name: np.flatnonzero(~np.isnan(observed[name])) for name in sides}

    def _by_equation(self, values: Mapping[str, Array], lead: Sequence[str] = _DRAWS) -> Any:
        from xarray import Dataset

        kinds = {each.name: each.kind for each in self.fit.problem.equations}
        variables: dict[str, Any] = {}
        coords: dict[str, Array] = {}
        for name, each in values.items():
            dim = f"{safe(name)}_row"
            whole = kinds[name] == "binary" and np.isin(each, (0, 1)).all()
            variables[safe(name)] = ((*lead, dim), each.astype(np.int8) if whole else each)
            coords |= {dim: self._labels[self._seen[name]]}
            coords |= {
                each_dim: np.arange(n) for each_dim, n in zip(lead, each.shape, strict=False)
            }
        return Dataset(variables, coords)

    def _replicates(self, draws: Params, one: Callable[[Params], Mapping[str, Array]]) -> Any:
        shape = next(iter(draws.values())).shape
        values = {name: np.empty((*shape, len(rows))) for name, rows in self._seen.items()}
        with np.errstate(all="ignore"):
            for place in np.ndindex(shape):
                drawn = one({key: each[place] for key, each in draws.items()})
                for name, matrix in values.items():
                    matrix[place] = drawn[name]
        return self._by_equation(values)

    def observed_data(self) -> Any:
        observed = self._sample.observed
        return self._by_equation({n: observed[n][rows] for n, rows in self._seen.items()}, ())

    def posterior_predictive(self) -> Any:
        self.fit.require_on_model("replicates")
        rng = self._rng(1)
        pilot = self.fit.named(self.draws[0, 0])
        source = SeenReplicates.of(self._sample, self._seen, pilot, rng)
        return self._replicates(self.fit.named(self.draws), lambda params: source(params, rng))

    @cached_property
    def _from_priors(self) -> Params:
        theta = Priors.of_fit(self.fit, "them").draw(self._rng(2), _PRIOR_DRAWS)
        return self.fit.problem.reported(theta[None])

    def prior(self) -> Any:
        return parameters(self.fit, self._from_priors)

    def prior_predictive(self) -> Any:
        rng, problem = self._rng(3), self.fit.problem

        def one(params: Params) -> dict[str, Array]:
            drawn = problem.draw(Point(self._sample.rows, params), rng)
            return {name: drawn[name][rows] for name, rows in self._seen.items()}

        return self._replicates(self._from_priors, one)

    def log_prior(self) -> Any:
        """Group effects are left out: power scaling is for the priors that a user chose."""
        from arviz_base import dict_to_dataset

        problem = self.fit.problem
        parts = Priors.of_fit(self.fit, "them").log_densities(
            problem.free(self.fit.named(self.draws))
        )
        totals = {
            name: sum(parts[key] for key in each.keys if key in parts)
            for name, each in free_variables(problem).items()
            if parts.keys() & set(each.keys)
        }
        return dict_to_dataset(totals, sample_dims=_DRAWS)

    def log_likelihood(self) -> Any:
        """One variable, as `az.loo` wants. `az.loo_pit` wants one under each left side's name.

        So those are coordinates, which hold the same numbers on that left side's rows.
        """
        fit = self.fit
        source = Pointwise(fit, self.draws, fit.internal("to_arviz", fit.named(self.draws)))
        entity = source.people
        values = np.moveaxis(np.concatenate([each for _, each in source.blocks()]), 0, -1)
        units = self.positions if entity is None else entity[self.positions]
        copies = np.repeat(np.arange(len(source.counts)), source.counts.astype(int))
        sides = {name: _taken(values, units[rows]) for name, rows in self._seen.items()}
        dataset, dim = self._by_equation(sides), "row" if entity is None else "person"
        dataset = dataset.set_coords(list(dataset))
        dataset["observed"] = ((*_DRAWS, dim), _taken(values, copies))
        return dataset.assign_coords({dim: _coordinate(source.labels[copies])})

    def constant_data(self) -> Any:
        from xarray import Dataset

        return Dataset(dict(self._regressors()), {"row": self._labels})

    def _regressors(self) -> Iterator[tuple[str, tuple[str, Array]]]:
        problem = self.fit.problem
        sides = {each.response for each in problem.equations}
        for name, column in self._sample.rows.frame.items():
            if name not in sides and not str(name).startswith(OFFSET):
                is_text = isinstance(column.dtype, pd.CategoricalDtype)
                values = (
                    column.astype("str").fillna("").to_numpy(str) if is_text else column.to_numpy()
                )
                yield safe(str(name)) + "_" * (name == "row"), ("row", values.copy())
        if problem.sample.weighting.kind == "sampling":
            yield safe(str(problem.weights_column)), ("row", problem.sample.weights.copy())


def _taken(values: Array, units: Array) -> Array:
    """Without a copy if they are all, in order."""
    return values if np.array_equal(units, np.arange(values.shape[-1])) else values[..., units]


def _coordinate(labels: pd.Index) -> Array:
    """The user's labels, or if they can't tell the rows apart, a count."""
    return labels.to_numpy() if labels.is_unique and labels.nlevels == 1 else np.arange(len(labels))
