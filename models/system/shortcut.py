"""`family=` on the named models: the same equations as a `System`, under the model's own names."""

from functools import cached_property
from typing import ClassVar

from selectivity.data.equations import Equation, Kind
from selectivity.data.errors import OptionError, choose
from selectivity.inference.model import Model
from selectivity.models.parts.model import LatentModel, Specification
from selectivity.models.system.model import System

FAMILIES: dict[str, Kind] = {
    "probit": "binary",
    "ordered": "ordered",
    "interval": "interval",
    "count": "count",
}


class Shortcut[S: Specification](LatentModel[S]):
    """A model that leaves to a `System` the families for which it has no likelihood of its own."""

    _families: ClassVar[tuple[str, ...]] = ("normal",)

    def _outcome(self, formula: str, seen: tuple[str, int] | None = None) -> Equation:
        family, exposure = self._spec.family, self._spec.exposure
        choose("family", family, dict.fromkeys([*self._families, *FAMILIES]))
        if exposure is not None and family != "count":
            raise OptionError("exposure= applies to family='count' alone. Leave it out.")
        if self._random and family not in self._families:
            raise OptionError(
                f"family={family!r} can't be combined with random effects here. Pass "
                "effects='pooled', whose standard errors are clustered by person."
            )
        return Equation(
            "outcome", formula, FAMILIES.get(family, "continuous"), seen, exposure=exposure
        )

    @property
    def _working(self) -> Model:
        return self if self._spec.family in self._families else self._system

    @cached_property
    def _system(self) -> System:
        spec, equations = self._spec, self._define_equations()
        if spec.copula != "gaussian" or not all(each.kind for each in equations):
            raise OptionError(
                f"family={spec.family!r} takes neither copula= nor outcome_variance=. Leave them out."
            )
        # The names are those of the model with a continuous outcome.
        rhos = self._define_errors().rhos.items()
        renamed = {"sigma_outcome": "sigma"} | {f"rho_{a}_{b}": name for (a, b), name in rhos}
        return self._twin(
            System, _arguments=self._arguments | {"equations": equations, "renamed": renamed}
        )
