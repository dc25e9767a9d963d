"""What a release promised, as plain values. Run under that release to record it:

python tests/released.py tests/releases/COMMIT.json [FOLDER for saved fits]
"""

import argparse
import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import selectivity as sl

HOOKS = [
    *("_define_equations", "_define_likelihood", "_starts", "_simulate", "_check", "_predictions"),
    *("_effects", "_report", "_free", "_tests", "_review", "_statistics"),
]


def _arguments(member):
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(member).parameters.values()
    ]


def names():
    """Each public name's arguments: their names, kinds and defaults."""
    members = {name: getattr(sl, name) for name in sl.__all__}
    for cls in (sl.Model, sl.Fit):
        own = [x for x in dir(cls) if not x.startswith("_") or (cls is sl.Model and x in HOOKS)]
        members |= {f"{cls.__name__}.{name}": getattr(cls, name) for name in own}
    data = ("mroz", "mroz_instruments", "htv", "labsup")
    members |= {f"datasets.{name}": getattr(sl.datasets, name) for name in data}
    # A fit comes from a model or a file, and these records' other fields aren't public.
    members |= dict.fromkeys(["Fit", "Equation", "Likelihood", "Scalar"])
    return {name: _arguments(member) for name, member in members.items()}


def flags(parser=None, command="selectivity"):
    from selectivity.cli.arguments import build_parser

    actions = (parser or build_parser())._actions
    found = {command: sorted(flag for each in actions for flag in each.option_strings)}
    for each in [x for x in actions if isinstance(x, argparse._SubParsersAction)]:
        for name, inner in each.choices.items():
            found |= flags(inner, f"{command} {name}")
    return found


def values(fit):
    return {
        "names": [list(key) for key in fit.params.index],
        "params": fit.params.tolist(),
        "bse": fit.bse.tolist(),
        "intervals": fit.conf_int().to_numpy().ravel().tolist(),
        "predictions": fit.predict(kind="linear").head(5).tolist(),
        "tests": {name: test.statistic for name, test in fit.tests.items()},
        "facts": [fit.method, fit.cov_type, fit.nobs, fit.converged, list(fit.diagnostics)],
        "llf": fit.llf,
    }


def models():
    rng, size = np.random.default_rng(0), 240
    x, z, w, u, v, e, noise = rng.normal(size=(7, size))
    d, k = 1 * (z + 0.3 * x + e > 0), z + e * np.exp(0.6 * x)
    s = 1 * (0.5 + w + 0.3 * x + v > 0)
    y = 1 + x + d + 0.3 * k + 0.4 * v + 0.3 * e + u
    columns = {
        "x": x,
        "z": z,
        "w": w,
        "d": d,
        "k": k,
        "s": s,
        "whole": y,
        "y": np.where(s, y, np.nan),
    }
    hours = {"lwage": np.where(s, z + 0.5 * noise, np.nan), "hours": s * (20 + 2 * z + u)}
    ids = {"id": np.arange(size) // 4, "t": np.arange(size) % 4}
    data = pd.DataFrame(columns | hours | ids).round(2)
    treatment = "y ~ x + d", "d ~ x + z", "s ~ x + w"
    return {
        "heckman": sl.Heckman("y ~ x", "s ~ x + w", data),
        "probit": sl.Heckman("d ~ x + z", "s ~ x + w", data, family="probit"),
        "endogenous": sl.EndogenousHeckman("y ~ x + k", "s ~ x + w", "k ~ x + z + w", data),
        "labor": sl.LaborSupply("hours ~ lwage + x", "lwage ~ x + z + w", data),
        "klein_vella": sl.KleinVella("whole ~ x + k", "k ~ x", "~ w", "~ x", data),
        "treatment": sl.EndogenousTreatment(
            *treatment, data, entity="id", time="t", effects="pooled"
        ),
        "panel": sl.Heckman("y ~ x", "s ~ x + w", data, entity="id"),
        "switching": sl.Switching("whole ~ x", "d ~ x + z", data),
    }


def saved(folder):
    found = {}
    for name, model in models().items():
        for method in model.methods:
            options = {"draws": 20, "tune": 100, "chains": 2} if method == "nuts" else {}
            options |= {"replications": 5} if (name, method) == ("klein_vella", "twostep") else {}
            fit = model.fit(method, seed=0, **options)
            fit.save(folder / f"{name}-{method}.nc")
            found[f"{name}-{method}.nc"] = values(fit)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", sl.SelectivityWarning)
    fits = saved(Path(sys.argv[2])) if sys.argv[2:] else {}
    record = {"names": names(), "flags": flags(), "fits": fits}
    Path(sys.argv[1]).write_text(json.dumps(record) + "\n", encoding="utf-8")
