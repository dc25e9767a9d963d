"""A recursive system (Roodman 2011): each left side shows its latent error through a rule."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.errors import Errors


class Pattern(NamedTuple):
    """The equations that some rows show, and those of them that are at a censoring limit."""

    seen: tuple[str, ...]
    censored: tuple[str, ...] = ()


def log_density(row: Row, errors: Errors, patterns: Sequence[Pattern]) -> Any:
    """The density of the errors that a row shows exactly, times the chance of the rest given them."""
    import pytensor.tensor as pt

    def under(pattern: Pattern) -> Any:
        total, latent = 0.0, errors.on(row)
        for name in pattern.seen:
            margin = errors[name]
            observe = margin.at_limit if name in pattern.censored else margin.observe
            log_f, latent = observe(latent, row[margin.left], row[name])
            total += log_f
        return total + latent.log_chance()

    density = under(patterns[-1])
    for number, pattern in enumerate(patterns[:-1]):
        density = pt.switch(row[f"pattern{number}"], under(pattern), density)
    return density
