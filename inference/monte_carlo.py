"""`sl.monte_carlo`: fitting many samples from a known model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, count
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.progress import showing
from selectivity.inference.fit import Fit
from selectivity.inference.model import Model
from selectivity.inference.resampling.monte_carlo import MonteCarlo, Outcome, tabulate
from selectivity.inference.resampling.parallel import Failure, attempt, check_seed, replicate
from selectivity.inference.resampling.simulation import known_parameters, simulated_frame

type Method = str | Mapping[str, Any] | Callable[[Model], Fit]


@dataclass(frozen=True, eq=False)
class _Replication:
    model: Model | Callable[[np.random.Generator], Model]
    truth: Mapping[Key, float]
    estimators: Mapping[str, Method]

    def _sample(self, rng: np.random.Generator) -> Model:
        if isinstance(self.model, Model):
            return self.model.with_data(
                simulated_frame(problem_of(self.model), self.truth, None, rng)
            )
        return self.model(rng)

    def _fit(self, model: Model, estimator: Method, seed: int) -> Outcome | Failure:
        if callable(estimator):
            fit = estimator(model)
        else:
            options = {"method": estimator} if isinstance(estimator, str) else dict(estimator)
            fit = model.fit(**{"seed": seed, **options})
        if not fit.converged:
            return Failure("The fit did not converge")
        found = result_of(fit, "monte_carlo").finite
        rows = zip(found.params, found.values, found.errors, *found.bounds(0.05).T, strict=True)
        kept = [(*key, self.truth[key], *rest) for key, *rest in rows if key in self.truth]
        return Outcome(kept, bool(fit.diagnostics))

    def __call__(self, rng: np.random.Generator) -> dict[str, Outcome | Failure]:
        model = attempt(partial(self._sample, rng))
        if isinstance(model, Failure):
            return dict.fromkeys(self.estimators, model)
        seed = int(rng.integers(2**31))
        return {
            name: attempt(partial(self._fit, model, estimator, seed))
            for name, estimator in self.estimators.items()
        }


def monte_carlo(
    model: Model | Callable[[np.random.Generator], Model],
    params: Any,
    methods: Sequence[str] | Mapping[str, Method] = ("twostep", "map"),
    *,
    replications: int = 500,
    seed: int | None = None,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Fit many simulated samples, and compare the estimates with the truth.

    Args:
        model: Each sample keeps its regressors and draws its left sides at `params`. For any
            other process, pass a function from a NumPy generator to a model on a new sample.
        params: The true parameters, as in `Model.simulate`.
        methods: Method names; or by label, a method's name, the arguments of `fit` as a
            dictionary, or a function from the sample's model to a fit.
        n_jobs: Worker processes. By default all cores, if the job is long enough to gain.
        client: A `dask.distributed.Client` to run on instead.
    """
    replications, seed = count("replications", replications, 2), check_seed(seed)
    if not isinstance(methods, Mapping):
        methods = {name: name for name in ([methods] if isinstance(methods, str) else methods)}
    if not methods or not (isinstance(model, Model) or callable(model)):
        raise OptionError("monte_carlo needs a model, its true parameters and at least one method.")
    example = model if isinstance(model, Model) else model(np.random.default_rng(seed))
    task = _Replication(model, known_parameters(problem_of(example), params), methods)
    if isinstance(model, Model):
        # A sample that can't even be drawn is a mistake, not a failed replication.
        simulated_frame(problem_of(model), task.truth, None, np.random.default_rng(seed))
    with showing(progress):
        results = replicate(task, replications, seed, n_jobs, client, "Monte Carlo")
    return tabulate(results, list(methods), list(task.truth), seed)
