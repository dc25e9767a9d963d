"""`sl.load`: from a saved fit's file to its model and fit."""

import inspect
from collections.abc import Mapping
from typing import Any

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, OptionError, SelectivityError, choose, quoted
from selectivity.data.files.atomic import PathLike
from selectivity.data.people import FIRST_RULE, RULE_KEY
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.fit import Fit
from selectivity.inference.model import Model, restored
from selectivity.inference.storage import container, encoders, reading
from selectivity.inference.storage import trust as trusting
from selectivity.inference.storage.fields import built_in
from selectivity.inference.storage.identities import saved_identities
from selectivity.inference.storage.values import from_json, unpack_frame


def load(path: PathLike, *, trust: bool = False, model: type[Model] | None = None) -> Fit:
    """Read a fit that `fit.save` wrote.

    Args:
        trust: Allow formula terms beyond the known functions. They are Python code that runs
            with your rights, so pass True only for a file whose author you trust.
        model: The class, if the fit is of your own subclass of `Model`.
    """
    choose("trust", trust, [True, False])
    description, arrays = container.read(path)
    try:
        rebuilt, entry = _rebuild_model(description, arrays, trust, model), description["fit"]
        result = reading.saved_result(problem_of(rebuilt), entry, arrays)
        return Fit(rebuilt, result, reading.saved_tests(entry))
    except SelectivityError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise container.damaged(path) from error


def _model_class(entry: Mapping[str, Any], given: type[Model] | None) -> type[Model]:
    name = entry["class"]
    if given is not None:
        if not (isinstance(given, type) and issubclass(given, Model) and given.__name__ == name):
            raise OptionError(
                f"This is a fit of {name}, so model= must be that class, not {given!r}."
            )
        return given
    if not entry["built_in"]:
        raise OptionError(
            f"This is a fit of {name}, which isn't part of selectivity. Import that class, and "
            f"pass it: load(path, model={name})."
        )
    if (known := built_in(name)) is None:
        raise DataError(f"This release has no model {name!r}. Upgrade selectivity.")
    return known


def _arguments(cls: type[Model], entry: Mapping[str, Any]) -> dict[str, Any]:
    """The saved arguments, and the defaults of those that the class has gained since."""
    saved = {name: from_json(value) for name, value in entry["arguments"].items()}
    if not entry["built_in"]:
        return saved
    taken = inspect.signature(cls).parameters
    if unknown := [name for name in saved if name not in taken]:
        raise DataError(
            f"{cls.__name__} has no argument {quoted(unknown)} in this release. Upgrade selectivity."
        )
    gained = [each for name, each in taken.items() if name not in (*saved, "data")]
    return saved | {each.name: each.default for each in gained if each.default is not each.empty}


def _refuse(doubtful: list[str]) -> None:
    if doubtful:
        raise OptionError(
            f"The file's formulas hold {quoted(dict.fromkeys(doubtful), most=5)}, beyond the "
            "functions known to be harmless, and would run as Python code. If you trust whoever "
            "wrote the file, pass trust=True."
        )


def _rebuild_model(
    description: Mapping[str, Any],
    arrays: Mapping[str, Array],
    trust: bool,
    given: type[Model] | None,
) -> Model:
    entry = description["model"]
    cls = _model_class(entry, given)
    arguments = _arguments(cls, entry)
    if not trust:
        _refuse(trusting.doubtful_arguments(arguments))
        _refuse(trusting.doubtful_arguments(from_json(description["fit"]["options"])))
        for design in entry["designs"].values():
            _refuse([each for each in encoders.expressions(design) if not trusting.is_known(each)])
    saved = {
        name: encoders.rebuild(design, f"the {name} formula")
        for name, design in entry["designs"].items()
    }
    indicators, doubts = list(entry["indicators"]), tuple(entry["doubts"])
    scales = from_json(entry.get("scales", {"dict": []}))
    model = restored(cls, arguments, saved, indicators, doubts, saved_identities(entry), scales)
    if not trust:
        # A model may assemble its formulas from several arguments.
        equations = problem_of(model).equations
        _refuse([term for each in equations for term in trusting.doubtful_terms(each.formula)])
    if description["data"] is None:
        return model
    frame = unpack_frame(description["data"], arrays)
    frame.attrs["value_labels"] = from_json(description["data"]["value_labels"])
    frame.attrs["variable_labels"] = dict(description["data"].get("variable_labels", {}))
    if arguments.get("entity") is not None:
        # The coefficients belong to the person means as they were made when the fit was.
        frame.attrs[RULE_KEY] = description["data"].get(RULE_KEY, FIRST_RULE)
    with encoders.as_saved(saved, problem_of(model).equations, frame) as rows:
        rebuilt = model.with_data(rows)
    for name, stored in saved.items():
        if (terms := problem_of(rebuilt).encoders[name].terms) != stored.terms:
            raise DataError(
                f"The saved data now gives {stored.role} the terms "
                f"{quoted(terms)}, not {quoted(stored.terms)}. Load the "
                f"file with selectivity {description['written_by']}, which wrote it."
            )
    return rebuilt
