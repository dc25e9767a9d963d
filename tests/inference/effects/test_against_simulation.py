"""Every analytic mean and marginal effect against brute force from the model's simulator."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from examples import NAMED, fit_of, model_of
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.core.point import Point, Rows

ROWS, BATCHES = 3, 40
SIZES = [300, pytest.param(5000, marks=pytest.mark.study)]


class SetFromOutside(Point):
    """The simulator's draws of endogenous regressors are ignored, as in an experiment."""

    def given(self, responses):
        return self


def mean(values, where=True):
    return np.mean(values, axis=-1, where=where)


def selection_kinds(d, nu):
    y, s = d["outcome"], d["selection"] == 1
    law = stats.norm() if nu is None else stats.t(nu)
    index = law.ppf(mean(s))
    stretch = 1 if nu is None else (nu + index**2) / (nu - 1)
    binary = np.isin(y, [0, 1]).all()
    return {
        "linear": stats.norm.ppf(mean(y)) if binary else mean(y),
        "outcome_probability": mean(y),
        "outcome_sd": y.std(axis=-1, ddof=1),
        "probability": mean(s),
        "selection_index": index,
        "inverse_mills": stretch * law.pdf(index) / mean(s),
        "selected": mean(y, s),
        "unselected": mean(y, ~s),
        "expected": mean(y * s),
    }


def switching_kinds(d, regime):
    zero, one, s = d["outcome0"], d["outcome1"], d["selection"] == 1
    kinds = {"linear": mean(np.where(regime, one, zero)), "effect": mean(one - zero)}
    for name in ("outcome0", "outcome1"):
        kinds[name] = mean(d[name])
        kinds |= {f"{name}_treated": mean(d[name], s), f"{name}_untreated": mean(d[name], ~s)}
    kinds |= {"probability": mean(s), "selection_index": stats.norm.ppf(mean(s))}
    return kinds | {"expected": mean(np.where(s, one, zero))}


def treatment_kinds(draw, treatment):
    d = draw(True)
    kinds = selection_kinds(d, None) if "selection" in d else {"linear": mean(d["outcome"])}
    zero, one = (mean(draw(True, (treatment, value))["outcome"]) for value in (0.0, 1.0))
    kinds |= {"outcome0": zero, "outcome1": one, "effect": one - zero}
    return kinds | {"treatment_probability": mean(d["treatment"])}


def brute_force(fit, frame, draw):
    """Each kind of prediction, from `draw(set_from_outside, *(column, value))`."""
    model = fit.model
    family = type(model).__name__
    if family == "KleinVella":
        y, x = draw(True)["outcome"], draw(True)[problem_of(model).equations[0].name]
        sds = {"outcome_sd": y.std(axis=-1, ddof=1), "endogenous_sd": x.std(axis=-1, ddof=1)}
        return {"linear": mean(y), "endogenous": mean(x)} | sds
    if family == "LaborSupply":
        d = draw(False)
        hours, s = d["hours"], d["selection"] == 1
        kinds = {"linear": mean(draw(True)["hours"]), "wage": mean(d["wage"])}
        kinds |= {"desired": mean(hours), "selected": mean(hours, s)}
        return kinds | {"probability": mean(s), "expected": mean(hours * s)}
    if family == "Switching":
        regime = frame[problem_of(model).equations[0].response].to_numpy()[:, None, None]
        return switching_kinds(draw(True), regime)
    if family == "EndogenousTreatment":
        return treatment_kinds(draw, problem_of(model).equations[0].response)
    return selection_kinds(draw(True), result_of(fit).params.get(("error", "nu")))


def simulated(fit, frame, size):
    """By kind, a (row, batch) array of estimates, from the same random numbers at every call."""
    model = fit.model
    if problem_of(model).arguments.get("kind") == "conditional":
        # The truncated model's latent variables are the Tobit's.
        model = model_of("labor_supply_tobit")
    many = frame.iloc[np.repeat(np.arange(len(frame)), BATCHES * size)]
    rows = Rows(many, problem_of(model).equations, problem_of(model).encoders, np.arange(len(many)))

    @cache
    def draw(outside, *settings):
        at = (SetFromOutside if outside else Point)(
            rows.setting(dict(settings)), result_of(fit).params
        )
        latent = problem_of(model).simulate(at, np.random.default_rng(0))
        return {k: np.reshape(v, (len(frame), BATCHES, size)) * 1.0 for k, v in latent.items()}

    return brute_force(fit, frame, draw)


def typical_rows(fit):
    """Complete rows, where neither being selected nor being left out is rare."""
    frame = problem_of(fit.model).sample.columns.dropna()
    for kind in [kind for kind in problem_of(fit.model).predictions() if "probability" in kind]:
        frame = frame[fit.predict(kind=kind).loc[frame.index].between(0.25, 0.75)]
    entity = problem_of(fit.model).arguments.get("entity")
    return frame.head(ROWS).assign(**({entity: 0} if entity else {}))


def assert_agree(analytic, batches, bias, what):
    error = batches.std(axis=-1, ddof=1) / np.sqrt(BATCHES)
    gap = np.abs(analytic - batches.mean(axis=-1))
    assert (gap <= 4.5 * error + bias + 1e-9).all(), f"{what}: off by {gap}, errors {error}"


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", NAMED)
def test_means(name, size):
    fit = fit_of(name, "map")
    frame = typical_rows(fit)
    brute = simulated(fit, frame, size)
    for kind in problem_of(fit.model).predictions():
        assert_agree(fit.predict(frame, kind).to_numpy(), brute[kind], 0, kind)


def margins(fit, kind, frame):
    try:
        return fit.margins(kind, data=frame).params
    except sl.OptionError as error:
        if "No variable moves" not in str(error):
            raise
        return pd.Series()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"),
    [(name, 300) for name in ("heckman", "endogenous_heckman", "labor_supply", "treatment")]
    + [pytest.param(name, 2000, marks=pytest.mark.study) for name in NAMED],
)
def test_marginal_effects(name, size):
    fit = fit_of(name, "map")
    frame, columns = typical_rows(fit), problem_of(fit.model).sample.columns
    effects = {kind: margins(fit, kind, frame) for kind in problem_of(fit.model).predictions()}
    variables = {
        each for encoder in problem_of(fit.model).encoders.values() for each in encoder.variables
    }
    variables -= set(problem_of(fit.model).derived)
    checked = set()
    for variable in sorted(variables):
        x, values = frame[variable], sorted(columns[variable].dropna().unique())
        if x.dtype == "category":
            changes = {f"{variable}[{each}]": (values[0], each, 1.0) for each in values[1:]}
        elif values == [0, 1]:
            changes = {variable: (0.0, 1.0, 1.0)}
        else:
            step = 0.1 * columns[variable].std()
            changes = {variable: (x - step, x + step, 2 * step)}
        for label, (low, high, width) in changes.items():
            before, after = (
                simulated(fit, frame.assign(**{variable: v}), size) for v in (low, high)
            )
            for kind, table in effects.items():
                # An unlisted variable must have no effect. The wide step bends a slope under 1%.
                effect, slopes = table.get(label, 0.0), (after[kind] - before[kind]) / width
                assert_agree(effect, slopes.mean(axis=0), 0.01 * abs(effect), f"{kind}, {label}")
            checked.add(label)
    assert checked >= {label for table in effects.values() for label in table.index}
