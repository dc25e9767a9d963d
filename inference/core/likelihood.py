"""A model's likelihood: the log density of one row, and the data it is applied to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from selectivity.data.arrays import Array
from selectivity.data.design import Design
from selectivity.inference.core.parameters import Layout, Scalar


class Row:
    """The arguments of a log density, as PyTensor variables: `row.sigma` or `row["sigma"]`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The likelihood has no {name!r}; it has {list(self.__dict__)}.")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


@dataclass(frozen=True)
class Structural:
    """The `term` of an `equation` is the left side of the equation `first`.

    Their errors come last, after that of one binary `rule`.
    """

    equation: str
    term: str
    first: str
    rule: str


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Everything that MAP, NUTS and the PyMC model are derived from.

    Attributes:
        log_density: A module-level function `(row, **options)` of elementwise PyTensor operations.
            It is compiled once for each set of names below and of options, whatever the data, so
            these names should not be the user's column names.
        indices: The designs whose linear indices it takes.
        scalars: Its other parameters, which it receives on their natural scale.
        observed: A finite value for every row. A boolean array may be the condition of a
            `pt.switch`; the compiled code then runs only the branch that applies.
        options: Constants that shape the function, with a faithful `repr`.
        loadings: For a panel, `(index, j)` maps to the weight on that index of the j-th of a
            person's independent standard normal effects.
        default_cov: "robust" if the model assumes less than its likelihood does.
        observed_from: Gives `observed` from other left sides (NaN where unseen), if its entries
            are not simply those. `pm.observe` needs it.
        grows: Whether it may have any number of arguments. A large Hessian is then not compiled.
        structural: An equation that NUTS samples in its reduced form.
    """

    log_density: Callable[..., Any]
    indices: Mapping[str, Design]
    scalars: Mapping[str, Scalar]
    observed: Mapping[str, Array]
    options: Mapping[str, Any] = field(default_factory=dict)
    loadings: Mapping[tuple[str, int], Scalar] = field(default_factory=dict)
    default_cov: str = "oim"
    observed_from: Callable[[Mapping[str, Array]], Mapping[str, Array]] | None = None
    grows: bool = False
    structural: Structural | None = None

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            list(self.indices.values()), [*self.scalars.values(), *self.loadings.values()]
        )

    def graph(self, values: Mapping[str, Any]) -> Any:
        """The log density at PyTensor variables for every index, scalar and observed value."""
        return self.log_density(Row(values), **self.options)
