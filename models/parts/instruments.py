"""The strength of instruments: the first-stage F test and its warning."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special
from scipy.linalg import lapack, null_space

from selectivity.data.arrays import Array, cross
from selectivity.data.design import Design
from selectivity.data.sample import Sample
from selectivity.inference.core.hypothesis import HypothesisTest, wald_from_root
from selectivity.inference.core.result import RESCALED, Result
from selectivity.inference.optimize.covariance import root_of, sandwich
from selectivity.inference.optimize.curvature import clear_factor

# Staiger and Stock's (1997) rule of thumb.
WEAK = 10.0


def whitener(gram: Array, sizes: Array | None = None) -> Array:
    """R with R' gram R = I, without the directions that are zero beside the columns' `sizes`."""
    scale = np.sqrt(np.diag(gram) if sizes is None else sizes)
    scale = np.where(scale > 0, scale, 1.0)
    scaled = gram / np.outer(scale, scale)
    if sizes is None and (factor := clear_factor(scaled)) is not None:
        return lapack.dtrtri(factor, lower=True)[0].T / scale[:, None]
    values, axes = np.linalg.eigh(scaled)
    keep = values > 1e-10
    return axes[:, keep] / np.sqrt(values[keep]) / scale[:, None]


def beyond(basis: Array, columns: Array, weights: Array, inner: Array | None = None) -> Array:
    """What `columns` add to `basis`, as columns whose weighted cross products are the identity.

    `inner` is the whitener of `basis`, if it is at hand.
    """
    inner = whitener(cross(basis, weights, basis)) if inner is None else inner
    gram, overlap = cross(columns, weights, columns), inner.T @ cross(basis, weights, columns)
    outer = whitener(gram - overlap.T @ overlap, np.diag(gram))
    return columns @ outer - basis @ (inner @ overlap @ outer)


def span(design: Design, terms: Sequence[str]) -> Array:
    """An orthonormal basis of some of a design's terms."""
    chosen = design.triangle[:, [design.terms.index(term) for term in terms]]
    return design.basis @ np.linalg.qr(chosen)[0]


def conditional_tests(
    columns: Mapping[str, Array],
    included: Array,
    instruments: Array,
    sample: Sample,
    rows: Array,
    fit: Result,
) -> dict[str, HypothesisTest]:
    """`first_stage_test` for each endogenous column of a 2SLS, given the others."""

    def test(name: str) -> HypothesisTest:
        others = [values for other, values in columns.items() if other != name]
        return first_stage_test(
            name, columns[name], included, instruments, sample, rows=rows, others=others, fit=fit
        )

    return {name: test(name) for name in columns}


def first_stage_test(
    name: str,
    variable: Array,
    included: Array,
    instruments: Array,
    sample: Sample,
    *,
    rows: Array | None = None,
    others: Sequence[Array] = (),
    fit: Result | None = None,
) -> HypothesisTest:
    """The F test that the excluded instruments don't move an endogenous regressor.

    `df` is the numerator's. The robust and clustered forms have Stata's small-sample factors.

    Args:
        name: The regressor's name, for the test's title.
        variable: Its values. Every array has a finite row for each row of `sample`.
        included: The equation's exogenous regressors, preferably as an orthonormal basis.
        instruments: The instruments. They may repeat `included`; only what they add counts.
        rows: The rows of the first stage, if not all.
        others: The equation's other endogenous regressors, which make this Sanderson and
            Windmeijer's (2016) conditional F.
        fit: Makes the test robust or clustered if this fit's errors are. Sampling weights always
            make it robust.
    """
    title = f"{'Conditional first' if others else 'First'}-stage F test for {name}"
    null = "the instruments don't move it"
    weights = sample.weights if rows is None else sample.weights * rows
    left = np.column_stack([variable, *others])
    inner = whitener(cross(included, weights, included))
    left = left - included @ (inner @ (inner.T @ cross(included, weights, left)))
    excluded = beyond(included, instruments, weights, inner)
    df = excluded.shape[1] - len(others)
    n = sample.count(rows)
    spare = n - inner.shape[1] - excluded.shape[1]
    if df < 1 or spare < 1:
        return HypothesisTest(title, null, reason="there are too few instruments or rows.")

    slopes = cross(excluded, weights, left)
    # What the other regressors' own first stages can't account for.
    rest = slopes[:, 1:] / np.linalg.norm(slopes[:, 1:], axis=0)
    tested = null_space(rest.T)[:, :df] if others else np.eye(df)
    blend = np.append(1.0, -np.linalg.lstsq(slopes[:, 1:], slopes[:, 0], rcond=None)[0])
    residuals = (left - excluded @ slopes) @ blend

    robust = sample.weighting.kind == "sampling"
    clusters = None
    if fit is not None and fit.cov_type in ("robust", "cluster", "bootstrap", RESCALED):
        robust = True
        clusters = fit.clusters
    if robust:
        influence = (excluded @ tested) * residuals[:, None]
        matrix = sandwich(influence, sample.reweighted(weights), clusters, weights)
        matrix *= (n if clusters is None else n - 1) / spare
    else:
        matrix = np.eye(df) * (weights @ residuals**2 / spare)
    wald = wald_from_root(title, null, tested.T @ slopes[:, 0], root_of(matrix))
    if wald.reason:
        return wald
    statistic = wald.statistic / wald.df
    below = spare if clusters is None else clusters.degrees(weights)
    pvalue = float(special.fdtrc(wald.df, below, statistic))
    return HypothesisTest(title, null, statistic, wald.df, pvalue, "F")


def weak_instrument_doubts(name: str, test: HypothesisTest) -> list[str]:
    """Warn when the first-stage F of the regressor `name` is below ten."""
    if test.reason or test.statistic >= WEAK:
        return []
    return [
        f"The instruments are weak for {name!r}: the first-stage F is {test.statistic:.2f}, below "
        f"{WEAK:.0f}. The estimates are then biased toward those that ignore endogeneity, and "
        "their intervals are unreliable. Find stronger instruments, or drop those that add little."
    ]


def weak_instruments(tests: Mapping[str, HypothesisTest]) -> list[str]:
    """The same for each regressor's test."""
    return [each for name, test in tests.items() for each in weak_instrument_doubts(name, test)]
