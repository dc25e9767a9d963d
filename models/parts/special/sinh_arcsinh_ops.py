"""The same as one PyTensor operation, whose sum is then not differentiated on every row."""

from functools import partial
from typing import Any

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.sinh_arcsinh_jet import mean_cosh_jet


def _in_jax() -> Any:
    from selectivity.models.parts.special.sinh_arcsinh_jax import mean_cosh_jet

    return mean_cosh_jet


_entry = partial(Native, mean_cosh_jet, jax=_in_jax)
_curvature = _entry(output=2)
_slope = _entry(lambda power: [_curvature(power)], 1)
mean_cosh_op = _entry(lambda power: [_slope(power)], 0)
