"""Errors of which some pairs are uncorrelated, and some are never seen together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from selectivity.data.arrays import Key
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.gaussian import Gaussian, Lookup, Pair, dot


@dataclass(frozen=True)
class PatternedErrors(Errors):
    """Each error joins those before it by partial correlations, in an order of its own.

    Its `zeros` come first in that order, where a partial correlation of zero is a plain one. The
    pairs that no row shows come last, where it restricts nothing that the data can see. So every
    value of the free parameters gives a valid matrix.

    Attributes:
        zeros: The pairs that are uncorrelated. They are not in `rhos`.
        first: Pairs to come next in that order, so that their own correlations are free.
    """

    zeros: tuple[Pair, ...] = ()
    first: tuple[Pair, ...] = ()

    def pair(self, a: str, b: str) -> Pair:
        names = [each.equation for each in self.margins]
        return (a, b) if names.index(a) < names.index(b) else (b, a)

    def meet(self, a: str, b: str) -> bool:
        """Whether some row shows both."""
        return a == b or self.pair(a, b) in (*self.rhos, *self.zeros)

    @cached_property
    def _plan(self) -> dict[str, list[str]]:
        """Each error, with those before it.

        The next is always the one that meets the most so far, so that those meet each other too if
        any order allows it (Tarjan and Yannakakis 1984).
        """
        plan: dict[str, list[str]] = {}
        left, ranks = (
            [each.equation for each in self.margins],
            [*self.zeros, *self.first, *self.rhos],
        )
        while left:
            name = max(left, key=lambda each: sum(self.meet(each, other) for other in plan))
            pairs = {self.pair(other, name): other for other in plan}
            plan[name] = [pairs[p] for p in dict.fromkeys([*ranks, *pairs]) if p in pairs]
            left.remove(name)
        return plan

    @property
    def partials(self) -> dict[Pair, str]:
        plain = {self.pair(earlier[0], name) for name, earlier in self._plan.items() if earlier}
        return {p: name if p in plain else f"{name}_partial" for p, name in self.rhos.items()}

    def anonymous(self) -> Self:
        roles = {each.equation: each.role or each.equation for each in self.margins}
        zeros, first = (tuple((roles[a], roles[b]) for a, b in x) for x in (self.zeros, self.first))
        return replace(super().anonymous(), zeros=zeros, first=first, lambdas={})

    def _joined(self, sds: dict[str, Any], entry: Callable[[Pair, Any, Any, Any], Any]) -> Gaussian:
        """Build each error's line of a Cholesky factor.

        `entry` takes a pair, the correlation that the line so far gives it, the other error's own
        weight, and what is left of the line's length.
        """
        rho: dict[Pair, Any] = {}
        for name, earlier in self._plan.items():
            line: list[Any] = []
            lines = _cholesky(earlier, lambda a, b: rho[self.pair(a, b)])
            for other, own in zip(earlier, lines, strict=True):
                pair, rest = self.pair(other, name), (1 - dot(line, line)) ** 0.5
                line.append(
                    entry(pair, dot(own, line), own[-1], rest) if pair in self.rhos else 0.0
                )
                rho[pair] = dot(own, line)
        return Gaussian(sds, {pair: rho[pair] for pair in combinations(sds, 2)})

    def law_of_free(self, value: Lookup) -> Gaussian:
        names = self.partials
        return self._joined(self._sds(value), lambda pair, _, __, rest: rest * value(names[pair]))

    @np.errstate(invalid="ignore")
    def law(self, value: Lookup) -> Gaussian:
        def entry(pair: Pair, so_far: Any, own: Any, _: Any) -> Any:
            return (np.float64(1) * value(self.rhos[pair]) - so_far) / own

        return self._joined(self._sds(value), entry)

    def law_among(self, at: Point, names: Sequence[str]) -> Gaussian:
        """Of errors that meet each other, from their own parameters alone, as a two-step has them."""
        pairs = {(a, b): self.pair(a, b) for a, b in combinations(names, 2)}
        if not all(self.meet(*pair) for pair in pairs):
            return self.law_at(at).of(names)
        return Gaussian(
            {name: at[self[name].sigma] if self[name].sigma else 1.0 for name in names},
            {k: at[self.rhos[pair]] if pair in self.rhos else 0.0 for k, pair in pairs.items()},
        )

    def free_terms(self, law: Gaussian) -> dict[str, Any]:
        found: dict[Pair, Any] = {}
        for name, earlier in self._plan.items():
            partials = law.of([*earlier, name]).partials()
            found |= {self.pair(other, name): partials[other, name] for other in earlier}
        terms = {name: found[pair] for pair, name in self.partials.items()}
        return terms | {name: law.sd[each] for each, name in self.sigmas.items()}

    def tamed(self, estimates: Params) -> dict[Key, Any]:
        """A start has either no correlations, or valid ones."""
        return {("error", name): estimates.get(("error", name), 0.0) for name in self.rhos.values()}


def _cholesky(names: Sequence[str], correlation: Callable[[str, str], Any]) -> list[list[Any]]:
    lines: list[list[Any]] = []
    for name in names:
        line: list[Any] = []
        for other, own in zip(names, lines, strict=False):
            line.append((correlation(other, name) - dot(own, line)) / own[-1])
        lines.append([*line, (1 - dot(line, line)) ** 0.5])
    return lines
