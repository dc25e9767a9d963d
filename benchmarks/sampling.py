"""Effective draws a second, against the same posterior in plain PyMC.

Our time is the whole `fit` call with the code compiled: mode search, warm-up, draws and
diagnostics. PyMC's is its own `sampling_time`, which leaves out its compilation.
"""

import logging
import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from examples import CASES, model_of
from pymc.distributions.dist_math import normal_lcdf

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.priors import Priors

OUTCOME = "lwage ~ educ + exper + expersq"
SELECTION = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"


def raw_priors(model):
    """Independent priors, with a wide one on each intercept itself, as one would write by hand."""
    priors = Priors.build(problem_of(model), "wide").by_key
    for design in problem_of(model).layout.designs:
        spread = 10 * design.unit * np.linalg.norm(design.to_user[0])
        priors[design.keys[0]] = sl.Prior("Normal", mu=design.origin, sigma=spread)
    return priors


def by_hand(model, priors):
    """Heckman's likelihood in plain PyMC, on the raw columns."""
    outcome, selection = (
        problem_of(model).designs["outcome"],
        problem_of(model).designs["selection"],
    )
    works = outcome.rows
    with pm.Model() as built:
        beta, gamma = (
            pm.Normal(
                d.name, **{p: [priors[k].parameters[p] for k in d.keys] for p in ("mu", "sigma")}
            )
            for d in (outcome, selection)
        )
        rho = pm.Deterministic("rho", 2 * pm.Beta("unit", 2, 2) - 1)
        sigma = pm.Exponential("sigma", **priors["error", "sigma"].parameters)
        z = (outcome.response[works] - outcome.columns()[works] @ beta) / sigma
        index = (selection.columns()[works] @ gamma + rho * z) / pt.sqrt(1 - rho**2)
        pm.Potential("selected", (normal_lcdf(0, 1, index) - z**2 / 2 - pt.log(sigma)).sum())
        pm.Potential("others", normal_lcdf(0, 1, -selection.columns()[~works] @ gamma).sum())
    return built


def rate(trace, seconds, fit):
    """Smallest bulk ESS a second, after checking that the posterior means are ours."""
    ours = fit.idata["posterior"]
    # The trace also holds free variables that no table reports, such as a panel's loadings.
    reported = {part for key in fit.params.index for part in key}
    names = [name for name in ours.data_vars if name in trace["posterior"] and name in reported]
    ess = az.ess(trace, var_names=names)
    for name in names:
        theirs = trace["posterior"][name]
        gap = theirs.mean(("chain", "draw")).values - ours[name].mean(("chain", "draw")).values
        error = ours[name].std(("chain", "draw")).values * np.sqrt(1 / ess[name].values + 1e-3)
        assert (np.abs(gap) < 5 * error).all(), name
    return min(float(ess[name].min()) for name in names) / seconds


def ours(model, priors, **options):
    # The whole call, because a shorter one leaves some of its compilation undone.
    model.fit("nuts", priors=priors, seed=1, **options)
    start = time.perf_counter()
    fit = model.fit("nuts", priors=priors, seed=1, **options)
    return fit, fit.tidy()["ess_bulk"].min() / (time.perf_counter() - start)


def plain(built, fit, draws=1000, chains=4):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    options = {"tune": draws, "chains": chains, "cores": 2, "random_seed": 1, "progressbar": False}
    trace = pm.sample(
        draws, model=built, nuts_sampler="pymc", compute_convergence_checks=False, **options
    )
    return rate(trace, trace["posterior"].attrs["sampling_time"], fit)


def row(name, speed, rival, against):
    return (
        f"NUTS, {name}",
        f"{speed / rival:.1f} times {against}",
        f"{speed:,.0f} ESS/s against {rival:,.1f}",
    )


def mroz_heckman():
    model = sl.Heckman(OUTCOME, SELECTION, sl.datasets.mroz())
    priors = raw_priors(model)
    fit, speed = ours(model, priors)
    built = by_hand(model, priors)
    yield row("Heckman, Mroz data", speed, plain(built, fit), "plain PyMC")
    compiled = nutpie.compile_pymc_model(built)
    start = time.perf_counter()
    trace = nutpie.sample(compiled, chains=4, seed=1, adaptation="low_rank", progress_bar=False)
    yield row(
        "Heckman, Mroz data",
        speed,
        rate(trace, time.perf_counter() - start, fit),
        "nutpie's low rank",
    )


def other_models():
    """Plain PyMC gets the graph of `to_pymc`, and so our fast normal CDFs too."""
    mroz = sl.datasets.mroz().assign(young=lambda d: d.kidslt6 > 0, coll=lambda d: d.educ > 12)
    controls = "nwifeinc + kidslt6 + kidsge6 + age + educ"
    models = {
        "EndogenousHeckman, Mroz data": sl.EndogenousHeckman(
            OUTCOME,
            SELECTION,
            SELECTION.replace("inlf ~ educ", "educ ~ motheduc + fatheduc + huseduc"),
            mroz,
        ),
        "LaborSupply, Mroz data": sl.LaborSupply(
            f"hours ~ lwage + {controls}",
            f"lwage ~ {controls} + exper + expersq + unem + city",
            mroz,
        ),
        "KleinVella, simulated": model_of("klein_vella"),
        "EndogenousTreatment, Mroz data": sl.EndogenousTreatment(
            "lwage ~ young + educ + exper",
            "young ~ age + educ + husage",
            "inlf ~ young + educ + exper + age + nwifeinc",
            mroz,
        ),
        "Switching, Mroz data": sl.Switching(
            "log(huswage) ~ huseduc + age + city",
            "coll ~ motheduc + fatheduc + huseduc + age",
            mroz,
        ),
        "binary outcome, Mroz data": sl.Heckman(
            OUTCOME.replace("lwage", "wage >= 4"), SELECTION, mroz, family="probit"
        ),
        "Student t, Mroz data": sl.Heckman(OUTCOME, SELECTION, mroz, family="student_t"),
        "random-effects panel, simulated": CASES["treatment_panel"](),
    }
    for name, model in models.items():
        priors = raw_priors(model)
        fit, speed = ours(model, priors)
        # PyMC would take over ten minutes on the t; a quarter of the run gives its rate.
        size = (500, 2) if name.startswith("Student") else ()
        rival = plain(model.to_pymc(priors), fit, *size)
        yield row(name, speed, rival, "plain PyMC")
        # After divergences we sample again with smaller steps, which PyMC doesn't.
        if any(note.startswith("Sampled again") for note in result_of(fit).notes):
            speed = ours(model, priors, target_accept=0.8)[1]
            yield row(f"{name}, without retries", speed, rival, "plain PyMC")
