"""P(Z < h) in two and three dimensions, as a jet in h and the correlations.

These are jets of the probability, not of its log, so that they can be added. Each function returns
the log of its jet's unit, and a generous bound on the value's error in that unit.

By Plackett (1954), the slope in rho_ij is the cross derivative in h_i and h_j. So every derivative
is made of densities on the faces, the edges and the corner.
"""

import math

import numpy as np

from selectivity.data.arrays import Array
from selectivity.models.parts.special.bivariate import bivariate_tail
from selectivity.models.parts.special.jets import LOG_ROOT_2PI, inlined, internal, put
from selectivity.models.parts.special.normal import normal_tail
from selectivity.models.parts.special.plackett import trivariate_cdf


@inlined
def quadrant(corner: Array, jet: Array) -> tuple[float, float]:
    a, b, rho = corner[0], corner[1], corner[2]
    log_cdf, d_a, d_b, density = bivariate_tail(a, b, rho)
    precision = 1 / ((1 - rho) * (1 + rho))
    pull_a, pull_b = (a - rho * b) * precision, (b - rho * a) * precision
    jet[0, 0], jet[1, 1], jet[2, 2] = 1.0, -a * d_a - rho * density, -b * d_b - rho * density
    jet[3, 3] = density * (rho * precision + pull_a * pull_b)
    put(jet, 0, 1, d_a)
    put(jet, 0, 2, d_b)
    put(jet, 0, 3, density)
    put(jet, 1, 2, density)
    put(jet, 1, 3, -density * pull_a)
    put(jet, 2, 3, -density * pull_b)
    return log_cdf, 1e-11


@internal
def octant(corner: Array, jet: Array) -> tuple[float, float]:
    """The correlation of the two variables other than k is corner[5 - k], in row 6 - k."""
    jet[0, 0], doubt = trivariate_cdf(corner)
    if doubt == np.inf:
        return 0.0, doubt
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        h_i, r_ij, r_ik = corner[i], corner[5 - k], corner[5 - j]
        per_j, per_k = (
            1 / math.sqrt((1 - r_ij) * (1 + r_ij)),
            1 / math.sqrt((1 - r_ik) * (1 + r_ik)),
        )
        log_face, _, _, _ = bivariate_tail(
            (corner[j] - r_ij * h_i) * per_j,
            (corner[k] - r_ik * h_i) * per_k,
            (corner[5 - i] - r_ij * r_ik) * per_j * per_k,
        )
        face = math.exp(log_face - 0.5 * h_i * h_i - LOG_ROOT_2PI)
        put(jet, 0, 1 + i, face)
        jet[1 + i, 1 + i] = -h_i * face
    for k in range(3):
        i, j = (k + 1) % 3, (k + 2) % 3
        rho, r_ik, r_jk = corner[5 - k], corner[5 - j], corner[5 - i]
        precision = 1 / ((1 - rho) * (1 + rho))
        pull_i = (corner[i] - rho * corner[j]) * precision
        pull_j = (corner[j] - rho * corner[i]) * precision
        # The regression of Z_k on the other two.
        beta_i, beta_j = (r_ik - rho * r_jk) * precision, (r_jk - rho * r_ik) * precision
        per_sd = 1 / math.sqrt((1 - r_ik) * (1 + r_ik) - beta_j * beta_j / precision)
        score = (corner[k] - beta_i * corner[i] - beta_j * corner[j]) * per_sd
        log_cdf, mills, _ = normal_tail(score)
        square = corner[i] ** 2 + pull_j * pull_j / precision
        edge = math.exp(log_cdf - 0.5 * square) * math.sqrt(precision) / (2 * math.pi)
        density, pull_k = edge * mills * per_sd, score * per_sd
        along_j = -pull_j * edge - beta_j * density
        put(jet, 0, 6 - k, edge)
        put(jet, 1 + i, 1 + j, edge)
        jet[1 + i, 1 + i] -= rho * edge
        jet[1 + j, 1 + j] -= rho * edge
        put(jet, 1 + i, 6 - k, -pull_i * edge - beta_i * density)
        put(jet, 1 + j, 6 - k, along_j)
        put(jet, 1 + k, 6 - k, density)
        put(jet, 6 - i, 6 - j, -pull_k * density)
        jet[6 - k, 6 - k] = (
            rho * precision * edge
            - pull_i * along_j
            + beta_i * (pull_j - beta_j * pull_k) * density
        )
    return 0.0, doubt
