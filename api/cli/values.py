"""Options whose text stands for a dictionary."""

import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

from selectivity.data.errors import OptionError, quoted
from selectivity.inference.core.prior import Prior
from selectivity.inference.kernel.default_priors import NAMED
from selectivity.inference.kernel.priors import REST


def listed(text: str) -> list[str]:
    return [each.strip() for each in text.split(",") if each.strip()]


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _by_name(pairs: Sequence[tuple[str, Any]], flag: str) -> dict[str, Any]:
    named = {name.strip(): value for name, value in pairs}
    if len(named) < len(pairs):
        raise OptionError(f"{flag} names a parameter twice. Keep one.")
    return named


def priors(texts: Sequence[str]) -> str | dict[str, Any]:
    """From `NAME=Family(key=number, ...)`. A set's name covers the other parameters."""
    pairs: list[tuple[str, Any]] = [(REST, name) for name in NAMED if name in texts]
    if len(pairs) > 1:
        raise OptionError(f"--prior names the sets {quoted(name for _, name in pairs)}. Keep one.")
    for text in [text for text in texts if text not in NAMED]:
        try:
            ((name, family, inside),) = re.findall(r"^(.+)=\s*(\w+)\s*\(([^()]*)\)\s*$", text)
            parts = [each.split("=") for each in inside.split(",") if each.strip()]
            numbers = {key.strip(): float(value) for key, value in parts}
        except ValueError:
            raise OptionError(
                f"Can't read --prior {text!r}. Write it like 'outcome:educ=Normal(mu=0, sigma=0.1)'."
            ) from None
        if len(numbers) < len(parts):
            raise OptionError(f"--prior {text!r} gives a parameter twice. Give each once.")
        pairs.append((name, Prior(family, **numbers)))
    named = _by_name(pairs, "--prior")
    return named[REST] if list(named) == [REST] else named


def numbers(flag: str, texts: Sequence[str]) -> dict[str, float]:
    pairs = []
    for text in texts:
        try:
            name, value = text.rsplit("=", 1)
            pairs.append((name, float(value)))
        except ValueError:
            raise OptionError(f"Can't read {flag} {text!r}. Write it like rho=0.5.") from None
    return _by_name(pairs, flag)


def missing_marks(texts: Sequence[str]) -> list[str] | dict[str, list[str]]:
    """Marks for all columns, or as `COLUMN=MARK` by column."""
    if not any("=" in text for text in texts):
        return list(texts)
    if not all("=" in text for text in texts):
        raise OptionError("Give every --na-values a column, as in wage=-99, or none of them.")
    marks: dict[str, list[str]] = {}
    for column, mark in (text.rsplit("=", 1) for text in texts):
        marks.setdefault(column, []).append(mark)
    return marks


def shapes(texts: Sequence[str]) -> str | dict[str, str]:
    """The outcome's shape, or as `EQUATION=SHAPE` each equation's."""
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    if not all("=" in text for text in texts):
        raise OptionError("Give each of several --errors as EQUATION=SHAPE.")
    return _by_name([text.rpartition("=")[::2] for text in texts], "--errors")


def words(flag: str, texts: Sequence[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise OptionError(f"Can't read {flag} {text!r}. Write two names with = between them.")
    return _by_name([text.partition("=")[::2] for text in texts], flag)


def settings(texts: Sequence[str]) -> str | dict[str, Any]:
    """From `educ=8,12,16` or `region=south`; or the word means."""

    def value(text: str) -> Any:
        if re.fullmatch(r"[-+]?\d+", text):
            return int(text)
        try:
            return float(text)
        except ValueError:
            return text

    if list(texts) == ["means"]:
        return "means"
    grids = {name: [*map(value, listed(text))] for name, text in words("--at", texts).items()}
    return {name: each[0] if len(each) == 1 else each for name, each in grids.items()}
