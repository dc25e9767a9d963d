"""The base of models that take `entity`, `time`, `effects` and `mundlak`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import pandas as pd

from selectivity.data.errors import DataError, OptionError, choose, warn
from selectivity.data.lasting import one_way
from selectivity.data.means import mean_columns, with_peoples_means
from selectivity.data.panel import build_panel_sample
from selectivity.data.periods import with_named_periods
from selectivity.data.sample import Sample
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.problem import Problem
from selectivity.inference.core.result import POSTERIORS
from selectivity.inference.fit import Fit
from selectivity.inference.optimize.maximum import surface_of
from selectivity.inference.optimize.modes import find_maxima
from selectivity.models.parts.latent.errors import Errors
from selectivity.models.parts.latent.person import PersonErrors
from selectivity.models.parts.model import LatentModel, Specification


@dataclass(frozen=True, kw_only=True)
class PanelSpecification(Specification):
    entity: str | None = None
    time: str | None = None
    effects: str | None = None
    mundlak: bool = True


class PanelModel[S: PanelSpecification](LatentModel[S]):
    """A cross-section model that becomes a correlated random-effects one when given `entity`.

    The subclass builds its errors with `_joint`. Its `_starts` serve the pooled likelihood only.
    """

    _pooled_only: ClassVar[bool] = False
    """Whether the model has no likelihood with person effects."""

    def fit(self, method: str = "map", **options: Any) -> Fit:
        lasting = self._lasting if self._random and method in ("map", *POSTERIORS) else ""
        if not lasting:
            return super().fit(method, **options)
        cause = (
            f"{lasting}. A person effect then nearly decides it, and as a rule the random-effects "
            "likelihood has no maximum."
        )
        if self._spec.effects == "random" or options.get("nodes") is not None:
            doubt = f"{cause} Pass effects='pooled'."
            # Said at once, since the climb may take minutes.
            warn(doubt)
            result = result_of(super().fit(method, **options))
            return Fit(self, replace(result, diagnostics=(*result.diagnostics, doubt)))
        doubt = (
            f"{cause} So this is the pooled likelihood, with errors clustered by person, which "
            "allows any dependence over time. Pass effects='pooled' to choose it yourself."
        )
        pooled = self._twin(
            _arguments={**self._arguments, "effects": "pooled"}, _doubts=(*self._doubts, doubt)
        )
        if method in POSTERIORS and options.get("cluster") is None:
            options["cluster"] = self._spec.entity
        return pooled.fit(method, **options)

    fit.__doc__ = LatentModel.fit.__doc__

    @cached_property
    def _lasting(self) -> str:
        entity, time = str(self._spec.entity), self._spec.time
        return "; ".join(one_way(self._sample, self._equations, entity, time))

    @property
    def _joint(self) -> type[Errors]:
        """The class of the errors, if they are normal."""
        return PersonErrors if self._random else Errors

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        spec = self._spec
        if self._pooled_only and spec.effects not in (None, "pooled"):
            raise OptionError(
                f"{type(self).__name__} has no {spec.effects} effects. Its panels are pooled, with "
                "person means and errors clustered by person: leave effects= out, or add "
                "(1 | person) to the formulas."
            )
        choose("effects", spec.effects, ["random", "pooled", None])
        choose("mundlak", spec.mundlak, [True, False])
        if spec.entity is None:
            for name in ("time", "effects", "mundlak"):
                if getattr(spec, name) != getattr(PanelSpecification, name):
                    raise OptionError(
                        f"{name}= needs entity=, the column that identifies a person."
                    )
            return super()._sample_of(frame)
        if self._random and any(each.parsed.groups for each in self._equations):
            raise OptionError(
                "Varying intercepts can't be combined with a panel's random effects. Pass "
                f"effects='pooled', and add (1 | {spec.entity}) to each formula for the people."
            )
        sample = build_panel_sample(
            frame,
            self._equations,
            spec.entity,
            spec.time,
            spec.mundlak,
            spec.weights,
            spec.weight_type,
            spec.collinear,
        )
        if self._random and sample.entity is not None and sample.entity.max() + 1 == len(sample):
            raise DataError(
                f"Every {spec.entity!r} has one row, so person effects can't be told from the "
                "other errors. Leave entity= out."
            )
        if sample.weighting.kind == "frequency" and (sample.weights != 1).any():
            for each in sample.groupings:
                rows = sample.designs[each.equation].rows
                if sample.entity is not None and each.within(sample.entity, rows):
                    raise OptionError(
                        f"weights= can't be frequencies beside (1 | {each.column}): a person's copies "
                        "would share one effect. Repeat each person under new ids, or use "
                        "effects='random' with the method 'map'."
                    )
        return sample

    @property
    def _random(self) -> bool:
        spec = self._spec
        return spec.entity is not None and spec.effects != "pooled" and not self._pooled_only

    def _derived_columns(self) -> Sequence[str]:
        return mean_columns(self._encoders)

    def _prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The fit's own people keep their person means; others get them from the frame."""
        entity, time = self._spec.entity, self._spec.time
        if entity is None:
            return frame
        frame = with_named_periods(frame, time)
        known = None if self._problem.data is None else self._sample.people
        return with_peoples_means(frame, self._equations, self._encoders, entity, time, known)

    def _review(self, fit: Fit) -> Sequence[str]:
        integrated = self._random and fit.method in ("map", *POSTERIORS)
        dynamics = () if integrated else self._sample.people.unless_integrated
        return [*dynamics, *super()._review(fit)]

    def _pooled(self) -> Problem | None:
        if not self._random:
            return None
        return problem_of(self._twin(_arguments={**self._arguments, "effects": "pooled"}))

    def _starts_on(self, problem: Problem) -> Iterator[Params]:
        """With person effects, the pooled likelihood's maxima, which are cheap to search for."""
        if (pooled := problem.pooled) is None:
            yield from super()._starts_on(problem)
            return
        surface, starts = surface_of(pooled)[0], pooled.internal_starts()
        nearest = surface.climb(next(starts))
        yield self._errors.start(pooled.reported(nearest.theta))
        for each in find_maxima(surface, chain([nearest.theta], starts), search=True):
            if each.converged and abs(each.value - nearest.value) > 1e-4:
                yield self._errors.start(pooled.reported(each.theta))
