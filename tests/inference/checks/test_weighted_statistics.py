"""A model's own predictive statistics under sampling weights."""

import numpy as np
import pandas as pd
import pytest

import selectivity as sl

WEIGHTS = {"weights": "weight", "weight_type": "sampling"}


@pytest.fixture(scope="module")
def survey():
    """The treated are four times as likely to be surveyed."""
    rng = np.random.default_rng(0)
    x, z, w, v, e, u = rng.normal(size=(6, 12_000))
    t = (z + v > 0) * 1
    s, chance = 0.3 + w - 0.4 * t + 0.3 * v + 0.91**0.5 * e > 0, np.where(t, 0.4, 0.1)
    y = np.where(s, 0.5 * t + x + 0.5 * v + u, np.nan)
    frame = pd.DataFrame({"x": x, "z": z, "w": w, "t": t, "s": s * 1, "y": y, "weight": 1 / chance})
    return frame[rng.random(len(frame)) < chance]


def check(cls, survey):
    model = cls("y ~ t + x", "t ~ z", "s ~ t + w", survey, **WEIGHTS)
    return sl.ppc(model.fit("map", search=False), draws=100, seed=1)


def test_a_true_treatment_model_passes(survey):
    result = check(sl.EndogenousTreatment, survey)
    share = np.average((survey.t == 1) & (survey.s == 1), weights=survey.weight)
    observed = result.to_frame()["observed"]["model"]
    assert observed["share treated and selected"] == pytest.approx(share)
    assert result.passed


def test_a_users_statistic_is_judged_only_if_it_takes_the_weights(survey):
    class Own(sl.EndogenousTreatment):
        def _statistics(self, at):
            return {
                "bare": lambda sides: sides["treatment"].mean(),
                "weighted": lambda sides, weights: np.average(sides["treatment"], weights=weights),
            }

    result = check(Own, survey)
    observed = result.to_frame()["observed"]["model"]
    assert observed["bare"] == pytest.approx(survey.t.mean())
    assert observed["weighted"] == pytest.approx(np.average(survey.t, weights=survey.weight))
    assert result.passed
    assert "'bare' under 'model' can't fail" in " ".join(result.notes)


def test_the_spread_by_a_variance_index_is_weighted(survey):
    data = survey.assign(high=(survey.w > 0) * 1)
    model = sl.Heckman("y ~ x", "s ~ w", data, outcome_variance="~ high", **WEIGHTS)
    fit = model.fit("map", search=False)
    spreads = sl.ppc(fit, draws=100, seed=1).to_frame()["observed"]["model"]
    seen = data.assign(residual=data.y - fit.predict(kind="linear")).dropna()
    expected = [
        np.cov(rows.residual, aweights=rows.weight, ddof=0) ** 0.5
        for _, rows in seen.groupby("high")
    ]
    np.testing.assert_allclose(sorted(spreads), sorted(expected))
