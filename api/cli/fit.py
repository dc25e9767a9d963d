"""`selectivity fit`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import selectivity
from selectivity.cli import values
from selectivity.cli.options import COMMANDS, FIT, READING, SAMPLE, Command, flag
from selectivity.cli.output import Output
from selectivity.cli.systems import system_arguments
from selectivity.data.errors import OptionError, choose, quoted
from selectivity.data.files.atomic import destination
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.result import POSTERIORS
from selectivity.inference.fitting import options_by_method
from selectivity.inference.model import Model
from selectivity.reports.columns import Column

NOT_CONVERGED = 3


def run(arguments: Namespace) -> int:
    command = COMMANDS[arguments.model]
    methods = values.listed(arguments.method or "map")
    if not methods or len(set(methods)) < len(methods):
        raise OptionError("--method takes different methods between commas, as in twostep,map.")
    # Check all that we can before a fit that may take minutes.
    output = Output.of(arguments)
    targets, form = _targets(arguments, methods, output.files), output.form
    if "probability" in output.given and set(POSTERIORS).isdisjoint(methods):
        raise OptionError("--probability needs a posterior. Add nuts to --method.")
    specification = {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in values.given(arguments, [*command.arguments, *SAMPLE]).items()
    }
    if arguments.errors is not None:
        specification["errors"] = values.shapes(arguments.errors)
    if specification.pop("equation", None):
        specification |= system_arguments(vars(arguments))
    if arguments.robustness is not None and form != "text" and arguments.report is None:
        raise OptionError(f"--format {form} holds one table, so --robustness needs --report.")
    model = getattr(selectivity, command.model)(data=read_file(arguments), **specification)
    options = _options_for(model, methods, command, arguments)
    # A probit for each period adds equations, which the table checks later.
    later = getattr(arguments, "by_period", None) or {"margins", "means", "combine"} & {
        *output.given
    }
    for name in () if later else output.layout.get("equations", ()):
        known = [each.name for each in problem_of(model).equations]
        choose("equations", name, [*known, "error", "effects"])

    fits = [model.fit(method, **options[method]) for method in methods]
    # Files come first: a reader that closes the pipe early mustn't cost them.
    for fit, target in zip(fits, targets, strict=False):
        fit.save(target, data=arguments.save_data is None)
        print(f"Wrote {target}", file=sys.stderr)
    asked = [output.asked(fit) for fit in fits]
    columns = [
        Column.of(fit).followed_by(output.effects(fit), *own)
        for fit, own in zip(fits, asked, strict=True)
    ]
    output.write(fits, columns)
    robustness = None
    if arguments.robustness is not None:
        shared = {"alpha": output.alpha, "progress": arguments.progress}
        robustness = selectivity.robustness(fits[0], arguments.robustness, **shared)
    if arguments.report is not None:
        layout = dict(output.layout)
        # The page has a section of its own for what isn't an equation.
        fitted = {key[0] for fit in fits for key in fit.params.index}
        layout["equations"] = [x for x in layout.get("equations", ()) if x in fitted] or None
        margins = [each for own in asked for each in own]
        if "uncertainty" in output.given:
            margins += filter(None, map(output.effects, fits))
        selectivity.report(
            *fits, path=arguments.report, robustness=robustness, margins=margins, **layout
        )
        print(f"Wrote {arguments.report}", file=sys.stderr)
    print(output.text(fits, columns, asked[0]).rstrip("\n"))
    if robustness is not None and form == "text":
        print(f"\n{robustness}")
    return 0 if all(fit.converged for fit in fits) else NOT_CONVERGED


def read_file(arguments: Namespace) -> pd.DataFrame:
    options = values.given(arguments, READING)
    if options.get("header") == "none":
        options["header"] = None
    # A sheet called 2019 is far likelier than a two-thousandth sheet.
    if options.get("sheet", "").isdecimal() and len(options["sheet"]) < 3:
        options["sheet"] = int(options["sheet"])
    if "na_values" in options:
        options["na_values"] = values.missing_marks(options["na_values"])
    return selectivity.read_data(arguments.file, **options)


def _targets(arguments: Namespace, methods: Sequence[str], files: Sequence[str]) -> list[Path]:
    """Where each method's fit is saved. Checks the other outputs' places too."""
    saves = []
    if arguments.save is not None:
        destination(arguments.save)
        path = Path(arguments.save)
        saves = [path.with_stem(f"{path.stem}-{m}") for m in methods] if methods[1:] else [path]
    elif arguments.save_data is not None:
        raise OptionError("--no-save-data needs --save.")
    taken = [Path(arguments.file).expanduser().resolve()]
    outputs: list[Any] = [*saves, *files, arguments.report]
    for each in [each for each in outputs if each is not None]:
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
    given = values.given(arguments, known)
    readers: dict[str, Any] = {
        "priors": values.priors,
        "anchors": partial(values.words, "--anchor"),
    }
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
