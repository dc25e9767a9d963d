"""All of a problem's priors: defaults scaled to the data, and overrides by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import OptionError, quoted
from selectivity.inference.core.parameters import (
    TRANSFORMS,
    Layout,
    Scalar,
    Support,
    equation_named,
    label,
    resolve,
)
from selectivity.inference.core.prior import FAMILIES, FLAT, RANGES, Prior, canonical, from_pymc
from selectivity.inference.kernel.objective import Evaluation


def _design_defaults(design: Design) -> dict[Key, Prior]:
    """A slope may move the index by 2.5 of its units for each sd of its regressor.

    The sd is what the other regressors leave of it, so that collinear terms such as raw
    polynomials, whose coefficients must be large, are not shrunk.
    """
    scales = 2.5 * design.unit * np.linalg.norm(design.to_user, axis=1)
    priors = {key: Prior("Normal", sigma=s) for key, s in zip(design.keys, scales, strict=True)}
    if design.has_intercept:
        spread = 2.5 * (design.level_unit or design.unit)
        priors[design.keys[0]] = Prior("Normal", mu=design.origin, sigma=spread)
        return priors
    # Without an intercept the slopes must also carry the level.
    level = float(np.hypot(1.0, design.origin / design.unit))
    return {key: Prior("Normal", sigma=p.parameters["sigma"] * level) for key, p in priors.items()}


def _scalar_default(scalar: Scalar) -> Prior:
    if scalar.prior is not None:
        return scalar.prior
    if scalar.support == "correlation":
        return Prior("Beta", alpha=2, beta=2)
    if scalar.support == "positive":
        return Prior("Exponential", lam=1 / scalar.unit)
    return Prior("Normal", sigma=2.5 * scalar.unit)


def _prior_range(support: Support) -> Support:
    """A parameter above one is handled as its excess over one."""
    return "positive" if support == "above_one" else support


def on_excess(prior: Prior) -> bool:
    """Whether, on a parameter above one, this is a prior for its excess over one."""
    return "real" not in FAMILIES[prior.family][1]


def overrides(priors: Any, layout: Layout) -> dict[Key, Any]:
    """The user's `priors=` by key. An equation's name stands for all its slopes."""
    if priors is None or (isinstance(priors, str) and priors == "default"):
        return {}
    if not isinstance(priors, Mapping):
        raise OptionError("priors= must be 'default' or a dictionary from names to priors.")
    slopes = {design.name: design.keys[design.has_intercept :] for design in layout.designs}
    terms = [key for design in layout.designs for key in design.keys]
    whole = {name: each for name in priors if (each := equation_named(name, terms, "priors="))}
    broad = {key: priors[name] for name, each in whole.items() for key in slopes[each]}
    role = "priors= (which takes the sampled parameters, not those derived from them)"
    named = {resolve(n, layout.keys, role): p for n, p in priors.items() if n not in whole}
    return broad | named


@dataclass(frozen=True, eq=False)
class Priors:
    """Independent priors on the free parameters.

    The default prior of an intercept is on the index at the regressors' means; `centred` holds
    those keys. A user's prior is on the intercept itself.
    """

    layout: Layout
    by_key: dict[Key, Prior]
    centred: frozenset[Key]

    @classmethod
    def build(cls, layout: Layout, priors: Any = None) -> "Priors":
        by_key = {key: p for each in layout.designs for key, p in _design_defaults(each).items()}
        by_key |= {scalar.key: _scalar_default(scalar) for scalar in layout.scalars}
        chosen = overrides(priors, layout)
        for key, given in chosen.items():
            prior = by_key[key] = (
                given if isinstance(given, Prior) else from_pymc(given, label(key))
            )
            if _prior_range(layout.support(key)) not in FAMILIES[prior.family][1]:
                fitting = [
                    name
                    for name, (_, on) in FAMILIES.items()
                    if _prior_range(layout.support(key)) in on
                ]
                raise OptionError(
                    f"A {prior.family} prior doesn't fit the range of {label(key)}. "
                    f"Choose from {quoted(fitting)}."
                )
        intercepts = {design.keys[0] for design in layout.designs if design.has_intercept}
        return cls(layout, by_key, frozenset(intercepts - set(chosen)))

    @cached_property
    def linear(self) -> Array:
        """Maps the internal vector to the unconstrained values that the priors are on."""
        linear = self.layout.linear.copy()
        for position in map(self.layout.keys.index, self.centred):
            linear[position] = np.eye(len(linear))[position]
        return linear

    @cached_property
    def table(self) -> Array:
        """A row a parameter: its range's number, then its prior's canonical form."""
        rows = []
        for key, prior in self.by_key.items():
            support, (form, a, b, c) = self.layout.support(key), canonical(prior)
            if support == "above_one" and not on_excess(prior):
                a -= 1
            rows.append((RANGES.index(_prior_range(support)), form, a, b, c))
        return np.array(rows, dtype=np.float64)

    def __call__(self, theta: Array, jacobian: bool) -> Evaluation:
        """The log prior up to a constant; with `jacobian`, as a density of `theta`."""
        from selectivity.inference.kernel.prior_densities import log_prior

        value, slopes, curvatures = log_prior(self.table, self.linear @ theta, jacobian)
        return Evaluation(value, slopes @ self.linear, (self.linear.T * curvatures) @ self.linear)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Internal vectors from the prior."""
        from scipy import stats

        columns = []
        for key, (_, form, a, b, c) in zip(self.by_key, self.table, strict=True):
            to_line, _, _, bounds = TRANSFORMS[_prior_range(self.layout.support(key))]
            if form == FLAT and self.layout.support(key) != "correlation":
                raise OptionError(f"A flat prior on {label(key)} has no draws. Give a proper one.")
            law = (
                lambda a=a, b=b: stats.norm(a, b),
                lambda a=a, b=b, c=c: stats.t(c, a, b),
                lambda a=a, b=b: stats.lognorm(b, scale=np.exp(a)),
                lambda a=a, b=b: stats.gamma(a, scale=1 / b),
                lambda a=a, b=b: stats.beta(a, b, -1, 2),
                lambda: stats.uniform(-1, 2),
            )[int(form)]()
            low, high = law.cdf(bounds)
            columns.append(to_line(law.ppf(rng.uniform(low, high, size))))
        return np.linalg.solve(self.linear, np.array(columns)).T

    def described(self) -> pd.Series:
        """Each prior in words."""
        texts = [
            repr(prior)
            + (" at the regressors' means" if key in self.centred else "")
            + (" on (-1, 1)" if self.layout.support(key) == "correlation" else "")
            + (
                " on its excess over 1"
                if self.layout.support(key) == "above_one" and on_excess(prior)
                else ""
            )
            for key, prior in self.by_key.items()
        ]
        index = pd.MultiIndex.from_tuples(list(self.by_key), names=["equation", "term"])
        return pd.Series(texts, index=index, name="prior")
