"""The log of the bivariate normal CDF, in PyTensor."""

from typing import Any

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.bivariate import bivariate_tail
from selectivity.models.parts.special.bivariate_hessian import second_derivatives


def _slopes(a: Any, b: Any, rho: Any) -> list[Any]:
    return [_d_a(a, b, rho), _d_b(a, b, rho), _d_rho(a, b, rho)]


def _hessian(a: Any, b: Any, rho: Any) -> list[list[Any]]:
    return second_derivatives(a, b, rho, _slopes(a, b, rho))


_d_a: Native = Native(bivariate_tail, lambda *point: _hessian(*point)[0], 1)
_d_b: Native = Native(bivariate_tail, lambda *point: _hessian(*point)[1], 2)
_d_rho: Native = Native(bivariate_tail, lambda *point: _hessian(*point)[2], 3)
log_bivariate_cdf = Native(bivariate_tail, _slopes, 0)
