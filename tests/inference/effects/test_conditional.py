"""Predictions given the endogenous variables, against a large simulated sample."""

import numpy as np
import pandas as pd
import pytest
from examples import NAMED, RARE, fit_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of

NAMES = [name for name in [*NAMED, *RARE] if not name.startswith("heckman")]


def assert_unpredictable(residuals, by):
    """Their mean is zero in each third of each endogenous variable."""
    for values in by:
        groups = values if values.nunique() == 2 else pd.qcut(values, 3)
        table = residuals.groupby(groups).agg(["mean", "sem", "count"]).query("count > 0")
        assert table["count"].sum() > 1000
        assert (table["mean"].abs() < 4 * table["sem"]).all(), table


def large_sample(fit):
    data, problem = fit.model.data, problem_of(fit.model)
    copies = [data.assign(id=data["id"] + 1000 * k) if "id" in data else data for k in range(30)]
    sample = fit.model.simulate(fit, data=pd.concat(copies, ignore_index=True), seed=0)
    outcome = [each for each in problem.equations if each.kind][-1].response
    by = [sample[each.response] for each in problem.equations if each.endogenous]
    return sample, sample[outcome], by


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_conditional_means_leave_nothing_to_predict(name):
    fit = fit_of(name, "map")
    sample, y, by = large_sample(fit)
    equations = {each.name: each for each in problem_of(fit.model).equations}
    if name.startswith("switching"):
        return assert_unpredictable(y - fit.predict(sample, conditional=True), [sample["s"]])
    if "selected" not in problem_of(fit.model).predictions():
        return assert_unpredictable(y - fit.predict(sample, conditional=True), by)
    assert_unpredictable(y - fit.predict(sample, "selected", conditional=True), by)
    # A wage is seen only for workers, so their chance can't be checked against who works.
    if not name.startswith("labor"):
        chosen = sample[equations["selection"].response]
        assert_unpredictable(chosen - fit.predict(sample, "probability", conditional=True), by)
        assert_unpredictable(y.fillna(0) - fit.predict(sample, "expected", conditional=True), by)
        with pytest.raises(AssertionError):
            assert_unpredictable(y - fit.predict(sample, "selected"), by)
    return None


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in NAMES if "endogenous" in n or n.startswith("treatment_s")]
)
def test_the_two_sides_of_selection_add_up(name):
    fit = fit_of(name, "map")
    rows = fit.model.data.head(20)
    p, seen, unseen, mean = (
        fit.predict(rows, kind, conditional=True)
        for kind in ("probability", "selected", "unselected", "linear")
    )
    np.testing.assert_allclose(p * seen + (1 - p) * unseen, mean, atol=1e-6)
    table = fit.predict(rows, "selected", conditional=True, interval=True, uncertainty="draws")
    delta = fit.predict(rows, "selected", conditional=True, interval=True)
    np.testing.assert_allclose(table["std_error"], delta["std_error"], rtol=0.15)


@pytest.mark.parametrize(
    ("name", "options"),
    [("treatment", {}), ("treatment", {"by_regime": False}), ("endogenous_heckman", {})],
)
def test_a_two_steps_selected_residuals_are_its_second_steps(name, options):
    """Least squares leaves residuals orthogonal to its regressors, the endogenous one included."""
    model = fit_of(name, "map").model
    residuals = model.fit("twostep", **options).residuals("selected").dropna()
    regressor = model.data["d" if name == "treatment" else "e"][residuals.index]
    assert [residuals.mean(), residuals @ regressor] == pytest.approx([0, 0], abs=1e-8)


def test_without_endogenous_variables_it_changes_nothing(map_a):
    pd.testing.assert_series_equal(
        map_a.predict(kind="selected", conditional=True), map_a.predict(kind="selected")
    )


def test_a_fit_that_lacks_the_errors_refuses():
    with pytest.raises(sl.OptionError, match="'map'"):
        fit_of("endogenous_heckman", "ols").predict(conditional=True)
