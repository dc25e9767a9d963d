"""Farré, Klein and Vella's (2010) model, equations (1) to (4), as a Gaussian likelihood.

d = x'g + S_v v,    y = x'b + c d + S_u u,    S^2 = exp(z'theta),    corr(u, v) = rho
"""

from typing import Any

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.errors import Errors


def log_density(row: Row, errors: Errors) -> Any:
    """f(d) f(y | d). Given d, the outcome's error has the mean rho S_u v: the control function."""
    latent = errors.on(row)
    log_regressor, given_regressor = latent.observe("endogenous", row.regressor, row.endogenous)
    log_outcome, _ = given_regressor.observe("outcome", row.y, row.outcome)
    return log_regressor + log_outcome
