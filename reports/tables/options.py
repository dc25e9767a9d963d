"""`table`: from its options to a journal's table."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, choose, count, suggestion
from selectivity.inference.core.result import tail_share
from selectivity.reports.columns import (
    Column,
    aligned_keys,
    distinctions,
    labelled,
)
from selectivity.reports.names import Names
from selectivity.reports.tables import statistics as below
from selectivity.reports.tables.journal import JournalTable
from selectivity.reports.tables.rows import listed, matching, ordered

_STARS = (0.1, 0.05, 0.01)
_STATISTICS = ("N", "selected", "llf", "first_stage")


def table(
    *results: Any,
    labels: Sequence[str] | None = None,
    equations: str | Iterable[str] | None = None,
    keep: Any = None,
    drop: Any = None,
    order: Any = None,
    rename: Mapping[Any, str] | None = None,
    indicate: Mapping[str, Any] | None = None,
    statistics: str | Iterable[str] | None = None,
    effects: bool = False,
    stars: bool | Sequence[float] = False,
    intervals: bool = False,
    alpha: float | None = None,
    digits: int = 3,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    variable_labels: bool = True,
) -> JournalTable:
    """Fits, or their effects, margins or means, laid out for a paper.

    `keep`, `drop`, `order` and `indicate` take names or lists of them: "outcome:educ", "educ" in
    every equation, a factor or an equation, or a start such as "exper*".

    Args:
        labels: What stands under each column's number. By default its method.
        equations: The panels to show, in this order.
        keep: The rows to show, in this order.
        drop: Rows to leave out.
        order: Rows to put first in their panels.
        rename: Words for parameters, variables and equations.
        indicate: Rows of yes and no in the place of some terms: `{"Region effects": "region"}`.
        statistics: Below the estimates: any of "N", "selected", "unselected", "llf", "aic", "bic",
            "first_stage", "weights", "errors", "clusters" and "divergences", or a parameter.
        effects: Add each fit's `effects()` as a panel.
        stars: True for p below 0.1, 0.05 and 0.01, or such levels.
        intervals: Show intervals in the place of errors; `alpha` is one minus their level.
        digits: Decimals. A row of small numbers gets more, and one of large numbers fewer.
        title: The caption.
        notes: Sentences to add below.
        variable_labels: Whether to use those of the data's file.
    """
    switches = {"effects": effects, "intervals": intervals, "variable_labels": variable_labels}
    for name, value in switches.items():
        choose(name, value, [True, False])
    if alpha is not None and not intervals:
        raise OptionError("alpha= applies only with intervals=True.")
    given = list(labelled(results, None).values())
    if effects:
        given = _with_effects(given)
    columns = {f"({number})": each for number, each in enumerate(given, 1)}
    heads = distinctions(given) if labels is None else [*map(str, _several(labels))]
    if len(heads) != len(given):
        raise OptionError(f"labels= needs {len(given)} names, one for each result: {heads}.")
    if not isinstance(indicate, Mapping | None):
        raise OptionError("indicate= takes a dictionary, such as {'Region effects': 'region'}.")

    every = aligned_keys(columns)
    hidden = [key for each in given for key in each.result.params if not each.fit]
    indicated = {
        str(label): matching(columns, [*every, *hidden], names, "indicate")
        for label, names in (indicate or {}).items()
    }
    usual = _STATISTICS if any(each.fit for each in given) else _STATISTICS[:2]
    wanted = [_statistic(every, x) for x in (usual if statistics is None else _several(statistics))]
    kept, dropped, first = (
        [] if names is None else matching(columns, every, names, option)
        for option, names in [("keep", keep), ("drop", drop), ("order", order)]
    )
    gone = {*dropped, *wanted, *(key for keys in indicated.values() for key in keys)}
    keys = [
        k for k in aligned_keys(columns, equations) if k not in gone and (keep is None or k in kept)
    ]
    if not keys:
        raise OptionError("keep=, drop=, indicate= and equations= leave no row to show.")
    tail_share(0.05 if alpha is None else alpha)
    return JournalTable(
        _columns=columns,
        _labels=heads,
        _keys=ordered(keys, [*first, *kept]),
        _names=Names.of(columns, every, {} if rename is None else rename, variable_labels),
        _indicated=indicated,
        _statistics=wanted,
        _stars=_star_levels(stars),
        _intervals=intervals,
        _alpha=alpha or 0.05,
        _digits=count("digits", digits, 2),
        _title="" if title is None else str(title),
        _notes=[*map(str, _several(notes))],
    )


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, tuple) else listed(given)


def _with_effects(columns: Sequence[Column]) -> list[Column]:
    found = [each.followed_by(each.fit.__headlines__()) if each.fit else each for each in columns]
    if not any(each.fit and each.derived for each in found):
        for fit in filter(None, (each.fit for each in columns)):
            fit.effects()  # Refuses, with the model's own reason.
        raise OptionError("effects=True needs a fit among the results.")
    return found


def _statistic(keys: Sequence[Key], name: Any) -> str | Key:
    known = below.statistics(0)
    if isinstance(name, str) and name in known:
        return name
    own = [key for key in keys if name in (key, key[1], ":".join(key))]
    if len(own) != 1:
        choices = [*known, *(":".join(key) if own else key[1] for key in own or keys)]
        raise OptionError(f"statistics= has no {name!r}. {suggestion(name, choices)}")
    return own[0]


def _star_levels(stars: Any) -> Sequence[float]:
    if isinstance(stars, bool):
        return _STARS if stars else ()
    levels = _several(stars)
    if not (levels and all(isinstance(x, Real) and 0 < float(x) < 1 for x in levels)):
        raise OptionError(f"stars={stars!r} must be True, or levels such as (0.05, 0.01, 0.001).")
    return sorted(set(levels), reverse=True)
