"""What `to_pymc` and `from_pymc` must not let pass. The traces are made up, as only their form counts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_base import from_dict

import selectivity as sl
from selectivity.inference.core.offsets import FOLLOWS

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (chains disagree|draws are worth|fit did not converge)"
)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 4)), columns=["x", "z", "v", "w"])
    data["g"], data["d"] = rng.integers(0, 4, 200), (data.z + data.v > 0) * 1
    return data.assign(y=data.x + data.d + rng.normal(size=200))


@pytest.fixture(scope="module")
def model(data):
    return sl.EndogenousTreatment("y ~ d + x", "d ~ z + x", data=data)


def trace_of(built, **groups):
    rng, shapes = np.random.default_rng(0), built.eval_rv_shapes()
    draws = {x.name: rng.uniform(0.2, 0.6, (2, 50, *shapes[x.name])) for x in built.free_RVs}
    return from_dict({"posterior": draws, **groups})


def with_offset(model, offset):
    with pm.Model() as built:
        model.to_pymc(offsets={"outcome": offset(pm.Normal("b", shape=4))}, model=built)
    return model.from_pymc(trace_of(built), built)


@pytest.mark.parametrize("name", ["rho", "sigma", "outcome"])
def test_a_parameters_name_may_not_be_taken(model, name):
    with pm.Model() as built, pytest.raises(sl.OptionError, match=f"named '{name}'.*Rename"):
        model.to_pymc({"rho": 2 * pm.Beta(name, 2, 2) - 1}, model=built)


def test_a_prior_may_have_its_own_parameters_name(model):
    with pm.Model() as built:
        rho = pm.Uniform("rho", -1, 1)
        assert model.to_pymc({"rho": rho}, model=built)["rho"] is rho


def test_a_series_is_not_matched_by_position_unless_its_index_is_the_datas(model, data):
    repeated = model.with_data(data.set_axis(data.index // 2))
    for own, offset, reason in [
        (repeated, repeated.data.w[::-1], "labels repeat"),
        (model, data.w.set_axis(data.index + 1), "it lacks 0"),
    ]:
        with pytest.raises(sl.OptionError, match=f"by label: {reason}.*to_numpy"):
            own.to_pymc(offsets={"outcome": offset})
    fit = with_offset(repeated, lambda _: repeated.data.w)
    np.testing.assert_allclose(fit.predict() - with_offset(repeated, lambda _: 0).predict(), data.w)


@pytest.mark.parametrize(
    "offset",
    [
        lambda b, d: b[d.g.to_numpy()] * d.d.to_numpy(),
        lambda b, d: b[0] * d.w.to_numpy() + b[1] * (d.x * (1 - d.d)).to_numpy(),
        lambda b, d: b[1 + d.d.to_numpy()] * d.w.to_numpy(),
        lambda _, d: d.w * d.d,
    ],
)
def test_an_offset_that_follows_the_treatment_is_doubted(model, data, offset, tmp_path):
    with pytest.warns(sl.SelectivityWarning, match="'outcome' moves with 'd'"):
        fit = with_offset(model, lambda b: offset(b, data))
    fit.save(tmp_path / "fit.nc")
    for table in (fit.effects(), fit.margins(), sl.load(tmp_path / "fit.nc").effects()):
        assert sum(each.startswith(FOLLOWS) for each in table.warnings) == 1


def test_an_offset_that_follows_a_continuous_regressor_is_doubted(data):
    data = data.assign(y=data.y.where(data.d == 1), e=data.w + data.v)
    model = sl.EndogenousHeckman("y ~ e + x", "d ~ z + x", "e ~ w + x + z", data)
    with pytest.warns(sl.SelectivityWarning, match="'outcome' moves with 'e'"):
        with_offset(model, lambda b: b[data.g.to_numpy()] * np.exp(data.e.to_numpy()))


def test_any_offset_is_said_to_be_held_fixed(model, data):
    lone = (data.index == 3) * 1.0
    fit = with_offset(model, lambda b: b[data.g.to_numpy()] * data.z.to_numpy() + b[0] * lone)
    assert not any(each.startswith(FOLLOWS) for each in fit.diagnostics)
    for table in (fit.effects(), fit.margins()):
        assert any("offsets are held fixed" in each for each in table.notes)
    assert "offsets" not in str(with_offset(model, lambda _: 0).effects())


@pytest.mark.parametrize("fix", [pm.do, pm.observe])
def test_a_trace_from_before_a_variable_was_fixed_is_refused(model, fix):
    with pm.Model() as built:
        model.to_pymc({"outcome:x": pm.Normal("slope", 0, pm.HalfNormal("tau"))}, model=built)
    for name in ("rho", "tau"):
        fixed = fix(built, {name: 0.8})
        with pytest.raises(sl.OptionError, match=f"fixes '{name}'.*Sample the model after"):
            model.from_pymc(trace_of(built), fixed)
        model.from_pymc(trace_of(fixed), fixed)


def test_a_trace_from_under_another_value_is_refused(model):
    built = pm.do(model.to_pymc(), {"rho": 0.8})
    with pytest.raises(sl.OptionError, match="fixes 'rho'"):
        model.from_pymc(trace_of(built, constant_data={"rho": np.array(0.0)}), built)
