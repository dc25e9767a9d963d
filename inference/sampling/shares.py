"""What the error in the modes' shares costs the draws that were shared out by them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from selectivity.data.arrays import Array
from selectivity.inference.sampling.convergence import ess_of_mean


@dataclass(frozen=True, eq=False)
class Shares:
    """`source` is each draw's part, and `root` a root of the covariance of the parts' shares."""

    source: Array
    root: Array

    def limited(self, table: pd.DataFrame, draws: Array) -> pd.DataFrame:
        """`mixing(draws)`, with an ESS that the shuffling of the parts doesn't flatter."""
        from scipy.stats import rankdata

        flat = draws.reshape(-1, draws.shape[-1])
        ranks = (rankdata(flat, axis=0) - 0.5) / len(flat)
        tail = np.minimum(self._ess(ranks < 0.025), self._ess(ranks > 0.975))
        return table.assign(
            ess_bulk=np.minimum(table["ess_bulk"], self._ess(special.ndtri(ranks))),
            ess_tail=np.minimum(table["ess_tail"], tail),
        )

    def _ess(self, values: Array) -> Array:
        """A mean's error has a term from each part's own chains, and one from the shares."""
        means, variance = np.zeros((len(self.root), values.shape[1])), np.zeros(values.shape[1])
        for k in np.unique(self.source):
            part = values[self.source.ravel() == k]
            means[k] = part.mean(axis=0) - values.mean(axis=0)
            variance += (len(part) / len(values)) ** 2 * part.var(axis=0) / ess_of_mean(part[None])
        variance += ((self.root.T @ means) ** 2).sum(axis=0)
        unlimited = np.full(len(variance), np.inf)
        return np.divide(values.var(axis=0), variance, out=unlimited, where=variance > 0)
