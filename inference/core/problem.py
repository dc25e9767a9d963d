"""All that an estimator, or a function of a finished fit, needs to know of a model."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.data.clusters import Cluster, Clusters
from selectivity.data.design import Design
from selectivity.data.encoding import Encoder
from selectivity.data.equations import Equation, seen_sides
from selectivity.data.errors import EstimationError, OptionError
from selectivity.data.frames import as_frame, find, group_codes
from selectivity.data.groups import OFFSET
from selectivity.data.handmade import column_of, in_step, new_rows
from selectivity.data.identities import Identities
from selectivity.data.recognition import recognise
from selectivity.data.sample import Sample
from selectivity.data.syntax import quote
from selectivity.inference.core.estimate import Estimate
from selectivity.inference.core.groups import Groups, effects_names
from selectivity.inference.core.likelihood import Likelihood
from selectivity.inference.core.limit import Limit
from selectivity.inference.core.parameters import (
    TRANSFORMS,
    Layout,
    Params,
    Scalar,
    Support,
    support_of,
)
from selectivity.inference.core.point import Point, Rows
from selectivity.inference.core.prior import Prior

type Sides = Mapping[str, Array]
"""Left sides by equation, NaN where they aren't seen."""
type InLevels = Mapping[str, tuple[str, Callable[[Point], Array]]]
type Estimator = Callable[..., Estimate]
"""Takes a `Problem`, and then its options by keyword."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A model's equations, data and functions.

    Attributes:
        name: The model's, for titles and messages.
        arguments: Its constructor's, for reports and saved fits alone.
        data: None for a fit that was saved without it. Read it through `sample`.
        doubts: About the data, for every fit to carry.
        weights_column: The name of the column of weights; `entity_column` is that of the people.
        random: Whether the likelihood has person effects. `pooled` is then the problem without.
        scaled: Whether each design's origin and unit are those of its index. A user's own model may
            hide censoring, say, which makes them far too small for any prior but a wide one.
        define_likelihood: Called on first use, as a classical estimator may work where it fails.
        starts: Free parameters to climb from on a problem's sample, the textbook start first.
        supports: The ranges of the parameters whose names don't tell them.
        report: From free parameters to reported ones; `free` is its inverse.
        simulate: A draw of each equation's left side on every row, seen or not.
        predictions: Gives the functions of a point by kind, the default first.
        conditional: Gives the kinds that differ once the endogenous variables are observed.
        in_levels: Gives the kinds that can undo a log left side: its equation, and the function.
        effects: Headline quantities at a point, under weights that sum to one.
        statistics: Further predictive checks at a point, by name.
        remedies: Gives advice by equation and symptom of the predictive check.
        prepare: Adds the `derived` columns to new data. Marginal effects hold them fixed.
        indicators: Gives the 0/1 columns of the estimation sample.
        identities: Gives the regressors that were made by hand from others; None if neither the
            rows nor a saved fit tell.
        focus: Gives the free parameter whose profile says most about identification.
        start: Reported parameters that the user gave to climb from, before the `starts`.
        built: What `once` has kept. A changed copy of a problem needs an empty one.
    """

    name: str
    arguments: Mapping[str, Any]
    equations: Sequence[Equation]
    encoders: Mapping[str, Encoder]
    data: Sample | None
    doubts: Sequence[str] = ()
    weights_column: str | None
    entity_column: str | None
    random: bool
    pooled: "Problem | None"
    estimators: Mapping[str, Estimator]
    scaled: bool
    define_likelihood: Callable[[], Likelihood]
    starts: Callable[["Problem"], Iterable[Params]]
    supports: Mapping[Key, Support]
    report: Callable[[Params], dict[Key, Any]]
    free: Callable[[Params], dict[Key, Any]]
    simulate: Callable[[Point, np.random.Generator], Sides]
    predictions: Callable[[], Mapping[str, Callable[[Point], Array]]]
    conditional: Callable[[], Mapping[str, Callable[[Point], Array]]]
    in_levels: Callable[[], InLevels]
    effects: Callable[..., Mapping[str, Any]]
    statistics: Callable[[Point], Mapping[str, Callable[[Sides], float]]]
    remedies: Callable[[], Mapping[Key, str]]
    prepare: Callable[[pd.DataFrame], pd.DataFrame]
    derived: Sequence[str]
    indicators: Callable[[], Sequence[str]]
    identities: Callable[[], Identities | None]
    focus: Callable[[], Key]
    start: Params | None = None
    built: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"built": {}}

    def once[T](self, build: Callable[["Problem"], T]) -> T:
        """`build(self)`, kept so that an estimator and its tests can share the work."""
        if build not in self.built:
            self.built[build] = build(self)
        return self.built[build]

    @property
    def sample(self) -> Sample:
        if self.data is None:
            raise without_data()
        return self.data

    @property
    def designs(self) -> Mapping[str, Design]:
        return self.sample.designs

    @property
    def likelihood(self) -> Likelihood:
        return self.once(_likelihood)

    @property
    def layout(self) -> Layout:
        return self.once(_layout)

    @property
    def group_terms(self) -> list[str]:
        """The varying intercepts, as they are typed."""
        columns = [column for each in self.equations for column in each.parsed.groups]
        return [f"(1 | {quote(column)})" for column in dict.fromkeys(columns)]

    def require_no_groups(self, what: str) -> None:
        """Refuse what rests on a point estimate."""
        if any(OFFSET in each for each in self.group_terms):
            raise OptionError(f"{what} refits the model, and so would leave your offsets out.")
        if self.group_terms:
            name = next(column for each in self.equations for column in each.parsed.groups)
            raise OptionError(
                f"{what} can't honour {' and '.join(self.group_terms)}: varying intercepts need the "
                f"method 'nuts'. Otherwise write C({quote(name)}) for fixed effects, or leave the "
                f"term out and pass cluster={name!r}."
            )

    def support(self, key: Key) -> Support:
        if key[0] == "error" and key[1] in {f"sd_{each}" for each in effects_names(self.equations)}:
            return "positive"
        return self.supports.get(key) or support_of(key)

    def estimate(self, method: str, start: Params | None = None, **options: Any) -> Estimate:
        self.require_no_groups(f"The method {method!r}")
        return self.estimators[method](self.started(start), **options)

    def started(self, start: Params | None) -> "Problem":
        return self if start is None else replace(self, start=start)

    def reweighted(self, weights: Array) -> "Problem":
        """The same rows under other weights, which is how a bootstrap resamples."""
        pooled = self.pooled and self.pooled.reweighted(weights)
        return replace(self, data=self.sample.reweighted(weights), pooled=pooled, built={})

    def without_groups(self) -> "Problem":
        """For its likelihood and layout, which then lack the varying intercepts."""
        if not self.sample.groupings:
            return self
        return replace(self, data=replace(self.sample, groupings=()), built={})

    def clusters(self, cluster: Cluster | None, strata: str | None = None) -> Clusters | None:
        """The user's clusters, or else a panel's people."""
        return Clusters.of(self.sample, cluster, self.entity_column, strata)

    def reported(self, theta: Array) -> dict[Key, Any]:
        """From internal vectors, which lie along the last axis."""
        return self.report(self.layout.to_free(theta))

    def internal(self, reported: Params) -> Array:
        """The inverse of `reported`."""
        return self.layout.to_theta(self.free(reported))

    def internal_starts(self) -> Iterator[Array]:
        limit = Limit.of(self.layout)
        starts = (
            map(self.completed, self.starts(self)) if self.start is None else self._from_start()
        )
        return map(limit.eased, starts) if limit else starts

    def _from_start(self) -> Iterator[Array]:
        """The model's own first start fills in what the user's lacks, and may itself fail."""
        own, neutral = [], self.completed({})
        with suppress(EstimationError):
            own = [*map(self.completed, self.starts(self))]
        found = (self.moved(each, self.start or {}) for each in [*own[:1], neutral])
        yield next((each for each in found if np.isfinite(each).all()), neutral)
        yield from own

    @np.errstate(all="ignore")
    def moved(self, theta: Array, reported: Params) -> Array:
        """An internal vector with other values for some of its reported parameters."""
        return self.internal({**self.reported(theta), **reported})

    def completed(self, free: Params) -> Array:
        """An internal vector, with neutral values for the parameters that `free` omits."""
        layout = self.layout
        neutral: dict[Key, Any] = {}
        for design in layout.designs:
            neutral |= {k: design.origin if k[1] == "Intercept" else 0.0 for k in design.keys}
        neutral |= {
            s.key: s.unit if s.support == "positive" else TRANSFORMS[s.support][1](0.0)
            for s in layout.scalars
        }
        neutral |= {key: 0.0 for each in layout.groups for key in each.keys}
        return layout.to_theta({**neutral, **free})

    def rows(self, data: Any = None) -> Rows:
        """The rows in use, or new data."""
        if data is None:
            return self.once(_own_rows)
        frame = as_frame(data)
        made = self.identities() or self._identities_in(frame)
        frame, name = self.prepare(new_rows(frame, made, self.equations)), self.entity_column
        entity = None if name is None else group_codes(find(frame, name, "entity="), "entity=")
        return Rows(frame, self.equations, self.encoders, entity, strict=True, identities=made)

    def no_rows(self) -> Rows:
        """One row without columns, for what is evaluated at a chosen point."""
        made = self.identities() or Identities()
        return Rows(pd.DataFrame(index=[0]), self.equations, self.encoders, identities=made)

    def _identities_in(self, frame: pd.DataFrame) -> Identities:
        names = [name for each in [*self.encoders.values()][::-1] for name in each.variables]
        read = {k: column_of(frame, k, self.equations) for k in names if k not in self.derived}
        columns = {name: column for name, column in read.items() if column is not None}
        used = {name: column.notna().to_numpy() for name, column in columns.items()}
        return recognise(columns, used, self.equations, self.encoders)

    def draw(self, at: Point, rng: np.random.Generator) -> dict[str, Array]:
        """One replicate of each left side, by equation; NaN where the equation doesn't apply."""
        latent = self.simulate(at, rng)
        return seen_sides(self.equations, lambda each, _: latent.get(each.name))


