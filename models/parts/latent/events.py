"""What a discrete left side shows of its latent error, and the chance of up to three such events.

The likelihood takes the chance in PyTensor, and predictions take it in NumPy.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from scipy import special

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError, quoted
from selectivity.models.parts.latent.gaussian import Gaussian
from selectivity.models.parts.special.events import (
    OPEN,
    Between,
    Counted,
    log_mass,
    log_mass_and_shifts,
)
from selectivity.models.parts.special.mills import inverse_mills

MOST_EVENTS = 3


class Sign(NamedTuple):
    """sign * (index + error) > 0."""

    index: Any
    sign: Any


class Bracket(NamedTuple):
    """low < error < high, where an end may be `OPEN`."""

    low: Any
    high: Any


class Poisson(NamedTuple):
    """This many events, at the rate exp(log_rate + error)."""

    number: Any
    log_rate: Any


type Event = Sign | Bracket | Poisson


def positive(index: Any) -> Sign:
    return Sign(index, 1.0)


def negative(index: Any) -> Sign:
    return Sign(index, -1.0)


def as_seen(indicator: Any, index: Any) -> Sign:
    """Positive where the indicator is 1, and negative where it is 0."""
    return Sign(index, 2.0 * indicator - 1.0)


def _on_standard_normal(event: Event, name: str, law: Gaussian) -> tuple[Any, Any]:
    """The event on the standardised error times a sign, and that sign."""
    match event:
        case Sign(index, sign):
            return Between(-OPEN, sign * law.margin(name, index)), -sign
        case Bracket(low, high):
            return Between(law.standardised(name, low), law.standardised(name, high)), 1.0
    return Counted(event.number, event.log_rate + law.mean.get(name, 0.0), law.sd[name]), 1.0


def _standard(events: Mapping[str, Event], law: Gaussian) -> tuple[list[Any], list[Any], list[Any]]:
    """The events on standard normals, their correlations, and the signs that turn the errors."""
    if len(events) > MOST_EVENTS:
        raise OptionError(
            f"This needs the joint chance of {quoted(events)}, and {MOST_EVENTS} is the most."
        )
    standard = {name: _on_standard_normal(each, name, law) for name, each in events.items()}
    signs = {name: sign for name, (_, sign) in standard.items()}
    rhos = [signs[a] * signs[b] * law.correlation(a, b) for a, b in combinations(events, 2)]
    return [each for each, _ in standard.values()], rhos, [*signs.values()]


def _is_orthant(events: Mapping[str, Event]) -> bool:
    """One or two signs have quicker functions, which also run under JAX."""
    return len(events) < 3 and all(isinstance(each, Sign) for each in events.values())


def log_chance_of(events: Mapping[str, Event], law: Gaussian, log_cdf: Callable[[Any], Any]) -> Any:
    """In PyTensor. `log_cdf` serves a single sign."""
    standard, rhos, _ = _standard(events, law)
    if not _is_orthant(events):
        return log_mass(standard, rhos)
    if len(events) < 2:
        return log_cdf(standard[0].high) if events else 0.0
    from selectivity.models.parts.special.bivariate_ops import log_bivariate_cdf

    return log_bivariate_cdf(*(each.high for each in standard), *rhos)


def log_chance_and_pulls(events: Mapping[str, Event], law: Gaussian) -> tuple[Any, list[Array]]:
    """In NumPy, with the slope in the mean of each event's standardised error."""
    standard, rhos, signs = _standard(events, law)
    if _is_orthant(events):
        value, slopes = log_orthant([each.high for each in standard], *rhos)
        shifts = [-each for each in slopes]
    else:
        value, shifts = log_mass_and_shifts(standard, rhos)
    return value, [sign * each for sign, each in zip(signs, shifts, strict=True)]


def log_orthant(margins: Sequence[Array], rho: Any = 0.0) -> tuple[Any, Sequence[Array]]:
    """The log CDF of up to two standard normals, with its slope in each margin."""
    if len(margins) < 2:
        return sum(map(special.log_ndtr, margins)), [inverse_mills(each) for each in margins]
    from selectivity.models.parts.special.bivariate import log_cdf_and_slopes

    value, *slopes = log_cdf_and_slopes(margins[0], margins[1], rho)
    return value, slopes[:2]
