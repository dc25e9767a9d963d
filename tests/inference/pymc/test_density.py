from collections import Counter
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from examples import CASES, RARE, model_of
from numpy.testing import assert_allclose
from scipy import stats

from selectivity.inference.core.fronts import problem_of
from selectivity.inference.kernel.op import Native
from selectivity.inference.pymc.density import row_log_densities

RNG = np.random.default_rng(0)
Y, OUTCOME, SELECTION = RNG.normal(size=(3, 40))
MIXED = RNG.random(40) < 0.6


def heckman(selected, rho=0.6, sigma=0.8):
    u = (Y - OUTCOME) / sigma
    chance = stats.norm.logcdf((SELECTION + rho * u) / np.sqrt(1 - rho**2))
    seen = stats.norm.logpdf(Y, OUTCOME, sigma) + chance
    return np.where(selected, seen, stats.norm.logcdf(-SELECTION))


def densities(selected, y=Y, shape=(), outcome=OUTCOME, **changes):
    likelihood = replace(problem_of(model_of("heckman")).likelihood, **changes)
    arguments = {"rho": np.full(shape, 0.6), "sigma": np.full(shape, 0.8)}
    arguments |= {"outcome": outcome, "selection": SELECTION}
    arguments = {name: pt.as_tensor(value) for name, value in arguments.items()}
    return row_log_densities(likelihood, arguments, {"y": y, "selected": selected})


def plainly(graph, given=None):
    return graph.eval(given, mode="FAST_COMPILE")


@pytest.mark.parametrize("selected", [MIXED, MIXED * 1.0, np.ones(40, bool), np.zeros(40, bool)])
@pytest.mark.parametrize("shape", [(), (1,)])
def test_each_row_has_scipys_density(selected, shape):
    assert_allclose(plainly(densities(selected, shape=shape)), heckman(selected), rtol=1e-12)


def test_observed_values_may_be_symbolic():
    selected, y = pt.vector(), pt.vector()
    found = plainly(densities(selected, y), {selected: MIXED * 1.0, y: Y})
    assert_allclose(found, heckman(MIXED), rtol=1e-12)
    assert_allclose(plainly(densities(MIXED, y), {y: Y}), heckman(MIXED), rtol=1e-12)


def test_a_row_never_meets_the_other_branch():
    outcome = pt.vector()
    total = densities(MIXED, np.where(MIXED, Y, np.nan), outcome=outcome).sum()
    slopes = plainly(pytensor.grad(total, outcome), {outcome: OUTCOME})
    assert np.isfinite(slopes).all()
    assert not slopes[~MIXED].any()


def test_a_branch_may_be_constant_and_a_condition_compound():
    def by_opposite(row, errors):
        return pt.switch(~row.selected, -1.0, row.outcome * row.sigma)

    def by_flag(row, errors):
        return pt.switch(row.selected, row.outcome * row.sigma, -1.0)

    for function in (by_opposite, by_flag):
        found = plainly(densities(MIXED, log_density=function))
        assert_allclose(found, np.where(MIXED, 0.8 * OUTCOME, -1.0))


def test_the_model_takes_other_values_than_its_data():
    built = model_of("heckman").to_pymc()
    data, value = built.rvs_to_values[built["observed"]].data, pt.matrix()
    graphs = [pm.logp(built["observed"], each) for each in (data, value)]
    graphs = built.replace_rvs_by_values(graphs)
    function = pytensor.function([value, *built.value_vars], graphs, mode="FAST_COMPILE")
    assert_allclose(*function(data, **built.initial_point()), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("heckman", "normal_tail"),
        ("treatment", "bivariate_tail"),
        ("heckman_student_t", "student_tail"),
    ],
)
def test_value_and_gradient_call_the_cdf_once_a_row(name, function, monkeypatch):
    """Python runs the optimised graph, with its loops unfused, so that calls can be counted."""
    model = model_of(name)
    built = model.to_pymc()
    mode = pytensor.compile.get_default_mode().excluding("fusion")
    compiled = built.logp_dlogp_function(
        ravel_inputs=True, mode=pytensor.compile.Mode("py", mode.provided_optimizer)
    )
    compiled.set_extra_values({})
    point = np.concatenate([np.ravel(each) for each in built.initial_point().values()])
    calls, original = Counter(), Native.picked

    def counted(op, value):
        calls[op.name] += 1
        return original(op, value)

    monkeypatch.setattr(Native, "picked", counted)
    compiled(point)
    assert calls[function] == len(problem_of(model).sample)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heckman", "treatment"])
def test_the_default_backend_has_one_cdf_for_each_of_two_branches(name):
    def natives(graph):
        for node in graph.apply_nodes:
            op = getattr(node.op, "scalar_op", node.op)
            if isinstance(op, Native):
                yield op
            elif hasattr(op, "fgraph"):
                yield from natives(op.fgraph)

    compiled = model_of(name).to_pymc().logp_dlogp_function(ravel_inputs=True)
    assert len(list(natives(compiled._pytensor_function.maker.fgraph))) == 2


@pytest.mark.study
@pytest.mark.parametrize("name", CASES | RARE)
def test_sharing_calls_changes_no_value_or_slope(name):
    built = model_of(name).to_pymc()
    point = np.concatenate([np.ravel(each) for each in built.initial_point(0).values()])
    point += np.random.default_rng(0).normal(0, 0.1, len(point))
    results = []
    for mode in (None, "FAST_COMPILE"):
        compiled = built.logp_dlogp_function(ravel_inputs=True, mode=mode)
        compiled.set_extra_values({})
        results.append(np.hstack(compiled(point)))
    assert_allclose(*results, rtol=1e-9, atol=1e-9)
