"""The back end "pymc": `pm.sample` on the model of `to_pymc`, by public names alone."""

import warnings

from selectivity.data.arrays import Array, cores
from selectivity.data.errors import OptionError
from selectivity.inference.core import progress
from selectivity.inference.core.problem import Problem
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.pymc.variables import free_variables, named_values
from selectivity.inference.sampling.chains import Chains, Request, statistics

OPTIONS = (
    *("nuts_sampler", "nuts", "max_treedepth", "init", "n_init", "jitter_max_retries"),
    *("cores", "blas_cores", "mp_ctx", "compile_kwargs", "callback"),
)
"""Those of `pm.sample` that are passed on."""


def run(problem: Problem, centre: Array, root: Array, request: Request) -> Chains:
    """Sample from starts around `centre`, as far apart as `root` says."""
    import pymc as pm

    from selectivity.inference.pymc.distributions import Start
    from selectivity.inference.pymc.model import build

    layout, variables = problem.layout, free_variables(problem)
    # Refuses priors that the default back end would, so that the fit can describe them.
    Priors.build(problem, request.priors)
    model = build(problem, request.priors, {}, None, Start(layout, centre, root))
    options = {"cores": min(request.chains, cores()), **request.options}
    nuts = {"target_accept": request.acceptance, **options.pop("nuts", {})}
    if "max_treedepth" in options:
        name = {"numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}.get(
            options.get("nuts_sampler", ""), "max_treedepth"
        )
        nuts[name] = options.pop("max_treedepth")
    mode = layout.to_free(centre)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        try:
            trace = pm.sample(
                request.draws,
                tune=request.tune,
                chains=request.chains,
                random_seed=request.seed,
                model=model,
                initvals={name: each.value(mode) for name, each in variables.items()},
                var_names=list(variables),
                nuts=nuts,
                progressbar=progress.bars(),
                quiet=not progress.bars(),
                compute_convergence_checks=False,
                **options,
            )
        except (TypeError, ValueError, ImportError) as error:
            if not request.options:
                raise
            given = ", ".join(f"{name}=" for name in request.options)
            raise OptionError(f"pm.sample failed, given {given}: {error}") from error
    posterior = trace["posterior"]
    # PyMC answers Ctrl-C with a short trace, as if it had finished.
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (request.chains, request.draws):
        raise KeyboardInterrupt
    return Chains(layout.to_theta(named_values(variables, posterior)), statistics(trace))
