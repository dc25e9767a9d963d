"""From a system's equations to its errors, and to the data of its likelihood."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError, quoted, suggestion
from selectivity.data.sample import Sample
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.problem import Sides
from selectivity.models.parts.kinds.base import Margin
from selectivity.models.parts.kinds.binary import Binary
from selectivity.models.parts.kinds.censored import Censored, Interval
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.kinds.count import Count
from selectivity.models.parts.kinds.ordered import Ordered
from selectivity.models.parts.latent.gaussian import Pair
from selectivity.models.parts.latent.patterned import PatternedErrors
from selectivity.models.system.likelihood import Pattern, log_density
from selectivity.models.system.structure import Structure


def _margin(equation: Equation, position: int, sigma: str) -> Margin:
    name, left, role = equation.name, f"y{position}", f"e{position}"
    match equation.kind:
        case "binary":
            return Binary(name, left, role=role)
        case "ordered":
            numbers = tuple(equation.levels.numbers.tolist())
            return Ordered(name, left, role=role, cuts=len(numbers) - 1, numbers=numbers)
        case "censored":
            return Censored(name, left, sigma, role=role, limits=equation.limits)
        case "interval":
            return Interval(name, left, sigma, role=role, brackets=equation.brackets)
        case "count":
            return Count(name, left, sigma, role=role)
    return Continuous(name, left, sigma, role=role)


def errors_of(
    structure: Structure, given: Sequence[str], uncorrelated: Any, renamed: Mapping[str, str]
) -> PatternedErrors:
    """The correlations are named, and listed, in the order `given`."""
    sigmas = {name: renamed.get(f"sigma_{name}", f"sigma_{name}") for name in given}
    margins = [_margin(each, k, sigmas[each.name]) for k, each in enumerate(structure.equations)]
    blank = PatternedErrors(tuple(margins), {})
    zeros = tuple(dict.fromkeys(blank.pair(*each) for each in _pairs(uncorrelated, structure)))
    rhos = {
        blank.pair(a, b): renamed.get(f"rho_{a}_{b}", f"rho_{a}_{b}")
        for a, b in combinations(given, 2)
        if structure.together(a, b) and blank.pair(a, b) not in zeros
    }
    names = [*rhos.values(), *(f"{name}_partial" for name in rhos.values())]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise OptionError(f"Two parameters would be named {quoted(repeated)}. Rename an equation.")
    return replace(blank, rhos=rhos, zeros=zeros)


def _pairs(uncorrelated: Any, structure: Structure) -> Iterator[Pair]:
    if not isinstance(uncorrelated, list | tuple) or not all(
        isinstance(each, list | tuple) and len({*each}) == len(each) == 2 for each in uncorrelated
    ):
        raise OptionError("uncorrelated= takes a list of pairs of equations: [('works', 'wage')].")
    for a, b in uncorrelated:
        for name in {a, b} - {*structure.names}:
            hint = suggestion(name, structure.names)
            raise OptionError(f"uncorrelated= names {name!r}, which is no equation. {hint}")
        if not structure.together(a, b):
            raise OptionError(
                f"{a!r} and {b!r} are never seen together, so their correlation is no part of the "
                "model. Remove them from uncorrelated=."
            )
        yield a, b


def _patterns(structure: Structure) -> list[Pattern]:
    """Every one that the rules allow, whatever the data holds."""
    cases: list[dict[str, Any]] = [{}]
    rulers = {name for each in structure.names for name in structure.rules(each)}
    for each in structure.equations:
        states: Sequence[Any] = [None]
        if each.name in rulers or each.kind == "censored":
            states = each.levels.values if each.kind == "ordered" else [1, 0]
        rules = structure.rules(each.name).items()
        cases = [
            new
            for case in cases
            for new in (
                [case | {each.name: state} for state in states]
                if all(case.get(name) in wanted for name, wanted in rules)
                else [case]
            )
        ]
    censored = [each.name for each in structure.equations if each.kind == "censored"]
    found = [Pattern((*case,), (*(x for x in censored if case.get(x) == 0),)) for case in cases]
    return list(dict.fromkeys(found))


def likelihood_of(
    structure: Structure, errors: PatternedErrors, sample: Sample, order: Sequence[str]
) -> Likelihood:
    """With the coefficients in this order. It has no name from the user, so any data shares it."""
    roles = {each.equation: str(each.role) for each in errors.margins}
    designs, patterns, compiled = sample.designs, _patterns(structure), errors.anonymous()
    by_role = {roles[name]: designs[name] for name in order}
    scalars = list(errors.scalars(designs).values())
    # Given an error that is always seen, the likelihood of the rest has one top along this pair.
    regressions = {x.name for x in structure.equations if x.kind == "continuous" and x.endogenous}
    scalars = [replace(x, search=regressions.isdisjoint(x.errors_of)) for x in scalars]

    observed_from = partial(_observed, structure, errors, patterns, sample)
    observed = observed_from(
        {n: np.where(designs[n].rows, designs[n].response, np.nan) for n in roles}
    )
    for each in structure.equations:
        if each.kind == "interval":
            rows = designs[each.name].rows
            bounds = np.full((2, len(rows)), np.nan)
            bounds[:, rows] = each.bounds(sample.source.iloc[np.flatnonzero(sample.kept)[rows]])
            observed |= errors[each.name].between(*bounds)
    anonymous = [Pattern(*(tuple(roles[x] for x in names) for names in each)) for each in patterns]
    return Likelihood(
        log_density,
        indices=by_role,
        scalars=dict(zip(compiled.scalars(by_role), scalars, strict=True)),
        observed=observed,
        options={"errors": compiled, "patterns": tuple(anonymous)},
        observed_from=observed_from,
        grows=True,
    )


def _observed(
    structure: Structure,
    errors: PatternedErrors,
    patterns: Sequence[Pattern],
    sample: Sample,
    sides: Sides,
) -> dict[str, Array]:
    observed: dict[str, Array] = {}
    for each in structure.equations:
        margin, values = errors[each.name], sides[each.name]
        observed |= margin.observed(values)
        if each.kind == "count":
            exposure = sample.columns[each.exposure].to_numpy() if each.exposure else 1.0
            observed[margin.offset] = np.log(np.where(np.isnan(values), 1.0, exposure))
    for number, pattern in enumerate(patterns[:-1]):
        matches = [np.isnan(sides[name]) != (name in pattern.seen) for name in structure.names]
        matches += [
            each.has(sides[each.name], 0) == (each.name in pattern.censored)
            for each in structure.equations
            if each.kind == "censored"
        ]
        observed[f"pattern{number}"] = np.all(matches, axis=0)
    return observed
