"""`sl.robustness`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.errors import OptionError, SelectivityError, choose, quiet, quoted
from selectivity.inference.checks.loo import compare_loo, loo
from selectivity.inference.checks.nested import parameter_count
from selectivity.inference.checks.predictive import ppc
from selectivity.inference.core.display import Table, fixed
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.problem import check_weights
from selectivity.inference.core.progress import bars, setting, showing
from selectivity.inference.core.result import Result, tail_share
from selectivity.inference.effects.quantities import COLUMNS
from selectivity.inference.fit import Fit
from selectivity.inference.model import Model
from selectivity.inference.resampling.parallel import Failure, attempt, check_seed, spread
from selectivity.models.parts.mean_check import MISSES_THE_MEAN
from selectivity.models.parts.normality import NOT_NORMAL
from selectivity.reports.robustness.quantity import Quantity
from selectivity.reports.robustness.variants import NORMAL, Variants
from selectivity.reports.robustness.verdict import AT_INDEPENDENCE, MISFIT, verdict_of

_FORMATS: dict[str, Callable[[Any], str]] = {
    **dict.fromkeys(["llf", "aic", "elpd"], fixed(1)),
    "weight": fixed(2),
    "passed": lambda passed: "" if pd.isna(passed) else "yes" if passed else "no",
}
_OWN = "as specified"
# The warnings that a row's note, or the table itself, stands for.
_SHOWN = re.compile(rf"{NOT_NORMAL}|The [\w ]+ has \d+ maxima|\w+ is at the end of its range")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Robustness(Table):
    """One quantity under each assumption.

    Attributes:
        verdict: Whether the normal model's conclusion survives.
        fits: The fits that were made, by the labels of their rows.
    """

    verdict: str
    fits: Mapping[str, Fit]
    quantity: str
    level: float


@dataclass(eq=False)
class _Run:
    """Fits variants one by one, and keeps a row for each."""

    quantity: Quantity
    method: str
    alpha: float
    seed: int
    errors: Mapping[str, Any]
    sampler: Mapping[str, Any]
    bar: Any
    rows: dict[str, dict[str, Any]] = field(default_factory=dict)
    fits: dict[str, Fit] = field(default_factory=dict)
    reasons: dict[str, list[str]] = field(default_factory=dict)

    def add(
        self, name: str, build: Callable[[], Model], method: str = "map", fit: Fit | None = None
    ) -> None:
        self.bar.set_postfix_str(name)
        try:
            with setting(quiet, True):
                fit = fit or self._fit(build(), method)
                if row := self._row(name, fit):
                    self.rows[name] = row
        except (SelectivityError, np.linalg.LinAlgError) as error:
            self.rows[name], self.reasons[name] = {"note": "failed"}, [str(error)]
        self.bar.update()

    def _fit(self, model: Model, method: str) -> Fit:
        errors = dict(self.errors)
        # An estimator that has only the bootstrap is robust already.
        robust = "cov_type" in errors and method != "map"
        if robust and problem_of(model).estimate(method).influence is None:
            del errors["cov_type"]
        return model.fit(method, seed=self.seed, **errors)

    def _row(self, name: str, fit: Fit) -> dict[str, Any]:
        row: dict[str, Any] = {}
        if fit.method == "map" and fit.converged:
            row = {"llf": fit.llf, "aic": 2 * parameter_count(result_of(fit)) - 2 * fit.llf}
        if fit.method == "map" and self.method == "nuts":
            fit = fit.model.fit("nuts", seed=self.seed, **self.sampler)
        if not fit.converged:
            self.reasons[name] = [fit.diagnostics[0]]
            return {"note": "did not converge"}
        if not (numbers := self.quantity.row(fit, self.alpha)):
            return {}
        self.fits[name], row["note"] = fit, _note(fit)
        if doubts := _own_doubts(fit):
            self.reasons[name] = doubts
            missed = any(each.startswith(MISSES_THE_MEAN) for each in doubts)
            row["note"] = MISFIT if missed else row["note"] or "warns"
        return row | numbers

    def check(self) -> None:
        """Add each fit's predictive check. The copulas at independence are one model."""
        variants = [name for name in self.fits if name != _OWN]
        independent = [name for name in variants if self.rows[name]["note"] == AT_INDEPENDENCE]
        groups = [[name] for name in self.fits if name not in independent]
        # The last fits are the slowest to check, and the first job's time decides how all are run.
        groups = ([independent] if independent else []) + groups[::-1]
        self.bar.reset(total=len(groups))
        self.bar.set_postfix_str("predictive checks")
        jobs = [partial(attempt, partial(_passes, self.fits[group[0]])) for group in groups]
        for group, passed in zip(groups, spread(jobs), strict=True):
            for name in group:
                if isinstance(passed, Failure):
                    reason = f"Its predictive check could not be run: {passed.reason}."
                    self.reasons.setdefault(name, []).append(reason)
                else:
                    self.rows[name]["passed"] = passed
            self.bar.update()


