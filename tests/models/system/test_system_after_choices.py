"""The two-step after several binary equations, on data that is drawn here."""

import numpy as np
import pandas as pd
import pytest

import selectivity as sl
from selectivity import Equation

# By regime: the correlations of (d, s), (d, y) and (s, y), and y's sd.
ERRORS = [(0.3, 0.5, 0.4, 1.0), (-0.3, -0.4, 0.5, 2.0)]
REGIMES = [Equation("d", "d ~ x + z", "binary")]
for k in (0, 1):
    REGIMES += [
        Equation(f"s{k}", "s ~ x + w", "binary", ("d", k)),
        Equation(f"y{k}", "y ~ x", seen=(f"s{k}", 1)),
    ]


def sample(seed, size):
    x, z, w, v, *rest = np.random.default_rng(seed).normal(size=(6, size))
    d, both = 0.3 * x + z + v > 0, []
    for k, (ds, dy, sy, sd) in enumerate(ERRORS):
        _, e, u = np.linalg.cholesky([[1, ds, dy], [ds, 1, sy], [dy, sy, 1]]) @ np.array([v, *rest])
        both.append(np.where(0.5 + 0.2 * x + w + e > 0, 1 + k + 0.5 * x + sd * u, np.nan))
    y = np.where(d, both[1], both[0])
    return pd.DataFrame({"x": x, "z": z, "w": w, "d": d * 1, "s": ~np.isnan(y), "y": y})


def truth():
    found = {}
    for k, (ds, dy, sy, sd) in enumerate(ERRORS):
        found |= {(f"y{k}", "Intercept"): 1 + k, (f"y{k}", "x"): 0.5, ("error", f"sigma_y{k}"): sd}
        names = f"rho_d_s{k}", f"rho_d_y{k}", f"rho_s{k}_y{k}"
        found |= {("error", name): rho for name, rho in zip(names, (ds, dy, sy), strict=True)}
    return pd.Series(found)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["twostep", "map"])
def test_each_regime_has_its_own_errors(method):
    fit, true = sl.System(REGIMES, sample(0, 20_000)).fit(method), truth()
    assert (abs(fit.params[true.index] - true) < 3.5 * fit.bse[true.index]).all()
    assert fit.bse[true.index].max() < 0.07
    effect = fit.effects()
    assert abs(effect.params["ATE"] - 1) < 3 * effect.bse["ATE"] < 0.25


@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_with_one_set_of_errors_it_is_procedure_2_1():
    data = sample(1, 1500)
    formulas = "y ~ x + d", "d ~ x + z", "s ~ x + w + d"
    named = sl.EndogenousTreatment(*formulas, data).fit("twostep", by_regime=False)
    equations = [
        Equation("treatment", formulas[1], "binary"),
        Equation("selection", formulas[2], "binary"),
        Equation("outcome", formulas[0], seen=("selection", 1)),
    ]
    fit = sl.System(equations, data).fit("twostep")
    keys = [key for key in fit.params.index if key in named.params.index]
    assert len(keys) == 13
    np.testing.assert_allclose(fit.params[keys], named.params[keys], atol=1e-7)
    np.testing.assert_allclose(fit.bse[keys], named.bse[keys], rtol=1e-4)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_intervals_cover():
    true = truth()
    ends = [sl.System(REGIMES, sample(k, 3000)).fit("twostep").conf_int() for k in range(200)]
    covered = np.mean([true.between(*x.loc[true.index].to_numpy().T) for x in ends], axis=0)
    print(covered)
    assert covered.min() > 0.9
    assert 0.935 < covered.mean() < 0.965
