"""The PyMC model under JAX. JAX's threads can hang a later fork, so it runs in another process."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec

import mpmath as mp
import numpy as np
import pytest
import under_jax
from examples import CASES, RARE, TRUTH, model_of
from numpy.testing import assert_allclose
from scipy import special

from selectivity.data.errors import OptionError
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.core.parameters import label
from selectivity.inference.kernel.of_problem import row_objective
from selectivity.inference.resampling.simulation import known_parameters
from selectivity.models.parts.special.bivariate import log_cdf_and_slopes

REFUSED = {"heckman_student_t": "family='student_t'", "heckman_spline": "errors='spline'"}


def examples(*quick):
    names = [name for name in CASES | RARE if name not in REFUSED]
    return [pytest.param(name, marks=() if name in quick else pytest.mark.study) for name in names]


@pytest.fixture(scope="module")
def apart():
    """Call a function in a fresh process, which the tests of this file share."""
    if not find_spec("numpyro"):
        pytest.skip("needs the extra 'jax'")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        submit = partial(pool.submit, under_jax.call)
        yield lambda *given, **options: submit(*given, **options).result()
    # ArviZ and SciPy between them may import JAX here. Its threads start only with a backend.
    bridge = sys.modules.get("jax._src.xla_bridge")
    assert not (bridge and bridge.backends_are_initialized())


@pytest.mark.parametrize("name", examples("heckman"))
def test_the_jax_mode_agrees_with_plain_python(apart, name):
    expected = under_jax.compiled(name, "FAST_COMPILE")
    found = apart(under_jax.compiled, name, "JAX")
    assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_the_normal_cdf_is_mpmaths(apart):
    x = np.r_[np.linspace(-37, 37, 149) + 0.01, 0, -16, 16, -1e-300, -100, -1e4, -1e8]
    with mp.workdps(60):
        logs = [mp.log(mp.ncdf(v)) if v < 0 else mp.log1p(-mp.ncdf(-v)) for v in x]
        mills = [mp.npdf(v) / mp.ncdf(v) for v in x]
        expected = np.array([logs, mills, [-m * (v + m) for m, v in zip(mills, x, strict=True)]])
    values, slopes, curvatures = apart(under_jax.normal, x)
    assert_allclose(values.T, expected.astype(float), rtol=1e-12)
    assert_allclose([slopes.ravel(), curvatures.ravel()], expected[1:].astype(float), rtol=1e-12)


@pytest.fixture(scope="module")
def bivariate(apart):
    """Points by kind, with the results at them. One call compiles once."""
    rng, count = np.random.default_rng(0), 20_000
    a, b = rng.uniform(-1, 1, (2, count)) * rng.choice([1, 5, 40], count)
    rho = np.tanh(rng.uniform(-9, 9, count))
    sizes = np.array([0, 5e-324, 1e-200, 1e-59, 1e-9, 1, 2.5, 9, 40, 1e3, 1e8, 1e17, 1e100, 1e308])
    rhos = np.array([0, 1e-300, 0.5, 0.999, 1 - 1e-7, 1])
    wild = np.meshgrid(np.r_[sizes, -sizes], np.r_[sizes, -sizes], np.r_[rhos, -rhos])
    body = rng.uniform(-1, 1, (200, 3)) * [4, 4, 0.9]
    kinds = {
        "anywhere": np.c_[a, b, rho],
        # Here the method changes branch.
        "ridge": np.c_[a, rho * a + np.sqrt(1 - rho**2) * rng.uniform(-10, 10, count), rho],
        "independent": np.c_[a, b, 0 * rho],
        "origin": np.c_[0 * a, 0 * b, rho],
        "body": body,
        "wild": np.reshape(wild, (3, -1)).T,
        "invalid": np.array([[np.nan, 0, 0], [0, np.nan, 0], [0, 0, np.nan], [0, 0, 2]]),
    }
    points = np.concatenate([*kinds.values()])
    edges = np.cumsum([len(each) for each in kinds.values()])[:-1]
    parts = [np.split(each, edges) for each in (points, *apart(under_jax.bivariate, points))]
    return dict(zip(kinds, zip(*parts, strict=True), strict=True))


@pytest.mark.parametrize("kind", ["anywhere", "ridge"])
def test_the_bivariate_cdf_and_its_gradient_are_the_compiled_ones(bivariate, kind):
    points, values, slopes, _ = bivariate[kind]
    expected = np.transpose(log_cdf_and_slopes(*points.T))
    assert_allclose(values, expected, rtol=1e-9, atol=1e-290)
    assert_allclose(slopes, expected[:, 1:], rtol=1e-9, atol=1e-290)


def test_the_bivariate_cdf_has_its_closed_forms(bivariate):
    points, values, *_ = bivariate["independent"]
    assert_allclose(values[:, 0], special.log_ndtr(points[:, :2]).sum(1), rtol=1e-12, atol=1e-290)
    points, values, *_ = bivariate["origin"]
    assert_allclose(values[:, 0], np.log(np.arccos(-points[:, 2]) / (2 * np.pi)), rtol=1e-12)


def test_the_bivariate_hessian_is_the_change_in_the_slopes(bivariate):
    points, *_, hessians = bivariate["body"]
    for k, step in enumerate(1e-6 * np.eye(3)):
        up, down = (np.array(log_cdf_and_slopes(*(points + s).T))[1:] for s in (step, -step))
        assert_allclose(hessians[:, k], (up - down).T / 2e-6, rtol=1e-6, atol=1e-7)


def test_no_unused_branch_gives_a_nan(bivariate):
    _, values, slopes, _ = bivariate["wild"]
    assert np.isfinite(values).all()
    assert np.isfinite(slopes).all()
    assert (values[:, 0] <= 0).all()
    assert np.isnan(bivariate["invalid"][1]).all()


@pytest.mark.parametrize("name", examples("treatment_sinh_arcsinh"))
def test_value_and_gradient_are_the_compiled_kernels(apart, name):
    problem = problem_of(model_of(name))
    layout, kernel = problem.layout, row_objective(problem)
    free = problem.free(known_parameters(problem, TRUTH[name]))
    point = {label(key): np.asarray(free[key], float) for key in layout.keys}
    if loadings := len(problem.likelihood.loadings):
        # With every effect at zero, what remains is the rows' own likelihood.
        point["person"] = np.zeros(under_jax.flat(model_of(name))["person"].type.shape)

    def expected(key=layout.keys[0], step=0.0):
        theta = layout.to_theta(free | {key: free[key] + step})
        return kernel(theta[: len(theta) - loadings]).value

    value, slopes, program = apart(under_jax.log_likelihood, name, point)
    assert value == pytest.approx(expected(), abs=1e-8)
    for key in layout.keys:
        difference = (expected(key, 1e-6) - expected(key, -1e-6)) / 2e-6
        assert slopes[label(key)] == pytest.approx(difference, rel=1e-6, abs=1e-5)
    assert "callback" not in program


@pytest.mark.parametrize(("name", "option"), REFUSED.items())
def test_an_option_without_a_jax_form_is_named(apart, name, option):
    with pytest.raises(OptionError, match=f"{option} can't run under JAX. Use the default sampler"):
        apart(under_jax.posterior, model_of(name), nuts_sampler="numpyro")


def test_numpyro_agrees_with_the_default_sampler_on_mroz(apart, case_a, nuts_a):
    draws, divergences = apart(under_jax.posterior, case_a, nuts_sampler="numpyro")
    keys = [
        key for name in ("outcome", "selection") for key in nuts_a.params.index if key[0] == name
    ]
    keys += [("error", "rho"), ("error", "sigma")]
    # With 400 effective draws, these are over four Monte Carlo errors.
    assert_allclose((draws.mean(0) - nuts_a.params[keys]) / nuts_a.bse[keys], 0, atol=0.25)
    assert_allclose(draws.std(0), nuts_a.bse[keys], rtol=0.2)
    assert not divergences


@pytest.mark.slow
@pytest.mark.parametrize("absent", [True, pytest.param(False, marks=pytest.mark.study)])
def test_the_default_backend_needs_no_jax(absent):
    script = f"""
import sys
if {absent}:
    from importlib.machinery import PathFinder
    find = PathFinder.find_spec
    PathFinder.find_spec = lambda name, *rest: None if "jax" in name.split(".")[0] else find(name, *rest)
import numpy as np, selectivity as sl
built = sl.Heckman("lwage ~ educ", "inlf ~ educ + age", sl.datasets.mroz()).to_pymc()
assert np.isfinite(built.compile_dlogp()(built.initial_point())).all()
assert "jaxlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
