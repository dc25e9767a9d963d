"""Steps that find the peak and the ends of exp(f), for a function with f'' <= -1."""

import math

from selectivity.models.parts.special.jets import clipped, internal

type Height = tuple[float, float, float]
"""f, f' and f''."""

type Search = tuple[float, float, float, float]
"""The point to try, two points that enclose the answer, and the length of the last step."""

# A log this large is too coarse to integrate, and its peak alone gives it to eight digits.
VAST = 1e10
# The range ends where f has fallen by about this much. By concavity, exp(-fall) of the mass is left.
_LEAST_FALL, _FALL, _MOST_FALL = 28.0, 32.0, 42.0


@internal
def towards_peak(search: Search, height: Height) -> tuple[bool, Search]:
    """Whether the search is over, and its next state: Newton's method, or bisection if it's slow."""
    z, low, high, last = search
    value, slope, curvature = height
    low, high = (z, min(high, z + slope)) if slope > 0 else (max(low, z + slope), z)
    # The peak is at most slope * (high - low) above this point.
    if abs(slope) * (high - low) < (0.01 if abs(value) < VAST else 1e-20):
        return True, search
    new = clipped(z + slope / max(-curvature, 1.0), low, high)
    if not 0 < abs(new - z) < 0.5 * last:
        if high - low > 1 + min(abs(low), abs(high)):
            new = math.sinh(0.5 * (math.asinh(low) + math.asinh(high)))
        else:
            new = 0.5 * (low + high)
        if not low < new < high:
            return True, search
    return False, (new, low, high, abs(new - z))


@internal
def first_end(slope: float, curvature: float, limit: float) -> Search:
    """Start at the end of the parabola with this outward slope at the peak, or at the limit."""
    bend = max(-curvature, 1.0)
    guess = 2 * _FALL / (math.sqrt(slope * slope + 2 * _FALL * bend) - min(slope, 0.0))
    furthest = min(limit, 2 * max(slope, 0.0) + math.sqrt(2 * _MOST_FALL))
    return min(guess, furthest), 0.0, furthest, math.inf


@internal
def towards_end(search: Search, fall: float, steepness: float) -> tuple[bool, Search]:
    """Whether the search is over, and its next state. The fall is taken to be a power of the reach."""
    reach, near, far, last = search
    if fall < _MOST_FALL and (fall > _LEAST_FALL or reach == far):
        return True, search
    near, far = (reach, far) if fall < _FALL else (near, reach)
    new = far
    if fall > 0 and steepness > 0:
        new = min(reach * (_FALL / fall) ** (fall / (reach * steepness)), far)
    if last < math.inf and not (new > near and 0 < abs(new - reach) < 0.7 * last):
        new = math.sqrt(near * far) if near > 0 else 0.25 * far
    return False, (new, near, far, abs(new - reach))
