"""A prior for one parameter."""

from typing import Any

import numpy as np

from selectivity.data.errors import OptionError, choose, quoted

RANGES = ("real", "positive", "correlation")

# Each family's parameters with their defaults, and the ranges that it can be put on.
FAMILIES: dict[str, tuple[dict[str, float | None], tuple[str, ...]]] = {
    "Normal": ({"mu": 0.0, "sigma": None}, RANGES),
    "StudentT": ({"nu": None, "mu": 0.0, "sigma": None}, RANGES),
    "Flat": ({}, RANGES),
    "HalfNormal": ({"sigma": None}, ("positive",)),
    "HalfStudentT": ({"nu": None, "sigma": None}, ("positive",)),
    "LogNormal": ({"mu": 0.0, "sigma": None}, ("positive",)),
    "Gamma": ({"alpha": None, "beta": None}, ("positive",)),
    "Exponential": ({"lam": None}, ("positive",)),
    "Beta": ({"alpha": None, "beta": None}, ("correlation",)),
}

NORMAL, STUDENT, LOGNORMAL, GAMMA, BETA, FLAT, JOINT = range(7)


class Prior:
    """A prior for one parameter, with PyMC's names: `Prior("Normal", mu=0, sigma=0.1)`.

    The families are Normal, StudentT and Flat for any parameter, truncated to its range;
    HalfNormal, HalfStudentT, LogNormal, Gamma and Exponential for a positive one; and Beta,
    stretched over (-1, 1), for a correlation.
    """

    def __init__(self, family: str, **parameters: float) -> None:
        defaults = FAMILIES[choose("family", family, FAMILIES)][0]
        values: dict[str, Any] = defaults | parameters
        if len(values) > len(defaults) or None in values.values():
            raise OptionError(f"Prior({family!r}) takes {quoted(defaults) or 'no parameters'}.")
        for name, value in values.items():
            if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
                raise OptionError(f"{name}={value!r} in Prior({family!r}) must be a finite number.")
            if name != "mu" and value <= 0:
                raise OptionError(f"{name}={value!r} in Prior({family!r}) must be positive.")
        self.family = family
        self.parameters = {name: float(value) for name, value in values.items()}

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{k}={v:.4g}' for k, v in self.parameters.items())})"


def from_pymc(distribution: Any, name: object) -> Prior:
    """Read `pm.Normal.dist(0, 1)` and the like, if its parameters are plain numbers."""
    op = getattr(getattr(distribution, "owner", None), "op", None)
    readers = {
        "normal": lambda mu, sigma: Prior("Normal", mu=mu, sigma=sigma),
        "t": lambda nu, mu, sigma: Prior("StudentT", nu=nu, mu=mu, sigma=sigma),
        "halfnormal": lambda _, sigma: Prior("HalfNormal", sigma=sigma),
        "lognormal": lambda mu, sigma: Prior("LogNormal", mu=mu, sigma=sigma),
        "gamma": lambda alpha, scale: Prior("Gamma", alpha=alpha, beta=1 / scale),
        "exponential": lambda scale: Prior("Exponential", lam=1 / scale),
    }
    reader: Any = readers.get(getattr(op, "name", ""))
    if op is not None and reader is not None and distribution.ndim == 0:
        from pytensor.graph.basic import Constant
        from pytensor.graph.traversal import graph_inputs

        arguments = op.dist_params(distribution.owner)
        if all(isinstance(each, Constant) for each in graph_inputs(arguments)):
            return reader(*(float(each.eval(mode="FAST_COMPILE")) for each in arguments))
    raise OptionError(
        f"The prior for {name!r} must be like selectivity.Prior('Normal', mu=0, sigma=1); the "
        f"families are {quoted(FAMILIES)}. For any other prior, use model.to_pymc()."
    )


def canonical(prior: Prior) -> tuple[float, float, float, float]:
    """One of six forms, and up to three numbers."""
    p = prior.parameters
    if prior.family == "Exponential":
        return GAMMA, 1.0, p["lam"], 0.0
    if "alpha" in p:
        return GAMMA if prior.family == "Gamma" else BETA, p["alpha"], p["beta"], 0.0
    form = {"Flat": FLAT, "LogNormal": LOGNORMAL}.get(
        prior.family, STUDENT if "nu" in p else NORMAL
    )
    return form, p.get("mu", 0.0), p.get("sigma", 1.0), p.get("nu", 0.0)
