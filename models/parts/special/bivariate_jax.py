"""The log of the bivariate normal CDF and its slopes, in JAX.

The method and the names are those of `bivariate.py`. Here every branch runs, and `where` picks.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from selectivity.models.parts.special.bivariate import (
    ALMOST_ONE,
    FAR,
    FAR_NODES,
    FAR_WEIGHTS,
    HUGE,
    NEAR_SQUARES,
    NEAR_WEIGHTS,
    NEGLIGIBLE,
    ROOT_2PI,
    TINY,
)
from selectivity.models.parts.special.bivariate_hessian import second_derivatives
from selectivity.models.parts.special.normal_jax import tail_ratio


def _wedge(height: Any, start: Any, height_ratio: Any, start_ratio: Any) -> Any:
    """The integral of h exp((z^2 - t^2) / 2) / (h^2 + t^2) over t > z, for h = height, z = start."""
    squares = start[..., None] ** 2 + 2 * FAR_NODES
    outwards = (FAR_WEIGHTS / ((height[..., None] ** 2 + squares) * jnp.sqrt(squares))).sum(-1)

    low, high = jnp.minimum(jnp.minimum(height, start), FAR), jnp.maximum(height, start)
    lows, highs = low[..., None] ** 2, high[..., None] ** 2
    growth = jnp.exp(0.5 * lows * (1 - NEAR_SQUARES))
    inner = low * high * (NEAR_WEIGHTS * growth / (highs + lows * NEAR_SQUARES)).sum(-1)
    from_zero = 0.5 * ROOT_2PI * jnp.exp(0.5 * low * low)
    near = jnp.where(
        start <= height,
        from_zero * height_ratio - inner,
        (height_ratio - from_zero) * start_ratio + inner,
    )
    return jnp.where(start > FAR, height * outwards, near)


def _residual(y: Any, x: Any, rho: Any) -> Any:
    """y - rho x. Near |rho| = 1 it keeps its digits whether or not the device fuses the product."""
    nearest = jnp.round(rho)
    return (y - nearest * x) + (nearest - rho) * x


def _ordered(a: Any, b: Any, rho: Any) -> list[Any]:
    """`bivariate_tail` for a <= b."""
    precision = 1 / jnp.sqrt((1 - rho) * (1 + rho))
    b_given_a, a_given_b = _residual(b, a, rho) * precision, _residual(a, b, rho) * precision
    heights, starts = jnp.abs(jnp.stack([a, b])), jnp.abs(jnp.stack([b_given_a, a_given_b]))
    height_ratios, start_ratios = tail_ratio(jnp.stack([heights, starts]))
    wedges = _wedge(heights, starts, height_ratios, start_ratios)
    wedge_a, wedge_b = jnp.where(b_given_a < NEGLIGIBLE, wedges, 0.0)
    (ratio_a, ratio_b), (ratio_b_given_a, ratio_a_given_b) = height_ratios, start_ratios

    # If the corner is the likeliest point of the quadrant.
    mass = jnp.where(b > 0, wedge_a - wedge_b, wedge_a + wedge_b)
    log_cdf = jnp.log(mass / (2 * math.pi)) - 0.5 * (a * a + b_given_a * b_given_a)
    at_corner = log_cdf, ratio_b_given_a / mass, ratio_a_given_b / mass, precision / mass

    # Otherwise, probabilities and densities are in units of phi(a).
    corner = jnp.exp(-0.5 * b_given_a * b_given_a) / ROOT_2PI
    part_a, edge_a = ratio_a - corner * wedge_a, 1 - corner * ratio_b_given_a
    part_b, edge_b = corner * wedge_b, corner * ratio_a_given_b
    density_a, density_b = jnp.exp(-0.5 * a * a) / ROOT_2PI, jnp.exp(0.5 * (a - b) * (a + b))
    part_b = jnp.where(a_given_b > 0, density_b * ratio_b - part_b, part_b)
    edge_b = jnp.where(a_given_b > 0, density_b - edge_b, edge_b)
    outside = density_a * (part_a + part_b)
    mass = jnp.where(b > 0, part_a - part_b, part_a + part_b)
    log_cdf = jnp.where(a > 0, jnp.log1p(-outside), jnp.log(mass / ROOT_2PI) - 0.5 * a * a)
    scale = jnp.where(a > 0, density_a / (1 - outside), 1 / mass)
    elsewhere = log_cdf, scale * edge_a, scale * edge_b, scale * corner * precision
    return [jnp.where(b_given_a <= 0, *pair) for pair in zip(at_corner, elsewhere, strict=True)]


@jax.custom_jvp
def bivariate_tail(a: Any, b: Any, rho: Any) -> tuple[Any, ...]:
    """log P(X < a, Y < b) for standard normals with correlation rho, and its three slopes."""
    a, b, rho = jnp.broadcast_arrays(a, b, rho)
    valid = ~jnp.isnan(a) & ~jnp.isnan(b) & (jnp.abs(rho) <= 1)
    # The cut through the corner needs a direction.
    at_origin = jnp.abs(a) + jnp.abs(b) < TINY
    low, high = (
        jnp.where(at_origin, -TINY, jnp.clip(each, -HUGE, HUGE))
        for each in (jnp.minimum(a, b), jnp.maximum(a, b))
    )
    log_cdf, d_low, d_high, d_rho = _ordered(low, high, jnp.clip(rho, -ALMOST_ONE, ALMOST_ONE))
    d_a, d_b = jnp.where(a <= b, d_low, d_high), jnp.where(a <= b, d_high, d_low)
    return tuple(jnp.where(valid, each, jnp.nan) for each in (log_cdf, d_a, d_b, d_rho))


@bivariate_tail.defjvp
def _along(point: tuple[Any, Any, Any], direction: tuple[Any, ...]) -> tuple[Any, Any]:
    """By formula, so that no gradient passes through a branch that isn't taken."""
    values = bivariate_tail(*point)
    jacobian = [values[1:], *second_derivatives(*point, values[1:])]
    return values, tuple(
        sum(slope * step for slope, step in zip(row, direction, strict=True)) for row in jacobian
    )
