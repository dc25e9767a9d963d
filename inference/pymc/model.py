"""A model as a plain PyMC model."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from selectivity.data.arrays import Array, Key
from selectivity.data.design import Design
from selectivity.data.errors import OptionError, choose
from selectivity.inference.core.parameters import TRANSFORMS, Support, label
from selectivity.inference.core.point import Point
from selectivity.inference.core.prior import Prior, from_pymc
from selectivity.inference.core.problem import Problem, check_weights
from selectivity.inference.kernel.priors import Priors, on_excess, overrides
from selectivity.inference.pymc.datatree import by_equation
from selectivity.inference.pymc.density import row_log_densities


def _safe(name: str) -> str:
    """netCDF, and so PyMC, allows no slash in a name."""
    return name.replace("/", "|")


def _plain(prior: Any) -> Any:
    """A `.dist()` that `fit` accepts means the same here, truncation included."""
    if isinstance(prior, pt.TensorVariable) and prior.name is None:
        with suppress(OptionError):
            return from_pymc(prior, "")
    return prior


def _variable(name: str, support: Support, prior: Any) -> Any:
    """One free parameter."""
    name = _safe(name)
    low, high = TRANSFORMS[support][3]
    if not isinstance(prior, Prior):
        if not isinstance(prior, pt.TensorVariable) or prior.ndim:
            raise OptionError(f"The prior for {name} must be a Prior or a scalar PyMC variable.")
        if prior.name is not None or not hasattr(prior.owner.op, "dist_params"):
            return prior
        # Each parameter needs a copy: registering names the variable, which would tie them.
        return pm.modelcontext(None).register_rv(change_dist_size(prior, ()), name)
    if support == "above_one" and (prior.family == "Flat" or on_excess(prior)):
        return 1 + _variable(f"{name}_excess", "positive", prior)
    if prior.family == "Flat":
        flat = {"real": pm.Flat, "positive": pm.HalfFlat}
        return flat[support](name) if support in flat else pm.Uniform(name, -1, 1)
    family = getattr(pm, prior.family)
    if prior.family == "Beta":
        return 2 * family(f"{name}_unit", **prior.parameters) - 1
    if support != "real" and prior.family in ("Normal", "StudentT"):
        upper = high if np.isfinite(high) else None
        return pm.Truncated(name, family.dist(**prior.parameters), lower=low, upper=upper)
    return family(name, **prior.parameters)


def _coefficients(design: Design, priors: Mapping[Key, Any], centred: bool) -> Any:
    """An equation's vector. The slopes with normal priors are one variable, which compiles faster."""
    slopes = design.keys[design.has_intercept :]
    normal = [key for key in slopes if getattr(priors[key], "family", None) == "Normal"]
    others = [key for key in slopes if key not in normal]
    parts = (
        [pt.stack([_variable(label(key), "real", priors[key]) for key in others])] if others else []
    )
    if normal:
        name = _safe(f"{design.name}_slopes")
        pm.modelcontext(None).add_coord(f"{name}_term", [term for _, term in normal])
        moments = {p: [priors[key].parameters[p] for key in normal] for p in ("mu", "sigma")}
        parts.append(pm.Normal(name, dims=f"{name}_term", **moments))
    vector = pt.concatenate(parts) if parts else pt.zeros(0)
    if others and normal:
        vector = vector[[[*others, *normal].index(key) for key in slopes]]
    if not design.has_intercept:
        return vector
    key = design.keys[0]
    level = _variable(f"{design.name}_at_means" if centred else label(key), "real", priors[key])
    intercept = level - (vector * design.triangle[0, 1:]).sum() if centred else level
    return pt.concatenate([intercept[None], vector])


