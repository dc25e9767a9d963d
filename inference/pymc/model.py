"""A model as a plain PyMC model, whose likelihood reads the variables that a user sees."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import rvs_in_graph
from pytensor.raise_op import CheckAndRaise

from selectivity.data.arrays import Key
from selectivity.data.design import Design
from selectivity.data.errors import OptionError, choose, quoted
from selectivity.data.sample import Sample
from selectivity.inference.core.parameters import label
from selectivity.inference.core.prior import Prior, from_pymc
from selectivity.inference.core.problem import Problem, check_weights
from selectivity.inference.kernel.priors import REST, Priors, overrides
from selectivity.inference.pymc import distributions
from selectivity.inference.pymc.distributions import Start
from selectivity.inference.pymc.observed import observe
from selectivity.inference.pymc.variables import Variable, free_variables, safe, variables_of


def _plain(prior: Any) -> Any:
    """A `.dist()` that `fit` accepts means the same here, truncation included."""
    if isinstance(prior, pt.TensorVariable) and prior.name is None:
        with suppress(OptionError):
            return from_pymc(prior, "")
    return prior


def _own(name: str, prior: Any) -> Any:
    """A parameter whose prior is any PyMC variable."""
    if not isinstance(prior, pt.TensorVariable) or prior.ndim:
        raise OptionError(f"The prior for {name} must be a Prior or a scalar PyMC variable.")
    if prior.name is not None or not hasattr(prior.owner.op, "dist_params"):
        return prior
    # Each parameter needs a copy: registering names the variable, which would tie them.
    return pm.modelcontext(None).register_rv(change_dist_size(prior, ()), safe(name))


def _mixed(name: str, each: Variable, own: Mapping[Key, Any], priors: Priors, start: Start) -> Any:
    """An equation's coefficients, when some have priors that are the user's own variables."""
    values = {key: _own(label(key), own[key]) for key in each.keys if key in own}
    centred = [key for key in each.keys if key in priors.centred]
    if rest := [key for key in each.keys if key not in own and key not in centred]:
        dim = f"{name}_slopes_term"
        pm.modelcontext(None).add_coord(dim, [term for _, term in rest])
        slopes = distributions.vector(f"{name}_slopes", rest, dim, priors, start)
        values |= {key: slopes[k] for k, key in enumerate(rest)}
    for key in centred:
        prior = priors.by_key[key]
        centre, step = prior.parameters["mu"], 0.2 * prior.parameters["sigma"]
        level = distributions.scalar(f"{name}_at_means", prior, "real", centre, step)
        means = priors.means(key)
        values[key] = level - sum(mean * values[k] for k, mean in means.items() if k != key)
    return pm.Deterministic(name, pt.stack([values[key] for key in each.keys]), dims=each.dim)


def _check_names(problem: Problem, own: Mapping[Key, Any]) -> None:
    """A trace is read by name, so a variable under a parameter's name must be that parameter."""
    model = pm.modelcontext(None)
    reported = problem.reported(problem.completed({}))
    for name, each in (variables_of(reported) | free_variables(problem)).items():
        taken = model.named_vars.get(model.name_for(name))
        if taken is not None and (each.dim or taken is not own.get(each.keys[0])):
            raise OptionError(
                f"The PyMC model in model= already has a variable named {name!r}, and to_pymc needs "
                f"that name for its own. Rename yours, say to '{name}_raw'."
            )


def _free(problem: Problem, given: Any, start: Start) -> dict[Key, Any]:
    """Add the sampled variables to the model in context. Gives each parameter's value."""
    layout, model = problem.layout, pm.modelcontext(None)
    named, chosen = overrides(given, layout)
    chosen = {key: _plain(prior) for key, prior in chosen.items()}
    own = {key: prior for key, prior in chosen.items() if not isinstance(prior, Prior)}
    _check_names(problem, own)
    priors = Priors.build(problem, {REST: named, **chosen, **dict.fromkeys(own, Prior("Flat"))})
    groups = {each.keys[0]: each for each in layout.groups}
    free: dict[Key, Any] = {}
    for name, each in free_variables(problem).items():
        model.add_coords(each.coords)
        first = each.keys[0]
        if each.dim is None and first in own:
            value = _own(name, own[first])
            value = value if name in model.named_vars else pm.Deterministic(name, value)
        elif each.dim is None:
            centre, step = (float(part.item()) for part in start.of(each.keys))
            prior, support = priors.by_key[first], layout.support(first)
            value = distributions.scalar(name, prior, support, centre, step)
        elif first in groups:
            value = distributions.effects(name, each.dim, groups[first], free[groups[first].sd])
        elif own.keys() & set(each.keys):
            value = _mixed(name, each, own, priors, start)
        else:
            value = distributions.vector(name, each.keys, each.dim, priors, start)
        if first not in groups:
            free |= {key: value[k] if each.dim else value for k, key in enumerate(each.keys)}
    return free


