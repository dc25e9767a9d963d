"""Effective draws a second, against the same posterior written by hand in PyMC and run by nutpie.

Our time is the whole `fit` call with the code compiled: mode search, warm-up, draws and
diagnostics. The rival's is its sampling alone.
"""

import time

import arviz as az
import census
import numpy as np
import nutpie
import rivals
from examples import CASES, model_of

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.priors import Priors

PATIENCE = 400
OUTCOME = "lwage ~ educ + exper + expersq"
SELECTION = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"


def raw_priors(model):
    """Independent priors, with a wide one on each intercept itself, as one would write by hand."""
    priors = Priors.build(problem_of(model), "wide").by_key
    for design in problem_of(model).layout.designs:
        spread = 10 * design.unit * np.linalg.norm(design.to_user[0])
        priors[design.keys[0]] = sl.Prior("Normal", mu=design.origin, sigma=spread)
    return priors


def rate(trace, seconds, fit):
    """Smallest bulk ESS a second of the reported parameters, once their means are seen to be ours."""
    problem, posterior = problem_of(fit.model), trace["posterior"]
    free = {each.key: posterior[each.term].values for each in problem.layout.scalars}
    for design in problem.layout.designs:
        free |= dict(
            zip(design.keys, np.moveaxis(posterior[design.name].values, -1, 0), strict=True)
        )
    ours, sizes = fit.tidy().set_index(["equation", "term"]), []
    for key, draws in problem.report(free).items():
        sizes.append(float(az.ess(draws)))
        error = ours.std_error[key] * np.sqrt(1 / sizes[-1] + 1 / ours.ess_bulk[key])
        assert abs(draws.mean() - ours.estimate[key]) < 5 * error, key
    return min(sizes) / seconds


def ours(model, warm=None, **options):
    # The whole call, because a shorter one leaves some of its compilation undone.
    (warm or model).fit("nuts", seed=1, **options)
    start = time.perf_counter()
    fit = model.fit("nuts", seed=1, **options)
    return fit, fit.tidy()["ess_bulk"].min() / (time.perf_counter() - start)


def theirs(built, fit):
    """The rate and divergences under the better of nutpie's two adaptations. None if both run on."""
    compiled, patience, found = nutpie.compile_pymc_model(built), PATIENCE, []
    for adaptation in ("diag", "low_rank"):
        start = time.perf_counter()
        sampler = nutpie.sample(
            compiled, chains=4, seed=1, adaptation=adaptation, progress_bar=False, blocking=False
        )
        try:
            trace = sampler.wait(timeout=patience)
        except TimeoutError:
            sampler.cancel()
            continue
        seconds = time.perf_counter() - start
        patience = min(patience, 3 * seconds)
        divergences = int(trace["sample_stats"]["diverging"].sum())
        found.append((rate(trace, seconds, fit), divergences, adaptation))
    return max(found, default=None)


def described(fit, speed):
    divergences = result_of(fit).stats["diverging"].sum()
    return f"{speed:,.0f} ESS/s, {divergences} divergences, converged: {fit.converged}"


def large():
    """Without a rival, which would take hours."""
    small, model = (
        sl.Heckman(census.OUTCOME, census.SELECTION, census.census(n)) for n in (999, 10**5)
    )
    fit, speed = ours(model, small)
    small.fit("laplace", seed=1)
    seconds, quick = census.best_time(lambda: model.fit("laplace", seed=1), 1)
    assert (abs(quick.params - fit.params) < 0.1 * fit.bse).all()
    whole = fit.tidy()["ess_bulk"].min() / speed
    yield "NUTS, 100,000 rows", "", f"{whole:.0f} s, {described(fit, speed)}"
    yield (
        "laplace, 100,000 rows",
        f"{whole / seconds:.0f} times as fast as NUTS",
        f"{seconds:.1f} s",
    )
    sl.loo(small.fit("nuts", seed=1))
    seconds = census.best_time(lambda: sl.loo(fit), 1)[0]
    yield "`loo`, 100,000 rows", f"{seconds / whole:.2f} of NUTS's time", f"{seconds:.1f} s"
    for name in ("heckman_panel", "treatment_panel"):
        fit, speed = ours(CASES[name](people=1000, periods=10), model_of(name))
        yield f"NUTS, `{name}`, 1,000 people by 10 periods", "", described(fit, speed)


def against_nutpie():
    mroz = sl.datasets.mroz().assign(young=lambda d: d.kidslt6 > 0, coll=lambda d: d.educ > 12)
    controls = "nwifeinc + kidslt6 + kidsge6 + age + educ"
    models = {
        "Heckman, Mroz data": sl.Heckman(OUTCOME, SELECTION, mroz),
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
    densities = [rivals.heckman, rivals.endogenous_heckman, rivals.labor_supply, rivals.klein_vella]
    densities += [
        rivals.treatment,
        rivals.switching,
        rivals.binary,
        rivals.student,
        rivals.treatment,
    ]
    for (name, model), density in zip(models.items(), densities, strict=True):
        priors = raw_priors(model)
        fit, speed = ours(model, priors=priors)
        found = theirs(rivals.by_hand(density, model, priors), fit)
        if found is None:
            yield f"NUTS, {name}", f"nutpie took over {PATIENCE} s", described(fit, speed)
            continue
        rival, divergences, adaptation = found
        yield (
            f"NUTS, {name}",
            f"{speed / rival:.1f} times nutpie by hand",
            f"{described(fit, speed)}; against {rival:,.0f} ESS/s, {divergences} divergences "
            f"({adaptation})",
        )
