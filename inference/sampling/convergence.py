"""Whether a sampler's draws can be trusted, in plain words."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from selectivity.data.arrays import Array, Key
from selectivity.inference.core.parameters import label

MOST_R_HAT = 1.01
LEAST_ESS = 400


def mixing(draws: Array) -> pd.DataFrame:
    """ArviZ's rank-normalised R-hat, bulk ESS and tail ESS of (chain, draw, parameter) draws."""
    from arviz_stats.base import array_stats

    axes = {"chain_axis": 0, "draw_axis": 1}
    # R-hat compares chains, so a lone chain is compared with itself, half against half.
    half = draws.shape[1] // 2
    chains = draws if len(draws) > 1 else np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(all="ignore"):
        return pd.DataFrame(
            {
                "r_hat": array_stats.rhat(chains, **axes),
                "ess_bulk": array_stats.ess(draws, method="bulk", **axes),
                "ess_tail": array_stats.ess(draws, method="tail", prob=(0.025, 0.975), **axes),
            }
        )


def ess_of_mean(draws: Array) -> Array:
    """By parameter; the number of draws where they are too few, or too alike, to tell."""
    from arviz_stats.base import array_stats

    size = draws[..., 0].size
    if draws.shape[1] < 10:
        return np.full(draws.shape[-1], float(size))
    with np.errstate(all="ignore"):
        ess = array_stats.ess(draws.astype(np.float64), method="mean", chain_axis=0, draw_axis=1)
    return np.nan_to_num(ess, nan=size)


def complaints(table: pd.DataFrame, keys: Sequence[Key], stats: Mapping[str, Array]) -> list[str]:
    """What is wrong with the draws, and what to do about it."""
    found = []
    r_hat = table["r_hat"].fillna(np.inf).to_numpy()
    if r_hat.max() > MOST_R_HAT:
        found.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {label(keys[r_hat.argmax()])} and "
            f"should be under {MOST_R_HAT}. Don't report this posterior. Raise tune= and draws=; "
            "if that doesn't help, the posterior has several modes or the model is barely identified."
        )
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1).to_numpy()
    if ess.min() < LEAST_ESS:
        found.append(
            f"The draws are worth only {ess.min():.0f} independent ones (the ESS) for "
            f"{label(keys[ess.argmin()])}; stable means and intervals need {LEAST_ESS}. Raise draws=."
        )
    if divergent := int(np.sum(stats.get("diverging", 0))):
        found.append(
            f"{divergent} of {stats['diverging'].size:,} draws were divergent: the sampler met a "
            "region too sharply curved to enter, so the posterior may be biased. Give tighter "
            "priors; or, if you set target_accept= below 0.99, raise it."
        )
    return found
