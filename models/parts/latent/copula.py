"""A selection error joined to each outcome's error by a copula (Smith 2003).

The copula joins (F(v), F(u)). Rotating it by 90 degrees flips v, by 270 flips u, and by 180 both.
Theta is that of the unrotated family.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.likelihood import Row
from selectivity.inference.core.parameters import TRANSFORMS, Params, Scalar, Support
from selectivity.inference.core.point import Point
from selectivity.models.parts.copulas.base import AT_INDEPENDENCE, RUNAWAY, Copula
from selectivity.models.parts.copulas.clayton import Clayton
from selectivity.models.parts.copulas.frank import Frank
from selectivity.models.parts.copulas.gumbel import Gumbel
from selectivity.models.parts.copulas.joe import Joe
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.events import Event
from selectivity.models.parts.latent.gaussian import Pair
from selectivity.models.parts.latent.quadrature import Dependence
from selectivity.models.parts.special.functions import functions_for

_ROTATIONS = {"": (1.0, 1.0), "90": (-1.0, 1.0), "180": (-1.0, -1.0), "270": (1.0, -1.0)}
COPULAS: dict[str, tuple[Copula, tuple[float, float]]] = {
    "frank": (Frank(), _ROTATIONS[""]),
    **{
        type(family).__name__.lower() + angle: (family, signs)
        for family in (Clayton(), Gumbel(), Joe())
        for angle, signs in _ROTATIONS.items()
    },
}
# The square of a normal tail further out than this would underflow in a second derivative.
_FURTHEST = 25.0
# Those of the Gaussian copula at the correlations where the search profiles the likelihood.
_TAUS = np.array([0.03, 0.1, 0.2, 0.3, 0.42, 0.55, 0.68, 0.8, 0.9])


def _log_chance(family: Copula, theta: Any, bound: Any, score: Any, above: bool) -> Any:
    """That the first score is above the bound, or else below it, given the second."""
    xp = functions_for(bound, score)
    a, b = (xp.minimum(xp.maximum(each, -_FURTHEST), _FURTHEST) for each in (bound, score))
    return family.log_above(a, b, theta) if above else family.log_below(a, b, theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Latent(Latent):
    family: Copula
    thetas: Mapping[str, Any]

    def log_chance(self, **events: Event) -> Any:
        if not self.known:
            return super().log_chance(**events)
        ((equation, error),), ((index, sign),) = self.known.items(), events.values()
        xp, row = functions_for(index), self.row
        score = row.outcome_sign * error / self.sd[equation]
        upright, flipped = (
            _log_chance(self.family, self.thetas[equation], -flip * index, score, flip * sign > 0)
            for flip in (1.0, -1.0)
        )
        return xp.where(row.selection_flipped, flipped, upright)


@dataclass(frozen=True, kw_only=True)
class CopulaErrors(Errors):
    """The first margin is the selection's. Given its error, the outcomes' are independent.

    Attributes:
        thetas: The name of each outcome's theta.
        signs: -1 for the selection's error, and for an outcome's, if the rotation flips it.
    """

    family: Copula
    thetas: Mapping[str, str]
    signs: tuple[float, float]

    @classmethod
    def of(cls, normal: Errors, copula: str) -> "CopulaErrors":
        """With `copula` in the place of each correlation."""
        family, signs = COPULAS[copula]
        thetas = {b: name.replace("rho", "theta") for (_, b), name in normal.rhos.items()}
        return cls(normal.margins, {}, family=family, thetas=thetas, signs=signs)

    @property
    def pairs(self) -> list[Pair]:
        return [(self.margins[0].equation, outcome) for outcome in self.thetas]

    def anonymous(self) -> Self:
        """The rotation comes with the data, so that one compiled likelihood serves all four."""
        return replace(super().anonymous(), signs=(1.0, 1.0))

    def constants(self) -> dict[str, Any]:
        return {"selection_flipped": self.signs[0] < 0, "outcome_sign": self.signs[1]}

    def scalars(self, designs: Mapping[str, Design]) -> dict[str, Scalar]:
        family, two_sided = self.family, self.family.bounds == "real"
        taus = np.concatenate([-_TAUS[::-1], _TAUS]) if two_sided else _TAUS
        thetas = {
            name: Scalar(
                name,
                unit=3.0,
                prior=family.prior,
                runaway=RUNAWAY,
                bounds=family.bounds,
                grid=tuple(float(f"{each:.3g}") for each in family.theta(taus)),
                at_floor="" if two_sided else f"{name} {AT_INDEPENDENCE}",
                errors_of=pair,
            )
            for pair, name in zip(self.pairs, self.thetas.values(), strict=True)
        }
        return thetas | super().scalars(designs)

    def supports(self) -> dict[Key, Support]:
        own: dict[Key, Support] = {
            ("error", name): self.family.bounds for name in self.thetas.values()
        }
        return super().supports() | own | {("error", _tau(name)): "correlation" for _, name in own}

    def report(self, free: Params) -> dict[Key, Any]:
        terms = {name: free["error", name] for name in self.thetas.values()}
        terms |= {
            _tau(n): math.prod(self.signs) * self.family.tau(theta) for n, theta in terms.items()
        }
        return self.assemble(
            free, terms | {name: free["error", name] for name in self.sigmas.values()}
        )

    def free(self, reported: Params) -> dict[Key, Any]:
        names = [*self.thetas.values(), *self.sigmas.values()]
        return self.assemble(reported, {name: reported["error", name] for name in names})

    def tamed(self, estimates: Params) -> dict[Key, Any]:
        """The thetas with about the Kendall's tau of a normal model's correlations."""
        thetas = {}
        for name in self.thetas.values():
            rho = np.clip(estimates.get(("error", name.replace("theta", "rho")), 0.0), -0.9, 0.9)
            tau = math.prod(self.signs) * np.arcsin(rho) * 2 / np.pi
            thetas["error", name] = self.family.theta(
                tau if self.family.bounds == "real" else max(tau, 0.1)
            )
        return thetas

    def independence(self, pairs: Sequence[Pair]) -> tuple[list[str], dict[Key, float]]:
        names = [self.thetas[outcome] for _, outcome in pairs]
        bounds = self.family.bounds
        value = 0.0 if bounds == "real" else TRANSFORMS[bounds][3][0]
        return [_tau(name) for name in names], {("error", name): value for name in names}

    def on(self, row: Row) -> Latent:
        thetas = {outcome: row[name] for outcome, name in self.thetas.items()}
        return _Latent(**vars(super().on(row)), family=self.family, thetas=thetas)

    def draw(self, at: Point, rng: np.random.Generator) -> Array:
        v, sds = rng.standard_normal(len(at)), self.law_at(at).sd
        lines = [v]
        for outcome, name in self.thetas.items():
            score = self.family.quantile(
                rng.standard_exponential(len(at)), self.signs[0] * v, at[name]
            )
            lines.append(self.signs[1] * sds[outcome] * score)
        return np.array(lines)

    def is_linear(self, outcome: str) -> bool:
        return False

    def dependence(self, at: Point, pair: Pair, sign: float) -> Dependence:
        theta, (flip, other) = at[self.thetas[pair[1]]], self.signs

        def log_chance(index: Array, score: Array, theta: Array) -> Array:
            return _log_chance(self.family, theta, -flip * index, other * score, flip * sign > 0)

        return Dependence(log_chance, theta, 0.3 * (1 - np.abs(self.family.tau(theta))))


def _tau(theta: str) -> str:
    return theta.replace("theta", "tau")
