"""One fit's summary."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from selectivity.data.arrays import Key
from selectivity.inference.core.display import Table
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import label
from selectivity.inference.core.result import NO_P_VALUES, Result
from selectivity.inference.core.terms import base_levels
from selectivity.inference.kernel.joint_slopes import JOINTLY

_ERRORS = {
    "oim": "Standard errors are the model's own.",
    "opg": "Standard errors are from the outer product of the scores.",
    "robust": "Standard errors are robust (sandwich).",
    "cluster": "Standard errors are clustered.",
    "bootstrap": "Standard errors are from a bootstrap of all steps.",
    "posterior": "Estimates and errors are posterior means and sds.",
    "rescaled": "Estimates and errors are from a pseudo-posterior, rescaled to the sandwich.",
}


def prior_lines(fit: Result) -> list[str]:
    return [f"{names} ~ {text}" for names, text in prior_pairs(fit)]


def prior_pairs(fit: Result) -> list[tuple[str, str]]:
    """The priors by name. Slopes that have one prior together are named together."""
    found: dict[tuple[str, str, str], list[Key]] = {}
    for key, text in () if fit.priors is None else fit.priors.items():
        found.setdefault((key[0], "" if text.startswith(JOINTLY) else key[1], text), []).append(key)
    return [
        (", ".join([label(keys[0]), *(term for _, term in keys[1:])]), text)
        for (_, _, text), keys in found.items()
    ]


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Table):
    """A fit's table, followed by its effects."""

    effects: Table | None = None

    def __repr__(self) -> str:
        return super().__repr__() + ("" if self.effects is None else f"\n\n{self.effects}")

    def html(self) -> str:
        return super().html() + ("" if self.effects is None else self.effects.html())


def likelihood_name(fit: Result) -> str:
    return "Log pseudo-likelihood" if fit.is_pseudo else "Log likelihood"


def bases_note(bases: Iterable[tuple[str, str, str]]) -> list[str]:
    """A sentence on the `base_levels`, if there are any."""
    found: dict[str, dict[str, list[str]]] = {}
    for equation, factor, level in bases:
        found.setdefault(factor, {}).setdefault(level, []).append(equation)
    parts = [
        f"{factor} = {level}"
        + (f" in {' and '.join(dict.fromkeys(where))}" if len(own) > 1 else "")
        for factor, own in found.items()
        for level, where in own.items()
    ]
    return [f"Base levels: {'; '.join(parts)}."] if parts else []


def summarise(fit: Result, tests: Mapping[str, HypothesisTest], effects: Table | None) -> Table:
    title = f"{fit.problem.name}, {fit.method_name}" + ("" if fit.converged else ": NOT CONVERGED")
    estimated = {equation for equation, _ in fit.params}
    sides = [
        each.response if each.response == each.name else f"{each.response} ({each.name})"
        for each in reversed(fit.problem.equations)
        if each.response and each.name in estimated
    ]
    notes = [
        f"Dependent variable{'s' * (len(sides) > 1)}: {', '.join(sides)}.",
        fit.notes[0],
        f"{_ERRORS[fit.cov_type]} Intervals are 95%.",
        *fit.notes[1:],
        *bases_note(base_levels(fit)),
    ]
    if not math.isnan(fit.llf):
        where = " at the posterior mean" if fit.draws is not None else ""
        notes.append(f"{likelihood_name(fit)}{where}: {fit.llf:.4f}.")
    frame = fit.tidy().set_index(["equation", "term"])
    if fit.is_posterior_mode:
        frame = frame.drop(columns=["statistic", "p_value"])
        notes.append(f"{NO_P_VALUES} Wald tests count the priors as data.")
    notes += [str(test) for test in tests.values()]
    if priors := prior_lines(fit):
        notes += ["Priors:", *(f"  {line}" for line in priors)]
    if effects is not None:
        effects = replace(effects, warnings=[x for x in effects.warnings if x not in fit.caveats])
    return Summary(title, frame, notes, fit.diagnostics, effects=effects)
