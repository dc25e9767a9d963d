"""One set of elementary functions for arrays and for PyTensor, so that a formula is written once."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

_SHARED = ("log", "log1p", "exp", "expm1", "sqrt", "sinh", "cosh", "tanh", "arcsinh", "abs")
_CHOICES = ("where", "minimum", "maximum")
_ARRAYS = SimpleNamespace(
    **{name: getattr(np, name) for name in (*_SHARED, *_CHOICES)},
    softplus=lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    log_normal_cdf=special.log_ndtr,
    along_last_axis=lambda x: np.asarray(x)[..., None],
)


def symbolic(*values: Any) -> bool:
    return any(hasattr(each, "owner") for each in values)


def functions_for(*values: Any) -> Any:
    """PyTensor's functions if any of the values is a PyTensor variable, and otherwise NumPy's."""
    if not symbolic(*values):
        return _ARRAYS
    import pytensor.tensor as pt

    from selectivity.models.parts.special.normal_ops import log_normal_cdf

    return SimpleNamespace(
        **{name: getattr(pt, name) for name in (*_SHARED, *_CHOICES, "softplus")},
        log_normal_cdf=log_normal_cdf,
        along_last_axis=pt.shape_padright,
    )


def log_complement(x: Any) -> Any:
    """log(1 - exp(x)) for x < 0. Each branch is kept finite, or the gradient would be NaN."""
    xp = functions_for(x)
    far, near = xp.minimum(x, -0.5), xp.maximum(x, -1.0)
    return xp.where(x < -0.7, xp.log1p(-xp.exp(far)), xp.log(-xp.expm1(near)))


def log_expm1(x: Any) -> Any:
    """log(exp(x) - 1) for x > 0, without overflow."""
    xp = functions_for(x)
    return x + xp.log(-xp.expm1(-x))
