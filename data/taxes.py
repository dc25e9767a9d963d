"""The 1975 US federal tax on a couple, and the linearised budget of Mroz (1987, section 2)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from selectivity.data.arrays import Array
from selectivity.data.errors import DataError, quoted
from selectivity.data.frames import as_frame, clean, find

# The joint-return schedule: taxable income at the foot of each bracket, and its rate in percent.
_SCHEDULE = {
    0: 14, 1_000: 15, 2_000: 16, 3_000: 17, 4_000: 19, 8_000: 22, 12_000: 25, 16_000: 28,
    20_000: 32, 24_000: 36, 28_000: 39, 32_000: 42, 36_000: 45, 40_000: 48, 44_000: 50,
    52_000: 53, 64_000: 55, 76_000: 58, 88_000: 60, 100_000: 62, 120_000: 64, 140_000: 66,
    160_000: 68, 180_000: 69, 200_000: 70,
}  # fmt: skip
_FLOORS = np.array(list(_SCHEDULE), dtype=np.float64)
_RATES = np.array(list(_SCHEDULE.values())) / 100
_EARNED_RATES = np.minimum(_RATES, 0.5)
_EXEMPTION, _CREDIT_PER_PERSON = 750, 30
_DEDUCTION_RATE, _DEDUCTION_LIMITS = 0.16, (1_900, 2_600)
_EARNED_CREDIT_RATE, _EARNED_CREDIT_PEAK = 0.1, 4_000
_PAYROLL_RATE, _PAYROLL_CEILING = 0.0585, 14_100


def federal_tax_1975(
    earnings: ArrayLike,
    spouse_earnings: ArrayLike = 0.0,
    other_income: ArrayLike = 0.0,
    children: ArrayLike = 0,
) -> pd.DataFrame:
    """Federal income and payroll tax on a couple filing jointly with the standard deduction.

    Each argument is a number or a column; amounts are 1975 dollars a year. `earnings` belongs to
    the spouse whose marginal rate is wanted, and `other_income` is taxable unearned income.
    A row with a missing argument gets missing results. The columns returned are:

    - `tax`: income tax after credits, plus both spouses' payroll tax.
    - `marginal_rate`: the bracket's rate (at most 50% on earnings), plus 5.85% below the payroll
      ceiling. This is the rate of the tax tables, which Mroz (1987, footnote 28) uses.
    - `effective_marginal_rate`: the tax on one more dollar of `earnings`, which also feels the
      percentage deduction and the credits.
    """
    given = _aligned(
        earnings=earnings,
        spouse_earnings=spouse_earnings,
        other_income=other_income,
        children=children,
    )
    own, spouse, other, kids = (_numbers(given[name]) for name in given)
    _require(own < 0, given["earnings"], "zero or more; put losses in other_income")
    _require(spouse < 0, given["spouse_earnings"], "zero or more; put losses in other_income")
    _require((kids < 0) | (kids % 1 > 0), given["children"], "a count")

    taxable = _taxable_income(own + spouse + other, kids)
    bracket = np.append(0.0, _EARNED_RATES)[np.searchsorted(_FLOORS, taxable, side="right")]
    tax = _tax(own, spouse, other, kids)
    rate = bracket + _PAYROLL_RATE * (own < _PAYROLL_CEILING)
    result = {
        "tax": tax,
        "marginal_rate": np.where(np.isnan(tax), np.nan, rate),
        "effective_marginal_rate": _tax(own + 1, spouse, other, kids) - tax,
    }
    return pd.DataFrame(result, index=given.index)


def linearize_budget(
    data: Any, *, wage: str, hours: str, income: str, tax: str, marginal_rate: str
) -> pd.DataFrame:
    """Replace a kinked budget by its tangent at the chosen hours (Mroz 1987, footnote 5).

    The arguments name columns. `income` is the family's total before tax, with this person's
    earnings, in the same units as `tax` and `wage * hours`. Returns a copy of `data` with

        net_wage       = (1 - marginal_rate) * wage
        log_net_wage   = log(net_wage)
        log_net_of_tax = log(1 - marginal_rate)
        virtual_income = income - tax - net_wage * hours

    At zero hours the net wage is missing and virtual income is after-tax income.
    """
    frame = as_frame(data)
    roles = {"wage": wage, "hours": hours, "income": income, "tax": tax}
    columns = [
        find(frame, name, f"{role}=")
        for role, name in {**roles, "marginal_rate": marginal_rate}.items()
    ]
    pay, time, total, paid, rate = map(_numbers, columns)
    _require(time < 0, columns[1], "zero or more")
    _require((time > 0) & (pay <= 0), columns[0], "positive or missing for those who work")
    _require(np.abs(rate) >= 1, columns[4], "a fraction, such as 0.25 for 25%")
    if np.sum(pay * time > 1.01 * total) > np.sum((time > 0) & (pay > 0)) / 2:
        raise DataError(
            f"For most workers {wage!r} * {hours!r} exceeds {income!r}. Give the family's whole "
            "income, with these earnings and in their units (not in thousands)."
        )

    net_wage = np.where(time > 0, (1 - rate) * pay, np.nan)
    added = {
        "net_wage": net_wage,
        "log_net_wage": np.log(net_wage),
        "log_net_of_tax": np.log1p(-rate),
        "virtual_income": total - paid - np.where(time == 0, 0.0, net_wage * time),
    }
    if taken := [name for name in added if name in frame.columns]:
        raise DataError(f"The data already has {quoted(taken)}. Rename or drop those columns.")
    return frame.assign(**added)


def _taxable_income(gross: Array, children: Array) -> Array:
    """Negative where the deduction and exemptions aren't used up."""
    deduction = np.clip(_DEDUCTION_RATE * gross, *_DEDUCTION_LIMITS)
    return gross - deduction - _EXEMPTION * (2 + children)


