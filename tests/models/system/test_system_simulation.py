"""The likelihood, the predictions and the effects against the simulator."""

import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from examples import TRUTH, altered, fit_of, mean_score_pvalue, model_of
from scipy import stats

import selectivity as sl
from selectivity import Equation
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.point import Point

NAMES = ["system_binary", "system_count", "system_censored", "system_interval"]
KINDS = ["continuous", "binary", "ordered", "censored", "interval", "count"]


def exogenous(rows, rng, count=4):
    data = pd.DataFrame(rng.normal(size=(rows, count))).add_prefix("z")
    return data.assign(x=rng.normal(size=rows), years=rng.uniform(0.5, 2, rows))


def random_system(rng, size):
    """Equations in a shuffled order, each with an instrument of its own, and true parameters."""
    kinds = rng.choice(KINDS, size)
    kinds[3:] = "continuous"
    equations, truth = [], {}
    for k, kind in enumerate(rng.permutation(kinds).tolist()):
        rulers = [each for each in equations if each.kind in ("binary", "ordered", "censored")]
        seen = None
        if rulers and rng.random() < 0.6:
            ruler = rulers[rng.integers(len(rulers))]
            seen = (
                ruler.name,
                {"binary": int(rng.integers(2)), "ordered": [0, 2]}.get(ruler.kind, 1),
            )
        read = [
            each.response
            for each in equations
            if each.kind != "interval" and not each.seen and rng.random() < 0.5
            if not (seen and seen[0] == each.name)
        ]
        left = f"interval(low{k}, high{k})" if kind == "interval" else f"y{k}"
        options = {"censored": {"upper": 2.5}, "count": {"exposure": "years"}}.get(kind, {})
        equations.append(
            Equation(
                f"e{k}", f"{left} ~ {' + '.join(['x', f'z{k}', *read])}", kind, seen, **options
            )
        )
        level = {"cut1": -0.5, "cut2": 0.4} if kind == "ordered" else {"Intercept": 0.3}
        truth[f"e{k}"] = {"x": 0.3, f"z{k}": 0.6, **dict.fromkeys(read, -0.15), **level}
        if kind not in ("binary", "ordered"):
            truth[f"sigma_e{k}"] = rng.uniform(0.5, 1.0)
    equations = [equations[k] for k in rng.permutation(size)]
    return equations, truth


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(k, marks=pytest.mark.study) for k in range(3, 30))]
)
def test_likelihood_and_simulator_agree_on_random_systems(seed):
    from selectivity.models.system.structure import Structure

    rng = np.random.default_rng(seed)
    equations, truth = random_system(rng, 2 + seed % 3)
    matrix = 0.4 * np.eye(len(equations)) + 0.6 * np.corrcoef(rng.normal(size=(len(equations), 4)))
    for (j, a), (k, b) in combinations(enumerate(each.name for each in equations), 2):
        if Structure(equations).together(a, b):
            truth[f"rho_{a}_{b}"] = matrix[j, k]
    data = sl.System.from_parameters(
        truth, data=exogenous(20_000, rng), seed=seed, equations=equations
    ).data
    for low in data.filter(like="low"):
        # Half of the rows are bracketed, and the rest stay exact.
        floor = np.floor(data[low]).where(data.x > 0)
        data[low.replace("low", "high")] = (floor + 1).fillna(data[low]).mask(floor > 0)
        data[low] = floor.clip(upper=1).fillna(data[low])
    model = sl.System(equations, data)
    assert mean_score_pvalue(model, truth) > 0.001
    rho = next(name for name in truth if name.startswith("rho"))
    assert mean_score_pvalue(model, truth | {rho: truth[rho] - np.sign(truth[rho]) * 0.25}) < 1e-6


@cache
def large(name):
    """A fit at the truth, 100,000 rows, and their latent draws, seen or not."""
    fit = fit_of(name, "map")
    rows = fit.model.data.sample(100_000, replace=True, random_state=0, ignore_index=True)
    return fit, fit.model.simulate(fit, data=rows, seed=0)


def is_unpredictable(residuals, *columns):
    """By a robust regression on these columns and their squares."""
    rows = np.isfinite(residuals)
    x = np.column_stack([np.ones(len(rows)), *columns, *np.square(columns)])[rows]
    scores = x * np.asarray(residuals)[rows, None]
    total = scores.sum(axis=0)
    solved, _, rank, _ = np.linalg.lstsq(scores.T @ scores, total, rcond=1e-10)
    return stats.chi2.sf(total @ solved, rank) > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES[:3])
