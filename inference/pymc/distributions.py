"""The priors as PyMC variables, and the coordinates in which PyMC's samplers move them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from selectivity.data.arrays import Array, Key
from selectivity.inference.core.groups import Groups
from selectivity.inference.core.parameters import TRANSFORMS, Layout, Support
from selectivity.inference.core.prior import Prior
from selectivity.inference.kernel.priors import Priors, on_excess

# For each support: a name, the maps to the line and back, and the log slope of the second.
_MAPS: dict[str, tuple[str, Any, Any, Any]] = {
    "real": ("scaled", lambda x: x, lambda u: u, pt.zeros_like),
    "positive": ("log", pt.log, pt.exp, lambda u: u),
    "above_one": ("log", lambda x: pt.log(x - 1), lambda u: 1 + pt.exp(u), lambda u: u),
    "correlation": (
        "interval",
        pt.arctanh,
        pt.tanh,
        lambda u: 2 * (np.log(2) - u - pt.softplus(-2 * u)),
    ),
}


@dataclass(frozen=True, eq=False)
class Start:
    """Where chains begin: a centre and a root of their spread, in the internal parameters.

    PyMC jitters each coordinate by up to one, so the coordinates are scaled by that root.
    """

    layout: Layout
    centre: Array
    root: Array

    @classmethod
    def neutral(cls, layout: Layout, centre: Array) -> "Start":
        steps = layout.scales.copy()
        for design, start in zip(layout.designs, layout.edges, strict=False):
            steps[start : start + len(design.terms)] *= 0.5 / np.sqrt(len(design.terms))
        return cls(layout, centre, np.diag(steps))

    def of(self, keys: Sequence[Key]) -> tuple[Array, Array]:
        """These free parameters' centre on the line, and a triangular root of their spread."""
        rows = self.layout.top.linear[[self.layout.top.keys.index(key) for key in keys]]
        head = slice(rows.shape[1])
        return rows @ self.centre[head], np.linalg.qr((rows @ self.root[head]).T, mode="r").T


class _Scalar(Transform):
    ndim_supp = 0

    def __init__(self, support: Support, centre: float, step: float) -> None:
        self.name, self.support, self.centre, self.step = _MAPS[support][0], support, centre, step

    def forward(self, value: Any, *_: Any) -> Any:
        return (_MAPS[self.support][1](value) - self.centre) / self.step

    def backward(self, value: Any, *_: Any) -> Any:
        return _MAPS[self.support][2](self.centre + self.step * value)

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return _MAPS[self.support][3](self.centre + self.step * value) + np.log(self.step)


class _Basis(Transform):
    """Units, offsets and raw polynomials never reach the sampler."""

    name, ndim_supp = "basis", 1

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = centre, root

    def forward(self, value: Any, *_: Any) -> Any:
        return (value - self.centre) @ np.linalg.inv(self.root).T

    def backward(self, value: Any, *_: Any) -> Any:
        return self.centre + value @ self.root.T

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return pt.zeros_like(value[..., 0]) + np.log(np.abs(np.diag(self.root))).sum()


class _Effects(Transform):
    """The coordinates of `Groups`. A normal variable's last input is its sd."""

    name, ndim_supp = "standard", 0

    def __init__(self, groups: Groups) -> None:
        self.groups = groups

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.groups.width(inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.groups.width(inputs[-1])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self.groups.width(inputs[-1]))


def _law(prior: Prior, support: Support, size: Any = None) -> Any:
    """An unregistered variable with this prior on this range."""
    low, high = TRANSFORMS[support][3]
    if support == "above_one" and (prior.family == "Flat" or on_excess(prior)):
        return 1 + _law(prior, "positive", size)
    if prior.family == "Flat":
        flat = {"real": pm.Flat, "positive": pm.HalfFlat}
        return (
            flat[support].dist(size=size) if support in flat else pm.Uniform.dist(-1, 1, size=size)
        )
    family = getattr(pm, prior.family)
    if prior.family == "Beta":
        return 2 * family.dist(**prior.parameters, size=size) - 1
    if support != "real" and prior.family in ("Normal", "StudentT"):
        upper = high if np.isfinite(high) else None
        return pm.Truncated.dist(family.dist(**prior.parameters), lower=low, upper=upper, size=size)
    return family.dist(**prior.parameters, size=size)


def scalar(name: str, prior: Prior, support: Support, centre: float, step: float) -> Any:
    """One free parameter. `centre` and `step` are on the line."""
    transform, law = _Scalar(support, centre, abs(step)), _law(prior, support)
    if isinstance(law.owner.op, pt.elemwise.Elemwise):
        return pm.CustomDist(
            name,
            dist=lambda size: _law(prior, support, size),
            class_name=f"Shifted{prior.family}",
            default_transform=transform,
        )
    return pm.modelcontext(None).register_rv(law, name, default_transform=transform)


def vector(name: str, keys: Sequence[Key], dim: str, priors: Priors, start: Start) -> Any:
    """Coefficients as one variable, whatever their priors."""
    of_user, (centre, root) = priors.of_user(keys), start.of(keys)

    def logp(value: Any) -> Any:
        own = value @ of_user.T
        terms = [
            each.log_density(value[..., [keys.index(key) for key in each.keys]], pt.log1p)
            for each in priors.joint
            if each.keys[0] in keys
        ]
        # One term a family, since a term a coefficient would compile slowly.
        families: dict[str, list[Key]] = {}
        for key in [key for key in keys if key in priors.by_key]:
            families.setdefault(priors.by_key[key].family, []).append(key)
        for family, members in families.items():
            given = [priors.by_key[key].parameters for key in members]
            law = getattr(pm, family).dist(**{p: [each[p] for each in given] for p in given[0]})
            terms.append(pm.logp(law, own[..., [keys.index(key) for key in members]]).sum(axis=-1))
        return sum(terms)

    def random(rng: np.random.Generator, size: Any = None) -> Array:
        shape = tuple(() if size is None else size)
        values = priors.draw_values(keys, rng, int(np.prod(shape)))
        return np.linalg.solve(of_user, values.T).T.reshape(*shape, len(keys))

    return pm.CustomDist(
        name,
        logp=logp,
        random=random,
        support_point=lambda rv, size: pt.zeros_like(rv) + centre,
        signature=f"->({len(keys)})",
        class_name="Coefficients",
        dims=dim,
        default_transform=_Basis(centre, root),
    )


def effects(name: str, dim: str, groups: Groups, sd: Any) -> Any:
    return pm.Normal(
        name, 0.0, sd, shape=len(groups.keys), dims=dim, default_transform=_Effects(groups)
    )
