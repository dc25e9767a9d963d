"""From a saved fit's description and arrays back to records."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from selectivity.data.arrays import Array
from selectivity.inference.core.curve import Curve
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.offsets import with_offsets
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import Result
from selectivity.inference.kernel.priors import REST
from selectivity.inference.storage.fields import FRAMES, TEST_FIELDS, VALUES
from selectivity.inference.storage.values import from_json, unpack_frame


def saved_result(problem: Problem, entry: Mapping[str, Any], arrays: Mapping[str, Array]) -> Result:
    values = {name: from_json(entry[name]) for name in VALUES}
    for name in FRAMES:
        values[name] = None if entry[name] is None else unpack_frame(entry[name], arrays)
    if entry["priors"] is not None:
        priors = pd.Series(from_json(entry["priors"]), name="prior")
        values["priors"] = priors.rename_axis(["equation", "term"])
        if "default_priors" not in entry:
            values["options"] |= {"priors": _as_first_released(values["options"].get("priors"))}
    if names := entry.get("offsets"):
        codes = {name: arrays.get(f"offset_rows_{k}") for k, name in enumerate(names)}
        problem = with_offsets(problem, codes)
    keys = [(equation, term) for equation, term in entry["parameters"]]
    stats = {name: arrays[f"sampler_{name}"] for name in entry["sampler"]}
    return Result(
        problem=problem,
        params=dict(zip(keys, arrays["estimates"].tolist(), strict=True)),
        root=arrays["covariance_root"],
        saved_errors=arrays["std_errors"],
        draws=arrays.get("draws"),
        stats={name: v.astype(bool) if entry["sampler"][name] else v for name, v in stats.items()},
        strata=entry.get("strata"),
        infinite=tuple((equation, term) for equation, term in entry.get("infinite", ())),
        curves={
            (equation, term): Curve(*arrays["curves"][k])
            for k, (equation, term) in enumerate(entry.get("curves", ()))
        },
        **values,
    )


def _as_first_released(priors: Any) -> Any:
    """The first release's defaults are now named "wide"."""
    return {REST: "wide", **priors} if isinstance(priors, Mapping) else "wide"


def saved_tests(entry: Mapping[str, Any]) -> dict[str, HypothesisTest]:
    """Tests may need the rows and a second optimisation, so the file holds their results."""
    return {
        key: HypothesisTest(**{name: from_json(test[name]) for name in TEST_FIELDS})
        for key, test in entry["tests"].items()
    }
