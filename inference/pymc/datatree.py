"""A result's draws as an ArviZ DataTree."""

from typing import Any

import numpy as np

from selectivity.inference.core.draws import parameter_draws
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.result import Result


def by_equation(params: Params) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Variables as ArviZ shows them: a list of values an equation, and each error term alone.

    Also each equation's terms, under the name of its dimension.
    """
    variables: dict[str, Any] = {}
    coords: dict[str, list[str]] = {}
    for (equation, term), value in params.items():
        if equation == "error":
            variables[term] = value
        else:
            variables.setdefault(equation, []).append(value)
            coords.setdefault(f"{equation}_term", []).append(term)
    return variables, coords


def to_datatree(fit: Result) -> Any:
    from arviz_base import from_dict

    variables, coords = by_equation(fit.named(parameter_draws(fit).copy()))
    dims = {name: [f"{name}_term"] for name, value in variables.items() if isinstance(value, list)}
    posterior = {k: np.stack(v, axis=-1) if k in dims else v for k, v in variables.items()}
    groups = {"posterior": posterior}
    if fit.stats:
        groups["sample_stats"] = {name: values.copy() for name, values in fit.stats.items()}
    tree = from_dict(groups, coords=coords, dims=dims)
    exact = fit.draws is not None
    source = "NUTS" if exact else f"normal approximation at the {fit.method} estimate"
    tree["posterior"].attrs |= {"inference_library": "selectivity", "draws_from": source}
    tree.attrs["draws_from"] = source
    return tree