def _likelihood(problem: Problem) -> Likelihood:
    return problem.define_likelihood()


def _layout(problem: Problem) -> Layout:
    layout, sample = problem.likelihood.layout, problem.sample
    if not sample.groupings:
        return layout
    equations = {each.name: each for each in problem.equations}
    groups = [
        Groups.of(each, design, sample.weights, equations[design.name])
        for design in layout.designs
        for each in sample.groupings
        if each.equation == design.name
    ]
    sds = [
        Scalar(
            each.sd[1],
            0.25 * each.unit,
            prior=Prior("HalfStudentT", nu=4, sigma=0.5 * each.unit),
            bounds="positive",
        )
        for each in groups
        if each.grouping.pooled
    ]
    # With thousands of effects a profile is slow, so the search runs on the model without them.
    scalars = [replace(each, search=False) for each in layout.scalars]
    return Layout(layout.designs, [*scalars, *sds], groups)


def _own_rows(problem: Problem) -> Rows:
    sample, made = problem.sample, problem.identities() or Identities()
    # Where no equation reads a product, the data may hold anything in it.
    frame = in_step(sample.columns, made, problem.equations)[0]
    return Rows(frame, problem.equations, problem.encoders, sample.entity, identities=made)


def without_data() -> OptionError:
    return OptionError(
        "This fit was saved without its data. Pass data= where the function takes it, or "
        "build the model on the data again."
    )


def check_weights(problem: Problem) -> None:
    """Refuse weights that no sampler can honour."""
    if problem.sample.weighting.kind == "sampling" and problem.group_terms:
        raise OptionError(
            "Varying intercepts can't honour sampling weights, which would need a weight for each "
            "level too. Write C(group) for fixed effects, or pass cluster= in their place."
        )
    if problem.likelihood.loadings and (problem.sample.weights != 1).any():
        raise OptionError(
            "NUTS samples each person's effects, so it can't honour weights in a panel. Use 'map', "
            "or repeat each person under new ids."
        )


def keywords(function: Callable[..., Any]) -> list[str]:
    """A function's keyword-only parameters, which are its options."""
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
