"""The same specification under other laws of the errors."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from selectivity.data.errors import OptionError
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.model import Model
from selectivity.models.parts.latent.copula import COPULAS
from selectivity.models.parts.shapes.choice import SHAPES

NORMAL = "normal"
_CLASSICAL = {"ols": "OLS", "twostep": "two-step", "series": "series"}


@dataclass(frozen=True, eq=False)
class Variants:
    """Builds each variant of a model on first use."""

    model: Model
    _built: dict[tuple[str, str], Model] = field(default_factory=dict)

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        """With normal errors in the outcome, and what would rule other shapes out undone."""
        problem = problem_of(self.model)
        arguments = {name: value for name, value in problem.arguments.items() if name != "copula"}
        shapes = arguments.pop("errors", None)
        if isinstance(shapes, Mapping):
            arguments["errors"] = {k: v for k, v in shapes.items() if k not in self._outcomes}
        if arguments.get("family") == "student_t":
            arguments["family"] = "normal"
        return arguments | ({"effects": "pooled"} if problem.random else {})

    @cached_property
    def _outcomes(self) -> list[str]:
        equations = [each for each in problem_of(self.model).equations if each.kind]
        return [each.name for each in equations if each.response == equations[-1].response]

    def under(self, shape: str = NORMAL, copula: str = "gaussian") -> Model:
        if (shape, copula) not in self._built:
            arguments = dict(self._arguments)
            if shape != NORMAL:
                others = arguments.get("errors")
                arguments["errors"] = (
                    {**others, **dict.fromkeys(self._outcomes, shape)} if others else shape
                )
            if copula != "gaussian":
                arguments["copula"] = copula
            same = arguments == problem_of(self.model).arguments
            built = self.model if same else type(self.model)(data=self.model.data, **arguments)
            self._built[shape, copula] = built
        return self._built[shape, copula]

    def _applies(self, argument: str, value: str) -> bool:
        if argument not in inspect.signature(type(self.model)).parameters:
            return False
        try:
            self.under(value) if argument == "errors" else self.under(copula=value)
        except OptionError:
            return False
        return True

    @property
    def classical(self) -> dict[str, str]:
        """The methods that apply, by label."""
        return {
            name: method for method, name in _CLASSICAL.items() if method in self.under().methods
        }

    @property
    def shapes(self) -> list[str]:
        return list(SHAPES) if self._applies("errors", "sinh_arcsinh") else [NORMAL]

    @property
    def copulas(self) -> list[str]:
        return list(COPULAS) if self._applies("copula", "frank") else []

    @property
    def covers_the_model(self) -> bool:
        """Whether the user's own specification is among those built so far."""
        return any(each is self.model for each in self._built.values())
