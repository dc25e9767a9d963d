"""Which parameters a journal's table shows, and in what order."""

from collections.abc import Iterable, Sequence
from typing import Any

from selectivity.data.arrays import Key
from selectivity.data.errors import OptionError, suggestion
from selectivity.inference.core.parameters import label, plain
from selectivity.inference.core.terms import terms_named
from selectivity.reports.columns import Columns


def listed(names: Any) -> list[Any]:
    return (
        [names] if isinstance(names, str | tuple) or not isinstance(names, Iterable) else [*names]
    )


def matching(columns: Columns, keys: Sequence[Key], names: Any, option: str) -> list[Key]:
    """The keys that these names give, in their order. A name that gives none is an error.

    It may be a parameter's, a term's in every equation, a factor's or an equation's, and may end in *.
    """
    found: list[Key] = []
    # A tuple is one parameter if it can be, and otherwise several names.
    several = isinstance(names, tuple) and names not in keys
    for name in names if several else listed(names):
        text = ":".join(map(str, name)) if isinstance(name, tuple) else str(name)
        start = plain(text).removesuffix("*") if text.endswith("*") else None
        spellings = {key: (plain(key[1]), plain(":".join(key))) for key in keys}
        own = [key for key in keys if plain(text) in spellings[key]]
        own = own or [k for k in keys if start and any(x.startswith(start) for x in spellings[k])]
        if not own:
            blocks = (terms_named(each.result, text).values() for each in columns.values())
            known = {key for block in blocks for each in block for key in each}
            own = [k for k in keys if k in known or k[0] == text or k[1].startswith(f"{text}[")]
        if not own:
            choices = dict.fromkeys(x for key in keys for x in (key[1], label(key), key[0]))
            raise OptionError(
                f"{option}= names {name!r}, which no result has. {suggestion(text, choices)}"
            )
        found += own
    return list(dict.fromkeys(found))


def ordered(keys: Sequence[Key], first: Sequence[Key]) -> list[Key]:
    """Within each equation: these, then the others, then the intercept."""
    equations = list(dict.fromkeys(key[0] for key in keys))

    def rank(key: Key) -> tuple[int, int, bool]:
        place = first.index(key) if key in first else len(first)
        return equations.index(key[0]), place, key[1] == "Intercept"

    return sorted(keys, key=rank)
