"""The result of a fit, whatever the model and method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from selectivity.data.arrays import one_blas_thread
from selectivity.data.errors import choose, quiet
from selectivity.data.files.atomic import destination
from selectivity.inference.checks.nested import criterion
from selectivity.inference.checks.restrictions import wald_test
from selectivity.inference.core.display import Table
from selectivity.inference.core.hypothesis import HypothesisTest
from selectivity.inference.core.parameters import resolve
from selectivity.inference.core.progress import setting
from selectivity.inference.core.result import Result
from selectivity.inference.effects.combinations import combine, probability
from selectivity.inference.effects.groups import group_effects
from selectivity.inference.effects.headlines import effects, headlines
from selectivity.inference.effects.margins import margins
from selectivity.inference.effects.means import means
from selectivity.inference.effects.prediction import predict
from selectivity.inference.effects.residuals import residuals
from selectivity.inference.effects.results import Effects
from selectivity.inference.inference_data import to_arviz
from selectivity.inference.pymc.datatree import to_datatree
from selectivity.inference.storage.fields import built_in
from selectivity.inference.storage.writing import needed_columns, save
from selectivity.inference.summary import summarise
from selectivity.inference.table_plugin import TablePlugin

if TYPE_CHECKING:
    from xarray import DataTree


@dataclass(frozen=True, eq=False, repr=False)
class Fit(TablePlugin):
    """Estimates on the user's own scale, under statsmodels' names. It is immutable.

    Where a method takes `uncertainty`, that is "delta" (the delta method) or "draws" (of the
    posterior, or of any other fit's normal approximation). NUTS defaults to its draws and reports
    their mean; the other methods default to "delta". Averages over rows also take "population",
    which adds the error from having sampled those rows.

    Attributes:
        model: The `Model` that was fitted.
    """

    model: Any
    _result: Result
    _saved_tests: Mapping[str, HypothesisTest] | None = None

    def __result__(self) -> Result:
        return self._result

    @property
    def method(self) -> str:
        """The method's name, as given to `fit`."""
        return self._result.method

    @property
    def cov_type(self) -> str:
        """How the errors were computed; for NUTS "posterior", or "rescaled" to the sandwich."""
        return self._result.cov_type

    @property
    def nobs(self) -> int:
        """The observations that the method used, counting frequency weights."""
        return self._result.nobs

    @property
    def llf(self) -> float:
        """The log likelihood with its constants, for NUTS at the posterior mean; NaN if none."""
        return self._result.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN without a maximum likelihood, or under sampling weights."""
        return criterion(self._result, 2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, at `nobs`; NaN where `aic` is."""
        return criterion(self._result, math.log(self.nobs))

    @property
    def converged(self) -> bool:
        """False if the optimiser found no maximum, or the chains can't be trusted."""
        return self._result.converged

    @property
    def diagnostics(self) -> tuple[str, ...]:
        """What the fit found wrong or doubtful."""
        return self._result.diagnostics

    @property
    def params(self) -> pd.Series:
        """The estimates, or posterior means, by (equation, term)."""
        return pd.Series(
            self._result.shown.values, self._result.shown.index, name="estimate", copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """The standard errors, or posterior standard deviations."""
        return pd.Series(
            self._result.shown.errors, self._result.shown.index, name="std_error", copy=True
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. It is singular when some are functions of the others."""
        return pd.DataFrame(
            self._result.shown.root @ self._result.shown.root.T,
            self._result.shown.index,
            self._result.shown.index,
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals, or equal-tailed posterior ones.

        A likelihood's scales and correlations get theirs on the log and inverse tanh scales, as
        in Stata, so that they stay in range.
        """
        return pd.DataFrame(
            self._result.shown.bounds(alpha), self._result.shown.index, ["lower", "upper"]
        )

    @property
    def modes(self) -> pd.DataFrame:
        """Every maximum that MAP found, highest first: its `llf` and its parameters."""
        if self._result.modes is None:
            raise AttributeError(f"A {self.method!r} fit has no modes. Use the method 'map'.")
        return self._result.modes.copy()

    @property
    def priors(self) -> pd.Series | None:
        """The priors in words, if there were any."""
        return None if self._result.priors is None else self._result.priors.copy()

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The model's specification tests, by name."""
        return dict(self._tests)

    def __getitem__(self, name: str | tuple[str, str]) -> float:
        """One of `params`, such as `fit["rho"]` or `fit["outcome:educ"]`."""
        key = resolve(name, self._result.params, "The fit")
        self._result.require_finite([key])
        return float(self._result.params[key])

    # Python would otherwise loop over a fit by asking for fit[0].
    __iter__ = None

    def __headlines__(self) -> Effects | None:
        return self._headlines

    @cached_property
    def _headlines(self) -> Effects | None:
        return headlines(self._result)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html()

    @cached_property
    def _tests(self) -> Mapping[str, HypothesisTest]:
        if self._saved_tests is not None:
            return self._saved_tests
        with setting(quiet, True), one_blas_thread():
            return self.model._working._all_tests(self)  # noqa: SLF001

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a parameter: estimate, error, interval, and a p-value or R-hat and ESS."""
        return self._result.shown.tidy(alpha)

    def summary(self) -> Table:
        """The estimates, tests, priors, diagnostics and effects, for a terminal or a notebook."""
        return summarise(self._result.shown, self._tests, self._headlines)

    @property
    def idata(self) -> "DataTree":
        """The draws for ArviZ. A point estimate gives draws from its normal approximation."""
        return to_datatree(self._result)

    def to_arviz(
        self,
        groups: str | Sequence[str] | None = None,
        *,
        draws: int | None = None,
        seed: int | None = None,
    ) -> "DataTree":
        """`idata` with the log likelihood, the priors, replicates and the data.

        Args:
            groups: ArviZ's names of those to add to the posterior. By default all that the fit has.
            draws: About how many to keep. By default all; 500 if person effects must be integrated
                out at each.
            seed: Of the replicates and the priors' draws; the fit's own by default.
        """
        return to_arviz(self._result, groups, draws, seed)

    def group_effects(
        self, group: str | None = None, *, equation: str | None = None, alpha: float = 0.05
    ) -> Effects:
        """The varying intercepts by equation, group and level.

        Args:
            group: The column after the bar in `(1 | region)`. By default all.
            equation: By default all.
            alpha: One minus the intervals' level.
        """
        return group_effects(self._result, group, equation, alpha)

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write one netCDF file that `selectivity.load` reads. `data=False` leaves the rows out."""
        choose("data", data, [True, False])
        destination(path)
        ours = built_in(self._result.problem.name) is type(self.model)
        frame = needed_columns(self._result) if data else None
        if frame is not None and not ours:
            # Only a trial shows that a user's class reads no column beyond its formulas.
            self.model.with_data(frame)
        save(self._result, self._tests, ours, frame, path)

    def predict(
        self,
        data: Any = None,
        kind: str | None = None,
        *,
        conditional: bool = False,
        levels: bool = False,
        interval: bool = False,
        alpha: float | None = None,
        uncertainty: str | None = None,
    ) -> Any:
        """A prediction for each row, under its label; NaN where a regressor is missing.

        Args:
            data: New rows, which need no outcome column. By default the rows in use.
            kind: Such as "linear", "probability", "selected", "unselected" or "expected". The
                model's documentation lists its kinds, the default first.
            conditional: Take the endogenous variables as observed, with what they reveal of the
                errors, instead of as set from outside. That gives the best forecast.
            levels: For a log outcome, the mean of the outcome itself under the fitted errors.
            interval: Return a frame of estimate, std_error, lower and upper instead of a Series.
                The interval is that of the mean, not of a new observation.
            alpha: One minus the interval's level; 0.05 by default.
            uncertainty: "delta" or "draws".
        """
        return predict(self._result, data, kind, conditional, interval, alpha, uncertainty, levels)

    def residuals(self, kind: str = "linear", *, equation: str | None = None) -> pd.Series:
        """A residual for each row in use; NaN where the equation doesn't apply.

        Args:
            kind: "linear" is the left side less its index. "selected" is the outcome less the
                conditional prediction of that kind. "generalized" is the derivative of the row's
                log density in the equation's index (Gourieroux, Monfort, Renault and Trognon 1987).
            equation: By default the outcome's.
        """
        return residuals(self._result, kind, equation)

    def margins(
        self,
        kind: str | None = None,
        *,
        variables: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | str | None = None,
        by: str | Sequence[str] | None = None,
        form: str = "dydx",
        levels: bool = False,
        data: Any = None,
        alpha: float = 0.05,
        uncertainty: str | None = None,
    ) -> Effects:
        """Each variable's average marginal effect on a prediction, through every term it enters.

        A 0/1 variable or a category gets a discrete change from its base.

        Args:
            kind: As in `predict`.
            variables: By default all that move this kind of prediction.
            at: Values to set on every row, such as `{"educ": [8, 12, 16], "city": 1}`, or "means".
            by: Columns, over each of whose groups of rows to average apart.
            form: "dydx"; "eyex" for elasticities; "eydx" or "dyex" for semi-elasticities.
            levels: As in `predict`.
            data: The rows to average over. By default the rows in use.
            alpha: One minus the intervals' level.
            uncertainty: "delta", "draws" or "population".
        """
        options = by, form, levels, data, alpha, uncertainty
        return margins(self._result, kind, variables, at, *options)

    def means(
        self,
        kind: str | None = None,
        *,
        at: Mapping[str, Any] | str | None = None,
        by: str | Sequence[str] | None = None,
        levels: bool = False,
        data: Any = None,
        alpha: float = 0.05,
        uncertainty: str | None = None,
    ) -> Effects:
        """A prediction's mean at each value of `at`, in each group of `by`; as in `margins`."""
        return means(self._result, kind, at, by, levels, data, alpha, uncertainty)

    def effects(
        self,
        *,
        data: Any = None,
        alpha: float = 0.05,
        uncertainty: str | None = None,
        **options: Any,
    ) -> Effects:
        """The model's headline quantities, such as a treatment effect or an elasticity.

        The model's documentation lists them and their `options`. The rest is as in `margins`.
        """
        return effects(self._result, data, alpha, uncertainty, options)

    def combine(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        *,
        alpha: float = 0.05,
        uncertainty: str | None = None,
    ) -> Effects:
        """Functions of the parameters, such as "4 * outcome:educ". A dictionary names them."""
        return combine(self._result, expressions, alpha, uncertainty)

    def probability(self, statement: str) -> float:
        """The share of a posterior's draws in which "rho > 0 and sigma < 1", say, holds."""
        return probability(self._result, statement)

    def wald_test(self, restrictions: str | Sequence[str]) -> HypothesisTest:
        """Test restrictions jointly, such as "outcome:educ = 0.1, kidslt6 = kidsge6".

        An equation's name tests all its slopes, and a factor's all its levels. Restrictions
        may use + - * / ** and exp, log and sqrt. A posterior has no p-value: for NUTS the
        result's `reason` gives each restriction's posterior interval instead.
        """
        return wald_test(self._result, restrictions)
