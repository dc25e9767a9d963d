"""What any back end is asked for, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from selectivity.data.arrays import Array
from selectivity.inference.core.parameters import Layout
from selectivity.inference.optimize.newton import Optimum

# ArviZ's names for the statistics that a fit keeps, and the samplers' own.
_STATS = {
    "diverging": (),
    "energy": (),
    "tree_depth": ("depth",),
    "n_steps": (),
    "step_size": (),
    "acceptance_rate": ("mean_tree_accept",),
    "lp": ("logp",),
}


@dataclass(frozen=True)
class Request:
    seed: int
    draws: int
    tune: int
    chains: int
    acceptance: float
    priors: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    tune_if_normal: int | None = None
    """The warm-up that will do for a posterior that is all but normal."""


class Chains(NamedTuple):
    """Internal vectors by chain and draw, and the sampler's statistics."""

    theta: Array
    stats: dict[str, Array]


def statistics(trace: Any) -> dict[str, Array]:
    """Those of a DataTree, under ArviZ's names."""
    given = trace.get("sample_stats", {})
    return {
        ours: given[name].to_numpy()
        for ours, others in _STATS.items()
        for name in (*others, ours)
        if name in given and given[name].dims == ("chain", "draw")
    }


def whitening(optimum: Optimum, layout: Layout) -> Array:
    """A root of the covariance of the normal approximation, kept finite where that is flat."""
    curvatures, axes = np.linalg.eigh(-optimum.hessian * np.outer(layout.scales, layout.scales))
    return layout.scales[:, None] * (axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))) @ axes.T
