import numpy as np
import pandas as pd

import selectivity as sl

TRUTH = {
    "heckman_groups": {
        "outcome": {"Intercept": 0.2, "x": 0.5},
        "selection": {"Intercept": 0.3, "x": 0.4, "z": 1.0},
        "rho": 0.5,
        "sigma": 0.8,
        "sd_outcome_region": 0.5,
        "sd_outcome_trade": 0.2,
        "sd_selection_region": 0.4,
    }
}


def example(rows=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x", "z"])
    data["region"] = rng.choice([f"r{k:02}" for k in range(15)], rows)
    data["trade"] = rng.geometric(0.25, rows).clip(max=10)
    formulas = {
        "outcome": "y ~ x + (1 | region) + (1 | trade)",
        "selection": "s ~ x + z + (1 | region)",
    }
    return sl.Heckman.from_parameters(TRUTH["heckman_groups"], data=data, seed=1, **formulas)


CASES, RARE = {}, {"heckman_groups": example}
