"""Prior sensitivity by power scaling (Kallioinen, Paananen, Buerkner and Vehtari 2024)."""

import warnings

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, one_blas_thread
from selectivity.data.errors import quoted
from selectivity.inference.checks.pointwise import Pointwise
from selectivity.inference.core.display import Table, fixed
from selectivity.inference.core.fronts import AnyFit, result_of
from selectivity.inference.core.parameters import label
from selectivity.inference.kernel.priors import Priors

_THRESHOLD = 0.05
_CONFLICT, _STRONG = "prior-data conflict", "prior dominates"


@one_blas_thread()
def prior_sensitivity(fit: AnyFit, *, draws: int | None = None) -> Table:
    """How far each posterior moves when the prior, or the likelihood, is raised to a power near 1.

    Args:
        fit: A NUTS fit. It is reweighted, not sampled again.
        draws: As in `loo`.
    """
    result = result_of(fit, "prior_sensitivity")
    source = Pointwise.of(result, "prior_sensitivity", draws)
    priors = Priors.of_fit(result, "its sensitivity to them")
    # The prior is scaled as a density of the parameters it was put on, hence no Jacobian.
    log_prior = np.apply_along_axis(lambda theta: priors(theta, False).value, -1, source.theta)
    parts = [np.tensordot(source.counts[units], each, 1) for units, each in source.blocks()]
    shown = result.shown
    values = source.draws[..., : len(shown.params)]
    prior, likelihood = (_sense(values, each) for each in (log_prior, np.sum(parts, axis=0)))
    diagnosis = np.where(
        prior < _THRESHOLD, "", np.where(likelihood < _THRESHOLD, _STRONG, _CONFLICT)
    )
    frame = pd.DataFrame(
        {"prior": prior, "likelihood": likelihood, "diagnosis": diagnosis}, shown.index
    )
    advice = {
        _CONFLICT: "The prior and the data both move {}, and may disagree.",
        _STRONG: "The prior moves {}, and the data hardly does.",
    }
    found = [
        sentence.format(quoted(map(label, frame.index[diagnosis == kind])))
        for kind, sentence in advice.items()
        if kind in diagnosis
    ]
    verdict = " ".join([*found, "Fit again under other priors, and report both."])
    notes = [
        verdict if found else "No posterior is sensitive to the prior.",
        "Each number is the distance that the posterior moves as the power doubles; from "
        f"{_THRESHOLD} it counts. Sensitivity to the likelihood alone is as it should be.",
    ]
    formats = {"prior": fixed(3), "likelihood": fixed(3)}
    title = f"Prior sensitivity: {result.problem.name}"
    return Table(title, frame, notes, result.caveats, formats)


def _sense(draws: Array, log_density: Array) -> Array:
    """ArviZ's sensitivity of each parameter to a power of this factor of the posterior."""
    from arviz_base import from_dict
    from arviz_stats import psense

    if np.ptp(log_density) == 0:
        return np.zeros(draws.shape[-1])
    # ArviZ treats a prior and a likelihood alike, so either can go in as the former.
    tree = from_dict({"posterior": {"all": draws}, "log_prior": {"all": log_density}})
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return psense(tree, group="prior")["all"].to_numpy()