def build(problem: Problem, priors: Any, offsets: Mapping[str, Any], into: Any) -> Any:
    """Add the priors, the reported parameters and the observed variable to a PyMC model."""
    sample, likelihood, layout = problem.sample, problem.likelihood, problem.layout
    check_weights(problem)
    for name in offsets:
        choose("An equation in offsets", name, [design.name for design in layout.designs])
    chosen = {key: _plain(prior) for key, prior in overrides(priors, layout).items()}
    usual = Priors.build(layout, {k: p for k, p in chosen.items() if isinstance(p, Prior)})
    by_key = usual.by_key | chosen

    with pm.Model() if into is None else into as result:
        vectors = {
            d.name: _coefficients(d, by_key, d.keys[0] not in chosen) for d in layout.designs
        }
        free = {key: vectors[d.name][k] for d in layout.designs for k, key in enumerate(d.keys)}
        free |= {s.key: _variable(label(s.key), s.support, by_key[s.key]) for s in layout.scalars}
        variables, coords = by_equation(problem.report(free))
        result.add_coords({"row": np.flatnonzero(sample.kept), **coords})
        for name, value in variables.items():
            if isinstance(value, list):
                as_sampled = [free[key] for d in layout.designs if d.name == name for key in d.keys]
                vector = vectors[name] if value == as_sampled else pt.stack(value)
                pm.Deterministic(_safe(name), vector, dims=f"{name}_term")
            elif _safe(name) not in result.named_vars:
                pm.Deterministic(_safe(name), value)

        shifts = {
            role: pt.zeros(len(sample)) + offsets.get(design.name, 0.0)
            for role, design in likelihood.indices.items()
        }
        if likelihood.loadings and sample.entity is not None:
            effects = 1 + max(j for _, j in likelihood.loadings)
            people = int(sample.entity.max()) + 1
            standard = pm.Normal("person", shape=(people, effects))[sample.entity]
            for (role, j), scalar in likelihood.loadings.items():
                shifts[role] = shifts[role] + free[scalar.key] * standard[:, j]
        indices = [
            pm.Data(_safe(f"{design.name}_regressors"), design.columns()) @ vectors[design.name]
            + shifts[role]
            for role, design in likelihood.indices.items()
        ]
        scalars = [free[scalar.key] for scalar in layout.scalars]
        _observe(problem, [*indices, *scalars], pt.concatenate(list(vectors.values())))
    return result


def _observe(problem: Problem, arguments: list[Any], coefficients: Any) -> None:
    """The variable "observed": a row a row, a column a left side, zero where that isn't seen."""
    likelihood, layout, sample = problem.likelihood, problem.layout, problem.sample
    columns = [each.name for each in problem.equations if each.kind]
    matrices = [design.columns() for design in layout.designs]

    def column_of(values: Array) -> int | None:
        matches = (np.array_equal(values, sample.designs[name].response) for name in columns)
        return next((position for position, match in enumerate(matches) if match), None)

    positions = {name: column_of(values) for name, values in likelihood.observed.items()}

    def logp(value: Any, _: Any, *arguments: Any) -> Any:
        row = dict(zip([*likelihood.indices, *likelihood.scalars], arguments, strict=False))
        table = value.data if isinstance(value, pt.TensorConstant) else value
        observed = {
            name: values if positions[name] is None else table[..., positions[name]]
            for name, values in likelihood.observed.items()
        }
        return row_log_densities(likelihood, row, observed) * sample.weights

    def random(coefficients: Array, *arguments: Array, rng: Any = None, size: Any = None) -> Array:
        indices, scalars = arguments[: len(matrices)], arguments[len(matrices) :]
        coefficients = np.reshape(coefficients, (-1, layout.edges[-1]))[0]
        blocks = np.split(coefficients, layout.edges[1:-1])
        offsets = {
            design.name: np.ravel(index) - matrix @ block
            for design, index, matrix, block in zip(
                layout.designs, indices, matrices, blocks, strict=True
            )
        }
        free = [*coefficients, *(np.ravel(each)[0] for each in scalars)]
        values = dict(zip(layout.keys, free, strict=True))
        # The person effects are in the offsets already.
        values |= {scalar.key: 0.0 for scalar in likelihood.loadings.values()}
        drawn = problem.draw(Point(problem.rows(), problem.report(values), offsets), rng)
        for each in problem.equations:
            if each.seen and each.name in drawn:
                drawn[each.name][drawn[each.seen[0]] != each.seen[1]] = 0.0
        return np.column_stack([drawn.get(n, sample.designs[n].response) for n in columns])

    pm.modelcontext(None).add_coord("equation", columns)
    pm.CustomDist(
        "observed",
        coefficients,
        *arguments,
        logp=logp,
        random=random,
        signature=f"(p){',()' * len(arguments)}->({len(columns)})",
        observed=np.column_stack([sample.designs[name].response for name in columns]),
        dims=("row", "equation"),
    )
