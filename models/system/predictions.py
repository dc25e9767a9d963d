"""A system's kinds of prediction."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np
from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import InLevels
from selectivity.models.parts.kinds.continuous import Continuous
from selectivity.models.parts.latent.known import Known
from selectivity.models.parts.latent.levels import exponential
from selectivity.models.parts.selection import Predictions
from selectivity.models.system.conditions import Conditions, Measure


def measures(system: Conditions, name: str) -> dict[str, Measure]:
    """What describes a left side: its mean or, by "[level]", each level's chance."""
    margin, levels = system.errors[name], system.structure[name].levels
    by_level = zip(levels.values, levels.numbers, strict=True)
    return {"": margin.mean} | {f"[{k}]": partial(margin.chance, number=v) for k, v in by_level}


def _latent(system: Conditions, name: str, known: Known, index: Array) -> Array:
    margin = system.errors[name]
    shaped = getattr(margin, "shape", None)
    return index + (margin.partial_mean(known) if shaped else known.partial_mean(name))


def _own(
    system: Conditions, name: str, conditional: bool, rulers: Collection[str] = ()
) -> Predictions:
    """Those of one equation. Conditional ones are also given the left sides of `rulers`."""
    structure, equation = system.structure, system.structure[name]
    known = {*system.observed_for(name), *rulers} if conditional else set()
    observed = [each for each in structure.names if each in known]
    mean = partial(system.mean, name=name, observed=observed)
    kinds: Predictions = {"linear": lambda at: at.index(name)}
    if observed:
        kinds["linear"] = partial(mean, measure=partial(_latent, system, name))
    by_level = measures(system, name)
    for level, measure in by_level.items():
        kinds[f"outcome_probability{level}" if level else "mean"] = partial(mean, measure=measure)
    if equation.kind == "binary":
        kinds["outcome_probability"] = kinds["mean"]
    if not equation.seen:
        chances = {k: v for k, v in kinds.items() if "probability" in k}
        return kinds | {kind.removeprefix("outcome_"): each for kind, each in chances.items()}

    rules, seen = structure.rules(name), system.seen(name)
    unknown = rules.keys() - rulers
    before = [x for x in observed if unknown.isdisjoint([x, *structure.ancestors(x)])]
    chance = kinds["probability"] = partial(system.chance, cases=seen, observed=before)
    for level, measure in by_level.items():
        kind = f"selected_probability{level}" if level else "selected"
        kinds[kind] = partial(mean, measure=measure, cases=seen)
    kinds["unselected"] = partial(mean, measure=by_level[""], cases=system.unseen(name))
    kinds["expected"] = lambda at: chance(at) * kinds["selected"](at)
    kinds["selection_index"] = lambda at: special.ndtri(chance(at))
    if not before and [(structure[k].kind, v) for k, v in rules.items()] == [("binary", (1,))]:
        kinds["selection_index"] = lambda at: at.index(*rules)
    return kinds


def _rulers(system: Conditions, name: str) -> list[str]:
    """The equations that put a row in this regime, with those that show them."""
    rules, choosers = system.structure.rules, system.structure.choosers(name)
    return [*dict.fromkeys(each for ruler in choosers for each in (*rules(ruler), ruler))]


def _by_regime(
    system: Conditions, each: Mapping[str, Callable[[Point], Array]], at: Point
) -> Array:
    """Each row's own regime's."""
    result = np.full(len(at), np.nan)
    for name, predict in each.items():
        sides = system.sides(at, _rulers(system, name))
        met = [
            np.isfinite(sides[ruler]) & system.structure[ruler].has(sides[ruler], wanted)
            for ruler, wanted in system.structure.choosers(name).items()
        ]
        result = np.where(np.all(met, axis=0), predict(at), result)
    return result


def _summed(parts: Sequence[Callable[[Point], Array]], at: Point) -> Array:
    return np.sum([each(at) for each in parts], axis=0)


def predictions(system: Conditions, conditional: bool = False) -> Predictions:
    """The outcome's, and then each equation's as "name:kind". The default comes first."""
    structure = system.structure
    own = {name: _own(system, name, conditional) for name in structure.names}
    kinds = own[structure.names[-1]]
    if len(structure.outcomes) > 1:
        regimes = {x: _own(system, x, conditional, _rulers(system, x)) for x in structure.outcomes}
        means = ("linear", "mean", "outcome_")
        for name, each in regimes.items():
            own[name] |= {kind: each[kind] for kind in each if kind.startswith(means)}
        kinds = {
            kind: partial(_by_regime, system, {k: v[kind] for k, v in regimes.items()})
            for kind in kinds
            if kind.startswith((*means, "selected", "expected"))
            if all(kind in each for each in regimes.values())
        }
        if not conditional:
            kinds["expected"] = partial(_summed, [each["expected"] for each in regimes.values()])
    default = {"binary": "outcome_probability", "count": "mean"}.get(
        str(structure.equations[-1].kind)
    )
    kinds = {default or "linear": kinds[default or "linear"]} | kinds
    return kinds | {f"{name}:{k}": v for name, each in own.items() for k, v in each.items()}


def _level(margin: Continuous, known: Known, index: Array) -> Array:
    if margin.shape is None:
        return np.exp(index) * known.exponential_mean(margin.equation)
    level, sd = exponential(margin, known.at), margin.scale(known.at)
    return np.exp(index) * known.integral(margin.equation, lambda error: level(error / sd), None)


def _own_levels(system: Conditions, name: str) -> Predictions:
    measure = partial(_level, system.errors[name])
    mean = partial(system.mean, name=name, measure=measure, observed=[])
    kinds: Predictions = {"linear": mean, "mean": mean}
    if system.structure[name].seen:
        seen = system.seen(name)
        kinds["selected"] = partial(mean, cases=seen)
        kinds["unselected"] = partial(mean, cases=system.unseen(name))
        chance = partial(system.chance, cases=seen, observed=[])
        kinds["expected"] = lambda at: chance(at) * kinds["selected"](at)
    return kinds


def in_levels(system: Conditions) -> InLevels:
    """The means of exp(y), for each continuous left side."""
    structure = system.structure
    names = [name for name in structure.names if structure[name].kind == "continuous"]
    own = {name: _own_levels(system, name) for name in names}
    kinds = {f"{name}:{k}": (name, v) for name, each in own.items() for k, v in each.items()}
    last, outcomes = structure.names[-1], structure.outcomes
    if not set(outcomes) <= set(own):
        return kinds
    if len(outcomes) == 1:
        return {kind: (last, each) for kind, each in own[last].items()} | kinds
    return {"expected": (last, partial(_summed, [own[x]["expected"] for x in outcomes]))} | kinds
