"""A result's draws as an ArviZ DataTree."""

from collections.abc import Mapping
from typing import Any

from selectivity.data.arrays import Array
from selectivity.inference.core.draws import parameter_draws
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.result import Result
from selectivity.inference.pymc.variables import free_variables, variables_of


def parameters(fit: Result, reported: Params) -> Any:
    """A Dataset of draws: the reported variables, then any others that `to_pymc` samples."""
    from arviz_base import dict_to_dataset

    variables = variables_of([key for key in reported if key not in fit.infinite])
    values = {name: each.value(reported) for name, each in variables.items()}
    if fit.on_likelihood and fit.problem.data is not None and not fit.off_model:
        free, whole = fit.problem.free(reported), variables_of(reported)
        others = {k: v for k, v in free_variables(fit.problem).items() if k not in whole}
        values |= {name: each.value(free) for name, each in others.items()}
        variables |= others
    return dict_to_dataset(
        values,
        coords={dim: terms for each in variables.values() for dim, terms in each.coords.items()},
        dims={name: [each.dim] for name, each in variables.items() if each.dim},
        sample_dims=["chain", "draw"],
    )


def to_datatree(fit: Result, kept: Array | slice = slice(None)) -> Any:
    """The posterior and the sampler's statistics, at the `kept` draws of each chain."""
    from arviz_base import dict_to_dataset
    from xarray import DataTree

    groups = {"posterior": parameters(fit, fit.named(parameter_draws(fit)[:, kept].copy()))}
    if fit.stats:
        stats: Mapping[str, Array] = {k: v[:, kept].copy() for k, v in fit.stats.items()}
        groups["sample_stats"] = dict_to_dataset(stats, sample_dims=["chain", "draw"])
    tree = DataTree.from_dict(groups)
    sampled = {"nuts": "NUTS", "laplace": "Laplace approximation with importance resampling"}
    source = f"normal approximation at the {fit.method} estimate"
    source = source if fit.draws is None else sampled[fit.method]
    source += ", rescaled to the sandwich" if fit.rescaled else ""
    tree["posterior"].attrs |= {"inference_library": "selectivity", "draws_from": source}
    tree.attrs["draws_from"] = source
    return tree
