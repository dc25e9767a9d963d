"""Naming several fits, and lining up their parameters."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, choose
from selectivity.inference.core.fronts import result_of
from selectivity.inference.fit import Fit

type Fits = Mapping[str, Fit]


def labelled(fits: Sequence[Any], labels: Sequence[str] | None) -> dict[str, Fit]:
    """The fits by label. A default label says what sets its fit apart."""
    if not fits:
        raise OptionError("Give at least one fit, such as model.fit('map').")
    for each in fits:
        if not isinstance(each, Fit):
            mend = "Unpack it with a star." if isinstance(each, list | tuple) else "Fit it first."
            raise OptionError(f"Expected a fit, not a {type(each).__name__}. {mend}")
    if labels is None:
        return dict(zip(_default_labels(fits), fits, strict=True))
    names = [labels] if isinstance(labels, str) else [str(each) for each in labels]
    if len(names) != len(fits) or len(set(names)) != len(names):
        raise OptionError(f"labels= needs {len(fits)} different names, one for each fit: {names}.")
    return dict(zip(names, fits, strict=True))


def _default_labels(fits: Sequence[Fit]) -> list[str]:
    names = [result_of(fit).method_name for fit in fits]
    if len({type(fit.model) for fit in fits}) > 1:
        names = [f"{type(fit.model).__name__} {n}" for fit, n in zip(fits, names, strict=True)]
    if max(Counter(names).values()) > 1:
        names = [f"({position}) {name}" for position, name in enumerate(names, 1)]
    return names


def aligned_keys(fits: Fits, equations: str | Iterable[str] | None = None) -> list[Key]:
    """Every fit's parameters once, by equation. The fullest fit sets the order."""
    fullest_first = sorted(fits.values(), key=lambda fit: -len(fit.params))
    keys = list(dict.fromkeys(key for fit in fullest_first for key in fit.params.index))
    known = sorted(dict.fromkeys(key[0] for key in keys), key=lambda name: name == "error")
    if equations is not None:
        wanted = [equations] if isinstance(equations, str) else list(equations)
        known = list(dict.fromkeys(choose("equations", name, known) for name in wanted or [""]))
    return [key for name in known for key in keys if key[0] == name]


def doubts(fits: Fits) -> list[str]:
    """Every diagnostic once, after the labels of the fits that it concerns."""
    concerned: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for doubt in fit.diagnostics:
            concerned.setdefault(doubt, []).append(name)
    return [f"{', '.join(names)}: {doubt}" for doubt, names in concerned.items()]


def flagged(name: str, fit: Fit) -> str:
    """A label that can't pass a failed fit off as a good one."""
    return name if fit.converged else f"{name} (NOT CONVERGED)"
