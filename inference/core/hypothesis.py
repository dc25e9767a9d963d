"""A test's record, and Wald tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from selectivity.data.arrays import Array, Key
from selectivity.data.errors import printable
from selectivity.inference.core.parameters import TRANSFORMS, Params
from selectivity.inference.core.result import Result


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test and its null hypothesis. If it doesn't apply, `reason` says why and the rest is NaN."""

    name: str
    null: str
    statistic: float = np.nan
    df: int = 0
    pvalue: float = np.nan
    distribution: str = "chi2"
    reason: str = ""

    def __repr__(self) -> str:
        return printable(self._line())

    def _line(self) -> str:
        if self.reason:
            return f"{self.name} ({self.null}) doesn't apply: {self.reason}"
        p = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        return (
            f"{self.name} ({self.null}): {self.distribution}({self.df}) = {self.statistic:.2f}, {p}"
        )


def chi_squared(name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    return HypothesisTest(name, null, float(statistic), df, float(special.chdtrc(df, statistic)))


def wald_from_root(name: str, null: str, gaps: Array, root: Array) -> HypothesisTest:
    """Test that `gaps`, whose covariance is root @ root.T, are zero.

    Restrictions that repeat others don't count toward the degrees of freedom.
    """
    spread = np.linalg.norm(root, axis=1)
    if not (np.isfinite(spread).all() and np.isfinite(gaps).all() and spread.all()):
        return HypothesisTest(name, null, reason="a restriction has no standard error in this fit.")
    axes, sizes, _ = np.linalg.svd(root / spread[:, None], full_matrices=False)
    keep = sizes > 1e-7 * sizes[0]
    scaled = gaps / spread
    parts = axes[:, keep].T @ scaled
    if np.linalg.norm(scaled - axes[:, keep] @ parts) > 1e-4 * np.linalg.norm(scaled):
        reason = (
            "the restrictions contradict each other, or outnumber the clusters or replications."
        )
        return HypothesisTest(name, null, reason=reason)
    return chi_squared(name, null, ((parts / sizes[keep]) ** 2).sum(), int(keep.sum()))


def wald(
    fit: Result,
    name: str,
    null: str,
    zero: Sequence[Key] | Callable[[Params], Any],
    lone: Mapping[int, tuple[Key, float]] | None = None,
    reads: Sequence[Key] | None = None,
) -> HypothesisTest:
    """Test that these parameters, or the values of this function of them, are all zero.

    As in Stata, a likelihood's correlations are tested on the inverse tanh scale. `lone` says
    which of a function's values are a parameter less a number, and `reads` which it needs.
    """
    if not fit.converged:
        return HypothesisTest(name, null, reason="the fit did not converge.")

    def gaps(params: Params) -> Any:
        if callable(zero):
            return np.atleast_1d(zero(params))
        supports = [fit.problem.support(key) if fit.on_likelihood else "real" for key in zero]
        return [TRANSFORMS[s][0](params[key]) for s, key in zip(supports, zero, strict=True)]

    if fit.is_posterior_mode:
        name += ", with the priors counted as data"
    values, root = fit.delta(gaps, reads=reads if callable(zero) else zero)
    lone = lone or ({} if callable(zero) else {k: (key, 0.0) for k, key in enumerate(zero)})
    for place, (key, value) in lone.items():
        if key in fit.curves:
            values[place], root[place] = fit.distance(key, value)
    return wald_from_root(name, null, values, root)
