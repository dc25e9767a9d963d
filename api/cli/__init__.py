"""The command line. Nothing heavy is imported until a command runs, so `--help` is instant."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from selectivity.cli.arguments import build_parser, options_of, respelled
from selectivity.cli.options import Options
from selectivity.data.errors import SelectivityError, SelectivityWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    argv = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An accent that the terminal can't show mustn't cost the user a finished fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    known: Options = {}
    warned = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in warned:
            warned.add(str(message))
            print(f"selectivity: warning: {respelled(str(message), known)}", file=sys.stderr)

    try:
        arguments = build_parser().parse_args(argv or ["--help"])
        known, module = options_of(arguments), arguments.command.replace("-", "_")
        with warnings.catch_warnings():
            warnings.simplefilter("always", SelectivityWarning)
            warnings.showwarning = show_warning
            code: int = import_module(f"selectivity.cli.{module}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (KeyboardInterrupt, Exception) as error:
        if _interrupted(error):
            print("selectivity: interrupted", file=sys.stderr)
            return 130
        if not isinstance(error, SelectivityError | OSError):
            raise
        print(f"selectivity: error: {respelled(str(error), known)}", file=sys.stderr)
        return 2
    return code


def _interrupted(error: BaseException | None) -> bool:
    """Ctrl-C inside an import or a compiled call surfaces as the cause of another error."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
