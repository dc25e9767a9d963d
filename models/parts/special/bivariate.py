"""The log of the bivariate normal CDF and its slopes, compiled.

Owen (1956) cuts the quadrant along the line from the origin through its corner, which leaves two
wedges. His T function measures the part of a wedge near the origin, and in the tails the terms
of his formula cancel. Here each wedge is measured from the corner outwards instead, with the
density at the corner factored out. Then nothing underflows, and no subtraction loses more than a
factor of about 1 / sqrt(1 - rho^2).
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from selectivity.inference.kernel.jit import njit

ROOT_2PI = math.sqrt(2 * math.pi)
# Arguments are held between these sizes, so that their cubes stay within floating point.
TINY, HUGE = 1e-60, 1e60
ALMOST_ONE = 1 - 2.0**-53
# A normal tail this many sds out is lost in rounding next to one.
NEGLIGIBLE = 9.0
# A wedge that starts beyond this point is integrated outwards, and a nearer one from zero.
FAR = 2.5

# Tables have this many knots a unit. Beyond the edge an asymptotic series takes over.
PER_UNIT, EDGE = 32, 16


def _ratio_table() -> np.ndarray:
    """Taylor coefficients of r = Phi(-x) / phi(x) on a grid, from r' = x r - 1."""
    x = np.arange(EDGE * PER_UNIT + 1) / PER_UNIT
    r = [0.5 * ROOT_2PI * special.erfcx(x / math.sqrt(2))]
    for k in range(7):
        r.append((x * r[k] + (r[k - 1] if k else -1)) / (k + 1))
    return np.column_stack(r)


