"""The Roy model, or Amemiya's (1985, section 10.10) Tobit of type 5.

y = x'b1 + u1 if z'g + v > 0,    y = x'b0 + u0 if not
"""

from typing import Any

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.events import negative, positive


def log_density(row: Row, errors: Errors) -> Any:
    """f(u1) P(z'g + v > 0 | u1) in regime 1, and f(u0) P(z'g + v < 0 | u0) in regime 0."""
    import pytensor.tensor as pt

    latent = errors.on(row)
    log_f1, given_one = latent.observe("outcome1", row.y1, row.outcome1)
    log_f0, given_zero = latent.observe("outcome0", row.y0, row.outcome0)
    one = log_f1 + given_one.log_chance(selection=positive(row.selection))
    zero = log_f0 + given_zero.log_chance(selection=negative(row.selection))
    return pt.switch(row.selected, one, zero)
