"""A parameter or an effect, read from fits by any method."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import OptionError, SelectivityError, quiet, quoted
from selectivity.inference.core.fronts import result_of
from selectivity.inference.core.parameters import label, resolve
from selectivity.inference.core.point import Point
from selectivity.inference.core.progress import setting
from selectivity.inference.effects.quantities import COLUMNS
from selectivity.inference.fit import Fit

_MOST_DRAWS = 1000


@dataclass(frozen=True)
class Quantity:
    """`key` is the parameter's, or None for one of the model's effects, which take `options`."""

    name: str
    key: Key | None
    options: Mapping[str, Any]

    @classmethod
    def named(cls, name: Any, fit: Fit, options: Mapping[str, Any]) -> "Quantity":
        keys = list(result_of(fit).params)
        try:
            key = resolve(name, keys, "robustness")
        except OptionError as error:
            try:
                effects = list(fit.effects(**options).params.index)
            except SelectivityError as refusal:
                if "no effects of its own" in str(refusal):
                    raise error from None
                raise OptionError(
                    f"{error} If it is an effect: {refusal} Its options go in effect_options=."
                ) from None
            if name not in effects:
                raise OptionError(f"{error} The effects are {quoted(effects)}.") from None
            return cls(name, None, options)
        result_of(fit).require_finite([key])
        if options:
            raise OptionError(f"effect_options= doesn't apply to the parameter {label(key)!r}.")
        return cls(label(key), key, {})

    def row(self, fit: Fit, alpha: float) -> dict[str, float]:
        """The estimate, error and interval; empty if this fit has no such quantity."""
        place = self.key or self.name
        if self.key is None:
            table = fit.effects(alpha=alpha, **self.options).to_frame()
        else:
            table = fit.tidy(alpha).set_index(["equation", "term"])
        return table.loc[place, COLUMNS].to_dict() if place in table.index else {}

    def draws(self, posterior: Fit) -> Array:
        result = result_of(posterior)
        assert result.draws is not None
        flat = result.draws.reshape(-1, len(result.params))
        if self.key is not None:
            return result.named(flat)[self.key]
        problem = result.problem
        shares = problem.sample.weights / problem.sample.weights.sum()
        points = (
            Point(problem.rows(), result.named(each))
            for each in flat[:: -(-len(flat) // _MOST_DRAWS)]
        )
        return np.array([problem.effects(at, shares, **self.options)[self.name] for at in points])


def headline(fit: Fit) -> Any:
    """The ATE if the model has one, else an endogenous regressor's coefficient, else the first."""
    result = result_of(fit).finite
    with suppress(SelectivityError), setting(quiet, True):
        if "ATE" in fit.effects(uncertainty="delta").params:
            return "ATE"
    main = next(iter(result.params))[0]
    slopes = [key for key in result.params if key[0] == main and key[1] != "Intercept"]
    endogenous = [each.response for each in result.problem.equations if each.endogenous]
    return next((key for key in slopes if key[1] in endogenous), (slopes or list(result.params))[0])
