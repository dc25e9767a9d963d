"""The trivariate normal CDF at ordinary values, by Plackett's (1954) reduction.

Let the correlations of Z_i with Z_j and Z_k grow from zero, as t times their values. Then

    P = Phi(h_i) Phi2(h_j, h_k) + the integral over 0 < t < 1 of r_ij E_ij(t) + r_ik E_ik(t),

where E_ij is the density of (Z_i, Z_j) at (h_i, h_j) times the chance that Z_k < h_k there. The
matrix is singular at t = 1 / R, for the multiple correlation R of Z_i with the others. Putting
t R = 2 v / (1 + v^2) moves that point away from the range of integration.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from selectivity.data.arrays import Array
from selectivity.models.parts.special.bivariate import bivariate_tail
from selectivity.models.parts.special.jets import inlined, internal
from selectivity.models.parts.special.normal import normal_tail

# Past these limits the integrand could have a peak or a step that no node sees.
_LEAST_VARIANCE, _LEAST_MASS = 1e-4, 1e-30


def _rule(order: int) -> Array:
    """Nodes on (0, 1), their weights, and the weights of the two highest Legendre moments."""
    nodes, weights = legendre.leggauss(order)
    highest = legendre.legvander(nodes, order - 1)[:, -2:] * weights[:, None]
    return np.vstack([nodes + 1, weights, highest.T]) / 2


_ORDERS = (20, 40, 80)
_NODES, _WEIGHTS, _EVEN, _ODD = np.ascontiguousarray(np.hstack([_rule(each) for each in _ORDERS]))


@inlined
def _edge(
    h_i: float, h_j: float, h_k: float, r_ij: float, r_ik: float, r_jk: float, per_root: float
) -> tuple[float, float, float]:
    """(a, b, c) in 2 pi E_ij = a exp(b) Phi(c), given the inverse root of the determinant."""
    variance = (1 - r_ij) * (1 + r_ij)
    per_sd = 1 / math.sqrt(variance)
    residual = h_j - r_ij * h_i
    score = ((h_k - r_ik * h_i) * variance - (r_jk - r_ij * r_ik) * residual) * per_sd * per_root
    return per_sd, -0.5 * (h_i * h_i + (residual * per_sd) ** 2), score


@internal
def trivariate_cdf(corner: Array) -> tuple[float, float]:
    """P(Z < h) for corner = (h, rhos), and a bound on its error: infinite if none is known."""
    i = 0
    for other in range(1, 3):
        if abs(corner[5 - other]) > abs(corner[5 - i]):
            i = other
    j, k = (i + 1) % 3, (i + 2) % 3
    h_i, h_j, h_k = corner[i], corner[j], corner[k]
    r_ij, r_ik, r_jk = corner[5 - k], corner[5 - j], corner[5 - i]
    variance = (1 - r_jk) * (1 + r_jk)
    unexplained = 1 - r_ij * r_ij - (r_ik - r_ij * r_jk) ** 2 / variance
    if min(variance, unexplained) < _LEAST_VARIANCE:
        return 0.0, np.inf
    start = math.exp(normal_tail(h_i)[0] + bivariate_tail(h_j, h_k, r_jk)[0])
    stretch = 1 / (1 + math.sqrt(unexplained))
    end_squared, per_sd = (1 - unexplained) * stretch * stretch, 1 / math.sqrt(variance)
    first, total, doubt = 0, 0.0, np.inf
    for order in _ORDERS:
        # Several short loops, whose steps the processor can overlap, take half the time of one.
        factors, logs, scores = np.empty(2 * order), np.empty(2 * order), np.empty(2 * order)
        nodes = _NODES[first : first + order]
        for node in range(order):
            square = end_squared * nodes[node] ** 2
            shrink = 1 / (1 + square)
            t, per_root = 2 * stretch * nodes[node] * shrink, per_sd * (1 + square) / (1 - square)
            pace = stretch / math.pi * (1 - square) * shrink * shrink
            one, two = 2 * node, 2 * node + 1
            a, logs[one], scores[one] = _edge(h_i, h_j, h_k, t * r_ij, t * r_ik, r_jk, per_root)
            b, logs[two], scores[two] = _edge(h_i, h_k, h_j, t * r_ik, t * r_ij, r_jk, per_root)
            factors[one], factors[two] = pace * r_ij * a, pace * r_ik * b
        for term in range(2 * order):
            logs[term] += normal_tail(scores[term])[0]
        for term in range(2 * order):
            factors[term] *= math.exp(logs[term])
        total, size, even, odd = start, start, 0.0, 0.0
        for node in range(order):
            a, b = factors[2 * node], factors[2 * node + 1]
            total += _WEIGHTS[first + node] * (a + b)
            size += _WEIGHTS[first + node] * (abs(a) + abs(b))
            even += _EVEN[first + node] * (a + b)
            odd += _ODD[first + node] * (a + b)
        # The rule is exact to twice the degree of these moments, so its error is far below them.
        unresolved, rounding = 0.1 * (abs(even) + abs(odd)), 1e-13 * size
        doubt = unresolved + rounding + 1e-9 * _LEAST_MASS
        if unresolved < max(2e-10 * total, rounding, 1e-9 * _LEAST_MASS):
            break
        first += order
    return total, doubt
