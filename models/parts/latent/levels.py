"""The mean of exp(y), which undoes a log outcome: exp(index) times the mean of exp(error).

For a normal error with sd s that is exp(s^2 / 2), and given selection it gains the factor
Phi(index + lambda) / Phi(index). Other laws are integrated over the error's normal score.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import InLevels
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.quadrature import REACH, mean_given, score_nodes
from selectivity.models.parts.latent.student import StudentErrors

_SPENT = 1e-6
_NO_MEAN = (
    "The fitted error's right tail is so heavy that the outcome has no finite mean in levels{}. "
    "Use errors='spline', whose tails are a normal's, or stay in logs."
)


def exponential(margin: Continuous, at: Point) -> Callable[[Any], Array]:
    """exp(error) as a function of its normal score. Refuses if its mean rests on the far tail."""
    scale, values = margin.scale(at), margin.values(at.__getitem__)

    def error(score: Any) -> Array:
        return scale * margin.standard(np.clip(score, -REACH, REACH), values)

    unspent = np.atleast_2d(error(np.array([REACH])) - REACH**2 / 2 > np.log(_SPENT)).any(axis=1)
    if margin.shape and unspent.any():
        some = ", at some of the draws; uncertainty='delta' takes their mean" * (len(unspent) > 1)
        raise OptionError(_NO_MEAN.format(some))
    return lambda score: np.exp(error(score))


def _integrated(level: Callable[[Any], Array], width: Any, log_chance: Any) -> Array:
    total = mass = 0.0
    for score in score_nodes(width, REACH):
        weight = np.exp(log_chance(score) - score**2 / 2)
        total, mass = total + weight * level(np.array([score])), mass + weight
    return np.divide(total, mass)


def level_of(errors: Errors, outcome: str, at: Point, sign: float | None = None) -> Array:
    """E[exp(y)]; with a sign, given that selection is 1, or is 0."""
    if isinstance(errors, StudentErrors):
        raise OptionError(_NO_MEAN.format(", as under any Student's t"))
    margin, pair, median = errors[outcome], ("selection", outcome), np.exp(at.index(outcome))
    if sign is None:
        if margin.shape is None:
            return median * np.exp(margin.scale(at) ** 2 / 2)
        return median * _integrated(exponential(margin, at), 1.0, lambda _: 0.0)
    index = errors.index(at, "selection")
    if errors.is_linear(outcome):
        tilted = special.log_ndtr(sign * (index + errors.covariance(at, pair)))
        return level_of(errors, outcome, at) * np.exp(tilted - special.log_ndtr(sign * index))
    level, dependence = exponential(margin, at), errors.dependence(at, pair, sign)
    if not margin.variance:
        return median * mean_given(index, dependence, level)
    log_chance = partial(dependence.log_chance, index)
    return median * _integrated(
        level, dependence.width, lambda s: log_chance(s, dependence.strength)
    )


def level_predictions(errors: Errors, outcome: str = "outcome") -> InLevels:
    """The kinds of `selection_predictions` that are means of the outcome."""
    if type(errors[outcome]) is not Continuous:
        return {}
    kinds: dict[str, Callable[[Point], Array]] = {"linear": partial(level_of, errors, outcome)}
    if ("selection", outcome) in errors.pairs:
        seen = kinds["selected"] = partial(level_of, errors, outcome, sign=1.0)
        kinds["unselected"] = partial(level_of, errors, outcome, sign=-1.0)
        kinds["expected"] = lambda at: errors.cdf(at, errors.index(at, "selection")) * seen(at)
    return {kind: (outcome, function) for kind, function in kinds.items()}
