"""The log of the bivariate normal CDF, in PyTensor."""

from functools import partial
from typing import Any

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.bivariate import bivariate_tail
from selectivity.models.parts.special.bivariate_hessian import second_derivatives


def _slopes(a: Any, b: Any, rho: Any) -> list[Any]:
    return [_d_a(a, b, rho), _d_b(a, b, rho), _d_rho(a, b, rho)]


def _hessian(a: Any, b: Any, rho: Any) -> list[list[Any]]:
    return second_derivatives(a, b, rho, _slopes(a, b, rho))


def _in_jax() -> Any:
    from selectivity.models.parts.special.bivariate_jax import bivariate_tail

    return bivariate_tail


_entry = partial(Native, bivariate_tail, jax=_in_jax)
_d_a: Native = _entry(lambda *point: _hessian(*point)[0], 1)
_d_b: Native = _entry(lambda *point: _hessian(*point)[1], 2)
_d_rho: Native = _entry(lambda *point: _hessian(*point)[2], 3)
log_bivariate_cdf = _entry(_slopes, 0)
