"""Arnold and Joshi's (2022) model. Their (22) to (26) are the chances of the four cells.

d = 1(z'a + v > 0),    s = 1(w'g + gamma d + e > 0),    y = x'b + delta d + u, seen if s = 1
"""

from typing import Any

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.events import as_seen, negative, positive


def log_density(row: Row, errors: Errors) -> Any:
    """f(u) P(d, s = 1 | u) on a selected row, and P(d, s = 0) on any other."""
    import pytensor.tensor as pt

    latent, treatment = errors.on(row), as_seen(row.treated, row.treatment)
    log_f, given_outcome = latent.observe("outcome", row.y, row.outcome)
    if not hasattr(row, "selection"):
        return log_f + given_outcome.log_chance(treatment=treatment)
    selected = log_f + given_outcome.log_chance(
        treatment=treatment, selection=positive(row.selection)
    )
    unselected = latent.log_chance(treatment=treatment, selection=negative(row.selection))
    return pt.switch(row.selected, selected, unselected)
