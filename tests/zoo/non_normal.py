from functools import partial

import numpy as np
import pandas as pd

import selectivity as sl

OUTCOME, SELECTION = {"Intercept": 0.2, "x": 0.5}, {"Intercept": 0.3, "x": 0.4, "z": 1.0}
HECKMAN = {"outcome": OUTCOME, "selection": SELECTION, "sigma": 0.8}
SKEWED, JOHNSON = {"skew": -0.4, "tail": 0.7}, {"skew": 0.6, "tail": 1.4}
SPLINE = {f"spline_{k}": v for k, v in enumerate([-0.7, -0.5, -0.2, 0.2, 0.0, -0.3], 1)}
heckman = partial(sl.Heckman.from_parameters, outcome="y ~ x", selection="s ~ x + z")

# By name: how to build the model, and its parameters.
EXAMPLES = {
    "heckman_sinh_arcsinh": (
        partial(heckman, errors="sinh_arcsinh"),
        HECKMAN | SKEWED | {"rho": 0.5},
    ),
    "heckman_frank_johnson_su": (
        partial(heckman, errors="johnson_su", copula="frank"),
        HECKMAN | JOHNSON | {"theta": 3.5},
    ),
    "switching_gumbel90": (
        partial(
            sl.Switching.from_parameters, outcome="y ~ x", selection="s ~ x + z", copula="gumbel90"
        ),
        {"outcome0": OUTCOME, "outcome1": {"Intercept": 1.0, "x": 0.9}, "selection": SELECTION}
        | {"theta_0": 1.6, "theta_1": 2.0, "sigma_0": 0.8, "sigma_1": 1.2},
    ),
    "treatment_sinh_arcsinh": (
        partial(
            sl.EndogenousTreatment.from_parameters,
            outcome="y ~ x + d",
            treatment="d ~ x + w",
            selection="s ~ x + z + d",
            errors="sinh_arcsinh",
        ),
        {"outcome": OUTCOME | {"d": 1.0}, "selection": SELECTION | {"d": 0.3}, "sigma": 0.8}
        | {"treatment": {"Intercept": -0.1, "x": 0.3, "w": 1.0}, "rho_treatment_selection": 0.3}
        | {"rho_treatment_outcome": 0.4, "rho_selection_outcome": -0.3, **SKEWED},
    ),
    "heckman_spline": (partial(heckman, errors="spline"), HECKMAN | SPLINE | {"rho": 0.5}),
    "heckman_clayton": (partial(heckman, copula="clayton"), HECKMAN | {"theta": 1.5}),
    "heckman_joe270": (partial(heckman, copula="joe270"), HECKMAN | {"theta": 2.2}),
    "endogenous_heckman_shapes": (
        partial(
            sl.EndogenousHeckman.from_parameters,
            outcome="y ~ x + e",
            selection="s ~ x + z + e",
            endogenous="e ~ x + z + w",
            errors={"outcome": "sinh_arcsinh", "e": "johnson_su"},
        ),
        {"outcome": OUTCOME | {"e": 0.8}, "selection": SELECTION | {"e": 0.3}, "sigma": 0.8}
        | {"e": {"Intercept": 0.2, "x": 0.5, "z": -0.2, "w": 1.0}, "rho": 0.5, "sigma_e": 1.2}
        | {"cov_outcome_e": 0.4, "cov_selection_e": 0.3, "skew_e": 0.6, "tail_e": 1.4, **SKEWED},
    ),
    "klein_vella_sinh_arcsinh": (
        partial(
            sl.KleinVella.from_parameters,
            outcome="y ~ x + z + d",
            endogenous="d ~ x + z",
            outcome_variance="~ z",
            endogenous_variance="~ x",
            errors="sinh_arcsinh",
        ),
        {"outcome": OUTCOME | {"z": -0.4, "d": 1.0}, "d": SELECTION, "rho": 0.4, **SKEWED}
        | {"outcome_variance": {"Intercept": -0.4, "z": 0.9}}
        | {"endogenous_variance": {"Intercept": 0.2, "x": 0.9}},
    ),
    "labor_supply_sinh_arcsinh": (
        partial(
            sl.LaborSupply.from_parameters,
            hours="hours ~ lwage + x",
            wage="lwage ~ x + w",
            selection="s ~ x + z",
            errors="sinh_arcsinh",
        ),
        {"hours": {"Intercept": 8.0, "lwage": 0.8, "x": -0.5}, "selection": SELECTION, **SKEWED}
        | {"wage": {"Intercept": 0.5, "x": 0.1, "w": 0.7}, "sigma": 1.0, "sigma_wage": 0.5}
        | {"rho": 0.4, "rho_wage": 0.3, "rho_wage_hours": -0.3},
    ),
}


def example(name, rows=600, seed=1):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 3)), columns=["x", "z", "w"])
    build, truth = EXAMPLES[name]
    return build(truth, data=data, seed=seed)


TRUTH = {name: truth for name, (_, truth) in EXAMPLES.items()}
CASES = {name: partial(example, name) for name in list(EXAMPLES)[:4]}
RARE = {name: partial(example, name) for name in list(EXAMPLES)[4:]}
