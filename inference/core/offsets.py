"""A user's own offsets, held as the effects of the groups of rows that share them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from selectivity.data.arrays import Array
from selectivity.data.errors import OptionError
from selectivity.data.groups import OFFSET, Grouping
from selectivity.data.syntax import quote
from selectivity.inference.core.groups import beside
from selectivity.inference.core.problem import Problem

HELD_FIXED = (
    "Your offsets are held fixed: if one reads a variable that moves here, that part is left out."
)
FOLLOWS = "An offset follows a left side:"


def with_offsets(problem: Problem, codes: Mapping[str, Array | None]) -> Problem:
    """`codes` number each row's group from 0, by equation. A problem without data needs none."""
    if problem.random:
        raise OptionError(
            "A fit can't hold offsets beside a panel's random effects. Build the model with "
            "effects='pooled', and put the people's effects in the offsets."
        )
    columns = {name: f"{OFFSET} {name}" for name in codes}
    equations = [
        replace(each, formula=f"{each.formula} + (1 | {quote(columns[each.name])})")
        if each.name in codes
        else each
        for each in problem.equations
    ]
    sample = problem.data
    for name, own in codes.items():
        if sample is not None and own is not None:
            levels = tuple(map(str, range(own.max() + 1)))
            sample = replace(
                sample,
                columns=sample.columns.assign(**{columns[name]: own.astype(float)}),
                groupings=(*sample.groupings, Grouping(name, columns[name], levels, own, False)),
            )
    maps = {name: beside(getattr(problem, name), equations) for name in ("report", "free")}
    return replace(problem, equations=equations, data=sample, built={}, **maps)


def offset_caveats(diagnostics: Iterable[str]) -> list[str]:
    """Those of a fit's diagnostics that anything computed from it must repeat."""
    return [each for each in diagnostics if each.startswith(FOLLOWS)]


def offset_codes(problem: Problem) -> dict[str, Array | None]:
    """The inverse of `with_offsets`."""
    names = [e.name for e in problem.equations if f"{OFFSET} {e.name}" in e.parsed.groups]
    groupings = () if problem.data is None else problem.sample.groupings
    return dict.fromkeys(names) | {x.equation: x.codes for x in groupings if not x.pooled}
