"""Errors with correlated person effects in them, for a panel.

A binary equation's error has variance one. The likelihood needs that of the error *given* the
person, so the free parameters are on that scale and carry the suffix `_within`. The reported ones
are on the scale of the composite error, where they line up with pooled estimators.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.parameters import Params, Scalar
from selectivity.inference.core.point import Point
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.latent.errors import Errors, error_terms
from selectivity.models.parts.latent.gaussian import Gaussian, Lookup, Pair, dot

_DECIDES = (
    "The person effect decides the {} equation: its share of the variance passed 0.9, and no "
    "maximum was found. There may be none if the left side changes only one way within a person, as "
    "having had a child does: use effects='pooled'. Otherwise try nodes=21."
)


@dataclass(frozen=True)
class PersonErrors(Errors):
    """Each error is a person's normal effect plus the row's own normal error."""

    def key(self, name: str) -> Key:
        return ("error", f"{name}_within")

    def scalars(self, designs: Mapping[str, Design]) -> dict[str, Scalar]:
        return {
            name: replace(each, term=self.key(name)[1], search=False)
            for name, each in super().scalars(designs).items()
        }

    @property
    def _loadings(self) -> dict[tuple[str, int], str]:
        return {
            (each.equation, j): f"loading_{each.equation}_{j + 1}"
            for k, each in enumerate(self.margins)
            for j in range(k + 1)
        }

    def loadings(self, designs: Mapping[str, Design]) -> dict[tuple[str, int], Scalar]:
        """The Cholesky factor of the effects' covariance.

        Its entries take either sign, so a variance of zero is an interior point. Under normal
        priors about zero, a correlation would pile up at 1 and -1. So the diagonal's prior leans
        away from zero after the first row, much as in Bartlett's form of a Wishart matrix.
        """
        rank = {each.equation: k for k, each in enumerate(self.margins)}

        def loading(term: str, equation: str, j: int) -> Scalar:
            unit, binary = designs[equation].unit, equation not in self.sigmas
            size = 2.5 * unit if binary else 0.9 * unit
            prior = Prior("Normal", sigma=0.8 * size)
            if rank[equation] > 0:
                mean = 0.7 * size if j == rank[equation] else 0.0
                prior = Prior("Normal", mu=mean, sigma=0.4 * size)
            wide = Prior("Normal", sigma=1.5 * unit if binary else unit)
            runaway = _DECIDES.format(equation) if binary else ""
            return Scalar(term, unit, prior=prior, runaway=runaway, wide=wide)

        return {place: loading(term, *place) for place, term in self._loadings.items()}

    def _rescaled(self, params: Params, law: Gaussian) -> dict[Key, Any]:
        """With binary equations' coefficients on the scale where `law` has variance one."""
        sds = {name: sd for name, sd in law.sd.items() if name not in self.sigmas}
        return {key: value / sds.get(key[0], 1.0) for key, value in params.items()}

    def report(self, free: Params) -> dict[Key, Any]:
        within = self.law_of_free(lambda name: free[self.key(name)])
        rows = {
            name: [
                free["error", term] for place, term in self._loadings.items() if place[0] == name
            ]
            for name in within.sd
        }
        between = {(a, b): dot(rows[a], rows[b]) for a in rows for b in rows}
        sums = {pair: value + between[pair] for pair, value in within.covariances().items()}
        total, person = (Gaussian.of_covariances(rows, each) for each in (sums, between))
        terms = self.reported_terms(total)
        terms |= {f"share_{name}": between[name, name] / sums[name, name] for name in rows}
        terms |= {f"{name}_person": person.rho[pair] for pair, name in self.rhos.items()}
        return self.assemble(self._rescaled(free, total), terms | self.lambda_terms(total))

    def _split(self, value: Lookup) -> tuple[Gaussian, Gaussian]:
        """The laws within and between people, from the reported parameters."""
        total = self.law(value)
        between = Gaussian(
            {name: value(f"share_{name}") ** 0.5 * sd for name, sd in total.sd.items()},
            {pair: value(f"{name}_person") for pair, name in self.rhos.items()},
        )
        whole, part = total.covariances(), between.covariances()
        return Gaussian.of_covariances(total.sd, {p: whole[p] - part[p] for p in whole}), between

    def free(self, reported: Params) -> dict[Key, Any]:
        within, between = self._split(error_terms(reported))
        terms = {self.key(name)[1]: value for name, value in self.free_terms(within).items()}
        for (name, j), value in between.factor().items():
            scale = 1.0 if name in self.sigmas else within.sd[name]
            terms[self._loadings[name, j]] = value / scale
        return self.assemble(self._rescaled(reported, within), terms)

    def tamed(self, estimates: Params) -> dict[Key, Any]:
        """Both parts start with the pooled correlations."""
        rhos = super().tamed(estimates)
        person = {("error", f"{name}_person"): value for (_, name), value in rhos.items()}
        return rhos | person | {("error", f"share_{each.equation}"): 0.4 for each in self.margins}

    def independence(self, pairs: Sequence[Pair]) -> tuple[list[str], dict[Key, float]]:
        """Two errors are unrelated only if both of their parts are."""
        names, held = super().independence(pairs)
        held |= {("error", self._loadings[other, 0]): 0.0 for _, other in pairs}
        return [*names, *(f"{name}_person" for name in names)], held

    def draw(self, at: Point, rng: np.random.Generator) -> Array:
        (within, between), entity = self._split(at.__getitem__), at.rows.entity
        errors = within.colour(rng.standard_normal((len(self.margins), len(at))))
        if entity is None:
            return errors
        return (
            errors + between.colour(rng.standard_normal((len(errors), entity.max() + 1)))[:, entity]
        )
