"""The limit of a likelihood in which some terms predict some rows perfectly."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import quoted
from selectivity.inference.core.parameters import Layout

FAR = 1_000.0
"""How far the separated rows' index is taken, in its own units. Even a t's tail is spent there."""
_NEAR, _ROUNDING, _MOST_IDLE = 2.0, 1e-8, 6


@dataclass(frozen=True, eq=False)
class Limit:
    """In the internal parameters over their `scales`.

    Attributes:
        flat: Orthonormal columns that span the directions which move only the separated rows.
        far: A point at which those rows are certain, and `near` one at which they are likely.
    """

    flat: Array
    far: Array
    near: Array
    scales: Array

    @classmethod
    def of(cls, layout: Layout) -> "Limit | None":
        if not any(design.separation for design in layout.designs):
            return None
        blocks, (far, near) = [], np.zeros((2, len(layout.keys)))
        for start, design in zip(layout.edges, layout.designs, strict=False):
            if found := design.separation:
                own = slice(start, start + len(design.terms))
                blocks.append(np.pad(found.flat, [(start, len(far) - own.stop), (0, 0)]))
                largest = np.abs(design.basis @ found.direction).max()
                far[own], near[own] = FAR * found.direction, _NEAR * found.direction / largest
                for point in (far, near):
                    point[start] += design.origin / design.unit * design.has_intercept
        return cls(np.hstack(blocks), far, near, layout.scales)

    def _moved_to(self, target: Array, point: Array) -> Array:
        return point + self.flat @ (self.flat.T @ (target - point))

    def eased(self, theta: Array) -> Array:
        """A start that a prior can live with."""
        return self.scales * self._moved_to(self.near, theta / self.scales)

    def reached(self, point: Array, rows: Array, values: Array) -> Array:
        """The limit from `point`, but for what it takes to give these rows their values."""
        point = self._moved_to(self.far, point)
        pulls = _without_rounding(rows @ self.flat)
        return point + self.flat @ np.linalg.lstsq(pulls, values - rows @ point, rcond=_ROUNDING)[0]

    def keeping(self, rows: Array) -> Array:
        """Those of the `flat` directions that leave these rows' values alone."""
        return _keeping(self.flat, rows)


def _without_rounding(matrix: Array) -> Array:
    return np.where(np.abs(matrix) > _ROUNDING, matrix, 0.0)


def _keeping(flat: Array, rows: Array) -> Array:
    _, sizes, axes = np.linalg.svd(rows @ flat)
    return flat @ axes[np.count_nonzero(sizes > _ROUNDING) :].T


def infinite_keys(design: Design, held: Collection[Key] = ()) -> list[Key]:
    """The coefficients that the rows which aren't separated leave open, once some are `held`."""
    if design.separation is None:
        return []
    rows = design.to_user / np.linalg.norm(design.to_user, axis=1, keepdims=True)
    flat = _keeping(design.separation.flat, rows[[key in held for key in design.keys]])
    moved = _without_rounding(rows @ flat).any(axis=1)
    return [key for key, moves in zip(design.keys, moved, strict=True) if moves]


def _counted(design: Design, keys: Sequence[Key]) -> str:
    """The terms, each with the number of separated rows on which it isn't zero."""
    assert design.separation is not None
    terms = [term for _, term in keys if term != "Intercept"]
    triangle = design.triangle[:, [design.terms.index(term) for term in terms]]
    values = design.basis[design.separation.rows] @ triangle
    present = np.abs(values) > _ROUNDING * np.linalg.norm(triangle, axis=0)

    def rows(number: int) -> str:
        return f" ({number:,} row{'s' * (number != 1)})" if number else ""

    sizes = dict(zip(terms, present.sum(axis=0).tolist(), strict=True))
    # Beside a separated base, every level's coefficient is infinite, though its own rows aren't.
    if len(idle := [term for term in terms if not sizes[term]]) <= _MOST_IDLE:
        idle = []
    named = [f"{term!r}{rows(sizes[term])}" for term in terms if term not in idle]
    if len(terms) < len(keys):
        base = int((~present.any(axis=1)).sum())
        named.append("the intercept" + (f", for the base level{rows(base)}" if base else ""))
    listed = " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
    total = int(design.separation.rows.sum())
    listed += f", against which {len(idle):,} more terms are measured" if idle else ""
    return f"in the {design.name} equation, on {total:,} row{'s' * (total != 1)}, by {listed}"


def separation_doubts(
    designs: Iterable[Design], keys: Collection[Key], has_priors: bool
) -> list[str]:
    """One warning for all of these infinite coefficients."""
    found = {each: own for each in designs if (own := [key for key in each.keys if key in keys])}
    if not found:
        return []
    start = f"Perfect prediction {'; '.join(_counted(*each) for each in found.items())}."
    if has_priors:
        return [
            f"{start} The data bounds those coefficients on one side only, so their size comes from "
            "the priors. Don't report it."
        ]
    bases = [each.name for each, own in found.items() if (each.name, "Intercept") in own]
    rebase = f" In {quoted(bases)}, another base level would keep more of them: " if bases else ""
    rebase += "C(x, contr.treatment(base=...))." if bases else ""
    return [
        f"{start} Those coefficients are infinite, and are left out. The fit is the limit in which "
        f"those rows have probability one there, and still inform the other equations.{rebase}"
    ]


def at_limit(
    designs: Iterable[Design], reported: Collection[Key], held: Collection[Key] = ()
) -> tuple[list[Key], list[Key]]:
    """The infinite coefficients of the reported equations, and the reported keys that they spoil."""
    own = {name for name, _ in reported}
    keys = [key for each in designs if each.name in own for key in infinite_keys(each, held)]
    # An ordered equation's cuts stand for its intercept.
    cut = {name for name, term in keys if (name, term) not in reported}
    cuts = [key for key in reported if key[0] in cut and re.fullmatch(r"cut\d+", key[1])]
    return keys, [key for key in reported if key in keys or key in cuts]
