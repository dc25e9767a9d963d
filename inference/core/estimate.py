"""What an estimator returns, before a covariance is chosen and a `Result` is made of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.inference.core.curve import Curve


@dataclass(frozen=True, eq=False)
class Estimate:
    """A point estimate in the estimator's own coordinates.

    Attributes:
        report: Turns such vectors, along the last axis, into the reported parameters.
        influence: Gives a row for each row of the sample, such that the estimation error is
            about their weighted sum. Robust and clustered covariances and tests between
            estimators all come from it. None leaves only `covariances` and the bootstrap.
        covariances: The model-based covariances of `point` on offer, by `cov_type`.
        default_cov: The `cov_type` when the user, the weights and the panel don't imply another.
        rows: The rows that the estimator uses, if not all.
        on_likelihood: True when the parameters are a point of the model's likelihood. Scales and
            correlations then get intervals that respect their ranges.
        by_person: True when a panel's dependence is in the estimator's own covariances.
        off_model: Why the parameters don't mean what the model's simulator and predictions take
            them to (a logit's coefficients, say). Only the linear prediction is then offered.
        doubts: Sentences to warn with. `notes` are sentences that only inform.
    """

    point: Array
    report: Callable[[Array], Mapping[Key, Any]]
    influence: Callable[[], Array] | None = None
    covariances: Mapping[str, Callable[[], Array]] = field(default_factory=dict)
    default_cov: str = "robust"
    rows: Array | None = None
    llf: float = np.nan
    converged: bool = True
    on_likelihood: bool = False
    by_person: bool = False
    off_model: str = ""
    doubts: Sequence[str] = ()
    notes: Sequence[str] = ()
    modes: Callable[[], pd.DataFrame] | None = None
    priors: pd.Series | None = None
    undefined: Sequence[Key] = ()
    """Reported parameters that have no standard error at this estimate."""
    held: Sequence[Key] = ()
    """Reported parameters that were fixed, whose errors are exactly zero."""
    local: bool = False
    """Whether the objective rises above this maximum elsewhere, without a top there."""
    from_priors: Callable[[], Array] | None = None
    """The covariance that the priors add to `point`, which no sandwich or resample shows."""
    settled: Mapping[str, Any] = field(default_factory=dict)
    """Options that the estimator chose from the data, and that a bootstrap holds fixed."""
    designs: Sequence[Design] = ()
    """Those of its reported equations that the problem doesn't have."""
    drivers: Sequence[int] = ()
    """Where `point` has the corrections' coefficients, which may be so uncertain that the scales and
    correlations derived from them need a `Curve`. `report` must then hold far along them."""
    profiled: "Callable[[Estimate, Array], dict[Key, Curve]] | None" = None
    """Gives a likelihood's curves, from the estimate and the covariance of its `point`."""

    @cached_property
    def params(self) -> dict[Key, float]:
        return {key: float(value) for key, value in self.report(self.point).items()}

    def jacobian(self, spread: Array) -> Array:
        """Of the reported parameters in `point`, by central differences of 0.001 `spread`."""
        steps = 1e-3 * np.where(spread > 0, spread, np.inf)
        # The step that survives rounding, which matters beside a large intercept.
        moves = np.diag(np.where(np.isfinite(steps), (self.point + steps) - self.point, 0.0))
        with np.errstate(all="ignore"):
            up, down = self.report(self.point + moves), self.report(self.point - moves)
            changes = np.array([np.broadcast_to(up[k] - down[k], len(moves)) for k in self.params])
            return np.where(np.diag(moves) > 0, changes / (2 * np.diag(moves)), 0.0)
