"""One self-contained HTML page about some fits."""

import base64
import platform
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from html import escape
from importlib import metadata
from io import BytesIO
from pathlib import Path
from typing import Any

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, SelectivityError
from selectivity.data.files.atomic import PathLike, destination, write_text
from selectivity.inference.checks.predictive import ppc
from selectivity.inference.core.display import Table
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.effects.results import Effects
from selectivity.inference.fit import Fit
from selectivity.inference.summary import prior_pairs
from selectivity.reports.columns import Column, Columns, aligned_keys, doubts, labelled
from selectivity.reports.plots.estimates import MOST_PANELS, plot_forest, plot_posterior
from selectivity.reports.plots.predictive import plot_ppc
from selectivity.reports.robustness.plot import plot_robustness
from selectivity.reports.robustness.quantity import headline
from selectivity.reports.robustness.table import Robustness, robustness
from selectivity.reports.tables.comparison import compare

type Fits = Mapping[str, Fit]

_PACKAGES = "selectivity pymc pytensor nutpie arviz numba formulaic pandas numpy scipy"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin: 2.2rem 0 .6rem; border-bottom: 1px solid #ccc; font-size: 1.3rem }
h3 { margin: 1.2rem 0 .3rem; font-size: 1.05rem }
nav a { margin-right: 1rem; color: #0072b2; white-space: nowrap; display: inline-block }
section div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .12rem .7rem; vertical-align: top }
.facts th, .facts td { text-align: left; padding-left: 0; padding-right: 1.4rem }
.facts th { font-weight: 600; white-space: nowrap }
.doubt { border-left: 4px solid #d55e00; background: #fdf1e8; padding: .5rem .8rem }
img { max-width: 100%; height: auto }
summary { cursor: pointer }
@media print { nav { display: none } img, tr { break-inside: avoid } }
"""


def report(
    *fits: Fit,
    path: PathLike,
    labels: Sequence[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    robustness: Any = None,
    margins: Any = None,
    equations: str | Iterable[str] | None = None,
    digits: int = 4,
) -> Path:
    """Write the specification, estimates, effects, tests, diagnostics, priors, plots and versions.

    The page needs no network and runs no script. Returns its path.

    Args:
        robustness: A quantity for `selectivity.robustness` on the first fit's model, or such a
            table. By default the model's headline quantity if its predictive check fails; False
            for none.
        margins: Kinds of prediction whose average marginal effects to add; or results of the fits'
            `margins`, `means` or `combine`.
        equations: Those to show in the table and the plots. `digits` is as in `compare`.
    """
    for each in fits:
        if isinstance(each, Effects):
            raise OptionError(
                "report takes fits, and shows their effects. Pass others as margins=."
            )
    columns, target = labelled(fits, labels), destination(path)
    named = dict(zip(columns, fits, strict=True))
    estimates = compare(
        *_without_doubts(fits), labels=list(named), equations=equations, alpha=alpha, digits=digits
    )
    title = str(title or " and ".join(dict.fromkeys(type(fit.model).__name__ for fit in fits)))
    checks = [_predictive_check(group) for group in _by_model(named)]
    sections = {
        "Diagnostics": _diagnostics(columns, [failure for _, failure in checks if failure]),
        "Specification and sample": _specifications(named),
        "Estimates": estimates.html() + _maxima(named),
        "Effects and margins": _effects(named, margins, alpha, digits),
        "Tests": _tests(named),
        "Plots": _plots(named, aligned_keys(columns, equations), alpha),
        "Predictive checks": "".join(content for content, _ in checks),
        "Robustness": _robustness(fits[0], robustness, bool(checks[0][1]), alpha),
        "Priors": _priors(named),
        "Settings and versions": _settings(named),
    }
    links = "".join(f'<a href="#s{k}">{name}</a>' for k, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{k}"><h2>{name}</h2>\n{content}</section>'
        for k, (name, content) in enumerate(sections.items())
    )
    write_text(
        target,
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>'
        f"</head>\n<body><h1>{escape(title)}</h1><nav>{links}</nav>\n{body}\n</body></html>\n",
    )
    return target


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>"


def _facts(rows: Iterable[Sequence[object]]) -> str:
    """A table whose first column names the rows."""
    lines = (
        f"<tr>{_tag('th', str(name))}{''.join(_tag('td', str(each)) for each in rest)}</tr>"
        for name, *rest in rows
    )
    return f'<div><table class="facts">{"".join(lines)}</table></div>'


def _image(figure: Any, description: str) -> str:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    width = round(100 * figure.get_figwidth())
    return f'<p><img alt="{escape(description)}" width="{width}" src="{source}"></p>'


def _by_model(fits: Fits) -> list[Fits]:
    groups: dict[int, dict[str, Fit]] = {}
    for name, fit in fits.items():
        groups.setdefault(id(fit.model), {})[name] = fit
    return list(groups.values())


def _diagnostics(fits: Columns, failed_checks: Sequence[str]) -> str:
    failed = [
        f"{name} DID NOT CONVERGE." for name, each in fits.items() if not each.result.converged
    ]
    found = [_tag("p", each, ' class="doubt"') for each in [*failed, *doubts(fits), *failed_checks]]
    calm = "Every fit converged, and none raised a warning."
    return "".join(found) or _tag("p", calm)


def _specifications(fits: Fits) -> str:
    parts = []
    for group in _by_model(fits):
        model = next(iter(group.values())).model
        parts.append(_tag("h3", f"{type(model).__name__}: {', '.join(group)}"))
        rows = [
            (name, "; ".join(map(str, value)) if isinstance(value, list | tuple) else value)
            for name, value in problem_of(model).arguments.items()
            if value is not None
            and (name != "mundlak" or problem_of(model).arguments.get("entity"))
        ]
        # The first note of a fit describes its sample.
        samples = {name: result_of(fit).notes[0] for name, fit in group.items()}
        alike = len(set(samples.values())) == 1
        rows += {
            "sample" + ("" if alike else f" of {n}"): text for n, text in samples.items()
        }.items()
        parts.append(_facts(rows))
    return "".join(parts)


def _maxima(fits: Fits) -> str:
    return "".join(
        Table(f"The maxima that {name} found", modes.T).html()
        for name, fit in fits.items()
        if (modes := result_of(fit).modes) is not None and len(modes) > 1
    )


def _tests(fits: Fits) -> str:
    rows = [(name, test) for name, fit in fits.items() for test in fit.tests.values()]
    return _facts(rows) if rows else _tag("p", "These methods come with no tests.")


def _without_doubts(results: Iterable[Any]) -> list[Column]:
    """Without the fits' diagnostics, which the page has at its top."""
    return [
        replace(each, diagnostics=[x for x in each.diagnostics if x not in each.result.diagnostics])
        for each in map(Column.of, results)
    ]


def _effects(fits: Fits, margins: Any, alpha: float, digits: int) -> str:
    """A table and a plot of the models' own effects, and of each kind of result in `margins`."""
    groups: dict[Any, dict[str, Effects]] = {"effects": {}}
    for name, fit in fits.items():
        if (own := fit.__headlines__()) is not None:
            groups["effects"][name] = own
    for each in (
        [] if margins is None else margins if isinstance(margins, list | tuple) else [margins]
    ):
        if not isinstance(each, Effects):
            groups[each] = {name: fit.margins(each) for name, fit in fits.items()}
            continue
        derived = each.__derived__()
        owners = [name for name, fit in fits.items() if result_of(fit) is derived.fit]
        if not owners:
            raise OptionError("margins= holds a result of a fit that isn't in this report.")
        key = (
            "effects" if derived.panel == "effects" else (derived.panel, derived.of, *derived.index)
        )
        groups.setdefault(key, {})[owners[0]] = each
    parts = []
    for group in filter(None, groups.values()):
        shared: dict[str, Any] = {"labels": list(group), "alpha": alpha}
        first, *_ = results = list(group.values())
        parts += [
            _tag("h3", first.title.rpartition(": ")[0]),
            compare(*_without_doubts(results), digits=digits, **shared).html(),
        ]
        if len(first.params) <= MOST_PANELS:
            parts.append(_image(plot_forest(*results, **shared), "These estimates and intervals"))
    return "".join(parts) or _tag("p", "The model has no effects of its own. Pass margins= a kind.")


def _plots(fits: Fits, keys: list[Key], alpha: float) -> str:
    parts = []
    if len(keys) > MOST_PANELS:
        parts.append(_tag("p", f"The first {MOST_PANELS} of {len(keys)} parameters are drawn."))
    keys = keys[:MOST_PANELS]
    forest = plot_forest(*fits.values(), labels=list(fits), params=keys, alpha=alpha)
    parts.append(_image(forest, "Each fit's estimates and intervals"))
    for group in _by_model(fits):
        points = [name for name, fit in group.items() if result_of(fit).draws is None]
        for name in group:
            shown = [key for key in keys if key in result_of(fits[name]).params]
            if name not in points and shown:
                names = [name, *points]
                figure = plot_posterior(
                    *(fits[each] for each in names), labels=names, params=shown, alpha=alpha
                )
                parts += [
                    _tag("h3", f"The posterior of {name}"),
                    _image(figure, "Posterior densities"),
                ]
    return "".join(parts)


def _predictive_check(fits: Fits) -> tuple[str, str]:
    """The check of one model's posterior, else its MAP, else any fit; and the verdict if it fails."""
    reasons = []
    for name, fit in sorted(
        fits.items(),
        key=lambda pair: (
            not pair[1].converged,
            result_of(pair[1]).draws is None,
            pair[1].method != "map",
        ),
    ):
        try:
            check = ppc(fit)
        except SelectivityError as error:
            reasons.append(_tag("p", f"{name} can't be checked. {error}"))
            continue
        content = (
            _tag("h3", Column.of(fit).flagged(name))
            + _image(plot_ppc(check), f"The data beside replicates. {check.verdict}")
            + f"<details><summary>The statistics</summary>{check.html()}</details>"
        )
        return content, "" if check.passed else f"{name}, predictive check: {check.verdict}"
    return "".join(reasons), ""


def _robustness(fit: Fit, wanted: Any, failed: bool, alpha: float) -> str:
    if wanted is False or (wanted is None and not failed):
        return _tag("p", "Not run. Pass robustness= a quantity to see it under other errors.")
    if isinstance(wanted, Robustness):
        table = wanted
    elif wanted is None or wanted is True:
        try:
            table = robustness(fit, headline(fit), alpha=alpha)
        except SelectivityError as error:
            return _tag("p", f"It can't be run. {error}")
    else:
        table = robustness(fit, wanted, alpha=alpha)
    return _image(plot_robustness(table), table.verdict) + table.html()


def _priors(fits: Fits) -> str:
    parts = [
        _tag("h3", name) + _facts(prior_pairs(result_of(fit)))
        for name, fit in fits.items()
        if fit.priors is not None
    ]
    return "".join(parts) or _tag("p", "No fit uses priors.")


def _settings(fits: Fits) -> str:
    rows = []
    for name, fit in fits.items():
        options = {
            "cov_type": fit.cov_type,
            **result_of(fit).clustering,
            "seed": result_of(fit).seed,
            **result_of(fit).options,
        }
        given = ", ".join(f"{k}={v!r}" for k, v in options.items() if v is not None)
        rows.append((name, " ".join([f"{given}.", *result_of(fit).notes[1:]])))
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return _facts([*rows, ("This page", ", ".join(versions))])