def _scheduled(taxable: Array, rates: Array) -> Array:
    due_at_floor = np.append(0.0, np.cumsum(np.diff(_FLOORS) * rates[:-1]))
    taxable = np.maximum(taxable, 0)
    bracket = np.searchsorted(_FLOORS, taxable, side="right") - 1
    return due_at_floor[bracket] + rates[bracket] * (taxable - _FLOORS[bracket])


def _tax(own: Array, spouse: Array, other: Array, children: Array) -> Array:
    earned = own + spouse
    gross = earned + other
    taxable = _taxable_income(gross, children)
    # The 50% ceiling spares the earned share of taxable income, which fills the lowest brackets.
    earned_share = earned / np.maximum(np.maximum(gross, earned), 1)
    spared = _scheduled(taxable * earned_share, _RATES - _EARNED_RATES)
    income_tax = _scheduled(taxable, _RATES) - spared - _CREDIT_PER_PERSON * (2 + children)
    phased_out = np.maximum(np.maximum(gross, earned) - _EARNED_CREDIT_PEAK, 0)
    credited = np.maximum(np.minimum(earned, _EARNED_CREDIT_PEAK) - phased_out, 0)
    covered = np.minimum(own, _PAYROLL_CEILING) + np.minimum(spouse, _PAYROLL_CEILING)
    # Of the two credits, only the earned income credit is refundable.
    refund = _EARNED_CREDIT_RATE * credited * (children > 0)
    return np.maximum(income_tax, 0) - refund + _PAYROLL_RATE * covered


def _aligned(**columns: Any) -> pd.DataFrame:
    indexes = [each.index for each in columns.values() if isinstance(each, pd.Series)]
    shapes = {np.shape(each) for each in columns.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise DataError(f"{quoted(columns)} must be numbers, or columns of one length.")
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(f"{quoted(columns)} have different indexes. Take them from one frame.")
    rows = indexes[0] if indexes else pd.RangeIndex(shapes.pop()[0] if shapes else 1)
    return pd.DataFrame(columns, index=rows)


def _numbers(column: pd.Series) -> Array:
    cleaned = clean(column)
    if cleaned.dtype != np.float64:
        raise DataError(f"{column.name!r} must hold numbers, not text or categories.")
    values = cleaned.to_numpy()
    _require(np.isinf(values), column, "finite")
    return values


def _require(wrong: Array, column: pd.Series, rule: str) -> None:
    if wrong.any():
        row = int(np.argmax(wrong))
        raise DataError(
            f"{column.name!r} is {column.iloc[row]} in row {row + 1:,}, but must be {rule}."
        )