def test_conditional_means_leave_nothing_to_predict(name):
    fit, data = large(name)
    columns = data.filter(["x", "z", "w", "d", "e"]).to_numpy(float).T
    seen = data.y.notna()
    for kind, values in {
        "selected": data.y,
        "probability": seen,
        "expected": data.y.fillna(0),
    }.items():
        assert is_unpredictable(values - fit.predict(data, kind, conditional=True), *columns), kind
    assert not is_unpredictable(data.y - fit.predict(data, "selected"), *columns)


class SetFromOutside(Point):
    def given(self, responses):
        return self


def latent(fit, data, point=SetFromOutside):
    problem = problem_of(fit.model)
    at = point(problem.rows(data), result_of(fit).params)
    return {k: 1.0 * v for k, v in problem.simulate(at, np.random.default_rng(1)).items()}


@pytest.mark.parametrize("name", NAMES)
def test_every_kind_is_a_mean_of_the_simulator(name):
    fit, data = large(name)
    if name == "system_interval":
        # Without brackets the simulator gives what they hold.
        exact = sl.System.from_parameters(
            fit, data=data[["x", "z"]], seed=0, **fit.model._arguments
        )
        fit = altered(fit, exact)
    drawn, problem = latent(fit, data), problem_of(fit.model)
    ruler = next(e for e in problem.equations if e.name == problem.equations[-1].seen[0])
    seen, y = ruler.has(drawn[ruler.name], problem.equations[-1].seen[1]), drawn["outcome"]
    expected = {f"{each}:mean": values for each, values in drawn.items()} | {
        "probability": seen,
        "selected": np.where(seen, y, np.nan),
        "unselected": np.where(seen, np.nan, y),
        "expected": seen * y,
    }
    if "level" in drawn:
        expected |= {f"level:probability[{k}]": drawn["level"] == k for k in range(3)}
    for kind, values in expected.items():
        assert is_unpredictable(values - fit.predict(data, kind), data.x, data.z), kind


def test_a_shaped_error_may_be_censored():
    equations = [Equation("d", "d ~ z0", "binary"), Equation("y", "y ~ x + d", "censored", upper=3)]
    truth = {"d": {"Intercept": 0, "z0": 1}, "y": {"Intercept": 0.5, "x": 1, "d": 1}}
    truth |= {"rho_d_y": 0.6, "sigma_y": 1.2, "skew": 0.5, "tail": 0.7}
    arguments = {"equations": equations, "errors": "sinh_arcsinh", "seed": 0}
    model = sl.System.from_parameters(
        truth, data=exogenous(20_000, np.random.default_rng(0)), **arguments
    )
    assert mean_score_pvalue(model, truth) > 0.001
    fit, data = model.fit(search=False), model.data
    assert is_unpredictable(
        data.y - fit.predict(kind="mean", conditional=True), data.x, data.z0, data.d
    )
    assert not is_unpredictable(data.y - fit.predict(kind="mean"), data.x, data.z0, data.d)


class Forced(Point):
    """The treatment is drawn as usual, but enters the outcome at `offsets["to"]`."""

    def given(self, responses):
        return super().given(dict.fromkeys(responses, self.offsets["to"]))


@pytest.mark.slow
def test_effects_are_differences_between_potential_outcomes():
    fit, data = large("system_binary")
    zero, one = (latent(fit, data, lambda *a, v=v: Forced(*a, {"to": v})) for v in (0, 1))
    gain, treated = one["outcome"] - zero["outcome"], one["treatment"] == 1
    effects = fit.effects(data=data).params
    for name, values in {"ATE": gain, "ATT": gain[treated]}.items():
        assert effects[name] == pytest.approx(values.mean(), abs=3.5 * stats.sem(values))
    on_selection = fit.effects(data=data, outcome="selection").params["ATE"]
    assert on_selection == pytest.approx(np.mean(one["selection"] - zero["selection"]), abs=0.004)


