import numpy as np
import pandas as pd
import pytest

import selectivity as sl
from selectivity.reports.replications.mroz_taxes import mroz_with_taxes, share_matching_mtr

COLUMNS = {"wage": "w", "hours": "h", "income": "y", "tax": "t", "marginal_rate": "m"}


@pytest.mark.parametrize(
    ("taxable", "printed"),
    [(12_000, 2_260), (20_000, 4_380), (52_000, 18_060), (100_000, 45_180), (200_000, 110_980)],
)
def test_tax_at_the_foot_of_a_bracket_is_that_of_schedule_y(taxable, printed):
    gross = taxable + 1_500 + min(2_600, (taxable + 1_500) * 0.16 / 0.84)
    assert sl.federal_tax_1975(0, other_income=gross).tax.item() == pytest.approx(printed - 60)


@pytest.mark.parametrize(
    ("family", "tax", "statutory", "effective"),
    [
        # Taxable 14,400: 2,260 + 25% of 2,400, less four credits; his pay is over the ceiling.
        ((5_000, 15_000, 0, 2), 2_860 - 120 + 0.0585 * 19_100, 0.3085, 0.3085),
        # The deduction is 16% of income, so 84 cents of a dollar are taxed. Taxable 10,260.
        ((0, 14_000, 0, 0), 1_380 + 0.22 * 2_260 - 60 + 819, 0.2785, 0.22 * 0.84 + 0.0585),
        # No income tax, and the earned income credit is rising.
        ((1_000, 2_000, 0, 1), -300 + 175.5, 0.0585, -0.0415),
        ((1_000, 2_000, 0, 0), 175.5, 0.0585, 0.0585),
        # Taxable 1,850, and the credit is falling.
        ((0, 6_000, 0, 1), 267.5 - 90 - 200 + 351, 0.2085, 0.3085),
        # Taxable 100,000, all earned: 50% above 52,000.
        ((104_100, 0, 0, 0), 18_060 + 24_000 - 60 + 824.85, 0.5, 0.5),
    ],
)
def test_returns_worked_through_line_by_line(family, tax, statutory, effective):
    row = sl.federal_tax_1975(*family).iloc[0]
    assert row.tolist() == pytest.approx([tax, statutory, effective])


def test_columns_keep_their_index_and_missing_rows():
    earnings = pd.Series([5_000, None, 5_000], index=[7, 7, 3], dtype="Int16")
    result = sl.federal_tax_1975(earnings, 15_000, children=[2, 2, np.nan])
    assert result.index.tolist() == [7, 7, 3]
    assert result.isna().sum(axis=1).tolist() == [0, 3, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"earnings": [1, -5]}, "'earnings' is -5 in row 2"),
        ({"earnings": 1, "children": 1.5}, "'children'.*count"),
        ({"earnings": np.inf}, "finite"),
        ({"earnings": "wage"}, "must hold numbers"),
        ({"earnings": [1, 2], "children": [1, 2, 3]}, "one length"),
        ({"earnings": pd.Series([1]), "children": pd.Series([1], index=[4])}, "indexes"),
    ],
)
def test_bad_tax_input_is_named(arguments, message):
    with pytest.raises(sl.DataError, match=message):
        sl.federal_tax_1975(**arguments)


@pytest.fixture
def budget():
    return pd.DataFrame(
        {"w": [4, np.nan, 0, np.nan], "h": [1000, 0, 0, 10], "y": 20_000, "t": 3_000, "m": 0.25}
    )


def test_the_budget_of_workers_and_others(budget):
    result = sl.linearize_budget(budget, **COLUMNS)
    np.testing.assert_allclose(result.log_net_wage, [np.log(3), np.nan, np.nan, np.nan])
    np.testing.assert_allclose(result.virtual_income, [14_000, 17_000, 17_000, np.nan])
    np.testing.assert_allclose(result.log_net_of_tax, np.log(0.75))
    assert list(budget) == list("whytm")


def test_under_a_flat_tax_virtual_income_does_not_depend_on_hours():
    data = pd.DataFrame({"w": 5.0, "h": [0, 500, 2000], "m": 0.3})
    data["y"] = 10_000 + data.w * data.h
    result = sl.linearize_budget(data.assign(t=0.3 * data.y), **COLUMNS)
    np.testing.assert_allclose(result.virtual_income, 7_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"m": 25}, "'m'.*fraction"),
        ({"h": -1}, "'h'.*zero or more"),
        ({"w": 0}, "'w'.*positive"),
        ({"y": 20}, "thousands"),
        ({"net_wage": 1}, "already has 'net_wage'"),
    ],
)
def test_bad_budgets_are_named(budget, change, message):
    with pytest.raises(sl.DataError, match=message):
        sl.linearize_budget(budget.assign(**change), **COLUMNS)


def test_agreement_with_mroz_is_that_of_an_independent_numpy_computation():
    assert share_matching_mtr() == 531 / 753
    assert share_matching_mtr(all_income=True) == 500 / 753


def test_the_first_woman_in_the_mroz_data():
    data = mroz_with_taxes()
    # She earns 5,400 and he 10,910, with one child: taxable income is 11,460.
    tax = 1_380 + 0.22 * 3_460 - 90 + 0.0585 * 16_310
    assert data.virtual_income[0] == pytest.approx((16_310 - tax - 0.7215 * 5_400) / 1000, abs=1e-3)
    assert data.log_net_wage.count() == 428
    assert data.virtual_income.count() == 753
