"""What the JAX tests run in a process of their own. Importing this module imports no JAX."""

import traceback

import numpy as np
import pymc as pm
from examples import model_of

from selectivity.data.errors import SelectivityError
from selectivity.inference.core.fronts import problem_of


def call(function, *given, **options):
    """JAX's own errors don't survive pickling, and would import it where they arrive."""
    try:
        return function(*given, **options)
    except SelectivityError:
        raise
    except Exception:
        raise RuntimeError(traceback.format_exc()) from None


def flat(model):
    return model.to_pymc({key: pm.Flat.dist() for key in problem_of(model).layout.keys})


def _with_derivatives(function, points):
    """The function's own results, and JAX's gradient and Hessian of the first."""
    import jax

    def log_cdf(point):
        return function(*point)[0]

    def results(point):
        return jax.numpy.stack(function(*point)), jax.grad(log_cdf)(point), hessian(point)

    hessian = jax.jacrev(jax.grad(log_cdf))
    jax.config.update("jax_enable_x64", True)
    return [np.asarray(each) for each in jax.jit(jax.vmap(results))(points)]


def normal(x):
    from selectivity.models.parts.special.normal_jax import normal_tail

    return _with_derivatives(normal_tail, x[:, None])


def bivariate(points):
    from selectivity.models.parts.special.bivariate_jax import bivariate_tail

    return _with_derivatives(bivariate_tail, points)


def log_likelihood(name, point):
    """The value and the gradient by JAX, as NumPyro takes it, and the program that gives them."""
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    built = flat(model_of(name))
    graph = get_jaxified_graph(built.value_vars, [built.observedlogp])
    function = jax.jit(
        jax.value_and_grad(lambda p: graph(*(p[v.name] for v in built.value_vars))[0])
    )
    value, slopes = function(point)
    return float(value), jax.device_get(slopes), function.lower(point).as_text()


def compiled(name, mode):
    """The log posterior and PyTensor's gradient, at a point off the prior's centre."""
    built, rng = model_of(name).to_pymc(), np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.1, v.shape) for k, v in built.initial_point(0).items()}
    return np.r_[built.compile_logp(mode=mode)(point), built.compile_dlogp(mode=mode)(point)]


def posterior(model, **options):
    """Draws of the reported parameters, one a column."""
    trace = pm.sample(
        1000, tune=300, chains=1, random_seed=1, progressbar=False, model=model.to_pymc(),
        compute_convergence_checks=False, **options,
    )  # fmt: skip
    names = ("outcome", "selection", "rho", "sigma")
    draws = np.column_stack([trace["posterior"][n].to_numpy().reshape(1000, -1) for n in names])
    return draws, int(trace["sample_stats"]["diverging"].sum())
