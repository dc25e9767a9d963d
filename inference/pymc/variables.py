"""How parameters become variables. `to_pymc` and `idata` share these, so each serves the other."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from selectivity.data.arrays import Key
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.problem import Problem


def safe(name: str) -> str:
    """netCDF, and so PyMC, allows no slash in a name."""
    return name.replace("/", "|")


@dataclass(frozen=True)
class Variable:
    """An equation's coefficients or a grouping's effects as a vector, or one error term."""

    keys: tuple[Key, ...]
    dim: str | None

    @property
    def coords(self) -> dict[str, list[str]]:
        return {} if self.dim is None else {self.dim: [term for _, term in self.keys]}

    def value(self, params: Params) -> Any:
        if self.dim is None:
            return params[self.keys[0]]
        return np.stack([params[key] for key in self.keys], axis=-1)

    def named(self, values: Any) -> dict[Key, Any]:
        """The inverse of `value`."""
        lines = [values] if self.dim is None else np.moveaxis(values, -1, 0)
        return dict(zip(self.keys, lines, strict=True))


def variables_of(keys: Iterable[Key]) -> dict[str, Variable]:
    found: dict[str, list[Key]] = {}
    for key in keys:
        found.setdefault(safe(key[1] if key[0] == "error" else key[0]), []).append(key)
    return {
        name: Variable(tuple(each), None if each[0][0] == "error" else f"{name}_term")
        for name, each in found.items()
    }


def free_variables(problem: Problem) -> dict[str, Variable]:
    """Those that are sampled. One that is reported on another scale gets the suffix `_free`."""
    layout = problem.layout
    # At a point that has nothing special, equal values are the same function.
    free = layout.to_free(
        layout.scales * np.random.default_rng(0).uniform(0.1, 0.4, len(layout.keys))
    )
    reported = problem.report(free)
    shown, variables = variables_of(reported), {}
    for name, each in variables_of(free).items():
        twin = shown.get(name, each)
        if set(twin.keys) != set(each.keys):
            variables[f"{name}_free"] = Variable(each.keys, f"{name}_free_term")
        elif name in shown and not np.allclose(twin.value(free), twin.value(reported), atol=0):
            variables[f"{name}_free"] = twin
        else:
            variables[name] = twin
    return variables


def named_values(variables: Mapping[str, Variable], values: Mapping[str, Any]) -> dict[Key, Any]:
    """From each variable's values to each parameter's."""
    return {
        key: value
        for name, each in variables.items()
        for key, value in each.named(np.asarray(values[name])).items()
    }
