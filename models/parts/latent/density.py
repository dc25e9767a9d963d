"""One row's latent errors in PyTensor: what every model's `likelihood.py` is written in.

Condition on the errors that are seen exactly; what remains is the probability of a rectangle.
PyTensor is imported on use, so that building a model never loads it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from selectivity.inference.core.likelihood import Row
from selectivity.models.parts.latent.events import Event, log_chance_of
from selectivity.models.parts.latent.gaussian import Gaussian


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
        events: What discrete left sides have shown of the unknown errors.
    """

    row: Row
    observers: Mapping[str, Observer]
    sd: Mapping[str, Any]
    unknown: Gaussian
    known: Mapping[str, Any] = field(default_factory=dict)
    events: Mapping[str, Event] = field(default_factory=dict)

    def observe(self, equation: str, left: Any, index: Any) -> tuple[Any, "Latent"]:
        """The log density of a left side, and the other errors given it.

        A discrete left side has no density. Its event joins those of `log_chance` instead.
        """
        return self.observers[equation].observe(self, left, index)

    def showing(self, equation: str, event: Event) -> "Latent":
        return replace(self, events={**self.events, equation: event})

    def log_chance(self, **events: Event) -> Any:
        """The log probability of these events, by equation, given all that is known."""
        return log_chance_of({**self.events, **events}, self.unknown, self.log_cdf)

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
