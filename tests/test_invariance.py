"""What must not change an answer, for every model and point estimator."""

import warnings

import numpy as np
import pandas as pd
import pytest
from examples import CASES, model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of

PAIRS = [(name, method) for name in CASES for method in model_of(name).methods if method != "nuts"]
pytestmark = pytest.mark.parametrize(("name", "method"), PAIRS)


def fit(name, method, data, **arguments):
    model = model_of(name)
    jagged = isinstance(model, sl.KleinVella) and method == "twostep"
    options = (
        {"replications": 2, "seed": 0} if jagged else {"search": False} if method == "map" else {}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.SelectivityWarning)
        result = type(model)(**{**problem_of(model).arguments, **arguments}, data=data).fit(
            method, **options
        )
    assert result.converged
    return result


def assert_same(first, second, keys=None, units=1.0):
    """Estimates agree to a thousandth of a standard error; so do errors that aren't resampled."""
    keys = first.params.index if keys is None else keys
    assert ((second.params * units - first.params) / first.bse)[keys].abs().max() < 1e-3
    if first.cov_type != "bootstrap":
        np.testing.assert_allclose((second.bse * units)[keys], first.bse[keys], rtol=1e-3)


def test_row_order(name, method):
    data = model_of(name).data
    assert_same(fit(name, method, data), fit(name, method, data.sample(frac=1, random_state=1)))


def test_column_units(name, method):
    model, rng = model_of(name), np.random.default_rng(2)
    before = fit(name, method, model.data)
    responses = {
        column for each in problem_of(model).equations for column in (each.response, *each.inputs)
    }
    sources = {
        term: used
        for each in problem_of(model).encoders.values()
        for term, used in each.sources.items()
    }
    # Columns that enter as themselves alone, so that each coefficient's new units are known.
    columns = [
        column
        for column in model.data.select_dtypes("number")
        if column not in responses
        and [t for t, used in sources.items() if column in used] == [column]
    ]
    factors = {column: 10.0 ** rng.uniform(-6, 6) for column in columns}
    assert factors
    moved = {
        column: (model.data[column] + rng.uniform(-1e3, 1e3)) * k for column, k in factors.items()
    }
    terms = before.params.index.get_level_values("term")
    units = pd.Series(
        [factors.get(t.removeprefix("mean(").removesuffix(")"), 1.0) for t in terms],
        before.params.index,
    )
    after = fit(name, method, model.data.assign(**moved))
    assert_same(before, after, before.params.index[terms != "Intercept"], units)


def test_frequency_weights_are_repeated_rows(name, method):
    model, rng = model_of(name), np.random.default_rng(3)
    data, entity = model.data.reset_index(drop=True), problem_of(model).arguments.get("entity")
    units = np.arange(len(data)) if entity is None else pd.factorize(data[entity])[0]
    counts = rng.integers(1, 4, units.max() + 1)[units]
    repeated = data.loc[data.index.repeat(counts)]
    if entity is not None:
        repeated = repeated.assign(
            **{entity: units[repeated.index] * 3 + repeated.groupby(level=0).cumcount().to_numpy()}
        )
    weighted = fit(
        name, method, data.assign(copies=counts), weights="copies", weight_type="frequency"
    )
    expanded = fit(name, method, repeated)
    assert_same(expanded, weighted)
    assert weighted.nobs == expanded.nobs
    assert weighted.llf == pytest.approx(expanded.llf, abs=1e-3, nan_ok=True)
