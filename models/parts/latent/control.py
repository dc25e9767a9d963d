"""Errors parameterised as control functions: by their regressions on first-stage errors.

Given the first-stage errors e, the outcome's error u and the selection's error v have means psi'e,
sds `sigma_conditional` and 1, and correlation `rho_conditional`: Schwiebert's equation (13). These
are the free parameters. The structural ones follow by his (19) to (21).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.parameters import Params, Scalar
from selectivity.inference.core.point import Point
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.errors import PAIR, Errors, error_terms
from selectivity.models.parts.latent.gaussian import Gaussian, Lookup, dot

SIDES = ("outcome", "selection")


@dataclass(frozen=True)
class ControlErrors(Errors):
    """The margins are the first stages, then selection and the outcome."""

    @cached_property
    def first(self) -> Errors:
        """The first stages' errors by themselves."""
        pairs = combinations(self.names, 2)
        return Errors(self.margins[:-2], {(a, b): f"rho_{a}_{b}" for a, b in pairs})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.equation for each in self.margins[:-2])

    def psi(self, side: str) -> list[str]:
        """The terms of the first-stage errors' coefficients in one equation."""
        return [f"psi_{side}_{name}" for name in self.names]

    @property
    def _conditional(self) -> list[str]:
        return [
            "rho_conditional",
            "sigma_conditional",
            *self.psi("outcome"),
            *self.psi("selection"),
        ]

    @property
    def terms(self) -> list[str]:
        """The free parameters, but for the extras."""
        return [*self._conditional, *self.first.sigmas.values(), *self.first.partials.values()]

    def scalars(self, designs: Mapping[str, Design]) -> dict[str, Scalar]:
        scalars = {term: Scalar(term, search=term == "rho_conditional") for term in self.terms}
        for name, sigma in [("outcome", "sigma_conditional"), *self.first.sigmas.items()]:
            scalars[sigma] = Scalar(sigma, designs[name].unit, search=False)
        for side, name in product(SIDES, self.names):
            # In these units it is about a correlation of two errors, and a flat one has this sd.
            term, unit = f"psi_{side}_{name}", designs[side].unit / designs[name].unit
            prior, wide = Prior("Normal", sigma=0.58 * unit), Prior("Normal", sigma=2.5 * unit)
            if side == "selection":
                prior = Prior("StudentT", nu=3, sigma=0.58 * unit)
            scalars[term] = Scalar(term, unit, prior=prior, search=False, wide=wide)
        return scalars | self.extras()

    def law_of_free(self, value: Lookup) -> Gaussian:
        entries = self.first.law_of_free(value).covariances()
        psi = {side: [value(term) for term in self.psi(side)] for side in SIDES}
        for side, name in product(SIDES, self.names):
            entries[name, side] = dot([entries[name, other] for other in self.names], psi[side])
        for (a, b), rest in self._given(value).covariances().items():
            entries[a, b] = rest + dot(psi[a], [entries[name, b] for name in self.names])
        return Gaussian.of_covariances([*self.names, *PAIR], entries)

    def _given(self, value: Lookup) -> Gaussian:
        sds = {"selection": 1.0, "outcome": value("sigma_conditional")}
        return Gaussian(sds, {PAIR: value("rho_conditional")})

    def report(self, free: Params) -> dict[Key, Any]:
        """The coefficients, then the structural, conditional and first-stage parameters."""
        law = self.law_of_free(error_terms(free))
        terms = self.reported_terms(law)
        terms = {name: terms[name] for name in ("rho", "sigma")} | self.lambda_terms(law)
        terms["sigma_selection"], entries = law.sd["selection"], law.covariances()
        terms |= {f"cov_{side}_{n}": entries[n, side] for side, n in product(SIDES, self.names)}
        terms |= {
            term: free["error", term] for term in [*self._conditional, *self.first.sigmas.values()]
        }
        return self.assemble(
            free, terms | {n: law.rho[pair] for pair, n in self.first.rhos.items()}
        )

    @np.errstate(all="ignore")
    def _free_terms(self, params: Params, given: Lookup) -> dict[str, Any]:
        """From the structural parameters if `rho` is among `params`, else the conditional ones."""

        def value(term: str) -> Any:
            return np.float64(1) * given(term)

        first = self.first.law(value)
        free = self.first.free_terms(first)
        if ("error", "rho") not in params and ("error", "rho_conditional") in params:
            return free | {term: value(term) for term in self._conditional}
        shared = {side: [value(f"cov_{side}_{name}") for name in self.names] for side in SIDES}
        psi = {side: _regression(first, shared[side]) for side in SIDES}
        for side in SIDES:
            free |= zip(self.psi(side), psi[side], strict=True)
        sigma, explained = (
            value("sigma"),
            {(a, b): dot(psi[a], shared[b]) for a, b in product(SIDES, SIDES)},
        )
        rest = (sigma**2 - explained["outcome", "outcome"]) ** 0.5
        covariance = value("rho") * sigma * (1 + explained["selection", "selection"]) ** 0.5
        return free | {
            "sigma_conditional": rest,
            "rho_conditional": (covariance - explained[PAIR]) / rest,
        }

    def free(self, reported: Params) -> dict[Key, Any]:
        return self.assemble(reported, self._free_terms(reported, error_terms(reported)))

    def tamed(self, estimates: Params) -> dict[Key, Any]:
        return {}

    def start(self, estimates: Params) -> dict[Key, Any]:
        start, rho = super().start(estimates), ("error", "rho_conditional")
        return start | {rho: float(np.clip(start[rho], -0.9, 0.9))}

    def given_first_stages(self, first: Latent) -> Latent:
        """Selection's and the outcome's errors, once `first` has observed every first stage."""
        row, known = first.row, first.known.values()
        means = {side: dot([row[term] for term in self.psi(side)], known) for side in SIDES}
        return replace(self.on(row), unknown=replace(self._given(row.__getitem__), mean=means))

    @np.errstate(invalid="ignore")
    def law_at(self, at: Point) -> Gaussian:
        return self.law_of_free(self._free_terms(at.params, at.__getitem__).__getitem__)

    def draw(self, at: Point, rng: np.random.Generator) -> Array:
        # The first two lines of noise go to selection and the outcome, so that seeds keep their data.
        noise = np.roll(rng.standard_normal((len(self.margins), len(at))), -2, axis=0)
        return self.law_at(at).colour(noise)

    def index(self, at: Point, equation: str) -> Array:
        return at.index(equation) / at["sigma_selection"]


def _regression(law: Gaussian, covariances: Sequence[Any]) -> list[Any]:
    """The coefficients on `law`'s errors of a variable with these covariances with them."""
    entries = law.covariances()
    rows = [[*(entries[a, b] for b in law.sd), c] for a, c in zip(law.sd, covariances, strict=True)]
    for k in range(len(rows)):
        pivot = [each / rows[k][k] for each in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return [row[-1] for row in rows]
