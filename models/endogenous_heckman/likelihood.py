"""Schwiebert's equation (14), with its constants."""

from typing import Any

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.control import ControlErrors
from selectivity.models.parts.latent.events import negative, positive


def log_density(row: Row, errors: ControlErrors) -> Any:
    """The density of the first-stage errors e, times Heckman's likelihood given them.

    Given e, the outcome's and the selection's errors have the means psi'e of equation (13).
    """
    import pytensor.tensor as pt

    log_first, first = 0.0, errors.first.on(row)
    for stage in errors.first.margins:
        log_f, first = first.observe(stage.equation, row[stage.left], row[stage.equation])
        log_first += log_f

    latent = errors.given_first_stages(first)
    log_f, given_outcome = latent.observe("outcome", row.y, row.outcome)
    selected = log_f + given_outcome.log_chance(selection=positive(row.selection))
    unselected = latent.log_chance(selection=negative(row.selection))
    return log_first + pt.switch(row.selected, selected, unselected)
