"""The jointly normal errors of a model's equations. Other joint laws are subclasses."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import DataError
from selectivity.inference.core.likelihood import Row
from selectivity.inference.core.parameters import Params, Scalar, Support
from selectivity.inference.core.point import Point, incomplete
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.gaussian import Gaussian, Lookup, Pair
from selectivity.models.parts.latent.quadrature import Dependence, mean_given
from selectivity.models.parts.shapes.choice import Shapes, with_shapes
from selectivity.models.parts.special.mills import inverse_mills

PAIR = ("selection", "outcome")


@dataclass(frozen=True)
class Errors:
    """The errors' parameters, density, draws and conditional means.

    A correlation that doesn't involve the first equation is free as a partial one, given the
    errors before its pair, under its name plus `_partial`. So every value gives a valid matrix.

    Attributes:
        margins: The equations with a left side, in the order in which they are simulated.
        rhos: The name of each pair's correlation, with pairs in that order. A pair that no row
            shows together is left out, and its partial correlation is taken as zero.
        lambdas: Names for the covariances of binary equations with continuous ones.
        runaway: What it means when the likelihood has no top along a correlation.
    """

    margins: tuple[Margin, ...]
    rhos: Mapping[Pair, str]
    lambdas: Mapping[Pair, str] = field(default_factory=dict)
    runaway: str = ""

    def __getitem__(self, equation: str) -> Any:
        return next(each for each in self.margins if each.equation == equation)

    @property
    def pairs(self) -> list[Pair]:
        """The equations whose dependence is estimated."""
        return list(self.rhos)

    def shaped(self, errors: Shapes, outcomes: Sequence[str]) -> Self:
        """With these shapes. The correlations are then those of the errors' normal scores."""
        shaped = replace(self, margins=with_shapes(self.margins, errors, outcomes))
        lambdas = {pair: name for pair, name in self.lambdas.items() if shaped.is_linear(pair[1])}
        return replace(shaped, lambdas=lambdas)

    def anonymous(self) -> Self:
        """With no name from a user's column, for the compiled likelihood."""
        roles = {each.equation: each.role or each.equation for each in self.margins}
        rhos = {
            (roles[a], roles[b]): name
            if (roles[a], roles[b]) == (a, b)
            else f"rho_{roles[a]}_{roles[b]}"
            for (a, b), name in self.rhos.items()
        }
        return replace(self, margins=tuple(each.anonymous() for each in self.margins), rhos=rhos)

    # Parameters.

    @property
    def partials(self) -> dict[Pair, str]:
        """The free correlations' names."""
        first = self.margins[0].equation
        return {p: name if p[0] == first else f"{name}_partial" for p, name in self.rhos.items()}

    @property
    def sigmas(self) -> dict[str, str]:
        return {each.equation: each.sigma for each in self.margins if each.sigma}

    def extras(self) -> dict[str, Scalar]:
        """The parameters beside sds and correlations, which are reported as they are."""
        return {name: scalar for each in self.margins for name, scalar in each.scalars().items()}

    def supports(self) -> dict[Key, Support]:
        """The ranges of the reported parameters whose names don't tell them."""
        return {each.key: each.support for each in self.extras().values()}

    def constants(self) -> dict[str, Any]:
        """Values that the likelihood's row has beside the data."""
        return {}

    def key(self, name: str) -> Key:
        """The free parameter that the likelihood's row has under this name."""
        return ("error", name)

    def scalars(self, designs: Mapping[str, Design]) -> dict[str, Scalar]:
        """The likelihood's scalars, by their names in its row."""
        scalars = {
            name: Scalar(name, runaway=self.runaway, errors_of=pair)
            for pair, name in self.partials.items()
        }
        scalars |= {
            name: Scalar(name, designs[each].unit, runaway=self[each].runaway, errors_of=(each,))
            for each, name in self.sigmas.items()
        }
        return scalars | self.extras()

    def loadings(self, designs: Mapping[str, Design]) -> dict[tuple[str, int], Scalar]:
        """Those of person effects, if there are any."""
        return {}

    def _sds(self, value: Lookup) -> dict[str, Any]:
        return {each.equation: value(each.sigma) if each.sigma else 1.0 for each in self.margins}

    def law_of_free(self, value: Lookup) -> Gaussian:
        sds = self._sds(value)
        return Gaussian.of_partials(
            sds, {pair: value(name) for pair, name in self.partials.items()}
        )

    def law(self, value: Lookup) -> Gaussian:
        """From the reported parameters."""
        sds, rhos = self._sds(value), {pair: value(name) for pair, name in self.rhos.items()}
        if len(rhos) == math.comb(len(sds), 2):
            return Gaussian(sds, rhos)
        return Gaussian.of_partials(sds, rhos)

    def law_at(self, at: Point) -> Gaussian:
        return self.law(at.__getitem__)

    def reported_terms(self, law: Gaussian) -> dict[str, Any]:
        terms = {name: law.rho[pair] for pair, name in self.rhos.items()}
        return terms | {name: law.sd[each] for each, name in self.sigmas.items()}

    def free_terms(self, law: Gaussian) -> dict[str, Any]:
        partials = law.partials()
        terms = {name: partials[pair] for pair, name in self.partials.items()}
        return terms | {name: law.sd[each] for each, name in self.sigmas.items()}

    def lambda_terms(self, law: Gaussian) -> dict[str, Any]:
        return {name: law.rho[a, b] * law.sd[b] for (a, b), name in self.lambdas.items()}

    def assemble(self, params: Params, terms: Mapping[str, Any]) -> dict[Key, Any]:
        """The coefficients of `params`, then these terms of the errors, then the extras."""
        coefficients = {key: value for key, value in params.items() if key[0] != "error"}
        terms = {**terms, **{name: params["error", name] for name in self.extras()}}
        return coefficients | {("error", name): value for name, value in terms.items()}

    def report(self, free: Params) -> dict[Key, Any]:
        law = self.law_of_free(error_terms(free))
        params = self.assemble(free, self.reported_terms(law) | self.lambda_terms(law))
        for each in self.margins:
            params = each.reported(params)
        return params

    def free(self, reported: Params) -> dict[Key, Any]:
        """The inverse of `report`."""
        for each in self.margins:
            reported = each.freed(reported)
        return self.assemble(reported, self.free_terms(self.law(error_terms(reported))))

    def start(self, estimates: Params) -> dict[Key, Any]:
        """Free parameters near estimates, whose correlations may be missing or invalid."""
        neutral = {("error", k): v for each in self.margins for k, v in each.neutral().items()}
        return self.free({**neutral, **estimates, **self.tamed(estimates)})

    def tamed(self, estimates: Params) -> dict[Key, Any]:
        """The correlations, moved well inside their range."""
        keys = [("error", name) for name in self.rhos.values()]
        rhos = np.clip([estimates.get(key, 0.0) for key in keys], -0.9, 0.9)
        while len(rhos) == 3 and 1 + 2 * rhos.prod() - rhos @ rhos < 0.05:
            rhos *= 0.9
        return dict(zip(keys, rhos, strict=True))

    def alone(self, designs: Mapping[str, Design], weights: Array) -> dict[Key, Any]:
        """Each equation's estimates by itself."""
        return {k: v for each in self.margins for k, v in each.alone(designs, weights).items()}

    def independence(self, pairs: Sequence[Pair]) -> tuple[list[str], dict[Key, float]]:
        """The reported terms that are zero if these pairs are independent, and the free values.

        The second holds only for pairs with the first equation.
        """
        names = [self.rhos[pair] for pair in pairs]
        return names, {self.key(name): 0.0 for name in names}

    # The density, the simulator and the conditional means.

    def on(self, row: Row) -> Latent:
        """A row's errors, before anything is observed."""
        law = self.law_of_free(row.__getitem__)
        return Latent(row, {each.equation: each for each in self.margins}, law.sd, law)

    def draw(self, at: Point, rng: np.random.Generator) -> Array:
        """A line for each margin."""
        return self.law_at(at).colour(rng.standard_normal((len(self.margins), len(at))))

    def simulate(self, at: Point, rng: np.random.Generator) -> dict[str, Array]:
        """Each left side on each row. An endogenous one enters the equations after it."""
        endogenous = {each.name for each in at.rows.equations if each.endogenous}
        drawn = {}
        for margin, error in zip(self.margins, self.draw(at, rng), strict=True):
            _require_defined(at, margin.equation)
            drawn[margin.equation] = margin.left_side(at, error, rng)
            if margin.equation in endogenous:
                at = at.given({margin.equation: drawn[margin.equation]})
        return drawn

    def index(self, at: Point, equation: str) -> Array:
        """A binary equation's index, in sds of its error."""
        return at.index(equation)

    def cdf(self, at: Point, index: Array) -> Array:
        """The chance that a binary equation with this index is 1."""
        return special.ndtr(index)

    def mills(self, at: Point, index: Array) -> Array:
        """The mean of that equation's error, given that it is 1."""
        return inverse_mills(index)

    def spread(self, at: Point, equation: str) -> Any:
        """The sd of a continuous equation's error."""
        return self[equation].scale(at)

    def is_linear(self, outcome: str) -> bool:
        """Whether this error's mean is linear in the others."""
        return self[outcome].shape is None

    def dependence(self, at: Point, pair: Pair, sign: float) -> Dependence:
        def log_chance(index: Array, score: Array, rho: Array) -> Array:
            return special.log_ndtr(sign * (index + rho * score) / np.sqrt(1 - rho**2))

        rho = at[self.rhos[pair]]
        return Dependence(log_chance, rho, np.sqrt(1 - np.square(rho)))

    def covariance(self, at: Point, pair: Pair) -> Any:
        """Of a binary equation's error with a continuous one. A two-step may estimate no more."""
        if pair in self.lambdas:
            return at[self.lambdas[pair]]
        return at[self.rhos[pair]] * self[pair[1]].scale(at)

    def error_given(self, at: Point, pair: Pair, sign: float) -> Array:
        """E[u | sign (index + v) > 0], for a binary equation's v and a continuous one's u."""
        margin = self[pair[1]]
        if self.is_linear(pair[1]):
            return sign * self.covariance(at, pair) * self.mills(at, sign * self.index(at, pair[0]))
        error = partial(margin.standard, values=margin.values(at.__getitem__))
        index, dependence = self.index(at, pair[0]), self.dependence(at, pair, sign)
        return margin.scale(at) * mean_given(index, dependence, error)


def error_terms(params: Params) -> Lookup:
    return lambda term: params["error", term]


def _require_defined(at: Point, equation: str) -> None:
    """Rows may lack an exogenous regressor where the equation isn't seen, and nothing else."""
    sources = at.rows.sources(equation)
    drawn = {name for name, values in at.rows.changes.items() if np.all(pd.notna(values))}
    if not any(term not in drawn and drawn.intersection(used) for term, used in sources.items()):
        return
    undefined = np.isnan(at.index(equation))
    if undefined.any() and (undefined & ~incomplete(at.rows)[equation]).any():
        raise DataError(
            "A term such as a log is undefined at some simulated values of an endogenous "
            "regressor, which is unbounded in this model. Add the transformed variable to the "
            "data as a column, and give the first stage for that column."
        )
