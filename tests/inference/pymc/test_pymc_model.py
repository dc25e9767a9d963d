import numpy as np
import pymc as pm
import pytest
from examples import CASES, fit_of, model_of
from pymc.initial_point import make_initial_point_fn

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.parameters import label
from selectivity.inference.kernel.of_problem import row_objective
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.pymc.variables import free_variables
from selectivity.inference.sampling.target import Target

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")


def flat(model, params):
    """The PyMC model with a variable for each free parameter, and its point at `params`."""
    keys = problem_of(model).layout.keys
    built = model.to_pymc({key: pm.Flat.dist() for key in keys})
    free = problem_of(model).free(params)
    return built, {label(key): np.asarray(free[key]) for key in keys}


def log_likelihood(built, point):
    return built.compile_fn(
        built.observedlogp, inputs=built.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(point)


def test_its_log_density_is_the_one_map_maximises(case_a, map_a):
    built, point = flat(case_a, result_of(map_a).params)
    assert log_likelihood(built, point) == pytest.approx(-832.885081, abs=1e-6)
    slopes = built.compile_dlogp(mode="FAST_COMPILE")(point)
    errors = map_a.bse.rename(index=None).set_axis(map(label, map_a.bse.index))
    assert np.abs(slopes * errors[[each.name for each in built.value_vars]]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_models_log_density_is_its_fits(name):
    model, fit = model_of(name), fit_of(name, "map")
    built, point = flat(model, result_of(fit).params)
    expected = fit.llf
    if "person" in built.named_vars:
        # With every effect at zero, what remains is the rows' own likelihood.
        point["person"] = np.zeros(built["person"].type.shape)
        theta = problem_of(model).layout.to_theta(problem_of(model).free(result_of(fit).params))
        expected = row_objective(problem_of(model))(
            theta[: -len(problem_of(model).likelihood.loadings)]
        ).value
    assert log_likelihood(built, point) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n == "heckman_student_t" else pytest.mark.study) for n in CASES],
)
def test_the_gradient_compiles_on_the_default_backend(name):
    built = model_of(name).to_pymc()
    point = built.initial_point(0)
    expected = built.compile_dlogp(mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(built.compile_dlogp()(point), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("heckman", None),
        ("heckman", "wide"),
        ("heckman", {"outcome:x": sl.Prior("StudentT", nu=3, sigma=1), "rho": sl.Prior("Flat")}),
        ("heckman", {"outcome:Intercept": sl.Prior("Flat"), "sigma": sl.Prior("Normal", sigma=1)}),
        ("heckman_joe270", None),
        ("heckman_joe270", {"theta": sl.Prior("Flat")}),
        ("labor_supply_tobit", None),
        ("heckman_groups", None),
    ],
)
def test_its_posterior_is_the_one_nuts_samples(name, priors):
    problem, built = problem_of(model_of(name)), model_of(name).to_pymc(priors)
    layout, centre = problem.layout, next(problem.internal_starts())
    target = Target.of(problem, Priors.build(problem, priors), centre, np.diag(layout.scales))
    density = built.compile_logp(mode="FAST_COMPILE")
    gaps = []
    for position in np.random.default_rng(0).normal(0, 0.3, (3, len(centre))):
        free = layout.to_free(centre + layout.scales * position)
        values = {key: each.value(free) for key, each in free_variables(problem).items()}
        point = make_initial_point_fn(model=built, overrides=values)(0)
        gaps.append(density(point) - target(position)[0])
    assert np.ptp(gaps) < 1e-7


@pytest.mark.slow
def test_it_can_be_extended_sampled_and_simulated(mroz):
    """City enters through the offset alone, so its coefficient must be that of the full model."""
    selection = "inlf ~ educ + exper + age + kidslt6"
    expected = sl.Heckman("lwage ~ educ + city", selection, mroz).fit("map")
    with pm.Model() as built:
        city = pm.Normal("city", 0, 1)
        sl.Heckman("lwage ~ educ", selection, mroz).to_pymc(
            offsets={"outcome": city * mroz.city.to_numpy()}, model=built
        )
        trace = pm.sample(300, tune=300, chains=2, random_seed=1, progressbar=False)
        replicates = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(trace, progressbar=False)
    assert float(trace["posterior"]["city"].mean()) == pytest.approx(
        expected.params["outcome", "city"], abs=0.015
    )
    assert trace["log_likelihood"]["observed"].shape == (2, 300, 753)
    drawn = replicates["posterior_predictive"]["observed"]
    selected = drawn.sel(equation="selection")
    assert float(selected.mean()) == pytest.approx(428 / 753, abs=0.01)
    for level, rows in mroz.groupby("city").indices.items():
        mean = drawn.sel(equation="outcome").isel(row=rows).sum() / selected.isel(row=rows).sum()
        assert float(mean) == pytest.approx(mroz.lwage[mroz.city == level].mean(), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Normal", "Laplace"])
def test_one_dist_gives_each_parameter_its_own_variable(case_a, family):
    prior = getattr(pm, family).dist(0, 1)
    for _ in range(2):
        built = case_a.to_pymc({"selection": prior, "rho": pm.Normal.dist(0, 5)})
        slopes, rho = pm.draw(
            [built["selection"][1:], built["rho"]], 200, random_seed=0, mode="FAST_COMPILE"
        )
        np.testing.assert_allclose(np.corrcoef(slopes.T), np.eye(7), atol=0.3)
        assert np.abs(rho).max() < 1
