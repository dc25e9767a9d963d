"""The likelihood-ratio test."""

from collections.abc import Mapping

from selectivity.data.arrays import Key
from selectivity.inference.core.hypothesis import HypothesisTest, chi_squared
from selectivity.inference.core.result import Result


def likelihood_ratio(
    fit: Result, name: str, null: str, fixed: Mapping[Key, float]
) -> HypothesisTest:
    """Compare a MAP fit with the maximum at which these free parameters are held."""
    reason = ""
    if not fit.converged:
        reason = "the fit did not converge."
    elif fit.priors is not None or fit.options.get("fixed"):
        reason = "the fit has priors or fixed parameters."
    elif fit.cov_type not in ("oim", "opg"):
        reason = f"it assumes more than cov_type={fit.cov_type!r} does. Use the Wald test."
    else:
        restricted = fit.problem.estimate("map", **{**fit.options, "search": False, "fixed": fixed})
        if restricted.converged and restricted.llf < fit.llf + 1e-6:
            return chi_squared(name, null, max(0.0, 2 * (fit.llf - restricted.llf)), len(fixed))
        reason = "the restricted fit did not converge, or rose above this local maximum."
    return HypothesisTest(name, null, reason=reason)
