"""The likelihood-ratio test."""

from collections.abc import Mapping
from dataclasses import replace
from math import isnan

from scipy import special

from selectivity.data.arrays import Key
from selectivity.inference.core.hypothesis import HypothesisTest, chi_squared
from selectivity.inference.core.result import Result


def likelihood_ratio(
    fit: Result, name: str, null: str, fixed: Mapping[Key, float]
) -> HypothesisTest:
    """Compare a MAP fit with the maximum at which these free parameters are held.

    That maximum is searched for as the fit's own was.
    """
    reason = ""
    # A parameter at the end of its range has no standard error, and so no Wald test.
    at_edge = any(isnan(e) for key, e in zip(fit.params, fit.errors, strict=True) if key in fixed)
    instead = (
        "The estimate is already at the end of its range." if at_edge else "Use the Wald test."
    )
    if not fit.converged:
        reason = "the fit did not converge."
    elif fit.priors is not None or fit.options.get("fixed"):
        reason = "the fit has priors or fixed parameters."
    elif fit.cov_type not in ("oim", "opg"):
        reason = f"it assumes more than cov_type={fit.cov_type!r} does. {instead}"
    else:
        restricted = fit.problem.estimate("map", **{**fit.options, "fixed": fixed})
        if not restricted.converged or restricted.local:
            reason = f"the restricted likelihood has no highest point. {instead}"
        elif restricted.llf > fit.llf + 1e-6:
            searched = fit.options.get("search", True)
            mend = "See plot_profile(fit)." if searched else "Fit again without search=False."
            reason = f"the restricted fit is higher, so this one is only a local maximum. {mend}"
        else:
            test = chi_squared(name, null, max(0.0, 2 * (fit.llf - restricted.llf)), len(fixed))
            one_sided = any(fit.problem.layout.scalar(key).at_floor for key in fixed)
            return on_the_boundary(test) if one_sided else test
    return HypothesisTest(name, null, reason=reason)


def on_the_boundary(test: HypothesisTest) -> HypothesisTest:
    """Kodde and Palm's (1986) bound on the p-value, which is exact for one parameter."""
    fewer = (
        special.chdtrc(test.df - 1, test.statistic) if test.df > 1 else float(test.statistic < 1e-6)
    )
    return replace(test, distribution="chibar2", pvalue=float(test.pvalue + fewer) / 2)
