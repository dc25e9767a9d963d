"""A finished fit, as the functions that follow one see it."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array, Key
from selectivity.data.clusters import Cluster, Clusters
from selectivity.data.errors import OptionError
from selectivity.inference.core.curve import Curve
from selectivity.inference.core.groups import effects_names
from selectivity.inference.core.offsets import offset_caveats
from selectivity.inference.core.parameters import TRANSFORMS, Params, label
from selectivity.inference.core.problem import Problem

# Directions that the delta method must save to make a QR decomposition worth its cost.
_MANY = 100
_METHODS = {
    "twostep": "two-step",
    "heckman": "Heckman",
    "probit": "probit",
    "series": "series",
    "laplace": "Laplace",
    "semiparametric": "semiparametric",
}
_NOT_CONVERGED = "The fit did not converge, so don't report these numbers. See fit.diagnostics."
RESCALED = "rescaled"
POSTERIORS = ("laplace", "nuts")
NO_P_VALUES = (
    "The table has no p-values, because the priors would have a hand in them. Intervals approximate "
    "the posterior's."
)


def tail_share(alpha: float) -> float:
    """Half of `alpha`, checked."""
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
    return alpha / 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The reported parameters and their uncertainty, whatever the method.

    The fields that a `Fit` shows are described there, and the others in `Estimate`.

    Attributes:
        root: F with F F' the covariance of the parameters.
        saved_errors: A saved fit's standard errors. Summing its root again, in another memory
            order, could change the last digit.
        draws: For NUTS, the draws by chain, draw and parameter. `stats` are then the sampler's
            statistics, and `mixing` has R-hat and ESS.
        infinite: The coefficients that predict some rows perfectly. Their values are stand-ins,
            large enough to give the limit's predictions, and are never shown.
        curves: For the parameters whose intervals and tests the delta method would get wrong.
    """

    problem: Problem
    method: str
    cov_type: str
    nobs: int
    llf: float
    converged: bool
    diagnostics: tuple[str, ...]
    notes: tuple[str, ...]
    params: Mapping[Key, float]
    root: Array
    seed: int
    options: Mapping[str, Any] = field(default_factory=dict)
    cluster: Cluster | None = None
    strata: str | None = None
    on_likelihood: bool = False
    off_model: str = ""
    modes: pd.DataFrame | None = None
    priors: pd.Series | None = None
    saved_errors: Array | None = None
    draws: Array | None = None
    stats: Mapping[str, Array] = field(default_factory=dict)
    mixing: pd.DataFrame | None = None
    infinite: tuple[Key, ...] = ()
    curves: Mapping[Key, Curve] = field(default_factory=dict)

    @property
    def method_name(self) -> str:
        """'two-step', 'MAP', 'NUTS', ..."""
        return _METHODS.get(self.method, self.method.upper())

    @property
    def is_posterior_mode(self) -> bool:
        """Whether priors moved this point estimate, so that no p-value has its usual meaning."""
        return self.priors is not None and self.draws is None

    @property
    def rescaled(self) -> bool:
        """Whether these are a pseudo-posterior's draws, stretched to the sandwich."""
        return self.cov_type == RESCALED

    @property
    def is_pseudo(self) -> bool:
        """Whether `llf` is no true likelihood: it has sampling weights, or ignores dependence."""
        problem = self.problem
        by_person = problem.random or bool(problem.group_terms)
        pooled = problem.entity_column is not None and not by_person
        return pooled or bool(self.clustering) or self.has_sampling_weights

    @property
    def has_sampling_weights(self) -> bool:
        # The first note describes the sample, and outlives the rows in a saved fit.
        return f"; sampling weights {self.problem.weights_column!r}" in self.notes[0]

    @property
    def clustering(self) -> dict[str, Any]:
        """The options that give another fit these clusters."""
        given = {"cluster": self.cluster, "strata": self.strata}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def clusters(self) -> Clusters | None:
        """The user's clusters, or else a panel's people."""
        return self.problem.clusters(self.cluster, self.strata)

    @property
    def finite(self) -> "Result":
        """Without the infinite coefficients."""
        return self._without(self.infinite) if self.infinite else self

    @property
    def shown(self) -> "Result":
        """Without those, and the group effects, which have a table of their own."""
        return self._shown if self.problem.group_terms or self.infinite else self

    @cached_property
    def _shown(self) -> "Result":
        names = effects_names(self.problem.equations)
        return self._without({*self.infinite, *(key for key in self.params if key[0] in names)})

    def _without(self, keys: Collection[Key]) -> "Result":
        kept = [key not in keys for key in self.params]
        return replace(
            self,
            params=dict(compress(self.params.items(), kept)),
            root=self.root[kept],
            saved_errors=self.errors[kept],
            draws=None if self.draws is None else self.draws[..., kept],
            mixing=None if self.mixing is None else self.mixing[kept],
            infinite=(),
        )

    def require_finite(self, keys: Iterable[Key]) -> None:
        for key in set(keys).intersection(self.infinite):
            raise OptionError(
                f"{label(key)} predicts some rows perfectly, so it has no finite estimate. Choose "
                "another parameter, or use the method 'nuts', whose priors bound it."
            )

    @cached_property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_tuples(list(self.params), names=["equation", "term"])

    @cached_property
    def values(self) -> Array:
        return np.array(list(self.params.values()))

    @cached_property
    def errors(self) -> Array:
        return np.linalg.norm(self.root, axis=1) if self.saved_errors is None else self.saved_errors

    @property
    def inner_root(self) -> Array:
        """`root`, with any parameter that is at the edge of its range taken as known."""
        return self.root if np.isnan(self.root).all() else np.nan_to_num(self.root)

    @property
    def caveats(self) -> list[str]:
        """The warnings that anything computed from this fit must repeat."""
        failed = [] if self.converged else [_NOT_CONVERGED]
        return failed + offset_caveats(self.diagnostics)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        frame = pd.DataFrame({"estimate": self.values, "std_error": self.errors}, self.index)
        if self.mixing is None:
            z = self._statistics()
            frame = frame.assign(statistic=z, p_value=2 * special.ndtr(-np.abs(z)))
        frame[["lower", "upper"]] = self.bounds(alpha)
        frame = frame.reset_index()
        return frame if self.mixing is None else pd.concat([frame, self.mixing], axis=1)

    def require_on_model(self, what: str) -> None:
        """Refuse if the parameters aren't those of the model's simulator and predictions."""
        if self.off_model:
            raise OptionError(f"This {self.method!r} fit can't give {what}. {self.off_model}")

    def internal(
        self, what: str, params: Params | None = None, problem: Problem | None = None
    ) -> Array:
        """The estimates, or these values of the parameters, as the likelihood takes them."""
        self.require_on_model(what)
        try:
            with np.errstate(all="ignore"):
                named = self.named(self.values) if params is None else params
                theta = (problem or self.problem).internal(named)
        except KeyError:
            theta = np.array(np.nan)
        if not np.isfinite(theta).all():
            mend = "See fit.diagnostics." if self.on_likelihood else "Use the method 'map'."
            raise OptionError(
                f"This {self.method!r} fit can't give {what}: it lacks some of the likelihood's "
                f"parameters, or has one out of range. {mend}"
            )
        return theta

    def _on_line(self) -> tuple[Array, Array, list[str]]:
        """The estimates and errors with bounded parameters mapped to the line, and the maps."""
        supports = [
            self.problem.support(key) if self.on_likelihood else "real" for key in self.params
        ]
        with np.errstate(all="ignore"):
            pairs = [
                (TRANSFORMS[support][0](value), TRANSFORMS[support][2](value) * error)
                for support, value, error in zip(supports, self.values, self.errors, strict=True)
            ]
        centres, spreads = np.array(pairs).T
        return centres, spreads, list(supports)

    def _statistics(self) -> Array:
        centres, spreads, _ = self._on_line()
        signed = np.array(
            [self.problem.support(key) in ("real", "correlation") for key in self.params]
        )
        testable = signed & (spreads > 0) & (self.priors is None)
        scores = np.divide(centres, spreads, out=np.full(len(centres), np.nan), where=testable)
        for place, key in enumerate(self.params):
            if key in self.curves and testable[place]:
                scores[place] = self.curves[key].score(0.0)
        return scores

    def bounds(self, alpha: float) -> Array:
        tail = tail_share(alpha)
        if self.draws is not None:
            return np.quantile(self.draws, [tail, 1 - tail], axis=(0, 1)).T
        centres, spreads, supports = self._on_line()
        ends = centres[:, None] + spreads[:, None] * special.ndtri([tail, 1 - tail])
        with np.errstate(over="ignore"):
            ends = np.array([TRANSFORMS[s][1](end) for s, end in zip(supports, ends, strict=True)])
        for place, key in enumerate(self.params):
            if key in self.curves:
                limits = TRANSFORMS[supports[place]][3]
                ends[place] = np.clip(self.curves[key].bounds(-special.ndtri(tail)), *limits)
        return ends

    def is_bent(self, key: Key) -> bool:
        """Whether this estimate is too far from normal for the delta method."""
        error = self.errors[list(self.params).index(key)]
        return key in self.curves and not self.curves[key].is_straight(error)

    def distance(self, key: Key, value: float) -> tuple[float, Array]:
        """A curved parameter's gap from a value, as the normal one with that score; and its root."""
        place = list(self.params).index(key)
        return self.curves[key].score(value) * self.errors[place], self.root[place]

    def named(self, matrix: Array) -> dict[Key, Array]:
        """Parameter vectors along the last axis, by key."""
        return dict(zip(self.params, np.moveaxis(matrix, -1, 0), strict=True))

    def delta(
        self,
        function: Callable[[Params], Any],
        root: Array | None = None,
        reads: Sequence[Key] | None = None,
    ) -> tuple[Array, Array]:
        """A function's value, and a root of its covariance along a new last axis.

        The differences run along the columns of the parameters' own root, so that the step size
        needs no thought about units. If the function `reads` only some, it is given only those.
        """
        keys = list(self.params if reads is None else reads)
        place_of = {key: place for place, key in enumerate(self.params)}
        places = [place_of[key] for key in keys]

        def at(values: Array) -> Array:
            return np.asarray(function(dict(zip(keys, values, strict=True))), dtype=np.float64)

        point, own = self.values[places], (self.root if root is None else root)[places]
        # A few parameters of many move in as few directions.
        few = own.shape[1] > _MANY + len(own) and np.isfinite(own).all()
        axes = np.linalg.qr(own.T)[0] if few else None
        moves = 1e-3 * (own if axes is None else own @ axes).T
        with np.errstate(all="ignore"):
            steps = np.stack([at(point + move) - at(point - move) for move in moves], axis=-1)
            return at(point), (steps if axes is None else steps @ axes.T) / 2e-3
