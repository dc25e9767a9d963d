"""E cosh(q asinh(z)) for a standard normal z, with two derivatives, in JAX."""

from typing import Any

import jax.numpy as jnp

from selectivity.models.parts.special.sinh_arcsinh import NODES, WEIGHTS


def mean_cosh_jet(power: Any) -> tuple[Any, Any, Any]:
    angles = power[..., None] * NODES
    even, odd = WEIGHTS * jnp.cosh(angles), WEIGHTS * jnp.sinh(angles)
    return even.sum(-1), odd @ NODES, even @ NODES**2
