"""All of a problem's priors: a named set, and overrides by parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import OptionError, choose, quoted
from selectivity.inference.core.parameters import (
    TRANSFORMS,
    Layout,
    Params,
    Support,
    equation_named,
    label,
    resolve,
)
from selectivity.inference.core.prior import (
    FAMILIES,
    FLAT,
    JOINT,
    RANGES,
    Prior,
    canonical,
    from_pymc,
)
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.inference.kernel.default_priors import NAMED
from selectivity.inference.kernel.joint_slopes import SHARPNESS, TAIL, JointSlopes
from selectivity.inference.kernel.objective import Evaluation

REST = "*"
"""In `priors=`, the key of the named set that covers whatever has no prior of its own."""


def _prior_range(support: Support) -> Support:
    """A parameter above one is handled as its excess over one."""
    return "positive" if support == "above_one" else support


def on_excess(prior: Prior) -> bool:
    """Whether, on a parameter above one, this is a prior for its excess over one."""
    return "real" not in FAMILIES[prior.family][1]


def overrides(priors: Any, layout: Layout) -> tuple[str, dict[Key, Any]]:
    """The user's `priors=`: the named set, and the rest by key. An equation stands for its slopes."""
    if priors is None or (isinstance(priors, str) and priors in NAMED):
        return priors or "default", {}
    if not isinstance(priors, Mapping):
        raise OptionError("priors= must be 'wide', 'default' or a dictionary from names to priors.")
    priors = dict(priors)
    rest = choose(f"priors[{REST!r}]", priors.pop(REST, "default"), NAMED)
    slopes = {design.name: design.keys[design.has_intercept :] for design in layout.designs}
    terms = [key for design in layout.designs for key in design.keys]
    whole = {name: each for name in priors if (each := equation_named(name, terms, "priors="))}
    broad = {key: priors[name] for name, each in whole.items() for key in slopes[each]}
    role = "priors= (which takes the sampled parameters, not those derived from them)"
    named = {resolve(n, layout.top.keys, role): p for n, p in priors.items() if n not in whole}
    return rest, broad | named


def _checked(given: Any, key: Key, layout: Layout) -> Prior:
    prior = given if isinstance(given, Prior) else from_pymc(given, label(key))
    own = _prior_range(layout.support(key))
    if own not in FAMILIES[prior.family][1]:
        fitting = [name for name, (_, on) in FAMILIES.items() if own in on]
        raise OptionError(
            f"A {prior.family} prior doesn't fit the range of {label(key)}. "
            f"Choose from {quoted(fitting)}."
        )
    return prior


def _log_kept(law: Any, bounds: tuple[float, float]) -> float:
    """The log of a law's mass inside the bounds, however far in a tail they lie."""
    ends = law.logsf(bounds) if law.cdf(bounds[0]) > 0.5 else law.logcdf(bounds)
    return float(ends.max() + np.log1p(-np.exp(ends.min() - ends.max())))


