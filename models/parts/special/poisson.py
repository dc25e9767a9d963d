"""The log of the Poisson pmf, measured from its peak so that large counts keep their digits."""

import math

from selectivity.models.parts.special.jets import LOG_ROOT_2PI, inlined, internal

# Beyond this the exponential goes on as its tangent, which keeps all products finite.
_STEEPEST = 100.0


@internal
def peak(count: float) -> tuple[float, float]:
    """The log rate that suits a count best, and the log pmf there. Both are zero for no events."""
    if count <= 0:
        return 0.0, 0.0
    log_count = math.log(count)
    if count < 50:
        return log_count, count * (log_count - 1) - math.lgamma(count + 1)
    square = 1 / (count * count)
    stirling = (1 / 12 - square * (1 / 360 - square / 1260)) / count
    return log_count, -0.5 * log_count - LOG_ROOT_2PI - stirling


@inlined
def from_peak(count: float, excess: float) -> tuple[float, float, float]:
    """The change in the log pmf as the log rate passes the peak by `excess`, and two derivatives."""
    if count > 1000 and abs(excess) < 1:
        growth = math.expm1(excess)
        return count * (excess - growth), -count * growth, -count * (1 + growth)
    rate = (count if count > 0 else 1.0) * math.exp(min(excess, _STEEPEST))
    beyond = max(excess - _STEEPEST, 0.0)
    return count * (1 + excess) - rate * (1 + beyond), count - rate, -rate
