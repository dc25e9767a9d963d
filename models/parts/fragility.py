"""Whether the likelihood's answer is far from the two-step's, which assumes less."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import SelectivityError
from selectivity.inference.checks.paired import Pair
from selectivity.inference.core.display import number
from selectivity.inference.core.parameters import Params, label
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result

type Headlines = Mapping[str, Mapping[Key, float]]
"""By the name that `robustness` takes, each quantity's weights on the coefficients."""

FRAGILE = "The likelihood and the two-step disagree"
# A gap counts if it leaves the fit's own interval, is this share of the larger estimate, and is
# significant at this level over all the quantities.
_OUTSIDE, _SHARE, _LEVEL = 1.96, 0.2, 0.01


def coefficient_headlines(problem: Problem, outcomes: Sequence[str]) -> Headlines:
    """The endogenous regressors' coefficients, or if there are none, every slope."""
    endogenous = {each.response for each in problem.equations if each.endogenous}
    encoders = problem.encoders
    # Finding the columns that were made from others takes a pass, and matters only for these.
    made = problem.rows().sources if endogenous or problem.derived else None
    sources = {
        (name, term): used
        for name in outcomes
        for term, used in (made(name) if made else encoders[name].sources).items()
    }
    slopes = [key for key, used in sources.items() if set(used).difference(problem.derived)]
    slopes = [(name, term) for name, term in slopes if term not in encoders[name].fixed_effects]
    keys = [key for key in slopes if endogenous.intersection(sources[key])] or slopes
    return {label(key): {key: 1.0} for key in keys}


def fragility_doubts(fit: Result, twostep: Params, headlines: Headlines) -> list[str]:
    """`twostep` are that method's estimates. The test runs only where the gap is large."""
    known = fit.finite.params.keys() & twostep.keys()
    headlines = {name: each for name, each in headlines.items() if known.issuperset(each)}
    keys = list(dict.fromkeys(key for each in headlines.values() for key in each))
    if not keys:
        return []
    places = {key: place for place, key in enumerate(fit.params)}
    weights = np.array([[each.get(key, 0.0) for key in keys] for each in headlines.values()])
    ours, theirs = (weights @ [params[key] for key in keys] for params in (fit.params, twostep))
    errors = np.linalg.norm(weights @ fit.root[[places[key] for key in keys]], axis=1)
    gaps = np.abs(ours - theirs)
    large = (gaps > _OUTSIDE * errors) & (gaps > _SHARE * np.maximum(np.abs(ours), np.abs(theirs)))
    scores = np.zeros(len(gaps))
    if large.any():
        with suppress(SelectivityError):
            scores = np.where(large, _scores(fit, keys, weights), 0.0)
    worst = int(np.argmax(np.nan_to_num(scores)))
    pvalue = 2 * special.ndtr(-scores[worst])
    if not pvalue < _LEVEL / len(gaps):
        return []
    name, p = list(headlines)[worst], "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.4f}"
    return [
        f"{FRAGILE}: {name} is {number(float(ours[worst]), 3)} by {fit.method_name} and "
        f"{number(float(theirs[worst]), 3)} by the two-step (difference test, {p}). The two-step "
        "assumes less of the errors, so the model is misspecified and this estimate is fragile. "
        f"See sl.robustness(model, {name!r})."
    ]


def _scores(fit: Result, keys: Sequence[Key], weights: Array) -> Array:
    """Of the differences. The nearest maximum stands in for a posterior."""
    nearest = {"start": dict(fit.params), "search": False}
    fits = (
        replace(fit, method="map", options=nearest, cov_type="robust"),
        replace(fit, method="twostep", options={}, cov_type="robust"),
    )
    pair = Pair(fits, (keys, keys))
    if not all(each.converged for each in pair.estimates):
        return np.zeros(len(weights))
    first, second = np.split(pair.sandwich_root(), 2)
    own, other = np.array([[each.params[key] for key in keys] for each in pair.estimates])
    return np.abs(weights @ (own - other)) / np.linalg.norm(weights @ (first - second), axis=1)
