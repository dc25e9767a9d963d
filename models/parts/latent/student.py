"""Multivariate Student's t errors, as in Marchenko and Genton's (2012) selection-t model.

All errors are the normal ones over one sqrt(chi2(nu) / nu). So sigma is a scale, not an sd.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, Key
from selectivity.inference.core.likelihood import Row
from selectivity.inference.core.parameters import Params, Scalar
from selectivity.inference.core.point import Point
from selectivity.inference.core.prior import Prior
from selectivity.models.parts.latent.density import Latent
from selectivity.models.parts.latent.errors import Errors

_NU = Scalar(
    "nu",
    # Juárez and Steel's (2010) prior: 95% of it lies between 2.4 and 56.
    prior=Prior("Gamma", alpha=2, beta=0.1),
    runaway=(
        "The likelihood keeps rising as nu goes to infinity, where the t is the normal: these "
        "data show no heavy tails. Use family='normal'."
    ),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Latent(Latent):
    nu: Any

    def log_cdf(self, margin: Any) -> Any:
        from selectivity.models.parts.special.student_ops import log_t_cdf

        return log_t_cdf(margin, self.nu)

    def knowing(self, equation: str, error: Any) -> tuple[Any, Latent]:
        """Given one error, the others are a t with one more degree of freedom."""
        from selectivity.models.parts.special.student_ops import log_t_pdf

        standardised = self.unknown.standardised(equation, error)
        rest = self.unknown.given(equation, standardised)
        stretch = ((self.nu + standardised**2) / (self.nu + 1)) ** 0.5
        rest = replace(rest, sd={name: stretch * sd for name, sd in rest.sd.items()})
        return (
            log_t_pdf(standardised, self.nu, self.unknown.sd[equation]),
            replace(self, unknown=rest, nu=self.nu + 1),
        )


@dataclass(frozen=True)
class StudentErrors(Errors):
    """For one binary equation beside any continuous ones."""

    def extras(self) -> dict[str, Scalar]:
        return {"nu": _NU}

    def start(self, estimates: Params) -> dict[Key, Any]:
        return super().start({_NU.key: 8.0, **estimates})

    def on(self, row: Row) -> Latent:
        return _Latent(**vars(super().on(row)), nu=row.nu)

    def draw(self, at: Point, rng: np.random.Generator) -> Array:
        return super().draw(at, rng) * np.sqrt(at["nu"] / rng.chisquare(at["nu"], len(at)))

    def cdf(self, at: Point, index: Array) -> Array:
        return special.stdtr(at["nu"], index)

    def mills(self, at: Point, index: Array) -> Array:
        """(nu + index^2) / (nu - 1) t(index) / T(index), if nu > 1."""
        nu = np.where(at["nu"] > 1, at["nu"], np.nan)
        kernel = np.exp(-(nu + 1) / 2 * np.log1p(index**2 / nu))
        density = kernel * special.poch(nu / 2, 0.5) / np.sqrt(np.pi * nu)
        return (nu + index**2) / (nu - 1) * density / self.cdf(at, index)

    def spread(self, at: Point, equation: str) -> Any:
        nu = np.where(at["nu"] > 2, at["nu"], np.nan)
        return super().spread(at, equation) * np.sqrt(nu / (nu - 2))
