"""Mroz (1987, section 1.5). A worker's wage and hours have the density of (u, e):

log wage = z'c + u,    hours = x'a + a1 log wage + e
"""

from typing import Any

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.events import negative, positive


def generalized(row: Row, errors: Errors) -> Any:
    """She works if s'd + v > 0: f(u) f(e | u) P(s'd + v > 0 | u, e), or else P(s'd + v < 0)."""
    import pytensor.tensor as pt

    latent = errors.on(row)
    log_wage, given_wage = latent.observe("wage", row.log_wage, row.wage)
    log_hours, given_both = given_wage.observe("hours", row.h, row.hours)
    worker = log_wage + log_hours + given_both.log_chance(selection=positive(row.selection))
    return pt.switch(row.selected, worker, latent.log_chance(selection=negative(row.selection)))


def tobit(row: Row, errors: Errors, truncated: bool) -> Any:
    """Heckman (1974): she works if her desired hours at the offered wage are positive."""
    import pytensor.tensor as pt

    latent = errors.on(row)
    log_wage, given_wage = latent.observe("wage", row.log_wage, row.wage)
    log_hours, _ = given_wage.observe("hours", row.h, row.hours + row.slope * row.log_wage)
    spread = reduced_sd(row.slope, row.sigma, row.sigma_wage, row.rho_wage_hours)
    margin = (row.hours + row.slope * row.wage) / spread
    if truncated:
        return log_wage + log_hours - latent.log_cdf(margin)
    return pt.switch(row.selected, log_wage + log_hours, latent.log_cdf(-margin))


def reduced_sd(slope: Any, sigma: Any, sigma_wage: Any, rho: Any) -> Any:
    """The sd of e + a1 u, the error of hours when the wage is not given."""
    return (sigma**2 + 2 * rho * sigma * slope * sigma_wage + (slope * sigma_wage) ** 2) ** 0.5
