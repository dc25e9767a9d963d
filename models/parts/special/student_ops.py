"""The Student's t pieces of a likelihood, in PyTensor."""

from functools import partial
from typing import Any

import pytensor.tensor as pt

from selectivity.inference.kernel.op import Native
from selectivity.models.parts.special.student import student_tail, t_constant

_native = partial(Native, option="family='student_t'")

_d_x_x, _d_x_nu, _d_nu_nu = (_native(student_tail, output=entry) for entry in (3, 4, 5))
_d_x = _native(student_tail, lambda x, nu: [_d_x_x(x, nu), _d_x_nu(x, nu)], 1)
_d_nu = _native(student_tail, lambda x, nu: [_d_x_nu(x, nu), _d_nu_nu(x, nu)], 2)
log_t_cdf = _native(student_tail, lambda x, nu: [_d_x(x, nu), _d_nu(x, nu)], 0)

_constant_curvature = _native(t_constant, output=2)
_constant_slope = _native(t_constant, lambda nu: [_constant_curvature(nu)], 1)
_constant = _native(t_constant, lambda nu: [_constant_slope(nu)], 0)


def log_t_pdf(standardised: Any, nu: Any, sd: Any = 1.0) -> Any:
    """Log density of a t variable with scale `sd`, `standardised` scales from its centre."""
    nu, sd = pt.cast(nu, "float64"), pt.cast(sd, "float64")
    return (_constant(nu) - pt.log(sd)) - 0.5 * (nu + 1) * pt.log1p(standardised**2 / nu)