def _passes(fit: Fit) -> bool | None:
    """None for a fit of less than the whole model."""
    try:
        return ppc(fit).passed
    except SelectivityError:
        return None


def _own_doubts(fit: Fit) -> list[str]:
    """Its warnings, less those about the data, which every row shares."""
    problem = problem_of(fit.model)
    shared = {*problem.doubts, *problem.sample.doubts}
    return [each for each in fit.diagnostics if each not in shared and not _SHOWN.match(each)]


def _note(fit: Fit) -> str:
    if fit.method != "map":
        return ""
    thetas = [each.key for each in problem_of(fit.model).layout.scalars if each.at_floor]
    if thetas and fit.bse[thetas].isna().all():
        return AT_INDEPENDENCE
    return f"{len(fit.modes)} maxima" if len(fit.modes) > 1 else ""


def robustness(
    model: Model | Fit,
    quantity: Any,
    *,
    method: str = "map",
    cluster: str | None = None,
    effect_options: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    progress: bool | None = None,
    **sampler: Any,
) -> Robustness:
    """Estimate one quantity by OLS, the two-step, the series, and under each shape and copula.

    The copulas are fitted with the shape that has the best AIC. A variant that fails is a row too.

    Args:
        model: A model, or a fit of one, which passes on its seed, and clustered or robust errors.
        quantity: A parameter such as "outcome:educ", or one of the model's effects, such as "ATE".
        method: "map", or "nuts", which adds each posterior's LOO and their stacked mixture.
        cluster: A column to cluster the errors by.
        effect_options: Those of `fit.effects`, such as the wage at which to take an elasticity.
        alpha: One minus the intervals' level.
        **sampler: With "nuts", its `draws`, `tune`, `chains` and `target_accept`.
    """
    from tqdm import tqdm

    errors: dict[str, Any] = {"cluster": cluster}
    left_behind: list[str] = []
    if isinstance(model, Fit):
        given, model = result_of(model), model.model
        given.problem.require_no_groups("robustness")
        errors, left_behind = _passed_on(given, cluster)
        seed = given.seed if seed is None else seed
    if not isinstance(model, Model):
        raise OptionError(f"robustness takes a model or a fit, not a {type(model).__name__}.")
    problem_of(model).require_no_groups("robustness")
    _check_options(model, method, errors["cluster"] or errors.get("strata"), sampler)
    tail, seed, variants = tail_share(alpha), check_seed(seed), Variants(model)
    with showing(progress):
        with setting(quiet, True):
            normal = variants.under().fit("map", seed=seed, **errors)
            asked = Quantity.named(quantity, normal, effect_options or {})
        # A correlation has no counterpart under a copula.
        equation, term = asked.key or ("", "")
        gaussian = equation == "error" and term.startswith(("rho", "lambda"))
        copulas = [] if gaussian else variants.copulas
        total = len(variants.classical) + len(variants.shapes) + len(copulas)
        with tqdm(total=total, desc="Robustness", disable=not bars(), leave=False) as bar:
            run = _Run(asked, method, alpha, seed, errors, sampler, bar)
            _fit_all(run, variants, normal, copulas)
            run.check()
    frame = pd.DataFrame.from_dict(run.rows, orient="index").reindex(
        list(run.rows), columns=[*COLUMNS, "llf", "aic", "passed", "note"]
    )
    frame = frame.astype({"passed": "boolean"}).rename_axis("assumption")
    notes = [*_notes(model, run), *left_behind]
    warnings = list(problem_of(model).doubts)
    if method == "nuts":
        frame, unreliable = _with_stacking(frame, run, tail)
        warnings += unreliable
    verdict = verdict_of(frame, asked.name, run.reasons)
    title = f"{asked.name} under each assumption: {type(model).__name__}"
    return Robustness(
        title,
        frame,
        [verdict, *notes],
        warnings,
        _FORMATS,
        verdict=verdict,
        fits=run.fits,
        quantity=asked.name,
        level=1 - alpha,
    )


def _passed_on(fit: Result, cluster: str | None) -> tuple[dict[str, Any], list[str]]:
    """The options that give every row the fit's kind of errors, and a note on those that don't."""
    errors: dict[str, Any] = {**fit.clustering, "cluster": cluster or fit.cluster}
    if fit.cov_type == "robust" and errors["cluster"] is None:
        errors["cov_type"] = "robust"
    own = [f"{name}=" for name in ("priors", "fixed") if fit.options.get(name)]
    own += [f"cov_type={fit.cov_type!r}"] if fit.cov_type in ("opg", "bootstrap") else []
    return errors, [f"The rows are fitted without the given fit's {', '.join(own)}."] if own else []