def test_regimes_have_their_own_selection_and_no_correlation_between_them():
    equations = [Equation("d", "d ~ x + z0", "binary")]
    truth = {"d": {"Intercept": 0.1, "x": 0.3, "z0": 1.0}}
    for k, sign in enumerate([1, -1]):
        equations += [
            Equation(f"s{k}", "s ~ x + z1", "binary", ("d", k)),
            Equation(f"y{k}", "y ~ x", seen=(f"s{k}", 1)),
        ]
        truth |= {f"s{k}": {"Intercept": 0.5, "x": 0.2, "z1": 1.0}, f"sigma_y{k}": 1 + k}
        truth |= {f"y{k}": {"Intercept": 1.0 + k, "x": 0.5}, f"rho_d_s{k}": 0.3 * sign}
        truth |= {f"rho_d_y{k}": 0.5 * sign, f"rho_s{k}_y{k}": 0.4}
    rows = exogenous(20_000, np.random.default_rng(0))
    fit = sl.System.from_parameters(truth, data=rows, seed=0, equations=equations).fit(search=False)
    errors = fit.params["error"]
    assert set(errors.index) == {name for name in truth if "_" in name}
    assert (abs(errors - pd.Series(truth)[errors.index]) < 3.5 * fit.bse["error"]).all()
    drawn = latent(fit, pd.concat([fit.model.data] * 10))
    gain = drawn["y1"] - drawn["y0"]
    assert fit.effects().params.tolist() == pytest.approx(
        [gain.mean(), gain[drawn["d"] == 1].mean()], abs=0.03
    )


@pytest.mark.slow
def test_a_binary_outcome_with_treatment_and_selection_recovers_its_truth():
    model, truth = model_of("system_binary"), TRUTH["system_binary"]
    rows = pd.DataFrame(np.random.default_rng(1).normal(size=(30_000, 3)), columns=["x", "z", "w"])
    fit = model.with_data(model.simulate(truth, data=rows, seed=1)).fit()
    true = pd.Series(
        {k: truth[k[1]] if k[0] == "error" else truth[k[0]][k[1]] for k in fit.params.index}
    )
    gaps = fit.params - true
    assert stats.chi2.sf(gaps @ np.linalg.solve(fit.cov_params(), gaps), len(gaps)) > 0.001
    assert fit.bse.max() < 0.05


@pytest.mark.study
@pytest.mark.parametrize("kind", ["ordered", "count", "continuous"])
def test_two_step_intervals_cover(kind):
    """With an overidentified regressor and a type III Tobit, or an ordered treatment."""
    first = Equation("w", "w ~ x + z0 + z1")
    truth = {"w": {"Intercept": 0, "x": 0.3, "z0": 0.5, "z1": 0.5}, "sigma_w": 1}
    truth |= {"rho_w_h": 0.3, "rho_w_y": 0.5, "rho_h_y": 0.4, "y": {"x": 0.5, "w": 0.4}}
    truth["y"] |= {"cut1": -0.3, "cut2": 0.8} if kind == "ordered" else {"Intercept": 0.2}
    truth |= {} if kind == "ordered" else {"sigma_y": 0.8}
    if kind == "continuous":
        ruler, seen = Equation("h", "h ~ x + z2", "ordered"), ("h", [1, 2])
        truth["h"] = {"x": 0.3, "z2": 1, "cut1": -0.5, "cut2": 0.5}
    else:
        ruler, seen = Equation("h", "h ~ x + z2", "censored"), ("h", 1)
        truth |= {"h": {"Intercept": 0.5, "x": 0.3, "z2": 1}, "sigma_h": 1}
    equations, rng = (
        [first, ruler, Equation("y", "y ~ x + w", kind, seen)],
        np.random.default_rng(0),
    )
    covered = []
    for seed in range(200):
        model = sl.System.from_parameters(
            truth, data=exogenous(1500, rng), seed=seed, equations=equations
        )
        with warnings.catch_warnings(action="ignore"):
            ends = model.fit("twostep").conf_int().drop(("error", "lambda_h_y"), errors="ignore")
        true = [truth[k[1]] if k[0] == "error" else truth[k[0]][k[1]] for k in ends.index]
        covered.append((ends["lower"] < true) & (true < ends["upper"]))
    shares = pd.concat(covered, axis=1).mean(axis=1)
    print(f"{kind}: coverage {shares.mean():.3f}, from {shares.min():.3f} to {shares.max():.3f}")
    assert shares.between(0.9, 0.995).all(), shares
