"""From a problem, a method and its options to a `Result`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.clusters import Cluster, checked_cluster
from selectivity.data.errors import OptionError, choose, count, quoted, suggestion
from selectivity.inference.core.limit import at_limit, separation_doubts
from selectivity.inference.core.parameters import label
from selectivity.inference.core.problem import Problem, keywords
from selectivity.inference.core.progress import working
from selectivity.inference.core.result import POSTERIORS, RESCALED, Result
from selectivity.inference.optimize import covariance
from selectivity.inference.optimize.curves import curves_of
from selectivity.inference.optimize.flatness import FLAT
from selectivity.inference.optimize.start import start_values
from selectivity.inference.resampling.bootstrap import bootstrap
from selectivity.inference.resampling.parallel import check_seed
from selectivity.inference.sampling import through_pymc
from selectivity.inference.sampling.laplace import approximate_posterior
from selectivity.inference.sampling.nuts import sample_posterior
from selectivity.inference.sampling.setting import Posterior

REPLICATIONS = 500
_ERRORS = ("cov_type", "cluster", "strata", "replications", "n_jobs", "client")
# These change no draw, and a file can't hold them.
_OBJECTS = ("mp_ctx", "compile_kwargs", "callback")
_OWN_CLUSTERS = (
    "Each level of {!r} is one cluster, so the errors of the levels' own effects are far too small. "
    "Don't report them; the other errors hold."
)
_CLIMBS = ("liml", "map", *POSTERIORS)
_SAMPLERS: dict[str, Callable[..., Posterior]] = {
    "laplace": approximate_posterior,
    "nuts": sample_posterior,
}


def fit_problem(
    problem: Problem, method: str, *, seed: int | None = None, **options: Any
) -> Result:
    """Run one method. The result carries its doubts, and nothing has warned of them yet."""
    choose("method", method, [*problem.estimators, *POSTERIORS])
    if method != "nuts":
        problem.require_no_groups(f"The method {method!r}")
    # The fit keeps its options, so it needs its own copies.
    options = {
        name: dict(value) if isinstance(value, Mapping) else value
        for name, value in options.items()
        if value is not None
    }
    _check_options(problem, method, options)
    if "cluster" in options:
        options["cluster"] = checked_cluster(options["cluster"])
    with one_blas_thread():
        if "start" in options:
            options["start"] = start_values(problem, options["start"])
        if method in POSTERIORS:
            return _sampled_fit(problem, method, check_seed(seed), **options)
        errors = {name: options.pop(name) for name in _ERRORS if name in options}
        return _point_fit(problem, method, check_seed(seed), options, **errors)


def options_by_method(problem: Problem) -> dict[str, list[str]]:
    """What each method takes besides `seed` and `progress`."""
    taken = {name: [*keywords(each), *_ERRORS] for name, each in problem.estimators.items()}
    taken |= {name: [x for x in keywords(each) if x != "seed"] for name, each in _SAMPLERS.items()}
    taken["nuts"] += through_pymc.OPTIONS
    return {name: [*each, "start"] if name in _CLIMBS else each for name, each in taken.items()}


def _check_options(problem: Problem, method: str, options: Mapping[str, Any]) -> None:
    taken = options_by_method(problem)
    for name in options:
        if name not in taken[method]:
            others = [other for other, names in taken.items() if name in names]
            hint = f"It applies to {quoted(others)}." if others else suggestion(name, taken[method])
            if name in problem.arguments:
                hint = f"Pass it to {problem.name}() instead."
            raise OptionError(f"The method {method!r} has no option {name}=. {hint}")


def _sampled_fit(problem: Problem, method: str, seed: int, **options: Any) -> Result:
    kept = {name: value for name, value in options.items() if name not in (*_OBJECTS, *_ERRORS)}
    posterior = _SAMPLERS[method](problem.started(options.pop("start", None)), seed=seed, **options)
    result = posterior_fit(problem, posterior, seed, kept, f"from seed {seed}", method)
    return replace(result, cluster=options.get("cluster"), strata=options.get("strata"))


def _point_fit(
    problem: Problem,
    method: str,
    seed: int,
    options: dict[str, Any],
    cov_type: str | None = None,
    cluster: Cluster | None = None,
    strata: str | None = None,
    **resampling: Any,
) -> Result:
    sample = problem.sample
    if cov_type is not None:
        choose("cov_type", cov_type, covariance.COV_TYPES)
    named = cluster is not None or strata is not None
    if named and cov_type not in (None, "cluster", "bootstrap"):
        option = "strata" if cluster is None else "cluster"
        raise OptionError(f"cov_type={cov_type!r} would ignore {option}=. Use cov_type='cluster'.")
    clusters = problem.clusters(cluster, strata)
    if cov_type == "cluster" and clusters is None:
        raise OptionError("cov_type='cluster' needs cluster=, the name of a column.")
    with working("Fitting", "steps"):
        estimate = problem.estimate(method, **options)
    if clusters is not None and estimate.by_person:
        clusters.require_whole_people(sample, str(problem.entity_column))
    asked, cov_type = cov_type, covariance.pick(estimate, sample, method, cov_type, named)
    if asked is None and resampling and estimate.priors is not None and cov_type != "oim":
        # Under priors, the bootstrap's options select it wherever the Hessian won't do.
        cov_type = "bootstrap"
    if resampling and cov_type != "bootstrap":
        raise OptionError(f"{next(iter(resampling))}= applies only with cov_type='bootstrap'.")
    if cov_type not in ("cluster", "bootstrap") and not (
        estimate.by_person and cov_type == "robust"
    ):
        clusters = None

    keys, doubts, notes = list(estimate.params), list(estimate.doubts), list(estimate.notes)
    used = sample.weights if estimate.rows is None else sample.weights * estimate.rows
    if cov_type == "bootstrap":
        if clusters is not None:
            clusters.require_one_way()
        number = count("replications", resampling.get("replications", REPLICATIONS), 2)
        workers = resampling.get("n_jobs"), resampling.get("client")
        replicates, failed = bootstrap(
            problem, method, {**options, **estimate.settled}, clusters, keys, number, seed, *workers
        )
        values, points = np.split(replicates, [len(keys)], axis=1)
        root = covariance.with_priors(estimate, covariance.root_of_draws(values))
        curves = curves_of(estimate, covariance.root_of_draws(points)) if points.size else {}
        doubts += failed
        notes.append(f"The bootstrap has {len(replicates):,} replications, from seed {seed}.")
    else:
        matrix = covariance.analytic_covariance(estimate, sample, cov_type, clusters)
        own = covariance.root_of(matrix)
        root, curves = covariance.reported_root(estimate, own), curves_of(estimate, own)
        if estimate.profiled and (curves := estimate.profiled(estimate, matrix)):
            notes.append(FLAT.format(quoted(map(label, curves))))
    if estimate.from_priors is not None and cov_type != "oim":
        notes.append("Errors include the priors' own uncertainty.")
    root[[keys.index(key) for key in estimate.held]] *= 0.0
    root[[keys.index(key) for key in estimate.undefined]] = np.nan
    if clusters is not None:
        doubts += clusters.doubts(used)
        notes.append(f"Errors allow for {clusters.described(used)}.")
        effects = {read for x in problem.encoders.values() for read in x.fixed_effects.values()}
        notes += [_OWN_CLUSTERS.format(x.name) for x in clusters.ways if (x.name,) in effects]
    elif sample.entity is not None and not estimate.by_person:
        doubts.append(
            f"cov_type={cov_type!r} ignores dependence within a person, so the standard errors "
            "are likely too small. Leave cov_type out to cluster by person."
        )
    if estimate.converged and np.isnan(root).all():
        doubts.append(
            f"cov_type={cov_type!r} is singular here, so there are no standard errors. Use another "
            "cov_type, or fewer terms."
        )
    designs, has_priors = [*sample.designs.values(), *estimate.designs], estimate.priors is not None
    separating, infinite = at_limit(designs, estimate.params, estimate.held)
    doubts = [*separation_doubts(designs, separating, has_priors), *doubts]
    infinite = [] if has_priors else infinite
    return Result(
        problem=problem,
        method=method,
        cov_type=cov_type,
        nobs=sample.count(estimate.rows),
        llf=float(estimate.llf),
        converged=bool(estimate.converged),
        diagnostics=tuple(doubts),
        notes=(*_sample_notes(problem, estimate.rows), *notes),
        params=estimate.params,
        root=root,
        seed=seed,
        options=options,
        cluster=cluster,
        strata=strata,
        curves=curves,
        on_likelihood=estimate.on_likelihood,
        off_model=estimate.off_model,
        modes=estimate.modes().drop(columns=[*map(label, infinite)]) if estimate.modes else None,
        priors=estimate.priors,
        infinite=tuple(infinite),
    )


def posterior_fit(
    problem: Problem,
    posterior: Posterior,
    seed: int,
    options: dict[str, Any],
    source: str,
    method: str = "nuts",
) -> Result:
    """`source` says where the draws are from."""
    chains, length, size = posterior.draws.shape
    flat = posterior.draws.reshape(-1, size)
    designs = problem.designs.values()
    separated = separation_doubts(designs, at_limit(designs, posterior.keys)[0], has_priors=True)
    doubts = [*posterior.faults, *separated, *posterior.doubts]
    by_person = all(problem.entity_column in e.parsed.groups for e in problem.equations if e.kind)
    allowed_for = problem.likelihood.loadings or by_person or posterior.rescaled
    if problem.sample.entity is not None and not allowed_for:
        doubts.append(
            "The pooled likelihood ignores dependence within a person, so this posterior is too "
            f"narrow. Pass cluster={problem.entity_column!r}, or use 'map'."
        )
    table = posterior.mixing
    note = (
        f"{chains} chains of {length:,} draws {source}: largest R-hat "
        f"{table['r_hat'].max():.3f}, smallest bulk ESS {table['ess_bulk'].min():,.0f}, "
        f"{np.sum(posterior.stats.get('diverging', 0))} divergences."
    )
    return Result(
        problem=problem,
        method=method,
        cov_type=RESCALED if posterior.rescaled else "posterior",
        nobs=problem.sample.count(),
        llf=posterior.llf,
        converged=not posterior.faults,
        diagnostics=tuple(doubts),
        notes=(
            *_sample_notes(problem, None),
            *([note] if method == "nuts" else []),
            *posterior.notes,
        ),
        params=dict(zip(posterior.keys, flat.mean(axis=0).tolist(), strict=True)),
        root=covariance.root_of_draws(flat),
        seed=seed,
        options=options,
        on_likelihood=True,
        priors=posterior.priors,
        draws=posterior.draws,
        stats=posterior.stats,
        mixing=table,
    )


def _sample_notes(problem: Problem, rows: Array | None) -> list[str]:
    sample = problem.sample
    parts = [f"{sample.count():,} observations"]
    if sample.entity is not None:
        people = problem.clusters(None)
        assert people is not None
        number = people.codes.max() + 1 if people.copies is None else round(people.copies.sum())
        parts[0] += f" of {number:,} people"
    for each in problem.equations:
        if each.kind == "binary":
            ones = sample.count(sample.designs[each.name].response == 1)
            zeros = sample.count(sample.designs[each.name].rows) - ones
            value = "" if each.parsed.computed else " = 1"
            parts.append(f"{ones:,} with {each.response}{value}, and {zeros:,} without")
        elif each.kind == "censored":
            design = sample.designs[each.name]
            censored = sample.count(design.rows & each.has(design.response, 0))
            parts.append(f"{censored:,} with {each.response} censored")
    sizes = {each.column: len(each.levels) - 1 for each in sample.groupings if each.pooled}
    parts += [f"{size:,} groups in {column!r}" for column, size in sizes.items()]
    if rows is not None and not rows.all():
        parts.append(f"this method uses {sample.count(rows):,}")
    if sample.weighting.kind:
        parts.append(f"{sample.weighting.kind} weights {problem.weights_column!r}")
    return ["; ".join(parts) + ".", *sample.notes]
