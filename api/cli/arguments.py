"""The commands, and their help."""

import argparse
import re
from collections.abc import Mapping
from typing import Any, NoReturn

from selectivity import __version__
from selectivity.cli.options import (
    AFTER,
    COMMANDS,
    FIT,
    JOURNAL,
    LEE_BOUNDS,
    READING,
    SAMPLE,
    WEIGHTS,
    Command,
    Options,
    flag,
    option,
)
from selectivity.data.errors import OptionError
from selectivity.reports.replications.run import NAMES

_OUTPUT: Options = {
    "format": {
        "choices": ["text", "csv", "json", "markdown", "latex", "html"],
        "help": "of the table on standard output (default: text)",
    },
    "equations": option("A,B", "show only these equations"),
    "alpha": option("P", "0.05 (the default) gives 95%% intervals", type=float),
    "digits": option("N", "decimals (default: 4)", type=int),
    "report": option("FILE.html", "write a page with tables, tests and plots"),
    "robustness": option("QUANTITY", "also show this, such as outcome:educ, under other errors"),
    "save": option("FILE.nc", "save the fit; several go to FILE-METHOD.nc"),
    "save_data": {
        "flag": "--no-save-data",
        "action": "store_const",
        "const": False,
        "help": "leave the rows out of what --save writes",
    },
}
_EXIT_CODES = "exit codes: 0 done, 2 a mistake in the input, 3 a fit did not converge, 130 Ctrl-C"


class _Once(argparse.Action):
    """argparse would silently keep only the last value of a repeated option."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{option_string} is given twice")
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and re.search(r"[~+]", message):
            message += ". Put each formula between quotes"
        raise OptionError(f"{message}. See '{self.prog} --help'.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # Failing here, in the innermost command, points at the help that lists its options.
        parsed, rest = super().parse_known_args(args, namespace)
        if rest:
            self.error(f"unrecognized arguments: {' '.join(rest)}")
        return parsed, rest


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="selectivity",
        description="Sample-selection and endogeneity models, by two-step, MAP and NUTS.",
        epilog=f"examples:\n  selectivity demo\n{_example('heckman')}\n"
        f"  selectivity replicate mroz --quick\n\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"selectivity {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        epilog = f"example:\n{examples}"
        return commands.add_parser(name, help=summary, description=summary, epilog=epilog)

    fit = add("fit", "fit a model to a data file", _example("heckman"))
    models = fit.add_subparsers(dest="model", required=True, metavar="MODEL")
    for name, command in COMMANDS.items():
        _add_model(models, name, command)

    bounds = add(
        "lee-bounds",
        "bound the effect of a randomised treatment under selection",
        '  selectivity lee-bounds trial.dta --outcome "log(re78)" --treatment train --by nodegree',
    )
    form = {"format": {"choices": ["text", "json"], "help": "(default: text)"}}
    _add_options(bounds, {"bounds": {**LEE_BOUNDS, **WEIGHTS}, "output": form})

    demo = add("demo", "fit, check and mend a wage equation", "  selectivity demo --output results")
    replicate = add(
        "replicate",
        "rebuild a paper's tables",
        "  selectivity replicate mroz --quick --output pages",
    )
    replicate.add_argument("name", choices=NAMES, metavar="NAME", help=", ".join(NAMES))
    replicate.add_argument("--quick", action="store_true", help="use fewer replications")
    for each, what in [(demo, "the plots"), (replicate, "NAME.md and its figures")]:
        each.add_argument("--output", metavar="DIR", default=".", help=f"the folder for {what}")
    return parser


def _example(name: str) -> str:
    lines = re.sub(r'" --', '" \\\n      --', COMMANDS[name].example)
    return f"  selectivity fit {name} women.dta \\\n      {lines}"


def _add_model(models: Any, name: str, command: Command) -> None:
    needed = [f"{flag(k, v)} FORMULA" for k, v in command.arguments.items() if v.get("required")]
    parser = models.add_parser(
        name,
        prog=f"selectivity fit {name}",
        usage=f"%(prog)s FILE {' '.join(needed)} [options]",
        help=command.summary,
        description=f"{command.model}: {command.summary}.",
        epilog=f"example:\n{_example(name)}\n\n{_EXIT_CODES}",
    )
    method = {"method": option("A,B", f"any of {command.methods} (default: map)")}
    groups = {
        "model": {**command.arguments, **SAMPLE},
        "fitting (each option goes to the methods that take it)": {
            **method,
            **command.options,
            **FIT,
        },
        "after the fit": AFTER,
        "output": _OUTPUT,
        "a table for a paper": JOURNAL,
    }
    _add_options(parser, groups)


def _add_options(parser: argparse.ArgumentParser, groups: Mapping[str, Options]) -> None:
    """A data file, these groups of options, and those for reading the file."""
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Stata, SPSS, SAS, R, Parquet or Excel"
    )
    reading = {"reading (needed only where the file is ambiguous)": READING}
    for title, options in {**groups, **reading}.items():
        group = parser.add_argument_group(title)
        for key, settings in options.items():
            rest = {k: v for k, v in settings.items() if k != "flag"}
            group.add_argument(flag(key, settings), dest=key, **{"action": _Once, **rest})


def options_of(arguments: argparse.Namespace) -> Options:
    """The options of the command that was given, as far as the library's messages name them."""
    if arguments.command == "lee-bounds":
        return {**LEE_BOUNDS, **WEIGHTS, **READING}
    if arguments.command != "fit":
        return {}
    own = {**COMMANDS[arguments.model].arguments, **COMMANDS[arguments.model].options}
    return {**AFTER, **JOURNAL, **own, **SAMPLE, **FIT, **READING, **_OUTPUT, "method": {}}


def respelled(message: str, known: Options) -> str:
    """A message of the library with its `cov_type='robust'` spelled `--cov-type robust`."""

    def spell(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or ""
        if name not in known:
            return match[0]
        if "const" in known[name]:
            return flag(name, known[name]) if value in ("", str(known[name]["const"])) else match[0]
        return f"{flag(name, known[name])} {re.sub(r'''^'(\w+)'$''', r'\1', value)}".rstrip()

    return re.sub(r"""(?<![\w'"(-])(\w+)=('[^']*'|"[^"]*"|-?\w+(?:\.\d+)?)?""", spell, message)
