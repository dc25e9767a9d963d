"""The test that two estimators agree, neither assumed efficient (Mroz 1987, Appendix 2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array, Key, one_blas_thread
from selectivity.data.clusters import checked_cluster
from selectivity.data.errors import EstimationError, OptionError, count, warn
from selectivity.inference.checks.paired import Pair, bootstrap_root
from selectivity.inference.core.display import Table
from selectivity.inference.core.fronts import AnyFit, result_of
from selectivity.inference.core.parameters import equation_named, resolve
from selectivity.inference.core.result import POSTERIORS, Result
from selectivity.inference.fitting import REPLICATIONS
from selectivity.inference.resampling.parallel import check_seed

# Below this share of an estimate's error, the error of a difference is only rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Difference(Table):
    """The first fit's estimates less the second's, and the joint test that all are zero.

    Attributes:
        statistic: About chi-squared with `df` degrees of freedom under the null.
        df: The effective number of directions in which the estimators differ; not a whole number.
    """

    statistic: float
    df: float
    pvalue: float
    root: Array = field(repr=False)

    @property
    def params(self) -> pd.Series:
        """The differences, by (equation, term)."""
        return self.frame["difference"].copy()

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self.frame["std_error"].copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the differences."""
        return pd.DataFrame(self.root @ self.root.T, self.frame.index, self.frame.index)


def _joint_test(gaps: Array, roots: tuple[Array, Array]) -> tuple[float, float]:
    """A statistic that is about chi-squared under the null, and its degrees of freedom.

    The differences' own covariance can't be inverted, because under the null it is often
    singular: OLS and 2SLS differ only through the endogenous regressor. So they are measured
    against the sum of the two fits' covariances. That quadratic form is a weighted sum of
    chi-squares, which is scaled to match a single one in mean and variance (Satterthwaite 1946).
    """
    own = np.hstack(roots)
    spread = np.linalg.norm(own, axis=1)
    varies = spread > 0
    if not (np.isfinite(spread).all() and varies.any()):
        return np.nan, 0.0
    axes, sizes, _ = np.linalg.svd(own[varies] / spread[varies, None], full_matrices=False)
    keep = sizes > 1e-7 * sizes[0]
    whiten = (axes[:, keep] / sizes[keep]).T / spread[varies]
    weights = np.linalg.svd(whiten @ (roots[0] - roots[1])[varies], compute_uv=False) ** 2
    if weights[0] < _ROUNDING**2:
        return np.nan, 0.0
    scale = weights @ weights / weights.sum()
    return float(np.sum((whiten @ gaps[varies]) ** 2) / scale), float(weights.sum() / scale)


def _checked(given: AnyFit) -> Result:
    if not isinstance(given, AnyFit):
        raise OptionError(f"difference_test takes two fits, not a {type(given).__name__}.")
    fit = result_of(given)
    if fit.method in POSTERIORS:
        raise OptionError(
            "Two posteriors have no joint distribution, so their difference has no test. "
            "Use the method 'map'."
        )
    if not fit.converged:
        raise EstimationError(
            f"The {fit.method_name} fit did not converge, so it can't be compared. See its "
            "diagnostics."
        )
    return fit


def _chosen_keys(a: Result, b: Result, terms: Any) -> tuple[list[Key], list[Key]]:
    """The parameters to compare, under each fit's own names."""
    main_a, main_b = (next(iter(fit.params))[0] for fit in (a, b))
    left_a, left_b = (
        next(each.response for each in fit.problem.equations if each.name == name)
        for fit, name in ((a, main_a), (b, main_b))
    )
    # Models name their main equations differently; the left side tells if they are the same.
    renamed = {main_a: main_b} if left_a == left_b else {}
    partners = {key: (renamed.get(key[0], key[0]), key[1]) for key in a.shown.params}
    shared = [key for key, partner in partners.items() if partner in b.shown.params]
    names = [terms] if isinstance(terms, str | tuple) else terms
    if terms is None:
        names = [f"{main_a}:*"]
        if not any(key[0] == main_a for key in shared):
            raise OptionError(
                f"The fits share no coefficient of the {main_a} equation. Name what to compare "
                "with terms=."
            )
    elif not (isinstance(names, list) and names):
        raise OptionError("terms= must be a parameter, an equation, or a list of those.")
    keys: list[Key] = []
    for name in names:
        equation = equation_named(name, shared, "terms=")
        whole = [key for key in shared if key[0] == equation]
        keys += whole or [_resolve(name, shared, main_a)]
    keys = list(dict.fromkeys(keys))
    return keys, [partners[key] for key in keys]


