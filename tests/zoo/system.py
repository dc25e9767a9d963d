from functools import partial

import numpy as np
import pandas as pd

import selectivity as sl
from selectivity import Equation

SELECTION = {"Intercept": 0.4, "x": 0.3, "w": 1.0}
EQUATIONS = {
    "system_binary": [
        Equation("treatment", "d ~ x + z", "binary"),
        Equation("selection", "s ~ x + w + d", "binary"),
        Equation("outcome", "y ~ x + d", "binary", ("selection", 1)),
    ],
    "system_count": [
        Equation("outcome", "y ~ x + e", "count", ("selection", 1), exposure="years"),
        Equation("selection", "s ~ x + w", "binary"),
        Equation("e", "e ~ x + z"),
    ],
    "system_censored": [
        Equation("level", "d ~ x + z", "ordered"),
        Equation("hours", "h ~ x + w", "censored", upper=3),
        Equation("outcome", "y ~ x + C(d)", seen=("hours", 1)),
    ],
    "system_interval": [
        Equation("level", "d ~ x + z", "ordered"),
        Equation("outcome", "interval(low, high) ~ x", "interval", ("level", [1, 2])),
    ],
}
LEVEL = {"x": 0.3, "z": 1.0, "cut1": -0.6, "cut2": 0.7}
TRUTH = {
    "system_binary": {
        "treatment": {"Intercept": -0.1, "x": 0.3, "z": 1.0},
        "selection": SELECTION | {"d": 0.5},
        "outcome": {"Intercept": -0.3, "x": 0.5, "d": 0.6},
        "rho_treatment_selection": 0.3,
        "rho_treatment_outcome": 0.4,
        "rho_selection_outcome": -0.3,
    },
    "system_count": {
        "outcome": {"Intercept": 0.5, "x": 0.3, "e": 0.3},
        "selection": SELECTION,
        "e": {"Intercept": 0.0, "x": 0.3, "z": 0.8},
        "rho_outcome_selection": 0.4,
        "rho_outcome_e": -0.3,
        "rho_selection_e": 0.2,
        "sigma_outcome": 0.6,
        "sigma_e": 0.7,
    },
    "system_censored": {
        "level": LEVEL,
        "hours": {"Intercept": 1.0, "x": 0.3, "w": 1.0},
        "outcome": {"Intercept": 1.0, "x": 0.5, "C(d)[T.1]": 0.5, "C(d)[T.2]": 0.8},
        "rho_level_hours": 0.3,
        "rho_level_outcome": 0.4,
        "rho_hours_outcome": -0.3,
        "sigma_hours": 1.2,
        "sigma_outcome": 0.8,
    },
    "system_interval": {
        "level": LEVEL,
        "outcome": {"Intercept": 1.0, "x": 0.5},
        "rho_level_outcome": 0.4,
        "sigma_outcome": 0.8,
    },
}


def example(name, rows=600, seed=1):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "w"])
    data["years"] = rng.uniform(0.5, 2, rows)
    model = sl.System.from_parameters(TRUTH[name], data=data, seed=seed, equations=EQUATIONS[name])
    if name != "system_interval":
        return model
    data, ends = model.data, np.array([np.nan, 0, 0.75, 1.5, 2.25, np.nan])
    band = np.searchsorted(ends[1:-1], data.low)
    bounds = {"low": ends[band], "high": ends[band + 1]}
    return model.with_data(data.assign(**{k: data[k] * 0 + v for k, v in bounds.items()}))


CASES = {name: partial(example, name) for name in EQUATIONS}
