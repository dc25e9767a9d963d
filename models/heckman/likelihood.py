"""Heckman (1979), equations (1) to (3): y = x'b + u is seen only if z'g + v > 0."""

from typing import Any

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.events import negative, positive


def log_density(row: Row, errors: Errors) -> Any:
    """f(u) P(z'g + v > 0 | u) on a selected row, and P(z'g + v < 0) on any other.

    With normal errors, P(z'g + v > 0 | u) = Phi((z'g + rho u / sigma) / sqrt(1 - rho^2)).
    """
    import pytensor.tensor as pt

    latent = errors.on(row)
    log_f, given_outcome = latent.observe("outcome", row.y, row.outcome)
    selected = log_f + given_outcome.log_chance(selection=positive(row.selection))
    unselected = latent.log_chance(selection=negative(row.selection))
    return pt.switch(row.selected, selected, unselected)
