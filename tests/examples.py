"""One small simulated example of every model and variant, from the files in zoo/."""

import runpy
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of

CASES, TRUTH = {}, {}
for path in sorted((Path(__file__).parent / "zoo").glob("*.py")):
    names = runpy.run_path(str(path))
    CASES |= names["CASES"]
    TRUTH |= names["TRUTH"]


@cache
def model_of(name):
    return CASES[name]()


@cache
def fit_of(name, method):
    """A short, seeded fit. Its doubts stay in `diagnostics`."""
    model = model_of(name)
    options = {"draws": 250, "tune": 200, "chains": 2} if method == "nuts" else {}
    if type(model).__name__ == "KleinVella" and method == "twostep":
        options = {"replications": 10}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.SelectivityWarning)
        return model.fit(method, seed=0, **options)


def altered(fit, model=None, **changes):
    """The fit with other fields of its result, or passed off as one of another model."""
    model = model or fit.model
    return sl.Fit(model, replace(result_of(fit), problem=problem_of(model), **changes))
