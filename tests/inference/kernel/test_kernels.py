"""The printed kernels against PyTensor's own evaluation, and their cache."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from examples import CASES, fit_of, model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel import compiled as kernel
from selectivity.inference.kernel.compiled import kernel_for
from selectivity.inference.kernel.of_problem import objective_of


def everything(row):
    a, b = row.a, row.b * row.sigma + row.rho
    smooth = (
        pt.expm1(a) / pt.sqrt(1 + b**2) - pt.log1p(a**4) + pt.tanh(b) ** 3 + pt.erf(a) * pt.erfc(b)
    )
    kinked = pt.maximum(a, b) * pt.abs(a) + pt.switch((a > b) & ~(b > 1), a**2, -pt.softplus(b))
    return pt.switch(
        row.flag, smooth + row.sigma**row.y, kinked + pt.sigmoid(a * row.y)
    ) - sl.log_normal_cdf(a - b)


def likelihood_of(function):
    design = problem_of(model_of("heckman")).designs["selection"]
    observed = {"y": np.zeros(1), "flag": np.zeros(1, dtype=bool)}
    scalars = {"sigma": sl.Scalar("sigma"), "rho": sl.Scalar("rho")}
    return sl.Likelihood(function, {"a": design, "b": design}, scalars, observed)


def test_a_kernel_agrees_with_pytensor():
    likelihood = likelihood_of(everything)
    x, y, flag = pt.dvector(), pt.dscalar(), pt.scalar(dtype="bool")
    row = {"a": x[0], "b": x[1], "sigma": pt.exp(x[2]), "rho": pt.tanh(x[3]), "y": y, "flag": flag}
    value = likelihood.graph(row)
    reference = pytensor.function(
        [x, y, flag], [value, pytensor.grad(value, x)], mode="FAST_COMPILE"
    )
    rng = np.random.default_rng(0)
    for state in [0, 1] * 4:
        point, data = rng.normal(size=4), rng.normal()
        out = kernel_for(likelihood, 2)(np.array([[*point[:2], data, state]]).T, point[2:])[:, 0]
        np.testing.assert_allclose(
            out[:5], np.hstack(reference(point, data, state)), rtol=1e-11, atol=1e-13
        )
        moved = [
            [reference(point + s * h, data, state)[1] for h in 1e-6 * np.eye(4)] for s in (1, -1)
        ]
        np.testing.assert_allclose(
            out[5:], (np.subtract(*moved) / 2e-6)[np.triu_indices(4)], atol=1e-6
        )


def test_an_operation_that_cannot_be_printed_is_named():
    with pytest.raises(sl.SelectivityError, match=r"(?i)uses .*arctan.*can't be compiled"):
        kernel_for(likelihood_of(lambda row: pt.arctan(row.a)), 1)


@pytest.mark.parametrize("name", CASES)
def test_every_models_derivatives_match_finite_differences(name):
    model = model_of(name)
    objective, layout, rng = (
        objective_of(problem_of(model)),
        problem_of(model).layout,
        np.random.default_rng(0),
    )
    if problem_of(model).random:
        objective = objective.with_nodes(21)
    theta = layout.to_theta(problem_of(model).free(result_of(fit_of(name, "map")).params))
    theta, step = (
        theta + 0.05 * rng.normal(size=len(theta)) * layout.scales,
        1e-5 * rng.normal(size=len(theta)) * layout.scales,
    )
    at, up, down = objective(theta), objective(theta + step), objective(theta - step)
    assert (up.value - down.value) / 2 == pytest.approx(at.gradient @ step, rel=1e-4)
    np.testing.assert_allclose(
        (up.gradient - down.gradient) / 2 * layout.scales,
        at.hessian @ step * layout.scales,
        atol=1e-6,
    )
    np.testing.assert_allclose(
        objective.scores(theta).sum(axis=0), at.gradient, rtol=1e-8, atol=1e-9
    )


def test_other_data_and_formulas_compile_nothing(map_a, nuts_a):
    before = set(kernel._loaded)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 4)), columns=list("abcd"))
    model = sl.Heckman("a ~ b", "c + d > 0 ~ b + d", data)
    assert model.fit("map").converged
    assert model.fit("nuts", seed=0).converged
    assert set(kernel._loaded) == before


@pytest.mark.slow
def test_processes_share_the_disk_cache_safely(tmp_path):
    script = (
        "import sys, selectivity as sl;"
        "formulas = 'lwage ~ educ + exper', 'inlf ~ educ + exper + age + kidslt6';"
        "model = sl.Heckman(*formulas, sl.datasets.mroz());"
        "print(model.fit('map', search=False).llf, 'pytensor' in sys.modules)"
    )

    def start():
        environment = os.environ | {"SELECTIVITY_CACHE": str(tmp_path)}
        return subprocess.Popen(
            [sys.executable, "-c", script], env=environment, stdout=-1, stderr=-1, text=True
        )

    racers = [each.communicate() for each in [start(), start()]]
    output, messages = start().communicate()
    assert {out.split()[0] for out, _ in racers} == {output.split()[0]}
    assert any("Compiling" in errors for _, errors in racers)
    assert (output.split()[1], messages) == ("False", "")
