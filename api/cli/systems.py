"""The options of `selectivity fit system` that stand for equations and for pairs of them."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError

_EXAMPLE = "'wage: lwage ~ educ; kind=censored; lower=0; upper=none; seen=works:1'"


def _limit(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def _seen(text: str) -> tuple[str, Any]:
    name, values = text.split(":", 1)
    levels = [each.strip() for each in values.split(",")]
    wanted = [int(each) if re.fullmatch(r"-?\d+", each) else each for each in levels]
    return name.strip(), wanted if wanted[1:] else wanted[0]


_READERS: dict[str, Callable[[str], Any]] = {
    "kind": str,
    "seen": _seen,
    "lower": _limit,
    "upper": _limit,
    "exposure": str,
}


def _equation(text: str) -> Equation:
    head, *rest = re.split(r";(?=\s*\w+\s*(?:=|;|$))", text.strip().rstrip(";"))
    try:
        ((name, formula),) = re.findall(r"^([^:~]+):(.*~.*)$", head, re.DOTALL)
        pairs = [[part.strip() for part in each.split("=", 1)] for each in rest]
        options = {key: _READERS[key](value) for key, value in pairs}
    except (KeyError, ValueError):
        options = {}
        pairs = [[]]
    if len(options) < len(pairs):
        raise OptionError(
            f"Can't read --equation {text!r}. Give a name, a formula, and any of kind, seen, lower, "
            f"upper and exposure once, as in {_EXAMPLE}."
        )
    return Equation(name.strip(), formula.strip(), **options)


def system_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's `equations` and `uncorrelated`."""
    pairs = [[name.strip() for name in each.split(",")] for each in given.get("uncorrelated") or ()]
    return {"equations": [_equation(each) for each in given["equation"]], "uncorrelated": pairs}
