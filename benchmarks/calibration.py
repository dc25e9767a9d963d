"""Simulation-based calibration (Talts et al. 2018) of every model's posterior.

Draw parameters from the prior, simulate data, sample the posterior, and rank the true value among
the draws. If the likelihood, the simulator and the sampler agree, the ranks are uniform.

The priors are fixed and moderately tight. The default ones depend on the data.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.parameters import label
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.resampling.parallel import Failure, attempt, replicate

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from examples import CASES, RARE, TRUTH, model_of

KEPT, BINS = 99, 10


def priors_around(model, truth):
    """Centred on the example's parameters, so that most simulated samples identify the model."""
    from selectivity.inference.resampling.simulation import known_parameters

    layout = problem_of(model).layout.top
    free = problem_of(model).free(known_parameters(problem_of(model), truth))
    spreads = dict(
        zip(layout.keys, np.linalg.norm(layout.linear * layout.scales, axis=1), strict=True)
    )
    priors = {}
    for key in layout.keys:
        if layout.support(key) == "above_one":
            priors[key] = sl.Prior("LogNormal", mu=np.log(free[key] - 1), sigma=0.3)
        elif layout.support(key) == "positive":
            priors[key] = sl.Prior("LogNormal", mu=np.log(free[key]), sigma=0.3)
        elif layout.support(key) == "correlation":
            priors[key] = sl.Prior("Beta", alpha=4, beta=4)
        else:
            priors[key] = sl.Prior("Normal", mu=float(free[key]), sigma=0.15 * spreads[key])
    return priors


@dataclass
class Ranks:
    model: sl.Model
    priors: dict

    def once(self, rng):
        theta = Priors.build(problem_of(self.model), self.priors).draw(rng, 1)[0]
        truth = problem_of(self.model).reported(theta)
        seed = int(rng.integers(2**31))
        sample = self.model.with_data(self.model.simulate(truth, seed=seed))
        fit = sample.fit(
            "nuts", priors=self.priors, seed=seed, chains=2, tune=200, draws=250, search=False
        )
        draws = result_of(fit).shown.draws.reshape(-1, len(fit.params))[::5][:KEPT]
        return (draws < [truth[key] for key in fit.params.index]).sum(axis=0)

    def __call__(self, rng):
        return attempt(lambda: self.once(rng))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[*CASES, *RARE])
    parser.add_argument("--replications", type=int, default=200)
    options = parser.parse_args()
    print(
        "| model | parameters | samples | 90% intervals cover | least uniform | its p, Bonferroni |"
    )
    print("|---|---|---|---|---|---|")
    smallest = 1.0
    for name in options.models:
        model = model_of(name)
        task = Ranks(model, priors_around(model, TRUTH[name]))
        results = replicate(task, options.replications, seed=1, description=name)
        ranks = np.array([each for each in results if not isinstance(each, Failure)])
        counts = np.array(
            [np.bincount(each * BINS // (KEPT + 1), minlength=BINS) for each in ranks.T]
        )
        p = np.minimum(1, stats.chisquare(counts, axis=1).pvalue * len(counts))
        keys = list(problem_of(model).reported(0.1 * problem_of(model).layout.scales))
        worst = keys[stats.chisquare(counts, axis=1).statistic.argmax()]
        covered = ((ranks >= 5) & (ranks < 95)).mean()
        print(
            f"| {name} | {len(counts)} | {len(ranks)} of {len(results)} | {covered:.3f} | "
            f"`{label(worst)}` | {p.min():.2f} |",
            flush=True,
        )
        smallest = min(smallest, p.min())
    if smallest * len(options.models) < 0.01:
        sys.exit("Some ranks are not uniform.")


if __name__ == "__main__":
    main()
