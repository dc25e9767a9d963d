"""Each model as a good PyMC user would write it, with nothing of ours in the graph.

Coefficients are sampled on QR-decomposed columns, each branch is computed on its own rows alone,
and person effects are non-centred.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf

from selectivity.inference.core.fronts import problem_of

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def log_cdf(x):
    return normal_lcdf(0, 1, x)


def log_cdf2(a, b, rho):
    """Plackett's formula for the bivariate normal CDF, by Gauss-Legendre quadrature."""
    angle = pt.arcsin(rho)
    sine = pt.sin(angle * (NODES + 1) / 2)
    inside = (2 * (a * b)[:, None] * sine - (a**2 + b**2)[:, None]) / (2 * (1 - sine**2))
    shared = angle * (pt.exp(inside) @ WEIGHTS) / (4 * np.pi)
    return pt.log(pt.maximum(pt.exp(log_cdf(a) + log_cdf(b)) + shared, 1e-300))


def cosine(rho):
    return pt.sqrt(1 - rho**2)


class Parts:
    """A problem's parameters under these priors, and its indices on chosen rows."""

    def __init__(self, problem, priors):
        self.designs, self.entity, self.effects = problem.designs, problem.sample.entity, {}
        self.values = {}
        for design in problem.layout.designs:
            sizes = {p: [priors[k].parameters[p] for k in design.keys] for p in ("mu", "sigma")}
            # Small steps, so that the sampler's random starts stay out of the CDFs' far tails.
            raw = 0.1 * design.unit * pm.Flat(f"{design.name}_raw", shape=len(design.keys))
            values = design.to_user @ raw + design.origin * np.eye(len(design.keys))[0]
            self.values[design.name] = pm.Deterministic(design.name, values)
            pm.Potential(f"{design.name}_prior", pm.logp(pm.Normal.dist(**sizes), values).sum())
        for scalar in problem.layout.scalars:
            prior = priors[scalar.key]
            if prior.family == "Beta":
                unit = pm.Beta(f"{scalar.term}_unit", **prior.parameters)
                self.values[scalar.term] = pm.Deterministic(scalar.term, 2 * unit - 1)
            else:
                self.values[scalar.term] = getattr(pm, prior.family)(
                    scalar.term, **prior.parameters
                )
        if loadings := problem.likelihood.loadings:
            noise = pm.Normal("person", shape=(3, self.entity.max() + 1))
            for (name, j), scalar in loadings.items():
                self.effects[name] = self.effects.get(name, 0) + self.values[scalar.term] * noise[j]

    def __getitem__(self, name):
        return self.values[name if name in self.values else f"{name}_within"]

    def index(self, name, rows=slice(None)):
        index = self.designs[name].columns()[rows] @ self[name]
        return index + self.effects[name][self.entity[rows]] if self.effects else index

    def error(self, name, rows=slice(None)):
        return self.designs[name].response[rows] - self.index(name, rows)


def normal(z, sd):
    return -(z**2) / 2 - pt.log(sd)


def chosen(error, sd, index, rho):
    """An error's log density, and the chance given it that index + v > 0."""
    return normal(error / sd, sd) + log_cdf((index + rho * error / sd) / cosine(rho))


def heckman(p):
    seen = p.designs["outcome"].rows
    yield chosen(p.error("outcome", seen), p["sigma"], p.index("selection", seen), p["rho"])
    yield log_cdf(-p.index("selection", ~seen))


def binary(p):
    seen = p.designs["outcome"].rows
    for rows, sign in ((seen & (p.designs["outcome"].response == k), 2 * k - 1) for k in (0, 1)):
        yield log_cdf2(sign * p.index("outcome", rows), p.index("selection", rows), sign * p["rho"])
    yield log_cdf(-p.index("selection", ~seen))


def student(p):
    seen, nu, rho = p.designs["outcome"].rows, p["nu"], p["rho"]
    z = p.error("outcome", seen) / p["sigma"]
    index = (p.index("selection", seen) + rho * z) / cosine(rho) * pt.sqrt((nu + 1) / (nu + z**2))
    yield pm.logp(pm.StudentT.dist(nu), z) - pt.log(p["sigma"])
    yield pm.logcdf(pm.StudentT.dist(nu + 1), index)
    yield pm.logcdf(pm.StudentT.dist(nu), -p.index("selection", ~seen))


def endogenous_heckman(p):
    seen = p.designs["outcome"].rows
    yield normal(p.error("educ") / p["sigma_educ"], p["sigma_educ"])
    first = p.error("educ", seen)
    error = p.error("outcome", seen) - p["psi_outcome_educ"] * first
    index = p.index("selection", seen) + p["psi_selection_educ"] * first
    yield chosen(error, p["sigma_conditional"], index, p["rho_conditional"])
    yield log_cdf(-p.index("selection", ~seen) - p["psi_selection_educ"] * p.error("educ", ~seen))


def switching(p):
    for k, sign in ((0, -1), (1, 1)):
        rows = p.designs[f"outcome{k}"].rows
        index, rho = sign * p.index("selection", rows), sign * p[f"rho_{k}"]
        yield chosen(p.error(f"outcome{k}", rows), p[f"sigma_{k}"], index, rho)


def klein_vella(p):
    first, second = (pt.exp(p.index(f"{name}_variance") / 2) for name in ("endogenous", "outcome"))
    v, u = p.error("d") / first, p.error("outcome") / second
    yield normal(v, first) + normal(
        (u - p["rho"] * v) / cosine(p["rho"]), second * cosine(p["rho"])
    )


def labor_supply(p):
    seen, a, b = p.designs["hours"].rows, p["rho_wage"], p["rho"]
    c = a * b + p["rho_wage_hours_partial"] * cosine(a) * cosine(b)
    u, e = p.error("wage", seen) / p["sigma_wage"], p.error("hours", seen) / p["sigma"]
    yield normal(u, p["sigma_wage"]) - pt.log(p["sigma"])
    index = (p.index("selection", seen) + a * u) / cosine(a)
    yield chosen(e - c * u, cosine(c), index, (b - a * c) / (cosine(a) * cosine(c)))
    yield log_cdf(-p.index("selection", ~seen))


def treatment(p):
    both, a = p["rho_treatment_selection"], p["rho_treatment_outcome"]
    b = both * a + p["rho_selection_outcome_partial"] * cosine(both) * cosine(a)
    given = (both - a * b) / (cosine(a) * cosine(b))
    seen, treated = p.designs["outcome"].rows, p.designs["treatment"].response == 1
    for group, sign in ((treated, 1), (~treated, -1)):
        rows = seen & group
        z = p.error("outcome", rows) / p["sigma"]
        first = sign * (p.index("treatment", rows) + a * z) / cosine(a)
        second = (p.index("selection", rows) + b * z) / cosine(b)
        yield normal(z, p["sigma"]) + log_cdf2(first, second, sign * given)
        rows = ~seen & group
        yield log_cdf2(sign * p.index("treatment", rows), -p.index("selection", rows), -sign * both)


def by_hand(density, model, priors):
    with pm.Model() as built:
        terms = density(Parts(problem_of(model), priors))
        pm.Potential("likelihood", sum(each.sum() for each in terms))
    return built
