"""Comparing maximum-likelihood fits: information criteria, and the test of nested ones."""

import math
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, Key, one_blas_thread
from selectivity.data.errors import DataError, OptionError
from selectivity.inference.checks.alignment import Alignment
from selectivity.inference.checks.likelihood_ratio import on_the_boundary
from selectivity.inference.core.fronts import AnyFit, result_of
from selectivity.inference.core.hypothesis import HypothesisTest, chi_squared
from selectivity.inference.core.parameters import resolve
from selectivity.inference.core.result import Result
from selectivity.inference.kernel.of_problem import objective_of

_NOT_NESTED = (
    "The first fit is not a special case of the second, or only a limit of it. Give the restricted "
    "fit first; to compare others, use their aic or compare_loo."
)


def parameter_count(fit: Result) -> int:
    """Of those that were estimated, without any that follow from the others."""
    if not fit.on_likelihood:
        return len(fit.params)
    problem = fit.problem
    free = problem.free(fit.params) if problem.data is None else problem.layout.keys
    return len(free) - len(fit.options.get("fixed", ()))


def criterion(fit: Result, penalty: float) -> float:
    """-2 llf plus this much for each parameter; NaN unless that is a maximum on a known scale."""
    if fit.priors is not None or fit.has_sampling_weights or not fit.converged:
        return math.nan
    return -2 * fit.llf + penalty * parameter_count(fit)


@one_blas_thread()
def lr_test(restricted: AnyFit, full: AnyFit) -> HypothesisTest:
    """The likelihood-ratio test of a 'map' fit against one of a model that contains it.

    The restricted fit may lack terms, hold parameters with `fixed=`, or have a normal error where
    the full one has another shape. Fits that aren't nested on the same rows are refused.
    """
    small, large = (result_of(each, "lr_test") for each in (restricted, full))
    for each in (small, large):
        _require_maximum(each)
    _require_same_rows(small, large)
    df = parameter_count(large) - parameter_count(small)
    if df < 1 or not _is_nested(small, large):
        raise OptionError(_NOT_NESTED)
    if small.llf > large.llf + 1e-6:
        raise OptionError(
            "The restricted fit is higher, so the full one is only a local maximum. Fit the full "
            "model again with start= the restricted fit."
        )
    null = f"{df} restriction{'s' * (df > 1)} hold{'s' * (df == 1)}"
    test = chi_squared("Likelihood-ratio test", null, max(0.0, 2 * (large.llf - small.llf)), df)
    layout, held = small.problem.layout, _held(small).items() - _held(large).items()
    at_floor = any(layout.scalar(k).at_floor and v == layout.scalar(k).floor for k, v in held)
    return on_the_boundary(test) if at_floor else test


def _require_maximum(fit: Result) -> None:
    if fit.method != "map" or fit.priors is not None:
        raise OptionError(
            "lr_test compares maximum likelihoods: 'map' fits without priors. For two-steps use "
            "wald_test, and for posteriors compare_loo."
        )
    if not fit.converged:
        raise OptionError("lr_test needs fits that converged. See fit.diagnostics.")
    if fit.is_pseudo or fit.cov_type not in ("oim", "opg"):
        raise OptionError(
            "Under sampling weights, clusters, a pooled panel or robust errors the likelihood is a "
            "pseudo-likelihood, whose ratio isn't chi-squared. Use wald_test on the full fit."
        )


def _require_same_rows(small: Result, large: Result) -> None:
    a, b = small.problem.sample, large.problem.sample
    rows = Alignment.of(a, b)
    in_a, in_b = rows.shared
    if len(in_a) < rows.size or (a.weights[in_a] != b.weights[in_b]).any():
        raise DataError(
            f"The fits have different rows or weights ({small.nobs:,} and {large.nobs:,} "
            "observations). Drop the rows that the full model lacks from both."
        )


def _held(fit: Result) -> dict[Key, float]:
    layout, fixed = fit.problem.layout, fit.options.get("fixed", {})
    free = fit.problem.free(fit.params)
    keys = [resolve(name, {*fit.params, *layout.keys}, "fixed=") for name in fixed]
    values = {key: float({**fit.params, **free}[key]) for key in keys}
    floors = {k: layout.scalar(k).floor for k in keys if layout.scalar(k).at_floor}
    return values | {k: x for k, x in floors.items() if abs(values[k] - x) < 1e-9}


@np.errstate(all="ignore")
def _is_nested(small: Result, large: Result) -> bool:
    """Whether the full model has a point with the restricted fit's likelihood."""
    theta = small.internal("a likelihood ratio")
    embedded = large.problem.completed(_embedded(small, large, theta))
    reported = large.problem.layout.to_free(embedded) | large.problem.reported(embedded)
    if not all(np.isclose(reported[key], x, atol=1e-8) for key, x in _held(large).items()):
        return False
    own, other = (
        objective_of(fit.problem).pointwise(at).sum()
        for fit, at in [(small, theta), (large, embedded)]
    )
    return bool(abs(own - other) < 1e-6 + 1e-10 * abs(own))


def _embedded(small: Result, large: Result, theta: Array) -> dict[Key, Any]:
    """The full model's free parameters that give the restricted fit's indices and scalars."""
    source, target = small.problem.layout, large.problem.layout
    free = source.to_free(theta)
    found = {each.key: free[each.key] for each in target.scalars if each.key in free}
    in_small, in_large = Alignment.of(small.problem.sample, large.problem.sample).shared
    designs = {
        each.name: (each, start) for each, start in zip(source.designs, source.edges, strict=False)
    }
    for design in target.designs:
        if design.name in designs:
            own, start = designs[design.name]
            index = own.basis[in_small] @ theta[start : start + len(own.terms)]
            found |= design.named(np.linalg.lstsq(design.basis[in_large], index)[0])
        elif ("error", "sigma") in free.keys() - found.keys():
            # An equation for the log variance takes sigma's place.
            found[design.name, "Intercept"] = 2 * np.log(free["error", "sigma"])
    return found
