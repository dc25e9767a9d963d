"""One small simulated example of every model and variant, from the files in zoo/."""

import runpy
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.of_problem import row_objective
from selectivity.inference.resampling.simulation import known_parameters

# The RARE ones are calibrated and have tests of their own, but stay out of the cross-model tests.
CASES, RARE, TRUTH = {}, {}, {}
for path in sorted((Path(__file__).parent / "zoo").glob("*.py")):
    names = runpy.run_path(str(path))
    CASES |= names["CASES"]
    RARE |= names.get("RARE", {})
    TRUTH |= names["TRUTH"]
NAMED = [name for name in CASES if not name.startswith("system")]


@cache
def model_of(name):
    return (CASES | RARE)[name]()


@cache
def fit_of(name, method):
    """A short, seeded fit. Its doubts stay in `diagnostics`."""
    model = model_of(name)
    options = {"draws": 250, "tune": 200, "chains": 2} if method == "nuts" else {}
    options |= {"draws": 100} if method == "laplace" else {}
    if type(model).__name__ == "KleinVella" and method in ("twostep", "semiparametric"):
        options = {"replications": 10}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.SelectivityWarning)
        return model.fit(method, seed=0, **options)


def altered(fit, model=None, **changes):
    """The fit with other fields of its result, or passed off as one of another model."""
    model = model or fit.model
    return sl.Fit(model, replace(result_of(fit), problem=problem_of(model), **changes))


def under(model, **arguments):
    """The same model with other arguments."""
    return type(model)(**{"data": model.data, **model._arguments, **arguments})


def row_densities(fit):
    problem = problem_of(fit.model)
    return row_objective(problem).pointwise(problem.internal(result_of(fit).params))


def mean_score_pvalue(model, truth):
    """Scores average zero at the truth only if the likelihood is that of the simulator."""
    from scipy import stats

    problem = problem_of(model)
    scores = row_objective(problem).scores(problem.internal(known_parameters(problem, truth)))
    total = scores.sum(axis=0)
    return stats.chi2.sf(total @ np.linalg.solve(scores.T @ scores, total), len(total))