def _check_options(
    model: Model, method: str, cluster: str | None, sampler: Mapping[str, Any]
) -> None:
    for name in sampler:
        choose("An option of robustness", name, ["draws", "tune", "chains", "target_accept"])
    if choose("method", method, ["map", "nuts"]) == "map":
        if sampler:
            raise OptionError(f"{next(iter(sampler))}= applies only with method='nuts'.")
        return
    problem = problem_of(model)
    if problem.sample.weighting.kind == "sampling":
        raise OptionError("Posteriors under sampling weights have no LOO. Use method='map'.")
    check_weights(problem)
    if cluster is not None or problem.entity_column is not None:
        raise OptionError(
            "These posteriors would ignore dependence within a cluster or a person. Use method='map'."
        )


def _fit_all(run: _Run, variants: Variants, normal: Fit, copulas: Sequence[str]) -> None:
    for name, method in variants.classical.items():
        run.add(name, variants.under, method)
    for shape in variants.shapes:
        run.add(shape, partial(variants.under, shape), fit=normal if shape == NORMAL else None)
    sound = {shape: run.rows[shape] for shape in variants.shapes if shape in run.rows}
    aics = {shape: row.get("aic", np.inf) for shape, row in sound.items() if row["note"] != MISFIT}
    best = min(aics, key=aics.__getitem__, default=NORMAL)
    for copula in copulas:
        name = copula if best == NORMAL else f"{copula} + {best}"
        run.add(name, partial(variants.under, best, copula))
    if not variants.covers_the_model:
        run.bar.total += 1
        run.add(_OWN, lambda: variants.model)
        if problem_of(variants.model).random:
            # Its likelihood is of people, and the others' of rows.
            run.rows[_OWN] |= {"llf": np.nan, "aic": np.nan}


def _notes(model: Model, run: _Run) -> Iterator[str]:
    problem = problem_of(model)
    yield (
        f"Intervals are {100 * (1 - run.alpha):g}%, and 'passed' is the predictive check, from seed "
        f"{run.seed}. A lower AIC is better. No row doubts the formulas or the exclusion restrictions."
    )
    if problem.random:
        yield "All rows but 'as specified' have pooled effects, with errors clustered by person."
    if (
        problem.entity_column
        or run.errors["cluster"]
        or problem.sample.weighting.kind == "sampling"
    ):
        yield "Under clusters or sampling weights the AIC overstates the gaps between models."
    # Rows whose warnings differ only in their figures share the first one's.
    alike: dict[str, tuple[str, list[str]]] = {}
    for name, reasons in run.reasons.items():
        for reason in reasons:
            alike.setdefault(re.sub(r"[-\d.,]", "", reason), (reason, []))[1].append(name)
    for reason, (first, *others) in alike.values():
        yield f"{first}: {reason}" + (f" Likewise {', '.join(others)}." if others else "")


def _with_stacking(frame: pd.DataFrame, run: _Run, tail: float) -> tuple[pd.DataFrame, list[str]]:
    """With each posterior's LOO and stacking weight, and a row for their mixture."""
    sound = {name: fit for name, fit in run.fits.items() if frame["note"][name] != MISFIT}
    posteriors = {name: fit for name, fit in sound.items() if fit.method == "nuts"}
    if not posteriors:
        return frame, []
    with setting(quiet, True):
        ranking = compare_loo(posteriors) if len(posteriors) > 1 else loo(*posteriors.values())
    table = ranking.to_frame()
    if len(posteriors) == 1:
        table = table.set_axis(list(posteriors)).assign(weight=1.0)
    frame = frame.drop(columns="note").join(table[["elpd", "weight"]]).join(frame["note"])
    draws = {
        name: run.quantity.draws(posteriors[name]) for name in table.index[table["weight"] > 1e-6]
    }
    values = np.concatenate(list(draws.values()))
    weights = np.concatenate(
        [np.full(len(d), table["weight"][n] / len(d)) for n, d in draws.items()]
    )
    mean = np.average(values, weights=weights)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    ends = np.quantile(values, [tail, 1 - tail], weights=weights, method="inverted_cdf")
    frame = frame.reindex([*frame.index, "stacked"])
    frame.loc["stacked", [*COLUMNS, "note"]] = [mean, spread, *ends, ""]
    doubtful = [name for name in draws if table["high_k"][name]]
    doubt = f"Some Pareto k are high for {quoted(doubtful)}, so the weights are rough. See loo."
    return frame, [doubt] if doubtful else []