def _near_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Squared nodes s^2 and weights for an even integrand, and exp(c (1 - s^2)) on a grid of c."""
    nodes, weights = np.polynomial.legendre.leggauss(31)
    squares, weights = nodes[15:] ** 2, weights[15:] * np.r_[0.5, np.ones(15)]
    grid = np.arange(0.5 * FAR**2 * PER_UNIT + 1) / PER_UNIT
    return squares, weights, np.exp(np.outer(grid, 1 - squares))


RATIO = _ratio_table()
NEAR_SQUARES, NEAR_WEIGHTS, _NEAR_EXP = _near_rule()
# The last eight nodes weigh nothing.
FAR_NODES, FAR_WEIGHTS = (each[:16].copy() for each in np.polynomial.laguerre.laggauss(24))

# Reordering sums lets the loops over nodes run as vector instructions.
_vectorised = njit(error_model="numpy", fastmath={"contract", "reassoc", "nsz"}, forceinline=True)
_inlined = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
_compiled = njit(cache=True, error_model="numpy", fastmath={"contract"})


@_inlined
def _small_exp(x: float) -> float:
    """exp(x) within half a knot of zero. Unlike a call to the C library, it vectorises."""
    square = x * x
    rest = 1 / 24 + x * (1 / 120) + square * (1 / 720)
    return 1 + x + square * (1 / 2 + x * (1 / 6) + square * rest)


@_inlined
def _tail_ratio(x: float) -> float:
    """Phi(-x) / phi(x) for x >= 0, at a third of the cost of inverting `normal_tail`."""
    if x < EDGE:
        knot = np.uint32(x * PER_UNIT + 0.5)
        step = x - float(knot) / PER_UNIT
        total = 0.0
        for k in range(7, -1, -1):
            total = total * step + RATIO[knot, k]
        return total
    total, step = 1.0, 1 / (x * x)
    for k in range(21, 0, -2):
        total = 1 - k * step * total
    return total / x


@_vectorised
def _wedge(height: float, start: float, height_ratio: float, start_ratio: float) -> float:
    """The integral of h exp((z^2 - t^2) / 2) / (h^2 + t^2) over t > z, for h = height, z = start.

    The last two arguments are `_tail_ratio` of the first two. The wedges (h, z) and (z, h) add
    up to their product, so the quadrature can always keep away from the poles at t = +-ih.
    """
    total = 0.0
    if start > FAR:
        # The count is always 16. Were the compiler to know, it would unroll and not vectorise.
        for k in range(int(min(16.0, 7 * start))):
            square = start * start + 2 * FAR_NODES[k]
            total += FAR_WEIGHTS[k] / ((height * height + square) * math.sqrt(square))
        return height * total
    low, high = min(height, start), max(height, start)
    knot = np.uint32(0.5 * PER_UNIT * low * low + 0.5)
    step = 0.5 * low * low - float(knot) / PER_UNIT
    for k in range(len(NEAR_SQUARES)):
        growth = _NEAR_EXP[knot, k] * _small_exp(step * (1 - NEAR_SQUARES[k]))
        total += NEAR_WEIGHTS[k] * growth / (high * high + low * low * NEAR_SQUARES[k])
    from_zero = 0.5 * ROOT_2PI * _NEAR_EXP[knot, 0] * _small_exp(step)
    if start <= height:
        return from_zero * height_ratio - low * high * total
    return (height_ratio - from_zero) * start_ratio + low * high * total


@_inlined
def _ordered(a: float, b: float, rho: float) -> tuple[float, float, float, float]:
    """`bivariate_tail` for a <= b."""
    precision = 1 / math.sqrt((1 - rho) * (1 + rho))
    b_given_a, a_given_b = (b - rho * a) * precision, (a - rho * b) * precision
    ratio_a, ratio_b = _tail_ratio(abs(a)), _tail_ratio(abs(b))
    ratio_b_given_a, ratio_a_given_b = _tail_ratio(abs(b_given_a)), _tail_ratio(abs(a_given_b))
    wedge_a = wedge_b = 0.0
    if b_given_a < NEGLIGIBLE:
        wedge_a = _wedge(abs(a), abs(b_given_a), ratio_a, ratio_b_given_a)
        wedge_b = _wedge(abs(b), abs(a_given_b), ratio_b, ratio_a_given_b)

    if b_given_a <= 0:
        # The corner is the likeliest point of the quadrant.
        mass = wedge_a - wedge_b if b > 0 else wedge_a + wedge_b
        log_cdf = math.log(mass / (2 * math.pi)) - 0.5 * (a * a + b_given_a * b_given_a)
        return log_cdf, ratio_b_given_a / mass, ratio_a_given_b / mass, precision / mass

    # From here on, probabilities and densities are in units of phi(a).
    corner = math.exp(-0.5 * b_given_a * b_given_a) / ROOT_2PI
    part_a, edge_a = ratio_a - corner * wedge_a, 1 - corner * ratio_b_given_a
    part_b, edge_b = corner * wedge_b, corner * ratio_a_given_b
    if a_given_b > 0:
        density_b = math.exp(0.5 * (a - b) * (a + b))
        part_b, edge_b = density_b * ratio_b - part_b, density_b - edge_b
    if a > 0:
        density_a = math.exp(-0.5 * a * a) / ROOT_2PI
        outside = density_a * (part_a + part_b)
        inside = 1 - outside
        # This is log1p(-outside) at half the cost: the second term restores what rounding took.
        log_cdf, scale = math.log(inside) + (1 - inside - outside), density_a / inside
    else:
        mass = part_a - part_b if b > 0 else part_a + part_b
        log_cdf, scale = math.log(mass / ROOT_2PI) - 0.5 * a * a, 1 / mass
    return log_cdf, scale * edge_a, scale * edge_b, scale * corner * precision


@_compiled
def bivariate_tail(a: float, b: float, rho: float) -> tuple[float, float, float, float]:
    """log P(X < a, Y < b) for standard normals with correlation rho, and its three slopes.

    Arguments beyond +-1e60 count as that, and rho = +-1 as the nearest number inside.
    """
    if math.isnan(a) or math.isnan(b) or not abs(rho) <= 1:
        return math.nan, math.nan, math.nan, math.nan
    if abs(a) + abs(b) < TINY:
        # The cut through the corner needs a direction.
        a = b = -TINY
    low, high = min(max(min(a, b), -HUGE), HUGE), min(max(max(a, b), -HUGE), HUGE)
    log_cdf, d_low, d_high, d_rho = _ordered(low, high, min(max(rho, -ALMOST_ONE), ALMOST_ONE))
    return (log_cdf, d_low, d_high, d_rho) if a <= b else (log_cdf, d_high, d_low, d_rho)


@_compiled
def _fill(a: np.ndarray, b: np.ndarray, rho: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(a)):
        out[0, row], out[1, row], out[2, row], out[3, row] = bivariate_tail(
            a[row], b[row], rho[row]
        )


def log_cdf_and_slopes(
    a: ArrayLike, b: ArrayLike, rho: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """log Phi2(a, b; rho) and its derivatives in a, b and rho, for arrays that broadcast."""
    arguments = np.array(np.broadcast_arrays(a, b, rho), dtype=float, order="C")
    out = np.empty((4, arguments[0].size))
    _fill(*arguments.reshape(3, -1), out)
    log_cdf, d_a, d_b, d_rho = out.reshape(4, *arguments.shape[1:])
    return log_cdf, d_a, d_b, d_rho
