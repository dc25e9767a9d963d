"""The test and the doubts that go with a series fit."""

import numpy as np
from scipy.linalg import solve_triangular

from selectivity.data.arrays import Array, beside
from selectivity.data.errors import quoted
from selectivity.inference.core.hypothesis import HypothesisTest, wald_from_root
from selectivity.inference.core.result import Result
from selectivity.inference.optimize.covariance import root_of, sandwich
from selectivity.models.parts.classical.series import Controls, leading_rank
from selectivity.models.parts.classical.steps import Indices, indices_of, with_earlier_error
from selectivity.models.parts.independence import NO_SELECTION

# Cross-validation keeps the terms that look significant, so a test of those rejects too often.
# Such a fit is tested at this order instead.
_TESTED_ORDER = 2


def series_tests(fit: Result, controls: Controls) -> dict[str, HypothesisTest]:
    """The score test that the terms in the Mills ratio are unrelated to the residuals without them.

    Powers give a few rows much leverage, under which a robust Wald test rejects far too often.
    """
    sample, outcome = fit.problem.sample, fit.problem.designs["outcome"]
    order = fit.options.get("order", _TESTED_ORDER)
    monomials = sorted(controls.monomials(order), key=lambda each: 0 in each)
    kept = len(outcome.terms) + sum(0 not in each for each in monomials)
    name, null = f"Score {NO_SELECTION}", f"every mills term = 0 at order {order}"
    if controls.endogenous:
        null += ", given the first-stage errors"

    def columns(at: Indices) -> Array:
        return beside(outcome.basis, controls.powers(monomials, at))

    selected, fitted = sample.weights * outcome.rows, indices_of(controls.steps)
    triangle = np.linalg.qr(columns(fitted) * np.sqrt(selected)[:, None], mode="r")
    rank = leading_rank(triangle)
    if rank <= kept:
        return {"selection": HypothesisTest(name, null, reason="those terms are collinear here.")}
    to_axes = solve_triangular(triangle[:rank, :rank], np.eye(rank))
    response = outcome.response - outcome.origin
    restricted = (selected * response) @ columns(fitted)[:, :kept] @ to_axes[:kept, :kept]

    def moments(at: Indices) -> Array:
        axes = columns(at)[:, :rank] @ to_axes
        return axes[:, kept:] * (outcome.rows * (response - axes[:, :kept] @ restricted))[:, None]

    scores = with_earlier_error(moments, controls.steps, sample.weights)
    clusters = None if fit.cov_type == "robust" else fit.clusters
    root = root_of(sandwich(scores, sample, clusters, sample.weights))
    return {"selection": wald_from_root(name, null, sample.weights @ moments(fitted), root)}


def series_doubts(fit: Result) -> list[str]:
    """Warn when the exclusion restriction, on which all the slopes rest, is only nominal."""
    designs, encoders = fit.problem.designs, fit.problem.encoders
    terms = designs["selection"].outside(designs["outcome"])
    own = set(encoders["outcome"].variables)
    sources = encoders["selection"].sources
    if not (terms and all(own.issuperset(sources[term]) for term in terms)):
        return []
    return [
        f"The only terms excluded from the outcome equation, {quoted(terms)}, are functions of "
        "its own regressors, so the series rests on that equation's functional form. Add a "
        "variable that moves only the selection."
    ]
