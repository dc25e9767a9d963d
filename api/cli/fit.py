"""`selectivity fit`."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import selectivity
from selectivity.cli import values
from selectivity.cli.options import COMMANDS, FIT, READING, SAMPLE, Command, flag
from selectivity.cli.systems import system_arguments
from selectivity.data.errors import OptionError, choose, count, quoted
from selectivity.data.files.atomic import destination
from selectivity.inference.core.display import wrapped
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.result import tail_share
from selectivity.inference.fit import Fit
from selectivity.inference.fitting import options_by_method
from selectivity.inference.model import Model
from selectivity.reports.labels import aligned_keys, labelled
from selectivity.reports.tables.comparison import compare, facts

NOT_CONVERGED = 3


def run(arguments: Namespace) -> int:
    command = COMMANDS[arguments.model]
    methods = _listed(arguments.method or "map")
    if not methods or len(set(methods)) < len(methods):
        raise OptionError("--method takes different methods between commas, as in twostep,map.")
    # Whatever can be checked is, before a fit that may take minutes.
    table, targets = _table_options(arguments), _targets(arguments, methods)
    specification = {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in given_options(arguments, [*command.arguments, *SAMPLE]).items()
    }
    if arguments.errors is not None:
        specification["errors"] = values.shapes(arguments.errors)
    if specification.pop("equation", None):
        specification |= system_arguments(vars(arguments))
    form = arguments.format or "text"
    if arguments.robustness is not None and form != "text" and arguments.report is None:
        raise OptionError(f"--format {form} holds one table, so --robustness needs --report.")
    model = getattr(selectivity, command.model)(data=read_file(arguments), **specification)
    options = _options_for(model, methods, command, arguments)
    # A probit for each period adds equations, which the table checks later.
    for name in () if getattr(arguments, "by_period", None) else table.get("equations", ()):
        choose("equations", name, [*(each.name for each in problem_of(model).equations), "error"])

    fits = [model.fit(method, **options[method]) for method in methods]
    # Files come first: a reader that closes the pipe early mustn't cost them.
    for fit, target in zip(fits, targets, strict=False):
        fit.save(target, data=arguments.save_data is None)
        print(f"Wrote {target}", file=sys.stderr)
    alpha, robustness = table.get("alpha", 0.05), None
    if arguments.robustness is not None:
        shared = {"alpha": alpha, "progress": arguments.progress}
        robustness = selectivity.robustness(fits[0], arguments.robustness, **shared)
    if arguments.report is not None:
        selectivity.report(*fits, path=arguments.report, alpha=alpha, robustness=robustness)
        print(f"Wrote {arguments.report}", file=sys.stderr)
    print(_formatted(fits, form, table).rstrip("\n"))
    if robustness is not None and form == "text":
        print(f"\n{robustness}")
    return 0 if all(fit.converged for fit in fits) else NOT_CONVERGED


def _listed(text: str) -> list[str]:
    return [each.strip() for each in text.split(",") if each.strip()]


def given_options(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def read_file(arguments: Namespace) -> pd.DataFrame:
    options = given_options(arguments, READING)
    if options.get("header") == "none":
        options["header"] = None
    # A sheet called 2019 is far likelier than a two-thousandth sheet.
    if options.get("sheet", "").isdecimal() and len(options["sheet"]) < 3:
        options["sheet"] = int(options["sheet"])
    if "na_values" in options:
        options["na_values"] = values.missing_marks(options["na_values"])
    return selectivity.read_data(arguments.file, **options)


def _table_options(arguments: Namespace) -> dict[str, Any]:
    table = given_options(arguments, ["equations", "alpha", "digits"])
    tail_share(table.get("alpha", 0.05))
    count("digits", table.get("digits", 4), 2)
    if "digits" in table and arguments.format in ("csv", "json"):
        raise OptionError(f"--format {arguments.format} is never rounded. Leave --digits out.")
    if "equations" in table:
        table["equations"] = _listed(table["equations"])
    return table


def _targets(arguments: Namespace, methods: Sequence[str]) -> list[Path]:
    """Where each method's fit is saved. Checks the report's place too."""
    saves = []
    if arguments.save is not None:
        destination(arguments.save)
        path = Path(arguments.save)
        saves = [path.with_stem(f"{path.stem}-{m}") for m in methods] if methods[1:] else [path]
    elif arguments.save_data is not None:
        raise OptionError("--no-save-data needs --save.")
    taken = [Path(arguments.file).expanduser().resolve()]
    for each in saves + ([arguments.report] if arguments.report is not None else []):
        if (target := destination(each)) in taken:
            raise OptionError(
                f"{str(each)!r} is the data file or another output. Choose a new name."
            )
        taken.append(target)
    return saves


def _options_for(
    model: Model, methods: Sequence[str], command: Command, arguments: Namespace
) -> dict[str, dict[str, Any]]:
    """Each option goes to the methods that take it. One that none takes is an error."""
    known = {**FIT, **command.options}
    given = given_options(arguments, known)
    readers: dict[str, Any] = {"priors": values.priors}
    readers |= {name: partial(values.numbers, f"--{name}") for name in ("fixed", "start")}
    for name, read in readers.items():
        if name in given:
            given[name] = read(given[name])
    taken = {
        m: {*names, "seed", "progress"} for m, names in options_by_method(problem_of(model)).items()
    }
    for method, names in taken.items():
        default = "bootstrap" if method in command.bootstrapped else None
        if given.get("cov_type", default) != "bootstrap":
            names -= {"replications", "n_jobs"}
    for method in methods:
        if method not in model.methods:
            model.fit(method)  # Refuses, with the model's own reason.
    notes = []
    for name in given:
        spelled = flag(name, known[name])
        without = [method for method in methods if name not in taken[method]]
        if len(without) == len(methods):
            others = [method for method, names in taken.items() if name in names]
            mend = f"It applies to {quoted(others)}." if others else "Leave it out."
            if name in ("replications", "n_jobs"):
                mend = "It needs --cov-type bootstrap."
            raise OptionError(f"{spelled} doesn't apply to {quoted(methods)}. {mend}")
        # Nobody expects --draws to reach a two-step, but they may expect these to reach all.
        if without and name in ("cov_type", "cluster", "priors", "fixed"):
            notes.append(f"selectivity: note: {spelled} doesn't apply to {quoted(without)}.")
    for note in notes:
        print(note, file=sys.stderr)
    return {m: {name: value for name, value in given.items() if name in taken[m]} for m in methods}


def _formatted(fits: Sequence[Fit], form: str, table: Mapping[str, Any]) -> str:
    if form == "json":
        return _json(fits, **table)
    comparison = compare(*fits, **table)
    if form != "text":
        return getattr(comparison, f"to_{form}")()
    if len(fits) == 1 and not table:
        return str(fits[0].summary())
    lines = []
    for name, fit in labelled(fits, None).items():
        lines += [
            f"{name}:",
            *(f"  {each}" for each in [*result_of(fit).notes, *fit.tests.values()]),
        ]
    return "\n".join([str(comparison), "", *map(wrapped, lines)])


def _json(fits: Sequence[Fit], equations: Sequence[str] | None = None, alpha: float = 0.05) -> str:
    def plain(record: Mapping[Any, Any]) -> dict[str, Any]:
        """JSON has no NaN."""
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in record.items()
        }

    shown = {key[0] for key in aligned_keys(labelled(fits, None), equations)}
    entries = [
        {
            **plain(facts(fit)),
            "seed": result_of(fit).seed,
            "alpha": alpha,
            "diagnostics": list(fit.diagnostics),
            "params": [
                plain(row) for row in fit.tidy(alpha).to_dict("records") if row["equation"] in shown
            ],
            "tests": {name: plain(asdict(test)) for name, test in fit.tests.items()},
        }
        for fit in fits
    ]
    return json.dumps(entries, indent=2, allow_nan=False)
