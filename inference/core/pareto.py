"""Pareto-smoothed importance weights (Vehtari et al. 2024), for many sets of ratios at once.

ArviZ has the same method, but takes the sets one by one, and LOO has one for each row.
"""

import numpy as np
from scipy import special

from selectivity.data.arrays import Array


@np.errstate(all="ignore")
def smoothed(log_ratios: Array, efficiency: float = 1.0) -> tuple[Array, Array]:
    """Each line's weights, which sum to one, and its tail's shape k; NaN if it has no tail to fit.

    `efficiency` is the draws' effective number over their count.
    """
    size = log_ratios.shape[1]
    length = int(3 * np.sqrt(size / efficiency) if size * efficiency > 225 else size / 5)
    weights = np.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
    places = np.argpartition(weights, size - length - 1, axis=1)[:, -length - 1 :]
    order = np.argsort(np.take_along_axis(weights, places, axis=1), axis=1)
    places = np.take_along_axis(places, order, axis=1)
    threshold, tail = np.split(np.take_along_axis(weights, places, axis=1), [1], axis=1)
    shape, scale = _generalised_pareto(tail - threshold)
    beyond = -np.log1p(-(np.arange(length) + 0.5) / length)
    quantiles = np.minimum(threshold + scale * beyond * special.exprel(shape * beyond), 1.0)
    np.put_along_axis(weights, places[:, 1:], np.where(np.isfinite(quantiles), quantiles, tail), 1)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights, shape[:, 0]


def _generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's (2009) shape and scale of each sorted line, the shape shrunk toward 1/2."""
    size = excess.shape[1]
    points, quartile = 30 + int(np.sqrt(size)), excess[:, [int(size / 4 - 0.5)]]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    rate = (grid * special.softmax(profile, axis=1)).sum(axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    shrunk = np.where(np.isnan(shape), np.inf, (size * shape + 5) / (size + 10))
    return np.where(quartile > excess[:, :1], shrunk, np.nan), -shape / rate
