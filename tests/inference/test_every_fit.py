"""Whatever the model and method, each function gives sound numbers or a clear refusal."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from examples import CASES, fit_of, model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of

# The example posteriors are too short to count as converged.
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")
WHOLE = ("map", "laplace", "nuts")
# By default the slower tests, and NUTS, run on these models; on the rest they are a study.
QUICK = ("heckman", "labor_supply_tobit")


def cases(slow_methods):
    return [
        pytest.param(
            name, each, marks=[pytest.mark.study] * (name not in QUICK and each in slow_methods)
        )
        for name in CASES
        for each in model_of(name).methods
    ]


FITS, CHECKED = cases(["laplace", "nuts"]), cases(["laplace", "nuts", "twostep", "liml"])
MODELS = [pytest.param(name, marks=[pytest.mark.study] * (name not in QUICK)) for name in CASES]


def unless_refused(fit, call):
    """Only a classical fit, which may lack parameters, is allowed to refuse."""
    try:
        return call()
    except sl.SelectivityError as error:
        if fit.method in WHOLE or not any(word in str(error) for word in ("'map'", "'linear'")):
            raise
        return None


def outcome_of(model):
    return [each for each in problem_of(model).equations if each.kind][-1]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), FITS)
def test_predictions_and_margins(name, method):
    fit = fit_of(name, method)
    model = fit.model
    data = model.data[problem_of(model).sample.kept].head(40)
    for kind in problem_of(model).predictions():
        table = unless_refused(fit, lambda kind=kind: fit.predict(kind=kind, interval=True))
        if table is None:
            assert kind != "linear" or method == "series"
            continue
        assert table.index.equals(problem_of(model).sample.columns.index)
        table = table.dropna()
        assert len(table) > len(data)
        assert (table["lower"] <= table["estimate"]).all()
        assert (table["estimate"] <= table["upper"]).all()
        assert (table["std_error"] > 0).all()
    new = data.drop(columns=list(outcome_of(model).inputs))
    if method == "series":
        with pytest.raises(sl.OptionError, match="intercept"):
            fit.predict(new)
    else:
        pd.testing.assert_series_equal(fit.predict(new), fit.predict().head(40))
    margins = fit.margins()
    assert (margins.bse > 0).all()
    assert not any(each.startswith("mean(") for each in margins.params.index)
    assert set(margins.params.index) <= set(fit_of(name, "map").margins().params.index)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), CHECKED)
def test_residuals_tests_and_checks(name, method):
    fit = fit_of(name, method)
    key = next(key for key in fit.params.index if key[1] != "Intercept")
    test = fit.wald_test(f"{key[0]}:{key[1]} = 0")
    if method in ("laplace", "nuts"):
        assert test.reason
    else:
        assert test.statistic == pytest.approx((fit.params[key] / fit.bse[key]) ** 2)
    residuals = unless_refused(fit, lambda: fit.residuals("generalized"))
    if residuals is not None:
        assert abs(residuals.mean()) < 0.2 * residuals.std()
    check = unless_refused(fit, lambda: sl.ppc(fit, draws=100))
    if check is not None:
        table = check.to_frame()
        sides = {each.name for each in problem_of(fit.model).equations if each.kind}
        assert set(table.index.get_level_values("equation")) - {"model"} == sides
        assert table.notna().all(axis=None)
        # At most 5% of samples have any failure, so none should have many.
        assert table["fails"].sum() <= 1, check


@pytest.mark.parametrize("name", MODELS)
def test_draws_agree_with_the_delta_method(name):
    fit = fit_of(name, "map")
    data = fit.model.data[problem_of(fit.model).sample.kept].head(8)
    for kind in problem_of(fit.model).predictions():
        delta = fit.predict(data, kind, interval=True).dropna()
        drawn = fit.predict(data, kind, interval=True, uncertainty="draws").dropna()
        np.testing.assert_allclose(drawn["estimate"], delta["estimate"])
        assert np.median(drawn["std_error"] / delta["std_error"]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", CASES)
def test_generalized_residuals_of_maximum_likelihood_sum_to_zero(name):
    fit = fit_of(name, "map")
    if problem_of(fit.model).random:
        fit = type(fit.model)(
            data=fit.model.data, **fit.model._arguments | {"effects": "pooled"}
        ).fit("map")
    for design in problem_of(fit.model).layout.designs:
        residuals = fit.residuals("generalized", equation=design.name)
        assert residuals.std() > 0
        assert abs(residuals.mean()) < 1e-6 * residuals.std()


@pytest.mark.parametrize(("name", "method"), FITS)
@pytest.mark.filterwarnings("ignore:The elasticities are at hours=1500")  # The examples' end at 10.
def test_effects(name, method):
    fit = fit_of(name, method)
    if type(fit.model)._effects is sl.Model._effects or name in ("system_count", "system_interval"):
        with pytest.raises(sl.OptionError, match="margins"):
            fit.effects()
    elif (effects := unless_refused(fit, fit.effects)) is not None:
        bounds = effects.conf_int()
        assert effects.params.between(bounds["lower"], bounds["upper"]).all()
        assert (effects.bse > 0).all()
    with pytest.raises(sl.OptionError, match="no option nonsense="):
        fit.effects(nonsense=1)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_without_its_data_predicts_on_new_rows(name, tmp_path):
    fit = fit_of(name, "map")
    data = fit.model.data[problem_of(fit.model).sample.kept]
    fit.save(tmp_path / "bare.nc", data=False)
    bare = sl.load(tmp_path / "bare.nc")
    kind = list(problem_of(fit.model).predictions())[-1]
    pd.testing.assert_series_equal(bare.predict(data, kind), fit.predict(kind=kind))
    np.testing.assert_allclose(bare.margins(data=data).params, fit.margins().params, rtol=1e-6)
    for call in (bare.predict, bare.margins, bare.residuals, lambda: sl.ppc(bare)):
        with pytest.raises(sl.OptionError, match="without its data"):
            call()


@pytest.mark.parametrize("name", MODELS)
def test_the_default_prior_leaves_the_levels_open(name):
    table = sl.prior_predictive(model_of(name), draws=100, seed=0).to_frame()
    for (equation, statistic), width in (table["upper"] - table["lower"]).items():
        if statistic in ("mean", "share"):
            assert width > (
                0.3 if statistic == "share" else table.loc[(equation, "sd"), "observed"]
            )


@pytest.mark.parametrize("name", MODELS)
def test_sensitivity_passes_through_the_fit(name):
    fit = fit_of(name, "map")
    key = next(key for key in fit.params.index if key[1] != "Intercept")
    first = sl.selection_sensitivity(fit, key, rho=[0.1])
    held = first.to_frame().index.name
    value = problem_of(fit.model).free(result_of(fit).params)["error", held]
    row = sl.selection_sensitivity(fit, key, rho=[value]).to_frame().iloc[0]
    # Under person effects the two may use different numbers of nodes.
    slack = 0.05 if problem_of(fit.model).random else 1e-5
    assert row["estimate"] == pytest.approx(fit.params[key], abs=slack * fit.bse[key])
    assert row["llf"] == pytest.approx(fit.llf, abs=slack)
    assert first.to_frame()["llf"].iloc[0] < row["llf"]


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("name", MODELS)
def test_loo_is_near_akaikes_criterion(name):
    """In a regular, well-specified model both estimate the same thing (Stone 1977)."""
    fit, size = fit_of(name, "nuts"), len(problem_of(model_of(name)).layout.keys)
    result = sl.loo(fit, draws=100 if problem_of(fit.model).random else None)
    assert result.elpd == pytest.approx(fit_of(name, "map").llf - size, abs=0.3 * size + 1)
    entity = problem_of(fit.model).sample.entity
    assert len(result.pointwise) == (fit.nobs if entity is None else entity.max() + 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_dropped_fit_frees_its_designs_at_once(name):
    fit_of(name, "map")
    gc.disable()
    try:
        fit = model_of(name).with_data(model_of(name).data).fit("map")
        bases = [weakref.ref(each.basis) for each in problem_of(fit.model).designs.values()]
        del fit
        assert all(each() is None for each in bases)
    finally:
        gc.enable()
