"""The log of Student's t CDF and its first two derivatives in both arguments, compiled.

The incomplete beta function is summed as a hypergeometric series near zero (DLMF 8.17.8) and as
Gauss's continued fraction in the tails (DLMF 8.17.9 and 15.7). Both have positive terms only. They
are written and differentiated in 1 / nu, in which they pass smoothly into the normal's.
"""

import math

from selectivity.inference.kernel.jit import njit

# A value with its first and second derivatives.
type Jet = tuple[float, float, float]

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# A larger argument counts as this, so that its sixth power stays within floating point.
_HUGE = 1e40
# Stirling's series for the log of the normalising constant: coefficients of 1 / nu, 1 / nu^3, ...
_STIRLING = (-1 / 4, 1 / 24, -1 / 20, 17 / 112, -31 / 36, 691 / 88)

_inlined = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
_compiled = njit(cache=True, error_model="numpy", fastmath={"contract"})


@_inlined
def _plus(f: Jet, g: Jet, weight: float = 1.0) -> Jet:
    return f[0] + weight * g[0], f[1] + weight * g[1], f[2] + weight * g[2]


@_inlined
def _times(f: Jet, g: Jet) -> Jet:
    return f[0] * g[0], f[1] * g[0] + f[0] * g[1], f[2] * g[0] + 2 * f[1] * g[1] + f[0] * g[2]


@_inlined
def _log(f: Jet) -> Jet:
    slope = f[1] / f[0]
    return math.log(f[0]), slope, f[2] / f[0] - slope * slope


@_inlined
def _in_nu(f: Jet, inverse: float) -> Jet:
    """Turn derivatives in `inverse` = 1 / nu into derivatives in nu."""
    return f[0], -f[1] * inverse**2, (2 * f[1] + f[2] * inverse) * inverse**3


@_compiled
def t_constant(nu: float) -> Jet:
    """The log density at zero and its derivatives. Differences of log gammas lose them."""
    if not nu > 0:
        return math.nan, math.nan, math.nan
    product, slope, curvature = 1.0, 0.0, 0.0
    while nu < 30:
        step = 1 / (nu * (nu + 1) * (nu + 2))
        product *= (nu * (nu + 2)) ** 2 * step / (nu + 1)
        slope += step
        curvature -= (3 * (nu + 1) ** 2 - 1) * step * step
        nu += 2
    value = 0.5 * math.log(product) - _LOG_ROOT_2PI
    inverse = power = 1 / nu
    for k in range(len(_STIRLING)):
        term, order = _STIRLING[k] * power, 2 * k + 1
        value += term
        slope -= order * term * inverse
        curvature += order * (order + 1) * term * inverse**2
        power *= inverse**2
    return value, slope, curvature


@_inlined
def _log_kernel(square: float, inverse: float) -> Jet:
    """-(nu + 1) / 2 log(1 + x^2 / nu), with derivatives in 1 / nu."""
    damped = square / (1 + square * inverse)
    share = damped * inverse
    # The logarithm is share + share^2 / 2 + share^3 rest, and its derivatives need `rest` alone.
    if share < 0.05:
        rest = 0.0
        for k in range(14, 2, -1):
            rest = rest * share + 1 / k
    else:
        rest = (math.log1p(square * inverse) - share - 0.5 * share**2) / share**3
    excess = 0.5 + share * rest
    scaled_log = damped * (1 + share * excess), -(damped**2) * excess, 2 * damped**3 * rest
    return _times(scaled_log, (-0.5 * (1 + inverse), -0.5, 0.0))


@_inlined
def _log_centre(square: float, inverse: float) -> Jet:
    """log of (F(x) - 1/2) / (x f(x)), with derivatives in 1 / nu."""
    damped = square / (1 + square * inverse)
    factor = damped, -(damped**2), 2 * damped**3
    total = term = (1.0, 0.0, 0.0)
    for odd in range(1, 121, 2):
        shrink = 1 / (odd + 2)
        term = _times(term, _times(factor, ((1 + odd * inverse) * shrink, odd * shrink, 0.0)))
        total = _plus(total, term)
        if term[0] < 1e-17 * total[0]:
            break
    return _log(total)


@_inlined
def _log_tail(size: float, inverse: float) -> Jet:
    """log of F(-size) / f(size), with derivatives in 1 / nu."""
    depth = 8 + min((60 + 100 / size) / size, 16 / (size * math.sqrt(inverse)))
    # The fraction is a ratio of two terms of a recurrence, which `unit` keeps from overflowing.
    unit = 1 / (1 + inverse)
    below, above = (0.0, 0.0, 0.0), (1.0, 0.0, 0.0)
    link = (unit / size) ** 2
    for k in range(int(depth), -1, -1):
        straight = (1 + 2 * k * inverse) * unit, 2 * k * unit, 0.0
        across = (k + 1) * (1 + k * inverse) * link, (k + 1) * k * link, 0.0
        below, above = above, _plus(_times(straight, above), _times(across, below))
    front = (1 / size + size * inverse) * unit / above[0], size * unit / above[0], 0.0
    return _plus(
        _log(_times(front, below)), _log((1.0, above[1] / above[0], above[2] / above[0])), -1.0
    )


@_compiled
def student_tail(x: float, nu: float) -> tuple[float, float, float, float, float, float]:
    """log F(x; nu) and its derivatives in x, nu, (x, x), (x, nu) and (nu, nu)."""
    if math.isnan(x) or not nu > 0:
        return math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
    x = min(max(x, -_HUGE), _HUGE)
    square, inverse = x * x, 1 / nu
    density = _plus(t_constant(nu), _in_nu(_log_kernel(square, inverse), inverse))
    central = not square * (0.16 + 2 * inverse) >= 1
    ratio = _log_centre(square, inverse) if central else _log_tail(abs(x), inverse)
    ratio = _in_nu(ratio, inverse)
    log_part, part_slope, part_curvature = _plus(density, ratio)

    if x < 0 and not central:
        log_cdf, d_x, d_nu, d_nu_nu = log_part, math.exp(-ratio[0]), part_slope, part_curvature
        d_x_nu = -d_x * ratio[1]
    else:
        part = (x if central else -1.0) * math.exp(log_part)
        cdf = (0.5 if central else 1.0) + part
        log_cdf = math.log(cdf) if central else math.log1p(part)
        d_x, d_nu = math.exp(density[0]) / cdf, part / cdf * part_slope
        d_nu_nu = part / cdf * (part_curvature + part_slope**2) - d_nu**2
        d_x_nu = d_x * (density[1] - d_nu)
    d_x_x = -d_x * ((1 + inverse) * x / (1 + square * inverse) + d_x)
    return log_cdf, d_x, d_nu, d_x_x, d_x_nu, d_nu_nu
