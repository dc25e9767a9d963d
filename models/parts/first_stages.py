"""The first stages by least squares, and which columns are exogenous, endogenous or instruments."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from selectivity.data.arrays import Array, beside
from selectivity.data.design import Design
from selectivity.data.handmade import unfollowed
from selectivity.data.identities import Identities
from selectivity.data.sample import Sample
from selectivity.inference.core.problem import Problem
from selectivity.models.parts.classical.least_squares import fit_design
from selectivity.models.parts.classical.links import Choice, probit
from selectivity.models.parts.classical.steps import Indices, Regression
from selectivity.models.parts.instruments import beyond, span
from selectivity.models.parts.latent.control import SIDES


@dataclass(frozen=True, eq=False)
class FirstStages:
    """A sample, the names of its endogenous variables, and the columns made from others."""

    sample: Sample
    names: tuple[str, ...]
    identities: Identities = field(default_factory=Identities)

    @classmethod
    def of(cls, problem: Problem) -> "FirstStages":
        names = tuple(each.name for each in problem.equations if each.endogenous)
        return cls(problem.sample, names, problem.identities() or Identities())

    @property
    def designs(self) -> list[Design]:
        return [self.sample.designs[name] for name in self.names]

    @cached_property
    def steps(self) -> list[Regression]:
        return [fit_design(design, self.sample.weights) for design in self.designs]

    def residuals(self, at: Indices) -> Array:
        """A column a first stage, in units of the variable's own sd."""
        return beside(*((each.response - at[each.name]) / each.unit for each in self.designs))

    def inside(self, side: str) -> list[str]:
        """The endogenous variables among an equation's regressors."""
        read = self.identities.roots(self.sample.encoders[side].variables)
        return [name for name in self.names if name in read]

    def exogenous(self, equation: str) -> list[str]:
        """An equation's terms that read no endogenous variable."""
        sources = self.sample.encoders[equation].sources
        return [term for term, used in sources.items() if self._endogenous.isdisjoint(used)]

    @cached_property
    def _endogenous(self) -> set[str]:
        """The endogenous variables, and the columns that were made from them."""
        strays = unfollowed(self.sample, self.identities, self.names)
        return {*self.names, *self.identities.following(self.names), *strays}

    @cached_property
    def instruments(self) -> dict[tuple[str, str], list[str]]:
        """By equation and endogenous regressor, the first stage's terms that the equation lacks."""
        designs = self.sample.designs
        return {
            (side, name): designs[name].outside(designs[side])
            for side in SIDES
            for name in self.inside(side)
        }

    @cached_property
    def reduced_probit(self) -> Choice:
        """The probit of selection on every exogenous variable that is seen on all rows."""
        selection, weights = self.sample.designs["selection"], self.sample.weights
        terms = self.exogenous("selection")
        chosen = selection.triangle[:, [selection.terms.index(term) for term in terms]]
        axes, triangle = np.linalg.qr(chosen)
        own = replace(
            selection,
            terms=tuple(terms),
            basis=selection.basis @ axes,
            triangle=triangle,
            separation=None,
        )
        rest = beyond(own.basis, beside(*(d.basis for d in self.designs)), weights / weights.sum())
        return probit(widened(own, rest, ["an instrument"] * rest.shape[1]).separated(), weights)


def widened(design: Design, columns: Array, terms: Sequence[str]) -> Design:
    """A design with further columns, which should have a spread near one."""
    return replace(
        design,
        terms=(*design.terms, *terms),
        basis=beside(design.basis, columns),
        triangle=block_diag(design.triangle, np.eye(len(terms))),
        separation=design.separation and design.separation.widened(len(terms)),
    )


def instrument_blocks(first: FirstStages) -> tuple[Array, Array]:
    """The outcome's exogenous regressors, and what all other exogenous variables add to them."""
    designs = first.sample.designs
    selected = first.sample.weights * designs["outcome"].rows
    included = span(designs["outcome"], first.exogenous("outcome"))
    rest = beside(designs["selection"].basis, *(design.basis for design in first.designs))
    return included, beyond(included, rest, selected / selected.sum())
