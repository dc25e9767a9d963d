"""The average effects of a system's discrete endogenous variables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, OptionError, choose
from selectivity.inference.core.average import Average
from selectivity.inference.core.point import Point
from selectivity.models.system.conditions import Conditions
from selectivity.models.system.predictions import measures

_DISCRETE = ("binary", "ordered", "count")
_LINEAR = ("continuous", "interval")


@dataclass(frozen=True)
class _Contrast:
    """Two values of a treatment, and the equation of the outcome under each."""

    treatment: str
    label: str
    values: tuple[Any, Any]
    outcomes: tuple[str, str]


def _regime(system: Conditions, outcomes: Sequence[str], name: str, level: Any) -> str | None:
    """The one equation of the outcome that this level of a variable leaves possible."""
    rules = system.structure.rules
    possible = [each for each in outcomes if level in rules(each).get(name, [level])]
    return possible[0] if len(possible) == 1 else None


def _contrasts(system: Conditions, outcomes: Sequence[str]) -> Iterator[_Contrast]:
    structure = system.structure
    for each in [each for each in structure.equations if each.kind in _DISCRETE]:
        read = [name for name in outcomes if each.name in structure.regressors[name]]
        chooses = len(outcomes) > 1 and any(each.name in structure.rules(x) for x in outcomes)
        levels = dict(zip(each.levels.values, each.levels.numbers, strict=True)) or {0: 0.0, 1: 1.0}
        # The base is the lowest level at which the outcome is seen.
        shown = [(x, name) for x in levels if (name := _regime(system, outcomes, each.name, x))]
        for level, after in shown[1:] if read or chooses else ():
            (base, before), label = shown[0], f"[{level}]" if each.kind == "ordered" else ""
            yield _Contrast(each.name, label, (levels[base], levels[level]), (before, after))


def _regressors(system: Conditions, contrast: _Contrast) -> list[str]:
    """The outcome's endogenous regressors beside the treatment."""
    read = [each for name in contrast.outcomes for each in system.structure.regressors[name]]
    return [each for each in dict.fromkeys(read) if each != contrast.treatment]


def _held(system: Conditions, contrast: _Contrast) -> str:
    """Words for an effect that leaves out a path through another regressor."""
    structure = system.structure
    between = [x for x in _regressors(system, contrast) if structure.moves(contrast.treatment, x)]
    return f" with {', '.join(structure[x].response for x in between)} held" if between else ""


def _mean(values: Array, weights: Array) -> Any:
    used = weights > 0
    if lacking := int(np.isnan(np.atleast_2d(values)[0, used]).sum()):
        raise DataError(
            f"The effects depend on regressors that are missing on {lacking:,} rows, or have a level "
            "there that the fit never saw. Pass data= without those rows."
        )
    return Average.of(values, weights)


def _gains(
    system: Conditions,
    at: Point,
    contrast: _Contrast,
    values: Sequence[Any],
    observed: Sequence[str],
) -> dict[str, Array]:
    """On each row, by what is measured of the outcome."""
    outcome, gains = system.structure[contrast.outcomes[1]], {}
    before, after = (
        {
            level: system.mean(
                at, name, each, observed=observed, setting={contrast.treatment: value}
            )
            for level, each in measures(system, name).items()
        }
        for name, value in zip(contrast.outcomes, values, strict=True)
    )
    if outcome.kind != "ordered":
        return {"": after[""] - before[""]}
    for level in [level for level in after if level and level in before]:
        gains[f" on P({outcome.response} = {level[1:-1]})"] = after[level] - before[level]
    return gains


def _constant_gain(system: Conditions, at: Point, contrast: _Contrast) -> Any:
    """A linear outcome's, if no other column enters it: those may be missing where it is unseen."""
    name, column = contrast.outcomes[0], system.structure[contrast.treatment].response
    shared = [used for used in at.rows.sources(name).values() if column in used and len(used) > 1]
    linear = system.structure[name].kind in _LINEAR
    if shared or not linear or name != contrast.outcomes[1]:
        return None
    before, after = (at.given({contrast.treatment: x}).index(name) for x in contrast.values)
    known = np.flatnonzero(np.isfinite(np.atleast_2d(after - before)[0]))
    return (after - before)[..., known[0]] if len(known) else None


def _of_contrast(
    system: Conditions, at: Point, weights: Array, contrast: _Contrast
) -> dict[Any, Any]:
    name, structure = contrast.treatment, system.structure
    is_count = structure[name].kind == "count"
    if not is_count and (gain := _constant_gain(system, at, contrast)) is not None:
        return {("ATE", ""): gain, ("ATT", ""): gain}
    behind = {*system.observed_for(*contrast.outcomes), name, *structure.rules(name)}
    observed = [each for each in structure.names if each in behind]
    taken = system.sides(at, observed)[name]
    treated, (average, among) = taken == contrast.values[1], [contrast.values] * 2
    if is_count:
        taken = np.where(np.isinf(taken), np.nan, taken)
        treated, average, among = taken > 0, (taken, taken + 1), (0.0, taken)
    # An endogenous value that stays in a nonlinear outcome's index tells of that outcome's error.
    stays = is_count or _regressors(system, contrast)
    known = observed if stays and structure[contrast.outcomes[0]].kind not in _LINEAR else []
    parts = {"ATE": (average, known, weights), "ATT": (among, observed, weights * treated)}
    return {
        (effect, measure): _mean(gain, shares)
        for effect, (values, given, shares) in parts.items()
        for measure, gain in _gains(system, at, contrast, values, given).items()
    }


def effects(
    system: Conditions, at: Point, weights: Array, outcome: str | None
) -> Mapping[str, Any]:
    """The ATE is a mean over all rows, and the ATT one over the treated, given what they show."""
    structure = system.structure
    outcomes = structure.outcomes
    if outcome is not None:
        outcomes = structure.regimes(choose("outcome", outcome, structure.names))
    contrasts = list(_contrasts(system, outcomes))
    if not contrasts:
        raise OptionError(
            f"This model has no effects of its own on {structure[outcomes[0]].response!r}, which has "
            "no discrete endogenous regressor. Use fit.margins(), or name another outcome=."
        )
    several = len({each.treatment for each in contrasts}) > 1
    found = {}
    for each in contrasts:
        label = f" of {each.treatment}{each.label}" if several else each.label
        for (effect, measure), value in _of_contrast(system, at, weights, each).items():
            found[f"{effect}{label}{measure}{_held(system, each)}"] = value
    return found
