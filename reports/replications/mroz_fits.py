"""Mroz's specifications, fitted."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from selectivity.data.arrays import Array, Key
from selectivity.data.datasets import mroz_instruments
from selectivity.inference.checks.difference import difference_test
from selectivity.inference.fit import Fit
from selectivity.models.labor_supply.model import LaborSupply
from selectivity.reports.replications.mroz_printed import ROWS, Specification
from selectivity.reports.replications.mroz_taxes import mroz_with_taxes

_BUDGETS = {
    "gross": ["lwage", "nwifeinc"],
    "net": ["log_net_wage", "virtual_income"],
    "both": ["log_net_wage", "log_net_of_tax", "virtual_income", "nwifeinc"],
}
_SPREAD = ("error", "sigma_reduced")


def columns(spec: Specification) -> list[Key]:
    """The four coefficients that Mroz prints."""
    return [("hours", term) for term in [*_BUDGETS[spec.budget], "kidslt6", "kidsge6"][:4]]


@dataclass(frozen=True)
class Fits:
    """Each distinct specification is fitted once. Look it up by table and row: `fits["IV 2"]`."""

    data: pd.DataFrame = field(default_factory=mroz_with_taxes)
    _done: dict[Specification, Fit] = field(default_factory=dict)

    def model(self, spec: Specification, kind: str = "generalized") -> LaborSupply:
        budget, data = _BUDGETS[spec.budget], self.data
        return LaborSupply(
            f"hours ~ {' + '.join(budget)} + kidslt6 + kidsge6 + age + educ",
            f"{budget[0]} ~ {mroz_instruments(*spec.sets.split())}",
            data[(data.hours > 0) & (data.repwage > 0)] if spec.reported_wage else data,
            kind=kind,
        )

    def _fit(self, spec: Specification) -> Fit:
        if spec.likelihood:
            return self.model(spec, spec.method).fit("map", cov_type="opg", search=False)
        if spec.multi_stage:
            return self.model(spec).fit("twostep", link=spec.method)
        return self.model(spec).fit(spec.method)

    def __getitem__(self, row: str) -> Fit:
        spec = ROWS[row][0]
        if spec not in self._done:
            self._done[spec] = self._fit(spec)
        return self._done[spec]

    def estimates(self, row: str) -> Array:
        """A line for each printed column: the estimate and its standard error."""
        fit, spec = self[row], ROWS[row][0]
        lines = [(fit.params[key], fit.bse[key]) for key in columns(spec)]
        if spec.likelihood:
            spread = fit.params[_SPREAD] / 1000
            lines.append((spread**2, 2 * spread * fit.bse[_SPREAD] / 1000))
        return np.array(lines)

    def differences(self, first: str, second: str) -> tuple[Array, float]:
        """The same for one row less another, and the p-value of the default joint test."""
        a, b = self[first], self[second]
        result = difference_test(a, b)
        lines = [(result.params[key], result.bse[key]) for key in columns(ROWS[first][0])]
        if _SPREAD in a.params and _SPREAD in b.params:
            # Under the null the two sds are equal, so their mean carries the error to variances.
            gap = difference_test(a, b, terms=_SPREAD)
            total = (a.params[_SPREAD] + b.params[_SPREAD]) / 1e6
            lines.append((total * gap.params[_SPREAD], total * gap.bse[_SPREAD]))
        return np.array(lines), result.pvalue

    def with_hessian(self, row: str) -> Fit:
        """A Tobit row with the Hessian, not the scores' outer product, as its information."""
        return self[row].model.fit("map", search=False)

    def wage_r_squared(self, row: str) -> float:
        workers = self.data[self.data.hours > 0]
        fitted = np.asarray(self[row].predict(data=workers, kind="wage"))
        return float(np.var(fitted) / np.var(workers.lwage))

    def nested_f(self, smaller: str, larger: str) -> tuple[float, tuple[int, int], float]:
        """The classical F test between two rows' wage equations, its degrees of freedom and p-value."""
        (few, low), (many, high) = (
            (len(self[row].params["wage"]), self.wage_r_squared(row)) for row in (smaller, larger)
        )
        degrees = many - few, self[larger].nobs - many
        statistic = (high - low) / degrees[0] / ((1 - high) / degrees[1])
        return statistic, degrees, float(stats.f.sf(statistic, *degrees))
