"""The log of the normal CDF and its first two derivatives, in JAX."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from selectivity.models.parts.special.bivariate import EDGE, PER_UNIT, RATIO, ROOT_2PI


def tail_ratio(x: Any) -> Any:
    """Phi(-x) / phi(x) for x >= 0, from the compiled code's table and series."""
    near, far = jnp.minimum(x, EDGE), jnp.maximum(x, EDGE)
    knot = (near * PER_UNIT + 0.5).astype("int32")
    step, coefficients = near - knot.astype(near.dtype) / PER_UNIT, jnp.asarray(RATIO)[knot]
    taylor, series = 0.0, 1.0
    for k in range(7, -1, -1):
        taylor = taylor * step + coefficients[..., k]
    shrink = 1 / (far * far)
    for k in range(21, 0, -2):
        series = 1 - k * shrink * series
    return jnp.where(x < EDGE, taylor, series / far)


@jax.custom_jvp
def normal_tail(x: Any) -> tuple[Any, Any, Any]:
    """log Phi(x), its slope and its curvature. JAX's `log_ndtr` loses digits in the lower tail."""
    ratio, log_density = tail_ratio(jnp.abs(x)), -0.5 * x * x - math.log(ROOT_2PI)
    density = jnp.exp(log_density)
    log_cdf = jnp.where(x < 0, log_density + jnp.log(ratio), jnp.log1p(-density * ratio))
    mills = jnp.where(x < 0, 1 / ratio, density / (1 - density * ratio))
    # Laplace's continued fraction gives mills + x directly, which a subtraction would lose.
    excess, far = 0.0, jnp.minimum(x, -EDGE)
    for k in range(12, 0, -1):
        excess = k / (excess - far)
    return log_cdf, mills, -mills * jnp.where(x < -EDGE, excess, x + mills)


@normal_tail.defjvp
def _along(point: tuple[Any], direction: tuple[Any]) -> tuple[Any, Any]:
    """By formula, so that no gradient passes through the table or a branch that isn't taken."""
    (x,), (step,) = point, direction
    _, mills, curvature = values = normal_tail(x)
    return values, (mills * step, curvature * step, (-curvature * (x + 2 * mills) - mills) * step)
