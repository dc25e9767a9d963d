"""The base of models that take `entity`, `time`, `effects` and `mundlak`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import pandas as pd

from selectivity.data.errors import DataError, OptionError, choose
from selectivity.data.means import mean_columns, with_peoples_means
from selectivity.data.panel import build_panel_sample
from selectivity.data.periods import with_named_periods
from selectivity.data.sample import Sample
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.parameters import Params
from selectivity.inference.core.problem import Problem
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

    @property
    def _joint(self) -> type[Errors]:
        """The class of the errors, if they are normal."""
        return PersonErrors if self._random else Errors

    def _sample_of(self, frame: pd.DataFrame) -> Sample:
        spec = self._spec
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
        return self._spec.entity is not None and self._spec.effects != "pooled"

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
        integrated = self._random and fit.method in ("map", "nuts")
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