@dataclass(frozen=True, eq=False)
class Priors:
    """Priors on the free parameters, group effects aside. Each is in `by_key` or in `joint`.

    The default prior of an intercept is on the index at the regressors' means; `centred` holds
    those keys. A user's prior is on the intercept itself.
    """

    layout: Layout
    name: str
    by_key: dict[Key, Prior]
    joint: Sequence[JointSlopes]
    centred: frozenset[Key]

    @classmethod
    def build(cls, problem: Problem, priors: Any = None) -> "Priors":
        layout = problem.layout
        name, chosen = overrides(priors, layout)
        usual = NAMED[name](problem)
        by_key = usual.by_key | {key: _checked(each, key, layout) for key, each in chosen.items()}
        joint = [
            JointSlopes(design, rest, usual.reach[design.name])
            for design in layout.designs
            if (rest := tuple(key for key in design.keys if key not in by_key))
        ]
        intercepts = {design.keys[0] for design in layout.designs if design.has_intercept}
        return cls(layout, name, by_key, joint, frozenset(intercepts - set(chosen)))

    @classmethod
    def of_fit(cls, fit: Result, what: str) -> "Priors":
        if fit.priors is None:
            raise OptionError(
                f"This fit has no priors that selectivity knows, so it can't give {what}. Use "
                "model.fit('nuts'); or for a model of your own, PyMC's functions on its trace."
            )
        return cls.build(fit.problem, fit.options.get("priors"))

    @cached_property
    def _places(self) -> dict[Key, int]:
        return {key: position for position, key in enumerate(self.layout.top.keys)}

    def places(self, keys: Sequence[Key]) -> list[int]:
        return [self._places[key] for key in keys]

    def _scalar_means(self, intercept: Key) -> dict[Key, float]:
        scalars = self.layout.scalars if self.name == "default" else ()
        return {each.key: each.mean for each in scalars if each.equation == intercept[0]}

    def means(self, intercept: Key) -> dict[Key, float]:
        """The weights that make a centred intercept's index at the regressors' means."""
        design = next(each for each in self.layout.designs if each.name == intercept[0])
        means = dict(zip(design.keys, design.triangle[0], strict=True))
        return means | self._scalar_means(intercept)

    def of_user(self, keys: Sequence[Key]) -> Array:
        """As `linear`, from these coefficients. They include all that their priors read."""
        matrix = np.eye(len(keys))
        for key in self.centred.intersection(keys):
            matrix[keys.index(key)] = [self.means(key).get(each, 0.0) for each in keys]
        for each in [each for each in self.joint if each.keys[0] in keys]:
            places = [keys.index(key) for key in each.keys]
            matrix[np.ix_(places, places)] = each.of_slopes
        return matrix

    @cached_property
    def linear(self) -> Array:
        """Maps the internal vector's head to the unconstrained values that the priors are on."""
        linear = self.layout.top.linear.copy()
        for key in self.centred:
            row = linear[self._places[key]]
            row[:] = np.eye(len(linear))[self._places[key]]
            for other, mean in self._scalar_means(key).items():
                row[self._places[other]] = mean
        for each in self.joint:
            linear[np.ix_(self.places(each.keys), self.places(each.design.keys))] = each.of_basis
        return linear

    @cached_property
    def table(self) -> Array:
        """A row a parameter: its range's number, then its prior's canonical form."""
        rows: dict[Key, tuple[float, ...]] = {}
        for key, prior in self.by_key.items():
            support, (form, a, b, c) = self.layout.support(key), canonical(prior)
            if support == "above_one" and not on_excess(prior):
                a -= 1
            rows[key] = (RANGES.index(_prior_range(support)), form, a, b, c)
        for number, each in enumerate(self.joint):
            rows |= dict.fromkeys(each.keys, (0, JOINT, number, SHARPNESS, len(each.keys) + TAIL))
        return np.array([rows[key] for key in self._places], dtype=np.float64)

    def __call__(self, theta: Array, jacobian: bool) -> Evaluation:
        """The log prior up to a constant; with `jacobian`, as a density of `theta`."""
        from selectivity.inference.kernel.prior_densities import log_prior

        values = self.linear @ theta[: len(self.linear)]
        value, slopes, curvatures = log_prior(self.table, values, jacobian)
        hessian = np.diag(curvatures)
        for places in (self.places(each.keys) for each in self.joint):
            own = values[places]
            squares, half = own @ own, SHARPNESS // 2
            if squares > 0:
                bend = 2 * (half / (1 + squares**half) - 1) / squares
                hessian[np.ix_(places, places)] += bend * np.outer(slopes[places], own)
        beyond = (0, len(theta) - len(values))
        gradient, hessian = slopes @ self.linear, self.linear.T @ hessian @ self.linear
        return Evaluation(value, np.pad(gradient, beyond), np.pad(hessian, beyond))

    def _law(self, key: Key) -> tuple[Any, tuple[float, float]]:
        """One independent prior in SciPy, and the range that truncates it. None if improper."""
        from scipy import stats

        _, form, a, b, c = self.table[self._places[key]]
        support = _prior_range(self.layout.support(key))
        laws = (
            lambda: stats.norm(a, b),
            lambda: stats.t(c, a, b),
            lambda: stats.lognorm(b, scale=np.exp(a)),
            lambda: stats.gamma(a, scale=1 / b),
            lambda: stats.beta(a, b, -1, 2),
            lambda: stats.uniform(-1, 2),
        )
        improper = form == FLAT and support != "correlation"
        return None if improper else laws[int(form)](), TRANSFORMS[support][3]

    @property
    def proper(self) -> bool:
        return all(self._law(key)[0] is not None for key in self.by_key)

    def draw_values(self, keys: Sequence[Key], rng: np.random.Generator, size: int) -> Array:
        """Of the unconstrained values that these priors are on, with a column a key."""
        columns: dict[Key, Array] = {}
        for key in [key for key in keys if key in self.by_key]:
            law, bounds = self._law(key)
            if law is None:
                raise OptionError(f"A flat prior on {label(key)} has no draws. Give a proper one.")
            to_line = TRANSFORMS[_prior_range(self.layout.support(key))][0]
            low, high = law.cdf(bounds)
            columns[key] = to_line(law.ppf(rng.uniform(low, high, size)))
        for each in [each for each in self.joint if each.keys[0] in keys]:
            columns |= dict(zip(each.keys, each.draw(rng, size).T, strict=True))
        return np.column_stack([columns[key] for key in keys])

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Internal vectors from the prior."""
        head = np.linalg.solve(self.linear, self.draw_values(list(self._places), rng, size).T).T
        free = self.layout.top.to_free(head)
        effects = [each.draw(free, rng) for each in self.layout.groups]
        return np.concatenate([head, *effects], axis=-1)

    def log_densities(self, free: Params) -> dict[Key, Any]:
        """Normalised, where they are proper. Joint slopes have one entry, under the first of them."""
        values = dict(free)
        for key in self.centred:
            values[key] = sum(mean * free[each] for each, mean in self.means(key).items())
        densities = {}
        for key in self.by_key:
            (law, bounds), value = self._law(key), values[key]
            value = value - 1 if self.layout.support(key) == "above_one" else value
            densities[key] = (
                0.0 * value if law is None else law.logpdf(value) - _log_kept(law, bounds)
            )
        for each in self.joint:
            slopes = np.stack([free[key] for key in each.keys], axis=-1)
            densities[each.keys[0]] = each.log_density(slopes)
        return densities

    def described(self) -> pd.Series:
        """Each prior in words."""
        texts = {key: str(each) for each in self.joint for key in each.keys}
        for key, prior in self.by_key.items():
            support, texts[key] = self.layout.support(key), repr(prior)
            if key in self.centred:
                texts[key] += " at the regressors' means"
            elif support == "correlation":
                texts[key] += " on (-1, 1)"
            elif support == "above_one" and on_excess(prior):
                texts[key] += " on its excess over 1"
        index = pd.MultiIndex.from_tuples(list(self._places), names=["equation", "term"])
        return pd.Series([texts[key] for key in self._places], index=index, name="prior")
