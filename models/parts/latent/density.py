"""One row's latent errors in PyTensor: what every model's `likelihood.py` is written in.

Condition on the errors that are seen exactly; what remains is the probability of some signs.
PyTensor is imported on use, so that building a model never loads it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.gaussian import Gaussian


class Event(NamedTuple):
    """sign * (index + error) > 0."""

    index: Any
    sign: Any


def positive(index: Any) -> Event:
    return Event(index, 1.0)


def negative(index: Any) -> Event:
    return Event(index, -1.0)


def as_seen(indicator: Any, index: Any) -> Event:
    """Positive where the indicator is 1, and negative where it is 0."""
    return Event(index, 2.0 * indicator - 1.0)


class Observer(Protocol):
    def observe(self, latent: "Latent", left: Any, index: Any) -> tuple[Any, "Latent"]: ...


@dataclass(frozen=True, eq=False)
class Latent:
    """The errors of a row, given what has been observed so far.

    Attributes:
        observers: By equation, the rule through which its error is seen.
        sd: Each error's sd before anything is observed.
        unknown: The law of the errors that are not known yet.
        known: The others, each moved to a normal shape.
        events: What binary left sides have shown of the unknown errors.
    """

    row: Row
    observers: Mapping[str, Observer]
    sd: Mapping[str, Any]
    unknown: Gaussian
    known: Mapping[str, Any] = field(default_factory=dict)
    events: Mapping[str, Event] = field(default_factory=dict)

    def observe(self, equation: str, left: Any, index: Any) -> tuple[Any, "Latent"]:
        """The log density of a left side, and the other errors given it.

        A binary left side has no density. Its event joins those of `log_chance` instead.
        """
        return self.observers[equation].observe(self, left, index)

    def log_chance(self, **events: Event) -> Any:
        """The log probability of these events, by equation, given all that is known."""
        events = {**self.events, **events}
        margins = [sign * self.unknown.margin(n, index) for n, (index, sign) in events.items()]
        if len(events) == 1:
            return self.log_cdf(*margins)
        from selectivity.models.parts.special.bivariate_ops import log_bivariate_cdf

        (a, first), (b, second) = events.items()
        return log_bivariate_cdf(
            *margins, first.sign * second.sign * self.unknown.correlation(a, b)
        )

    def log_cdf(self, margin: Any) -> Any:
        from selectivity.models.parts.special.normal_ops import log_normal_cdf

        return log_normal_cdf(margin)

    def knowing(self, equation: str, error: Any) -> tuple[Any, "Latent"]:
        """The log density of one error's value, and the others given it."""
        from selectivity.models.parts.special.normal_ops import log_normal_pdf

        standardised = self.unknown.standardised(equation, error)
        rest = self.unknown.given(equation, standardised)
        return (
            log_normal_pdf(standardised, self.unknown.sd[equation]),
            replace(self, unknown=rest, known={**self.known, equation: error}),
        )