def _derived(problem: Problem, free: Mapping[Key, Any], value: Any) -> Any:
    """Add the other reported parameters. Gives `value`, which now raises if one of them is set."""
    model, sampled = pm.modelcontext(None), free_variables(problem)
    reported = problem.report(free)
    for name, each in variables_of(reported).items():
        if name not in sampled:
            model.add_coords(each.coords)
            parts = [reported[key] for key in each.keys]
            formula = pt.stack(parts) if each.dim else pt.as_tensor(parts[0])
            shown = pm.Deterministic(name, formula, dims=each.dim)
            message = (
                f"{name} follows from other parameters, so setting it can't reach the likelihood. "
                f"Set one of {quoted(sampled, most=30)} instead."
            )
            # While the two are one graph, the first test compiles the whole check away.
            same = pt.eq(shown, formula) | (abs(shown - formula) <= 1e-6 * abs(formula) + 1e-12)
            value = CheckAndRaise(OptionError, message)(value, pt.all(same))
    return value


def _matched(offset: pd.Series, design: Design, sample: Sample) -> pd.Series:
    """By label, or by position if the labels are the data's own, in order."""
    labels = sample.source.index
    used = labels[sample.kept]
    if offset.index.equals(labels) or offset.index.equals(used):
        return offset
    if not (labels.is_unique and offset.index.is_unique):
        reason = "labels repeat"
    elif len(absent := used[~used.isin(offset.index)]):
        reason = f"it lacks {quoted(absent.tolist(), most=3)}"
    else:
        return offset.loc[used]
    raise OptionError(
        f"The offset of {design.name!r} can't be matched to the data's rows by label: {reason}. Give "
        "it the data's index, or if it is in the data's order, pass its .to_numpy() in offsets=."
    )


def _on_rows_in_use(offset: Any, design: Design, sample: Sample) -> Any:
    """An offset has an entry for each of the user's rows, or for each row in use."""
    if isinstance(offset, pd.Series):
        offset = _matched(offset, design, sample).to_numpy(np.float64, na_value=np.nan)
    offset = pt.as_tensor(offset)
    shape = offset.type.shape
    shape = tuple(offset.shape.eval(mode="FAST_COMPILE").tolist()) if None in shape else shape
    if shape == (len(sample.kept),):
        offset = offset if sample.kept.all() else offset[np.flatnonzero(sample.kept)]
    elif shape not in ((), (1,), (len(sample),)):
        raise OptionError(
            f"The offset of {design.name!r} has the shape {shape}. Give one entry for each of the data's "
            f"{len(sample.kept):,} rows."
        )
    offset = pt.zeros(len(sample)) + offset
    if not rvs_in_graph([offset]):
        missing = ~np.isfinite(offset.eval(mode="FAST_COMPILE")) & design.rows
        if missing.any():
            raise OptionError(
                f"The offset of {design.name!r} is missing on {missing.sum():,} rows where that "
                "equation applies. Fill it in, or drop those rows from the data."
            )
    return offset


def build(
    problem: Problem, priors: Any, offsets: Mapping[str, Any], into: Any, start: Start | None = None
) -> Any:
    """Add the priors, the reported parameters and the observed variable to a PyMC model."""
    sample, likelihood, layout = problem.sample, problem.likelihood, problem.layout
    check_weights(problem)
    # `fit`, which gives a start, rescales the draws itself.
    if sample.weighting.kind == "sampling" and start is None:
        raise OptionError(
            "A PyMC model can't honour sampling weights: a weighted likelihood gives no valid "
            "posterior. Use fit('nuts'), which rescales it to the sandwich."
        )
    designs = {design.name: design for design in layout.designs}
    for name in offsets:
        choose("An equation in offsets", name, designs)
    given = {name: _on_rows_in_use(each, designs[name], sample) for name, each in offsets.items()}

    with pm.Model() if into is None else into as result:
        free = _free(problem, priors, start or Start.neutral(layout, problem.completed({})))
        result.add_coord("row", np.flatnonzero(sample.kept))
        vectors = {name: pt.stack([free[key] for key in d.keys]) for name, d in designs.items()}
        indices = {
            name: pm.Data(safe(f"{name}_regressors"), design.columns()) @ vectors[name]
            + given.get(name, 0.0)
            for name, design in designs.items()
        }
        for each in (each.grouping for each in layout.groups):
            indices[each.equation] += result[safe(each.name)][each.codes]
        if likelihood.loadings and sample.entity is not None:
            effects = 1 + max(j for _, j in likelihood.loadings)
            people = int(sample.entity.max()) + 1
            standard = pm.Normal("person", shape=(people, effects))[sample.entity]
            for (role, j), scalar in likelihood.loadings.items():
                indices[likelihood.indices[role].name] += free[scalar.key] * standard[:, j]
        first, *others = indices.values()
        scalars = [free[scalar.key] for scalar in layout.scalars]
        observe(
            problem,
            pt.concatenate(list(vectors.values())),
            [_derived(problem, free, first), *others, *scalars],
            [given.get(name, pt.zeros(1)) for name in designs],
        )
    return result
