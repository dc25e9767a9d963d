"""Sampling a structural equation y = x'a + b w + e, where w = z'c + u, in its reduced form.

Under weak instruments the data fix a + b c, and the covariance S of u and e + b u among the rows that
are seen. They hardly fix b, or those errors' covariances l with the rule's. So the model's parameters
lie along curved funnels, which these coordinates lack:

    a + (b - b0)(c - c0);    S's Cholesky factor C;    k, where l = C k / sqrt((1 - d)(1 + k'k))

Being seen takes about the share d of the rule's variance, so the errors' covariance is S + d l l'.
The map is one to one for any d, and the posterior stays exact.
"""

import math

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import njit
from selectivity.inference.kernel.sums import add_multiple, dot

LOST, STEP = 0.55, 1e-5


@njit(cache=True, error_model="numpy")
def _errors(values: Array) -> Array:
    """From log C11, k1, log C22, k2, C21 / C22 and b: the five scalars, and the log of the Jacobian."""
    log_first, k1, log_last, k2, ratio, slope = values
    first, last = math.exp(log_first), math.exp(log_last)
    length, room = 1 + k1 * k1 + k2 * k2, 1 + k2 * k2
    # The rows of the Cholesky factor of all three errors' covariance: u's, and then e's.
    scale = 1 / math.sqrt((1 - LOST) * length)
    u1, u2 = first * k1 * scale, first * math.sqrt(room / length)
    e1 = last * (ratio * k1 + k2) * scale - slope * u1
    e2 = last * (ratio * room - k1 * k2) / math.sqrt(room * length) - slope * u2
    e3 = last / math.sqrt(room)
    rest = math.hypot(e2, e3)
    log_u, log_e = math.log(math.hypot(u1, u2)), math.log(math.hypot(e1, rest))
    jacobian = (
        4 * (log_first + log_last) - math.log(length**2 * u2**3 * e3**2 * rest) - log_u - log_e
    )
    return np.array(
        [log_u, math.asinh(u1 / u2), log_e, math.asinh(e1 / rest), math.asinh(e2 / e3), jacobian]
    )


@njit(cache=True, inline="always")
def _read(point: Array, places: Array, lines: Array) -> Array:
    values = np.full(6, dot(lines[1], point))
    for k in range(5):
        values[k] = point[places[k]]
    return values


@njit(cache=True)
def structural(point: Array, places: Array, lines: Array) -> tuple[Array, float]:
    """The internal parameters at a point of the reduced form, and the log of the Jacobian."""
    theta, away = point.copy(), point - lines[0]
    gap, errors = dot(lines[1], away), _errors(_read(point, places, lines))
    for k in range(len(point)):
        theta[k] -= gap * dot(lines[2 + k], away)
    for k in range(5):
        theta[places[k]] = errors[k]
    return theta, errors[5]


@njit(cache=True)
def pulled_back(point: Array, gradient: Array, places: Array, lines: Array) -> Array:
    """A gradient in the internal parameters as one in the point, with the log Jacobian's added."""
    out, away = gradient.copy(), point - lines[0]
    gap, by_slope = dot(lines[1], away), 0.0
    for k in range(len(point)):
        by_slope -= gradient[k] * dot(lines[2 + k], away)
        add_multiple(out, -gap * gradient[k], lines[2 + k])
    values, pulls = _read(point, places, lines), np.ones(6)
    for k in range(5):
        pulls[k] = gradient[places[k]]
    for k in range(6):
        step = STEP * (math.exp(values[2] - values[0]) if k == 5 else 1.0)
        up, down = values.copy(), values.copy()
        up[k], down[k] = values[k] + step, values[k] - step
        slope = (dot(pulls, _errors(up)) - dot(pulls, _errors(down))) / (2 * step)
        if k < 5:
            out[places[k]] = slope
        else:
            add_multiple(out, by_slope + slope, lines[1])
    return out
