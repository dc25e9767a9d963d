"""What a table says below its estimates: a row a statistic, and notes on how each was fitted."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from selectivity.data.arrays import Key
from selectivity.data.clusters import design_name
from selectivity.data.errors import quoted
from selectivity.inference.checks.nested import criterion
from selectivity.inference.core.display import fixed
from selectivity.inference.core.parameters import label
from selectivity.inference.core.result import Result
from selectivity.inference.core.terms import base_levels
from selectivity.inference.optimize.maximum import LOCAL
from selectivity.inference.summary import bases_note
from selectivity.inference.table_plugin import outcome_name
from selectivity.reports.columns import Column, Columns

ERRORS = {
    "oim": "model-based",
    "opg": "OPG",
    "cluster": "clustered",
    "posterior": "posterior sd",
    "rescaled": "rescaled posterior sd",
}


def _selected(column: Column, seen: bool) -> str:
    """The observations on which the main equation applies, or the others."""
    fit = column.result
    main = [e for e in fit.problem.equations if e.response == outcome_name(fit) and e.kind]
    if fit.problem.data is None or not any(each.seen for each in main):
        return ""
    sample = fit.problem.sample
    number = sample.count(sample.designs[main[-1].name].rows)
    # A method that uses the selected rows alone has no others.
    return f"{number if seen else fit.nobs - number:,}" if seen or fit.nobs > number else ""


def cluster_count(column: Column) -> str:
    fit = column.result
    # The note has the count on the rows that the method used.
    said = next((each for each in fit.notes if each.startswith("Errors allow for")), "")
    counts = re.findall(r"([\d,]+) clusters in", said)
    if (
        not counts
        and fit.rescaled
        and fit.problem.data
        and (clusters := fit.clusters)
        and clusters.name
    ):
        counts = [f"{each.count(fit.problem.sample.weights):,}" for each in clusters.ways]
    return " and ".join(counts)


def _weights(column: Column) -> str:
    fit = column.result
    kind = "sampling" if fit.has_sampling_weights else "frequency"
    return f"{fit.problem.weights_column} ({kind})" if fit.problem.weights_column else ""


def _first_stage(column: Column) -> str:
    """The weakest first stage's F; a chi-squared is divided by its degrees of freedom."""
    tests = {} if column.fit is None else column.fit.tests
    found = [
        test.statistic / (test.df if test.distribution == "chi2" else 1)
        for name, test in tests.items()
        if name.startswith("first_stage") and not test.reason
    ]
    return f"{min(found):.2f}" if found else ""


def _llf(column: Column, pseudo: bool, digits: int) -> str:
    return fixed(digits)(column.result.llf) if column.result.is_pseudo == pseudo else ""


def _divergences(fit: Result) -> str:
    return "" if fit.method != "nuts" else f"{np.sum(fit.stats.get('diverging', 0)):,}"


type Row = tuple[str, Callable[[Column], str]]


def statistics(digits: int) -> dict[str, list[Row]]:
    """By name, the labels and cells of its rows. `digits` are the decimals of a likelihood."""
    show = fixed(digits)
    return {
        "N": [("Observations", lambda c: f"{c.result.nobs:,}")],
        "selected": [("Selected", partial(_selected, seen=True))],
        "unselected": [("Unselected", partial(_selected, seen=False))],
        "llf": [
            ("Log likelihood", partial(_llf, pseudo=False, digits=digits)),
            ("Log pseudo-likelihood", partial(_llf, pseudo=True, digits=digits)),
        ],
        "aic": [("AIC", lambda c: show(criterion(c.result, 2.0)))],
        "bic": [("BIC", lambda c: show(criterion(c.result, math.log(c.result.nobs))))],
        "first_stage": [("First-stage F", _first_stage)],
        "weights": [("Weights", _weights)],
        "errors": [("Errors", lambda c: ERRORS.get(c.result.cov_type, c.result.cov_type))],
        "clusters": [
            ("Clusters", lambda c: design_name(c.result.cluster, c.result.strata)),
            ("Number of clusters", cluster_count),
        ],
        "divergences": [("Divergences", lambda c: _divergences(c.result))],
    }


def _law(fit: Result) -> str:
    """In words, how the errors depart from joint normality."""
    given = fit.problem.arguments
    errors, copula = given.get("errors", "normal"), given.get("copula", "gaussian")
    shapes = errors.items() if isinstance(errors, Mapping) else [("", errors)]
    parts = [
        f"a {shape.replace('_', '-')} error" + (f" in {equation}" if equation else "")
        for equation, shape in shapes
        if shape != "normal"
    ]
    parts += ["Student's t errors"] if given.get("family") == "student_t" else []
    parts += [] if copula == "gaussian" else [f"a {copula.capitalize()} copula"]
    return " and ".join(parts) if fit.on_likelihood else ""


def method_notes(
    columns: Columns, keys: Sequence[Key], named: Callable[[str], str] | None = None
) -> Iterator[str]:
    """What a reader would otherwise take a column to be, and the base levels behind `keys`.

    A table that has `named` its variables says itself what its margins are of.
    """
    for name, column in columns.items():
        fit = column.result
        if fit.is_posterior_mode:
            yield f"{name} has priors, so it is not maximum likelihood."
        if fit.options.get("fixed"):
            yield f"{name} holds parameters fixed; they have no error."
        if fit.options.get("gls"):
            yield f"{name} has a GLS second step."
        if len(terms := [label(key) for key in fit.infinite]) > 6:
            where = " and ".join(dict.fromkeys(key[0] for key in fit.infinite))
            yield f"{name} has perfect prediction, so {len(terms)} coefficients of {where} aren't finite."
        elif terms:
            yield f"{name} has perfect prediction, and no finite estimate of {quoted(terms)}."
        if any(each.startswith(LOCAL) for each in fit.diagnostics):
            yield f"{name} is a local maximum: the likelihood is higher toward a boundary."
        if bent := [key[1] for key in keys if key in fit.params and fit.is_bent(key)]:
            yield (
                f"In {name}, intervals and tests of {quoted(bent)} follow a profile or curve, not "
                "the standard error."
            )
        if (law := _law(fit)) and law != f"a {name} error":
            yield f"{name} has {law}."
        if fit.off_model:
            yield f"{name}: {fit.off_model}"
    population = [k for k, v in columns.items() if any(x.population for x in v.derived)]
    if population:
        yield f"The averages' errors in {', '.join(population)} allow for having sampled the rows."
    own = [each.derived[0] for each in columns.values() if not each.fit]
    for each in own[:1] if len({each.of for each in own}) == 1 else ():
        if each.of and (named is None or not each.kind):
            yield f"The {each.panel} are {'of' if each.kind else 'with'} {each.of}."
    bases = [
        (
            equation,
            (named or str)(re.sub(r"^(?:C|factor)\(`?([^,`]+)`?(,.*)?\)$", r"\1", factor)),
            level,
        )
        for each in columns.values()
        for equation, factor, level in base_levels(each.result)
        if any(_shows(key, equation, factor) for key in keys)
    ]
    yield from bases_note(bases)


def _shows(key: Key, equation: str, factor: str) -> bool:
    """Whether a row is of one of the factor's levels: a coefficient, or a margin."""
    variable = key[1].partition("[")[0]
    margin = "[" in key[1] and "[T." not in key[1] and variable in factor
    return margin or (key[0] == equation and f"{factor}[T." in key[1])
