"""What every model shares. A subclass gives its equations, row likelihood and simulator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key, one_blas_thread
from selectivity.data.design import Design
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation
from selectivity.data.errors import OptionError, warn
from selectivity.data.frames import as_frame
from selectivity.data.handmade import endogenous_doubts, identities_of
from selectivity.data.identities import Identities
from selectivity.data.limited import Scales, scales_of, with_scales
from selectivity.data.sample import Sample, build_sample
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.groups import beside
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.parameters import Params, Support
from selectivity.inference.core.point import Point
from selectivity.inference.core.problem import Estimator, InLevels, Problem, without_data
from selectivity.inference.core.progress import showing
from selectivity.inference.core.result import POSTERIORS, Result
from selectivity.inference.fit import Fit
from selectivity.inference.fitting import fit_problem
from selectivity.inference.optimize.maximum import estimate_mode
from selectivity.inference.optimize.person_maximum import estimate_integrated_mode
from selectivity.inference.resampling.parallel import check_seed
from selectivity.inference.resampling.simulation import (
    Regressors,
    known_parameters,
    simulated_frame,
)
from selectivity.inference.traces import traced

if TYPE_CHECKING:
    import pymc
    from xarray import DataTree


_STATE = ("_arguments", "_sample", "_doubts", "_encoders", "_indicators", "_identities", "_scales")


class _Columns(NamedTuple):
    """The arguments that any model may have, recognised by name."""

    weights: str | None
    weight_type: str | None
    entity: str | None


class Model(ABC):
    """An immutable specification: formulas and data.

    A subclass's constructor passes `data` and all its other arguments here, and sets no attribute
    of its own: resampling and loading rebuild a model from `_arguments` alone. For the same reason
    `_define_equations`, `_report`, `_free`, `_predictions` and `_effects` must not touch `_sample`.
    """

    _scaled: ClassVar[bool] = False
    _scales: Scales = MappingProxyType({})

    def __init__(self, data: Any, **arguments: Any) -> None:
        self._arguments, self._doubts = arguments, tuple[str, ...]()
        noise, equations = isinstance(data, Regressors), self._define_equations()
        frame = data.with_noise(equations) if noise else as_frame(data)
        self._scales = scales_of(frame, equations)
        self._sample = self._build_sample(frame)
        if (
            self._scales
            and (used := scales_of(frame[self._sample.kept], equations)) != self._scales
        ):
            # A level that only dropped rows have must get no cut.
            self._sample = self._twin(_scales=used)._build_sample(frame)  # noqa: SLF001
            self._scales = used
            self.__dict__ = self.__getstate__()
        if noise:
            # Noise has replaced the endogenous columns, whose products the frame may hold.
            derived, frame = self._derived_columns(), data.frame[self._sample.kept]
            self._identities = identities_of(self._sample, self._equations, derived, frame)
        else:
            self._doubts = (*self._working._check(), *self._endogenous_doubts())  # noqa: SLF001

    # What a subclass must give.

    @abstractmethod
    def _define_equations(self) -> Sequence[Equation]:
        """The formulas. A binary equation comes before those that apply only given its value."""

    @abstractmethod
    def _define_likelihood(self) -> Likelihood:
        """The row log density and the data it applies to."""

    @abstractmethod
    def _starts(self) -> Iterable[Params]:
        """Free parameters to climb from, the textbook start first; omitted ones start neutral."""

    @abstractmethod
    def _simulate(self, at: Point, rng: np.random.Generator) -> Mapping[str, Array]:
        """A draw of each equation's left side on every row, whether or not it would be seen."""

    # What a subclass may add.

    def _check(self) -> Sequence[str]:
        """Raise if the data can't identify the model; return doubts for every fit to carry."""
        return ()

    def _classical(self) -> Mapping[str, Estimator]:
        """Estimators by method name."""
        return {}

    def _report(self, free: Params) -> dict[Key, Any]:
        """The parameters that MAP and NUTS show. Values may be arrays of draws."""
        return dict(free)

    def _free(self, reported: Params) -> dict[Key, Any]:
        """The inverse of `_report`. It may return further entries."""
        return dict(reported)

    def _predictions(self) -> Mapping[str, Callable[[Point], Array]]:
        """Functions by `kind`, the default first."""
        return {"linear": lambda at: at.index(self._equations[-1].name)}

    def _effects(self, at: Point, weights: Array) -> Mapping[str, Any]:
        """The model's headline quantities, for `fit.effects()`. Options go after `weights`.

        `weights` sum to one over the rows of `at`.
        """
        raise OptionError(f"{type(self).__name__} has no effects of its own. Use fit.margins().")

    def _tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        """The specification tests that go with a fit."""
        return {}

    def _review(self, fit: Fit) -> Sequence[str]:
        """Doubts about a finished fit."""
        return ()

    def _statistics(self, at: Point) -> Mapping[str, Callable[[Mapping[str, Array]], float]]:
        """Further predictive checks: functions of the left sides by equation (NaN if unseen)."""
        return {}

    def _conditional(self) -> Mapping[str, Callable[[Point], Array]]:
        """The kinds of prediction that differ once the endogenous variables are observed."""
        if any(each.endogenous for each in self._equations):
            raise OptionError(
                f"{type(self).__name__} has no predictions given its endogenous variables. Leave "
                "conditional= out."
            )
        return {}

    def _in_levels(self) -> InLevels:
        return {}

    def _remedies(self) -> Mapping[Key, str]:
        """Advice by equation and symptom, or under "model" by the first words of a statistic."""
        return {}

    def _build_sample(self, frame: pd.DataFrame) -> Sample:
        return build_sample(frame, self._equations, *self._columns)

    def _prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add to new data whatever columns the model derives."""
        return frame

    def _derived_columns(self) -> Sequence[str]:
        """The columns that `_prepare` adds. Marginal effects hold them fixed."""
        return ()

    @property
    def _random(self) -> bool:
        """Whether the likelihood has person effects."""
        return False

    def _pooled(self) -> Problem | None:
        """The problem without the person effects, if there are any."""
        return None

    def _supports(self) -> Mapping[Key, Support]:
        """The ranges of the parameters whose names don't tell them."""
        return {}

    def _focus(self) -> Key:
        """The free parameter whose profile likelihood says most about identification."""
        layout = self._problem.layout
        return next((s.key for s in layout.scalars if s.is_dependence), layout.keys[-1])

    # The public interface.

    @property
    def data(self) -> pd.DataFrame:
        """The data as it was given."""
        return self._sample.source.copy(deep=False)

    @property
    def methods(self) -> tuple[str, ...]:
        """What `fit` accepts."""
        problem = self._problem
        return ("nuts",) if problem.group_terms else (*problem.estimators, *POSTERIORS)

    def fit(self, method: str = "map", **options: Any) -> Fit:
        """Estimate the model. An option that the method can't honour is an error.

        Args:
            method: One of `methods`.
            **options: For every method, `seed`, `progress`, `cluster` (a column or two) and
                `strata`. For all but a posterior, `cov_type` ("oim", "opg", "robust", "cluster" or
                "bootstrap"), and for the bootstrap `replications`, `n_jobs` and `client`. For "map"
                and "nuts", `start` (values, or a fit), `search` and `priors`. For "map", `fixed`.
                For "nuts", `draws`, `tune`, `chains`, `target_accept` and `backend` ("nutpie", or
                "pymc" with options of `pm.sample`). "laplace" takes `draws`, `priors`, `search` and
                `start`. A model's documentation gives its classical
                options.
        """
        with showing(options.pop("progress", None)), one_blas_thread():
            return self._reviewed(fit_problem(self._problem, method, **options))

    def _reviewed(self, result: Result) -> Fit:
        review, notes = self._working._remarks(Fit(self, result))  # noqa: SLF001
        doubts = dict.fromkeys([*result.diagnostics, *review, *self._doubts, *self._sample.doubts])
        for doubt in doubts:
            warn(doubt)
        return Fit(self, replace(result, diagnostics=tuple(doubts), notes=(*result.notes, *notes)))

    def _remarks(self, fit: Fit) -> tuple[Sequence[str], Sequence[str]]:
        """`_review` and any doubts that a family of models shares; and notes."""
        return self._review(fit), ()

    def _all_tests(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        return self._tests(fit)

    def simulate(self, params: Any, *, data: Any = None, seed: int | None = None) -> pd.DataFrame:
        """The model's rows, or those of `data`, with every left side drawn anew.

        `params` is a fit, its `params`, or a dictionary such as
        `{"outcome": {"Intercept": 1, "x": 2}, "selection": {...}, "rho": 0.5, "sigma": 1}`.
        """
        # Not default_rng(seed): regressors drawn from that would come back as the errors.
        rng = np.random.default_rng([check_seed(seed), 1])
        return simulated_frame(self._problem, known_parameters(self._problem, params), data, rng)

    @classmethod
    def from_parameters(
        cls, params: Any, *, data: Any, seed: int | None = None, **arguments: Any
    ) -> Self:
        """The model on data simulated at `params`, from a frame of exogenous regressors alone."""
        template = cls(data=Regressors(as_frame(data), params), **arguments)
        return template.with_data(template.simulate(params, seed=seed))

    def with_data(self, data: Any) -> Self:
        """The same specification on other data."""
        return type(self)(data=data, **self._arguments)

    def to_pymc(
        self,
        priors: Any = None,
        *,
        offsets: Mapping[str, Any] | None = None,
        model: "pymc.Model | None" = None,
    ) -> "pymc.Model":
        """A plain PyMC model with the posterior that "nuts" samples.

        Args:
            priors: As in `fit`. A prior may also be any scalar PyMC variable or `.dist()`.
            offsets: By equation, a PyTensor vector with an entry for each row of the data, added
                to that equation's index.
            model: A PyMC model to build into, which holds the variables used above.
        """
        from selectivity.inference.pymc.model import build

        return build(self._problem, priors, offsets or {}, model)

    def from_pymc(self, trace: "DataTree", model: "pymc.Model") -> Fit:
        """A fit from draws of a PyMC model that `to_pymc` built, with its offsets and interventions.

        Args:
            trace: What `pm.sample` gave.
            model: The PyMC model that it sampled.
        """
        with one_blas_thread():
            return self._reviewed(traced(self._problem, trace, model))

    def __repr__(self) -> str:
        given = [f"{k}={v!r}" for k, v in self._arguments.items() if v is not None]
        return f"{type(self).__name__}({', '.join(given)})"

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A model is immutable. Build a new one to change {name!r}.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name in _STATE}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)

    # Machinery.

    @cached_property
    def _sample(self) -> Sample:
        raise without_data()

    @property
    def _columns(self) -> _Columns:
        return _Columns(*map(self._arguments.get, _Columns._fields))

    @cached_property
    def _equations(self) -> Sequence[Equation]:
        return with_scales(self._define_equations(), self._scales)

    @property
    def _working(self) -> "Model":
        """The model whose hooks apply: another one, if this is a shortcut for it."""
        return self

    @cached_property
    def _encoders(self) -> Mapping[str, Encoder]:
        return self._sample.encoders

    @cached_property
    def _indicators(self) -> Sequence[str]:
        """The 0/1 columns of the estimation sample; a few new rows may be so by chance."""
        numbers = self._sample.columns.select_dtypes("number")
        within = [name for name, each in numbers.items() if (each.min(), each.max()) == (0, 1)]
        return [name for name in within if numbers[name].nunique() == 2]

    def _find_indicators(self) -> Sequence[str]:
        return self._indicators

    @cached_property
    def _identities(self) -> Identities | None:
        return identities_of(self._sample, self._equations, self._derived_columns())

    def _find_identities(self) -> Identities | None:
        return self._identities

    def _endogenous_doubts(self) -> Iterable[str]:
        if not any(each.endogenous for each in self._equations) or self._identities is None:
            return ()
        derived = self._derived_columns()
        return endogenous_doubts(self._sample, self._equations, self._identities, derived)

    @property
    def _designs(self) -> Mapping[str, Design]:
        return self._sample.designs

    def _estimators(self) -> dict[str, Estimator]:
        mode = estimate_integrated_mode if self._random else estimate_mode
        return {**self._classical(), "map": mode}

    def _starts_on(self, problem: Problem) -> Iterable[Params]:
        """The starts under a problem's weights, which a bootstrap changes."""
        model = self if problem.data is self._sample else self._twin(_sample=problem.sample)
        return model._starts()  # noqa: SLF001

    def _twin(self, cls: Any = None, **changes: Any) -> Any:
        """With some of the state changed, and of another class if one is given."""
        twin = object.__new__(cls or type(self))
        twin.__setstate__(self.__getstate__() | changes)
        return twin

    @cached_property
    def _built(self) -> dict[Any, Any]:
        return {}

    @cached_property
    def _pooled_problem(self) -> Problem | None:
        return self._pooled()

    @property
    def _problem(self) -> Problem:
        """Made anew each time: it holds the model, and a cycle would keep the data in memory."""
        if (working := self._working) is not self:
            return replace(
                problem_of(working),
                name=type(self).__name__,
                arguments=self._arguments,
                doubts=self._doubts,
            )
        return Problem(
            name=type(self).__name__,
            arguments=self._arguments,
            equations=self._equations,
            encoders=self._encoders,
            data=vars(self).get("_sample"),
            doubts=self._doubts,
            weights_column=self._columns.weights,
            entity_column=self._columns.entity,
            random=self._random,
            pooled=self._pooled_problem,
            estimators=self._estimators(),
            scaled=self._scaled,
            define_likelihood=self._define_likelihood,
            starts=self._starts_on,
            supports=self._supports(),
            report=beside(self._report, self._equations),
            free=beside(self._free, self._equations),
            simulate=self._simulate,
            predictions=self._predictions,
            conditional=self._conditional,
            in_levels=self._in_levels,
            effects=self._effects,
            statistics=self._statistics,
            remedies=self._remedies,
            prepare=self._prepare,
            derived=self._derived_columns(),
            indicators=self._find_indicators,
            identities=self._find_identities,
            focus=self._focus,
            built=self._built,
        )

    def __problem__(self) -> Problem:
        return self._problem


def restored[M: Model](
    cls: type[M],
    arguments: Mapping[str, Any],
    encoders: Mapping[str, Encoder],
    indicators: Sequence[str],
    doubts: Sequence[str],
    identities: Identities | None,
    scales: Scales,
) -> M:
    """A model without its data, from what a saved fit holds."""
    model = object.__new__(cls)
    state = {"_arguments": arguments, "_encoders": encoders, "_indicators": indicators}
    model.__setstate__(state | {"_doubts": doubts, "_identities": identities, "_scales": scales})
    return model