def _resolve(name: Any, shared: list[Key], main: str) -> Key:
    role = "terms= (which takes what both fits estimate)"
    return (main, name) if (main, name) in shared else resolve(name, shared, role)


def difference_test(
    fit_a: AnyFit,
    fit_b: AnyFit,
    *,
    terms: Any = None,
    cluster: str | Sequence[str] | None = None,
    replications: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> Difference:
    """Test whether two classical or MAP fits of the same data estimate the same values.

    The covariance of `fit_a` less `fit_b` comes from both estimators' influence on each row, so
    neither need be efficient, and one may use a subsample. If an estimator has no influence
    function or has priors, or `replications` is given, it comes from a bootstrap of both on the
    same resamples.

    Args:
        fit_a: The first fit.
        fit_b: The second.
        terms: A parameter, an equation's name, or a list of those. By default, the coefficients
            that the fits' main equations share.
        cluster: A column or two; by default the fits' own, or a panel's entity. The strata are
            the fits' own.
        replications: Of the bootstrap; 500 by default.
        seed: Of the bootstrap.
        n_jobs: The bootstrap's number of processes.
    """
    fits = _checked(fit_a), _checked(fit_b)
    pair = Pair(fits, _chosen_keys(*fits, terms), checked_cluster(cluster))
    clusters, units = pair.clusters, pair.units
    doubts = [] if clusters is None else clusters.doubts(pair.counts)
    priors = any(fit.is_posterior_mode for fit in fits)
    analytic = replications is None and not priors
    with one_blas_thread():
        if analytic and all(each.influence is not None for each in pair.estimates):
            if seed is not None or n_jobs is not None:
                raise OptionError("seed= and n_jobs= apply to the bootstrap. Add replications=.")
            root, source = pair.sandwich_root(), "both fits' influence functions"
        else:
            seed = check_seed(seed)
            number = count(
                "replications", REPLICATIONS if replications is None else replications, 2
            )
            root, failed = bootstrap_root(pair, number, seed, n_jobs)
            doubts, source = doubts + failed, f"{number:,} paired resamples from seed {seed}"
    roots = root[: len(pair.keys[0])], root[len(pair.keys[0]) :]
    first, second = (
        np.array([fit.params[key] for key in keys])
        for fit, keys in zip(fits, pair.keys, strict=True)
    )
    gaps, errors = first - second, np.linalg.norm(roots[0] - roots[1], axis=1)
    statistic, df = _joint_test(gaps, roots)
    pvalue = float(special.chdtrc(df, statistic))
    p = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.4f}"
    notes = (
        [f"Joint test of no difference: chi2({df:.2f}) = {statistic:.2f}, {p}"] if df > 0 else []
    )
    if priors:
        notes.append(
            "A fit with priors is pulled toward them, and these errors and p-values take that pull "
            "for a real difference. To test the estimators alone, fit without priors=."
        )
    if not df:
        doubts.append(
            "There is no joint test: the two fits estimate these parameters in the same way, or "
            "give them no standard errors."
        )
    elif min(units, replications or units) <= 2 * len(gaps):
        doubts.append(
            "There are too few clusters or replications to test this many differences. Choose "
            "fewer with terms=."
        )
    distinct = errors > _ROUNDING * np.linalg.norm(roots[0], axis=1)
    scores = np.divide(gaps, errors, out=np.full(len(gaps), np.nan), where=distinct)
    frame = pd.DataFrame(
        {"first": first, "second": second, "difference": gaps, "std_error": errors}
        | {"statistic": scores, "p_value": 2 * special.ndtr(-np.abs(scores))},
        pd.MultiIndex.from_tuples(pair.keys[0], names=["equation", "term"]),
    )
    by = "" if clusters is None else f", with {clusters.described(pair.counts)}"
    for doubt in doubts:
        warn(doubt)
    return Difference(
        " less ".join(f"{fit.problem.name} ({fit.method_name})" for fit in fits),
        frame,
        [*notes, f"Standard errors are from {source}{by}."],
        doubts,
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        root=roots[0] - roots[1],
    )
