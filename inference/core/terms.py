"""A fit's parameters by the formulas' terms: a factor's levels, their base, an equation's slopes."""

from collections.abc import Iterator

from selectivity.data.arrays import Key
from selectivity.data.encoding import term_variables
from selectivity.data.errors import OptionError, quoted
from selectivity.inference.core.parameters import plain
from selectivity.inference.core.result import Result


def terms_named(fit: Result, name: str) -> dict[str, list[Key]]:
    """By equation, the parameters of a term such as "C(region)", or a bare variable's own terms."""
    found: dict[str, list[Key]] = {}
    for equation, encoder in fit.problem.encoders.items():
        for entry in encoder.spec.structure:
            variables = term_variables([entry.term])
            names = [str(entry.term), *(variables if len(variables) == 1 else ())]
            if plain(name) in {plain(text) for x in names for text in (x, f"{equation}:{x}")}:
                keys = [(equation, column) for column in entry.columns]
                found.setdefault(equation, []).extend(key for key in keys if key in fit.params)
    return {equation: keys for equation, keys in found.items() if keys}


def block_named(fit: Result, name: str, role: str) -> list[Key]:
    """An equation's slopes, or a factor's levels; none if the name is one parameter's, or unknown."""
    if any(plain(name) in (plain(key[1]), plain(":".join(key))) for key in fit.params):
        return []
    equation = name.removesuffix(":*")
    if encoder := fit.problem.encoders.get(equation):
        keys = [(equation, term) for term in encoder.terms if term != "Intercept"]
        return [key for key in keys if key in fit.params]
    found = terms_named(fit, name)
    if len(found) > 1:
        choices = quoted(f"{equation}:{name}" for equation in found)
        raise OptionError(f"{name!r} in {role} is ambiguous. Write one or more of {choices}.")
    return next(iter(found.values()), [])


def base_levels(fit: Result) -> Iterator[tuple[str, str, str]]:
    """The equation, the factor and the level, for each factor whose coefficients leave one out."""
    for equation, encoder in fit.problem.encoders.items():
        columns = encoder.spec.column_names
        if not any((equation, column) in fit.params for column in columns):
            continue
        names = " ".join(columns)
        for factor, levels in encoder.categories.items():
            absent = [level for level in levels if f"{factor}[T.{level}]" not in names]
            if len(absent) == 1 and set(map(str, levels)) != {"False", "True"}:
                yield equation, factor, str(absent[0])
