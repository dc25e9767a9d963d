"""From a result to a saved fit."""

from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data import formulas
from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, OptionError
from selectivity.data.files.atomic import PathLike
from selectivity.data.frames import find
from selectivity.data.people import RULE_KEY
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.offsets import offset_codes
from selectivity.inference.core.result import Result
from selectivity.inference.storage import container, encoders
from selectivity.inference.storage import trust as trusting
from selectivity.inference.storage.fields import FRAMES, TEST_FIELDS, VALUES
from selectivity.inference.storage.identities import describe_identities
from selectivity.inference.storage.values import pack_frame, to_json


def save(
    fit: Result,
    tests: Mapping[str, HypothesisTest],
    built_in: bool,
    frame: pd.DataFrame | None,
    path: PathLike,
) -> None:
    """Write a fit atomically, with the `frame` of `needed_columns` or with no rows at all."""
    problem = fit.problem
    arrays = {"estimates": fit.values, "std_errors": fit.errors, "covariance_root": fit.root}
    description: dict[str, Any] = {
        "written_by": import_module("selectivity").__version__,
        "model": {
            "class": problem.name,
            "built_in": built_in,
            "arguments": {name: to_json(value) for name, value in problem.arguments.items()},
            "doubts": list(problem.doubts),
            "indicators": list(problem.indicators()),
            "designs": {name: encoders.describe(each) for name, each in problem.encoders.items()},
        },
        "fit": _describe(fit, tests, arrays),
        "data": None,
    }
    offsets = offset_codes(problem)
    description["fit"]["offsets"] = list(offsets)
    for position, codes in enumerate(offsets.values()):
        if frame is not None and codes is not None:
            arrays[f"offset_rows_{position}"] = codes
    scales = {each.name: each.levels for each in problem.equations if each.kind == "ordered"}
    brackets = {each.name: each.brackets for each in problem.equations if each.kind == "interval"}
    if scales or brackets:
        description["model"]["scales"] = to_json({**scales, **brackets})
    if identities := problem.identities():
        description["model"]["identities"] = describe_identities(identities)
    if frame is not None:
        labels = to_json(frame.attrs["value_labels"])
        description["data"] = pack_frame(frame, "data", arrays) | {"value_labels": labels}
        description["data"]["variable_labels"] = frame.attrs["variable_labels"]
        description["data"][RULE_KEY] = problem.sample.people.rule
    else:
        for encoder in problem.encoders.values():
            encoders.refuse_learnt_knots(encoder)
    container.write(path, description, arrays)


def _describe(
    fit: Result, tests: Mapping[str, HypothesisTest], arrays: dict[str, Array]
) -> dict[str, Any]:
    entry = {name: to_json(getattr(fit, name)) for name in VALUES}
    entry["parameters"] = [list(key) for key in fit.params]
    entry["strata"], entry["infinite"] = fit.strata, [list(key) for key in fit.infinite]
    entry["curves"] = [list(key) for key in fit.curves]
    if fit.curves:
        arrays["curves"] = np.array([[each.values, each.spreads] for each in fit.curves.values()])
    entry["priors"], entry["default_priors"] = to_json(fit.priors), 2
    entry["tests"] = {
        key: {name: to_json(getattr(test, name)) for name in TEST_FIELDS}
        for key, test in tests.items()
    }
    for name in FRAMES:
        frame = getattr(fit, name)
        entry[name] = None if frame is None else pack_frame(frame, name, arrays)
    if fit.draws is not None:
        arrays["draws"] = fit.draws
    entry["sampler"] = {name: values.dtype == bool for name, values in fit.stats.items()}
    for name, values in fit.stats.items():
        arrays[f"sampler_{name}"] = values.astype(np.int8) if values.dtype == bool else values
    return entry


def needed_columns(fit: Result) -> pd.DataFrame:
    """Every row of the columns that the model's arguments, `cluster=` and `strata=` name."""
    if fit.problem.data is None:
        raise OptionError("This fit was loaded without its data. Save it with data=False.")
    problem, source = fit.problem, fit.problem.sample.source
    names: list[str] = []
    given = [*problem.arguments.items(), *fit.clustering.items()]
    for argument, value in [*given, ("formulas", [each.formula for each in problem.equations])]:
        if argument in trusting.COLUMNS:
            names += trusting.strings(value)
        elif argument not in trusting.CHOICES:
            for text in trusting.strings(value):
                with suppress(DataError):
                    for factor in trusting.factors(text):
                        names += formulas.factor_variables(factor)
    sides = [side for e in problem.equations for side in (e.ends if e.kind == "interval" else [e])]
    names += [each.response for each in sides if each.response in source]
    names += [each.exposure for each in problem.equations if each.exposure]
    columns = {}
    for name in dict.fromkeys(names):
        with suppress(DataError):
            column = find(source, name, "")
            if name in source or name not in source.index.names:
                columns[name] = column.array
    frame = pd.DataFrame(columns, index=source.index, copy=False)
    labels = source.attrs.get("value_labels", {})
    frame.attrs["value_labels"] = {name: labels[name] for name in columns if name in labels}
    titles = source.attrs.get("variable_labels", {})
    frame.attrs["variable_labels"] = {name: str(titles[name]) for name in columns if name in titles}
    return frame
