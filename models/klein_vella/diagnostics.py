"""Tests of heteroskedasticity and of identification, and the doubts that follow from them."""

import numpy as np

from selectivity.data.arrays import cross
from selectivity.data.errors import quiet, quoted
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import label
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.fitting import fit_problem
from selectivity.models.klein_vella.twostep import System
from selectivity.models.parts.classical.heteroskedasticity import (
    constant_variance_test,
    varying,
    zero_mean_test,
)
from selectivity.models.parts.classical.least_squares import fit_design
from selectivity.models.parts.variance_index import variance_start

STRONG = 20.0
"""Identification is weak unless its statistic exceeds the degrees of freedom by this much."""
_WIDER = 1.5


def heteroskedasticity_tests(fit: Result) -> dict[str, HypothesisTest]:
    """Of each equation's OLS residuals, on its exogenous terms and those of its variance."""
    system, sample, tests = System.of(fit.problem), fit.problem.sample, {}
    exogenous = system.outcome.basis @ system.rotation[:, : system.exogenous.sum()]
    for role, design, terms, variance in (
        ("outcome", system.outcome, exogenous, system.outcome_variance),
        ("endogenous", system.endogenous, system.endogenous.basis, system.endogenous_variance),
    ):
        given = (
            design,
            np.hstack([terms, variance.basis]),
            sample,
            fit.clusters,
        )
        tests[f"breusch_pagan_{role}"] = constant_variance_test(*given, white=False)
        tests[f"white_{role}"] = constant_variance_test(*given, white=True)
    return tests


def identification_test(fit: Result) -> HypothesisTest:
    """A score test that S_u / S_v is constant, which needs no estimate of the coefficient.

    If it is, what is left of u after a regression on v has a variance proportional to S_v^2,
    whatever the coefficient. So the two squared residuals, each over its mean, differ by something
    that the variance terms can't predict. A Wald test would rest on estimates that this very null
    leaves unidentified. A semiparametric variance may fall and then rise, so for that method the
    terms' squares are tried too.
    """
    system, sample = System.of(fit.problem), fit.problem.sample
    weights, clusters = sample.weights, fit.clusters
    v = fit_design(system.endogenous, weights).residuals
    columns = np.column_stack([system.outcome.basis, v / v.std()])
    y = fit_design(system.outcome, weights).residuals
    slopes = np.linalg.lstsq(cross(columns, weights, columns), (weights * y) @ columns, 1e-10)[0]
    errors, designs = (y - columns @ slopes, v), system.designs[2:]
    fitted = [
        design.basis @ design.internal(variance_start(design, error, weights))
        for design, error in zip(designs, errors, strict=True)
    ]
    # Any scale that both share keeps the test's size. This one evens out the rows, for power.
    scale = np.exp([index - np.average(index, weights=weights) for index in fitted]).sum(axis=0)
    first, second = (error**2 / scale for error in errors)
    first, second = (each / np.average(each, weights=weights) for each in (first, second))
    terms = np.hstack([design.basis for design in designs])
    if fit.method == "semiparametric":
        for design in designs:
            columns = design.columns()[:, 1:]
            columns = columns - np.average(columns, axis=0, weights=weights)
            terms = np.hstack([terms, columns**2 / np.average(columns**2, axis=0, weights=weights)])
    # Centred so that the error in the two means has no effect.
    basis = varying(terms, weights * (first + second))
    name, null = "Identification test", "S_u / S_v is constant"
    return zero_mean_test(name, null, basis * (first - second)[:, None], sample, clusters)


def weak_identification(fit: Result) -> list[str]:
    """Warn unless the ratio of the errors' sds clearly varies."""
    test, system = identification_test(fit), System.of(fit.problem)
    if test.reason:
        return [f"Identification could not be tested: {test.reason} Use fewer variance terms."]
    if test.statistic >= test.df + STRONG:
        return []
    name, excluded = system.endogenous.name, system.endogenous.outside(system.outcome)
    consequence = (
        f"The coefficient of {name!r} then rests on {quoted(excluded)} as instruments."
        if excluded
        else f"The coefficient of {name!r} rests on that alone, so it may be far off and its "
        "interval too short. Look at plot_profile(fit), and for variables that move one variance "
        "more than the other."
    )
    return [
        "Identification is weak: there is little sign that S_u / S_v, the ratio of the two "
        f"errors' standard deviations, varies (chi2({test.df}) = {test.statistic:.1f}, where "
        f"{test.df + STRONG:.0f} is wanted). {consequence}"
    ]


def sandwich_disagreement(posterior: Result) -> list[str]:
    """Warn when the posterior's intervals, which assume normality, are far from the sandwich's."""
    problem, search = posterior.problem, posterior.options.get("search")
    with setting(quiet, True):
        mode = fit_problem(problem, "map", search=search)
        # A user's priors may rightly move the posterior, so then the likelihood stands in for it.
        own_priors = posterior.priors is None or isinstance(posterior.options.get("priors"), dict)
        normal = (
            fit_problem(problem, "map", cov_type="oim", search=search) if own_priors else posterior
        )
    if not mode.converged:
        return [
            "The posterior can't be checked against the sandwich, because the likelihood alone "
            "has no maximum. The priors are holding it in place: see how it moves with others."
        ]
    ours, theirs = normal.bounds(0.05), mode.bounds(0.05)
    ratios = np.ptp(theirs, axis=1) / np.ptp(ours, axis=1)
    shifts = np.abs((ours - theirs).mean(axis=1)) / np.ptp(theirs, axis=1)
    gaps = np.maximum(np.abs(np.log(ratios)) / np.log(_WIDER), shifts / 0.5)
    if not (gaps > 1).any():
        return []
    keys, worst = list(mode.params), int(np.nanargmax(gaps))
    names = [label(key) for key, gap in zip(keys, gaps, strict=True) if gap > 1]
    cause = (
        "The posterior assumes normal errors and the sandwich doesn't: report 'map' for these."
        if ratios[worst] > 1
        else "The likelihood is far from quadratic, or the errors from normal: look at "
        "plot_profile(fit), and report the wider interval."
    )
    return [
        f"The posterior and MAP's sandwich disagree on {quoted(names, most=5)}. For "
        f"{label(keys[worst])}, normality gives the interval ({ours[worst, 0]:.3g}, "
        f"{ours[worst, 1]:.3g}) and the sandwich ({theirs[worst, 0]:.3g}, {theirs[worst, 1]:.3g}). "
        + cause
    ]
