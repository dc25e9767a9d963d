"""How often the 95% interval covers a correlation, under each symmetric Beta prior on it."""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

import selectivity as sl
from selectivity.inference.resampling.parallel import Failure, attempt, replicate

SHAPES = (2.0, 1.5, 1.1, 1.0)
RHO = ("error", "rho")


@dataclass
class Intervals:
    rho: float
    rows: int

    def once(self, rng):
        truth = {
            "outcome": {"Intercept": 1.0, "x": 0.5},
            "selection": {"Intercept": 0.3, "x": 0.4, "z": 0.6},
            "rho": self.rho,
            "sigma": 1.0,
        }
        data = pd.DataFrame(rng.normal(size=(self.rows, 2)), columns=["x", "z"])
        seed = int(rng.integers(2**31))
        formulas = {"outcome": "y ~ x", "selection": "s ~ x + z"}
        model = sl.Heckman.from_parameters(truth, data=data, seed=seed, **formulas)
        lines = []
        for shape in SHAPES:
            priors = {"rho": sl.Prior("Beta", alpha=shape, beta=shape)}
            fit = model.fit("nuts", priors=priors, seed=seed, chains=2, tune=200, draws=750)
            low, high = fit.conf_int().loc[RHO]
            lines.append([low < self.rho < high, fit.params[RHO], not fit.converged])
        return lines

    def __call__(self, rng):
        return attempt(lambda: self.once(rng))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--rho", type=float, nargs="+", default=[0.9, 0.0])
    options = parser.parse_args()
    print("| rho | prior | samples | covered | average mean | flagged unconverged |")
    print("|---|---|---|---|---|---|")
    for rho in options.rho:
        results = replicate(Intervals(rho, options.rows), options.replications, seed=1)
        kept = [each for each in results if not isinstance(each, Failure)]
        for shape, (covered, mean, flagged) in zip(SHAPES, np.mean(kept, axis=0), strict=True):
            print(
                f"| {rho:g} | Beta({shape:g}, {shape:g}) | {len(kept)} | {covered:.3f} | {mean:.3f} | "
                f"{flagged:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
