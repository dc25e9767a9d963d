"""Any recursive mix of selection, treatments and endogenous regressors, with any kind of outcome."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from selectivity.data.arrays import Array, Key, one_blas_thread
from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Estimator, InLevels, Problem
from selectivity.inference.fit import Fit
from selectivity.inference.optimize.maximum import estimate_mode, surface_of
from selectivity.models.parts.independence import NO_SELECTION, independence_tests, zero_test
from selectivity.models.parts.instruments import weak_instrument_doubts
from selectivity.models.parts.latent.gaussian import Pair
from selectivity.models.parts.latent.patterned import PatternedErrors
from selectivity.models.parts.panel import PanelModel, PanelSpecification
from selectivity.models.parts.selection import Predictions
from selectivity.models.parts.shapes.choice import Shapes
from selectivity.models.system import after_choices, assembly, effects, predictions, twostep
from selectivity.models.system.conditions import Conditions
from selectivity.models.system.identification import Identification
from selectivity.models.system.structure import Structure, arranged


@dataclass(frozen=True, kw_only=True)
class Spec(PanelSpecification):
    """`renamed` has a shortcut's names for terms; `first` is as in `PatternedErrors`."""

    equations: Sequence[Equation]
    uncorrelated: Sequence[Pair] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    first: tuple[Pair, ...] = ()


