"""What to suggest when a fit goes wrong: only what this model and this data allow."""

import re

import numpy as np

from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError
from selectivity.inference.core.problem import Problem, check_weights

# log(y), asinh(y), log_wage, wage_ln, logwage, wagelog, lnw and l_wage; an l before a consonant,
# as in lwage, which no English word has; and an l before a few stems, as in linc.
_LOG = re.compile(
    r"(?<![a-z])(log(?!i[cnst])|ln|ihs|a(rc)?sinh)|[a-z]{3}(?<!back)(?<!cata)log\d*$"
    r"|^l([_.b-df-hj-np-tv-xz]|y\d*$|inc|earn|exp|emp|out|asset|avg)"
)
_SKEWED = 0.5
_FEW_VALUES = (
    " But if the count varies no more than a Poisson does, no method can estimate its correlation: "
    "fit it as 'ordered'."
)


def log_may_help(problem: Problem, equation: Equation) -> bool:
    """Whether a left side is positive and not a log already, by its name or by its values."""
    # Hours are zero, not missing, for those who don't work.
    if equation.kind != "continuous" or equation.unseen == 0:
        return False
    if _LOG.search(re.sub(r"(?<=[a-z])(?=L)", "_", equation.response).lower()):
        return False
    sample, design = problem.sample, problem.designs[equation.name]
    if design.response[design.rows].min() <= 0:
        return False
    rows = np.flatnonzero(design.rows)[:100]
    others = sample.source.iloc[np.flatnonzero(sample.kept)[rows]].select_dtypes("number")
    with np.errstate(all="ignore"):
        logs = np.log(others.to_numpy(np.float64, na_value=np.nan))
    return not (np.abs(logs - design.response[rows, None]) < 0.01).all(axis=0).any()


def _skewness(problem: Problem, equation: Equation) -> float:
    design = problem.designs[equation.name]
    values, weights = design.response[design.rows], problem.sample.weights[design.rows]
    gaps = values - np.average(values, weights=weights)
    return np.average(gaps**3, weights=weights) / np.average(gaps**2, weights=weights) ** 1.5


def _log_advice(problem: Problem) -> str:
    for each in problem.equations:
        eligible = not each.endogenous and log_may_help(problem, each)
        if eligible and _skewness(problem, each) > _SKEWED:
            return f" {each.response} is skewed to the right: try its log."
    return ""


def can_sample(problem: Problem) -> bool:
    """Whether NUTS takes this problem's weights."""
    try:
        check_weights(problem)
    except OptionError:
        return False
    return True


def has_selection(problem: Problem) -> bool:
    """Whether there is a binary equation for an exclusion restriction to move."""
    return any(each.kind == "binary" or each.seen for each in problem.equations)


def _has_continuous(problem: Problem) -> bool:
    return any(each.kind == "continuous" for each in problem.equations)


def for_boundary(problem: Problem, has_priors: bool) -> str:
    """Why a correlation runs to 1 or -1, and what to do."""
    weak = "a weak exclusion restriction" if has_selection(problem) else "weak identification"
    causes = f", {weak} or a skewed outcome" if _has_continuous(problem) else f" or {weak}"
    if has_priors:
        mend = "Give that correlation a tighter prior"
    elif can_sample(problem):
        mend = "Try NUTS, whose prior avoids the boundary"
    else:
        mend = "Try priors='default', which avoid the boundary"
    if "twostep" in problem.estimators:
        mend += ", or use the two-step"
    count = _FEW_VALUES if any(each.kind == "count" for each in problem.equations) else ""
    return f"A small sample{causes} is the usual cause.{_log_advice(problem)} {mend}.{count}"


def for_several_maxima(problem: Problem, far: bool) -> str:
    """Why there are several maxima, and what to do. `far` is whether one is near a boundary."""
    if far and any(each.term.startswith(("skew", "tail")) for each in problem.layout.scalars):
        return (
            "The error's shape is free already, and no predictive check can choose between them. "
            "Compare the slopes in fit.modes, and see selection_sensitivity."
        )
    if far and _has_continuous(problem):
        return (
            "A maximum with a correlation near 1 or -1 usually means a skewed outcome or heavy "
            f"tails, not strong dependence.{_log_advice(problem)} Run ppc(fit)."
        )
    if has_selection(problem):
        return "The model is weakly identified: look for a stronger exclusion restriction."
    if problem.group_terms:
        return "The model is weakly identified: see plot_posterior(fit)."
    return "The model is weakly identified: see plot_profile(fit)."