class System(PanelModel[Spec]):
    """Equations whose errors are jointly normal, and whose left sides may enter each other.

    The outcome is the last equation on which no other depends.

    Args:
        equations: A list of `Equation`s in any order. A left side that is on another's right side
            is endogenous.
        data: A pandas or polars DataFrame.
        uncorrelated: Pairs of equations whose errors' correlation is zero.
        errors: The shape of the outcome's error, unless it is discrete: "normal", "sinh_arcsinh",
            "johnson_su" or "spline". A dictionary gives one by equation.
        weights: The name of a column of weights.
        weight_type: "frequency" or "sampling".
        collinear: "raise", or "drop" to leave out the terms that those before them reproduce.
        entity: In a panel, the column that identifies a person.
        time: The column of periods, whose effects enter every equation.
        effects: "pooled", which is also the default in a panel.
        mundlak: Whether the exogenous regressors' person means enter every equation.
    """

    _specification = Spec
    _errors: PatternedErrors
    _pooled_only = True

    def __init__(
        self,
        equations: Sequence[Equation],
        data: Any,
        *,
        uncorrelated: Sequence[Pair] = (),
        errors: Shapes = "normal",
        weights: str | None = None,
        weight_type: str | None = None,
        collinear: str = "raise",
        entity: str | None = None,
        time: str | None = None,
        effects: str | None = None,
        mundlak: bool = True,
    ) -> None:
        panel = {"entity": entity, "time": time, "effects": effects, "mundlak": mundlak}
        super().__init__(
            data,
            equations=_copied(equations),
            uncorrelated=_copied(uncorrelated),
            errors=errors,
            weights=weights,
            weight_type=weight_type,
            collinear=collinear,
            **panel,
        )

    def _define_equations(self) -> Sequence[Equation]:
        return arranged(self._spec.equations)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self._equations)

    @property
    def _outcomes(self) -> Sequence[str]:
        return self._structure.outcomes

    def _define_errors(self) -> PatternedErrors:
        spec = self._spec
        given = [each.name for each in spec.equations]
        errors = assembly.errors_of(self._structure, given, spec.uncorrelated, spec.renamed)
        return replace(errors, first=spec.first)

    def _define_likelihood(self) -> Likelihood:
        order = dict.fromkeys([*self._outcomes, *(each.name for each in self._spec.equations)])
        return assembly.likelihood_of(self._structure, self._errors, self._sample, list(order))

    @property
    def _identification(self) -> Identification:
        return Identification(self._structure, self._errors, self._problem)

    @one_blas_thread()
    def _check(self) -> Sequence[str]:
        return [*self._identification.doubts(), *self._binary_outcome_doubts("kind='binary'")]

    def _starts(self) -> Iterable[Params]:
        """The maximum at which the equations are unrelated."""
        (start,), problem = super()._starts(), self._problem.without_groups()
        if all(each.kind in ("binary", "continuous") for each in self._equations):
            return [start]
        zeros = {("error", name): 0.0 for name in self._errors.partials.values()}
        objective = replace(problem, equations=())
        top = surface_of(objective, fixed=zeros)[0].climb(problem.completed(start), 1e-3, 30)
        return [problem.layout.to_free(top.theta) if top.converged else start]

    def _focus(self) -> Key:
        rhos = self._errors.partials
        own = [name for pair, name in rhos.items() if pair[1] == self._equations[-1].name]
        return ("error", own[-1]) if own else super()._focus()

    _why_no_twostep = (
        "control functions are consistent only where each equation follows errors that are seen "
        "exactly, or is continuous and follows one that isn't, or only binary ones; and where no "
        "correlation is held at zero."
    )

    def _classical(self) -> Mapping[str, Estimator]:
        errors = self._errors
        if errors.zeros or not errors.rhos:
            return {}
        if twostep.plan_of(self._structure) is not None:
            return {"twostep": partial(twostep.twostep, self._structure, errors)}
        if after_choices.applies(self._structure):
            return {"twostep": partial(after_choices.twostep, self._structure, errors)}
        return {}

    def _estimators(self) -> dict[str, Estimator]:
        return super()._estimators() | {"map": self._mode}

    def _mode(
        self,
        problem: Problem,
        *,
        search: bool = True,
        priors: Any = None,
        fixed: Mapping[Any, float] | None = None,
    ) -> Estimate:
        """`estimate_mode`, in coordinates where the correlations in `fixed` are free parameters."""
        pairs = {name: pair for pair, name in self._errors.rhos.items()}
        given = {_term(k): v for k, v in fixed.items()} if isinstance(fixed, Mapping) else {}
        held = sorted((name for name in given if name in pairs), key=lambda name: given[name] != 0)
        if all(self._errors.partials[pairs[name]] == name for name in held):
            return estimate_mode(problem, search=search, priors=priors, fixed=fixed)
        first = tuple(pairs[name] for name in held)
        twin = self._twin(_arguments=self._arguments | {"first": first}, _sample=problem.sample)
        partials = twin._errors.partials  # noqa: SLF001
        for name in [x for x in held if given[x] != 0 and partials[pairs[x]] != x]:
            raise OptionError(
                f"fixed= can't hold {name} at {given[name]!r} beside another held or zero correlation "
                "of the same error, which limits its range. Hold it at 0, or free the other."
            )
        # After nothing but zeros, a partial correlation of zero is a plain one.
        partials = twin._errors.partials  # noqa: SLF001
        free = {name: partials[pairs[name]] for name in held if given[name] == 0}
        fixed = {free.get(name, name): value for name, value in given.items()}
        estimate = estimate_mode(
            problem_of(twin).started(problem.start), search=search, priors=priors, fixed=fixed
        )
        notes = [each.replace("_partial is held", " is held") for each in estimate.notes]
        return replace(estimate, held=[*estimate.held, *(("error", x) for x in free)], notes=notes)

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self._structure, self._errors)

    def _predictions(self) -> Predictions:
        return predictions.predictions(self._conditions)

    def _in_levels(self) -> InLevels:
        return predictions.in_levels(self._conditions)

    def _conditional(self) -> Predictions:
        return predictions.predictions(self._conditions, conditional=True)

    def _effects(
        self, at: Point, weights: Array, *, outcome: str | None = None
    ) -> Mapping[str, Any]:
        return effects.effects(self._conditions, at, weights, outcome)

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        result, checks, errors = result_of(fit), self._identification, self._errors
        tests: dict[str, HypothesisTest] = {}
        for key, title, others in [
            ("selection", NO_SELECTION, checks.rulers),
            ("exogeneity", "test of no endogeneity", checks.regressors),
        ]:
            pairs = [
                errors.pair(each, name) for name in self._structure.names for each in others(name)
            ]
            if pairs and fit.method == "map":
                tests |= independence_tests(result, errors, pairs, key, title)
            elif pairs and fit.method == "twostep":
                # A two-step's rho is a ratio, whose test is less sure than its numerator's.
                rhos = {errors.rhos[p]: errors.rhos[p].replace("rho", "lambda", 1) for p in pairs}
                names = [v if ("error", v) in result.params else k for k, v in rhos.items()]
                tests[key] = zero_test(result, title, names)
        return tests | {f"first_stage_{k}": test for k, test in checks.strength(result).items()}

    def _review(self, fit: Fit) -> Sequence[str]:
        result, checks = result_of(fit), self._identification
        weak = [
            doubt
            for name, test in checks.strength(result).items()
            for doubt in weak_instrument_doubts(self._structure[name].response, test)
        ]
        return [*weak, *checks.omissions(result), *super()._review(fit)]


def _copied(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else value


def _term(name: Any) -> Any:
    """A parameter of the errors by its bare name."""
    text = ":".join(map(str, name)) if isinstance(name, tuple) else name
    return text.removeprefix("error:") if isinstance(text, str) else text
