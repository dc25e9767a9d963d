"""Panels as they come: miscoded traits, fillers, lags, padding and dates."""

import warnings

import numpy as np
import pandas as pd
import pytest

import selectivity as sl
from selectivity.data.people import FIRST_RULE, RULE_KEY
from selectivity.inference.storage import container

OUTCOME = "y ~ educ + x + tenure + union"


@pytest.fixture(scope="module")
def data():
    """y = 1 + 0.1 educ + x + 0.2 tenure + 0.1 union + a person effect; educ is a fixed trait."""
    rng, people, periods = np.random.default_rng(0), 600, 5
    i, year = np.repeat(np.arange(people), periods), np.tile(np.arange(periods), people)
    effect, educ = rng.normal(size=people)[i], rng.integers(8, 18, people)[i] * 1.0
    x, z, v, e, tenure, noise = rng.normal(size=(6, len(i)))
    x, tenure, union = x + 0.7 * effect, tenure + 5, (effect + noise > 0) * 1
    s = 0.3 + 0.5 * x + z + v > 0
    y = 1 + 0.1 * educ + x + 0.2 * tenure + 0.1 * union + 0.5 * effect + 0.7 * v + 0.7 * e
    age = rng.integers(20, 50, people)[i] + year * 1.0
    columns = {
        "educ": educ,
        "age": age,
        "x": x,
        "z": z,
        "tenure": tenure,
        "union": union,
        "s": s * 1,
    }
    return pd.DataFrame(dict(id=i, year=2000 + year, **columns, y=np.where(s, y, np.nan)))


def heckman(data, outcome=OUTCOME, selection="s ~ x + z", **options):
    return sl.Heckman(outcome, selection, data, **{"entity": "id", "time": "year"} | options)


def quietly(model, method="twostep", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.SelectivityWarning)
        return model.fit(method, **options)


def assert_same(first, second):
    np.testing.assert_allclose(first.params, second.params, atol=1e-8)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)


def miscoded(data, name, cells=1, by=1):
    rows = data[data.s == 1].drop_duplicates("id").index[:cells]
    return data.assign(**{name: data[name] + by * data.index.isin(rows)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more", "cells"),
    [("educ", "", 1), ("educ", "", 6), ("educ", " + educ:C(year)", 1), ("age", " + age", 1)],
)
def test_miscoded_cells_of_a_trait_leave_its_coefficient_alone(data, name, more, cells):
    clean = heckman(data, OUTCOME + more).fit("twostep")
    with pytest.warns(sl.SelectivityWarning, match=f"'{name}' changes.* for only {cells} of 600"):
        fit = heckman(miscoded(data, name, cells), OUTCOME + more).fit("twostep")
    assert list(fit.params.index) == list(clean.params.index)
    assert ((fit.params - clean.params) / clean.bse).abs().max() < 0.2


def test_many_miscoded_cells_are_named(data):
    with pytest.warns(sl.SelectivityWarning, match="'educ' changes for only 40.*toward zero"):
        heckman(miscoded(data, "educ", 40, by=-4)).fit("twostep")


def test_real_changes_keep_their_mean_quietly(data):
    moved = (data.id % 3 == 0) ^ ((data.id % 16 == 0) & (data.year > 2000 + data.id // 16 % 4))
    rare = (data.id < 8) & (data.year == 2002)
    fit = heckman(data.assign(south=moved, rare=rare), "y ~ x + south + rare").fit("twostep")
    assert {"mean(south)", "mean(rare)"} <= set(fit.params["outcome"].index)


def test_fixed_effects_absorb_a_miscoded_trait(data):
    def within(frame):
        formulas = OUTCOME, "union ~ x + z", "s ~ x + z"
        return quietly(sl.EndogenousTreatment(*formulas, frame, entity="id"), "fe")

    assert_same(within(miscoded(data, "educ")), within(data))


@pytest.mark.parametrize(
    ("term", "name", "filler"),
    [("tenure", "tenure", 0), ("log(tenure)", "tenure", 0), ("C(job)", "job", "none")],
)
def test_a_filler_enters_no_mean(data, term, name, filler):
    data = data.assign(job=np.where(data.tenure > 5, "old", "new"))
    filled, blank = (
        heckman(data.assign(**{name: data[name].where(data.s == 1, each)}), f"y ~ union + {term}")
        for each in (filler, np.nan)
    )
    with pytest.warns(sl.SelectivityWarning, match=f"{name}.* or holds a filler"):
        fit = filled.fit("twostep")
    assert_same(fit, quietly(blank))
    assert "mean(union)" in fit.params["outcome"]


def test_a_few_true_values_among_fillers_give_no_mean(data):
    tenure = data.tenure.where((data.s == 1) | (data.id < 10), 0)
    with pytest.warns(sl.SelectivityWarning, match="'tenure' .* or holds a filler"):
        assert (
            "mean(tenure)" not in heckman(data.assign(tenure=tenure)).fit("ols").params["outcome"]
        )


def test_a_code_that_only_a_mean_reads_is_named(data):
    tenure = data.tenure.mask((data.s == 0) & (data.id < 9), -9)
    with pytest.warns(sl.SelectivityWarning, match="'tenure' is -9"):
        heckman(data.assign(tenure=tenure)).fit("twostep")


def test_a_counterfactual_holds_the_person_fixed(data):
    fit = heckman(data).fit("twostep")
    slopes, some = fit.params["outcome"], data.sample(200, random_state=0)
    mixed = pd.concat([some, data.head(5).assign(id=-1)], ignore_index=True)
    for rows in (data, some, mixed):
        own = rows.id >= 0
        change = fit.predict(rows.assign(union=1)) - fit.predict(rows.assign(union=0))
        np.testing.assert_allclose(change[own], slopes["union"])
        change = fit.predict(rows.assign(x=rows.x + 1)) - fit.predict(rows)
        np.testing.assert_allclose(change[own], slopes["x"])


def test_other_people_under_the_same_ids_get_their_own_means(data):
    fit = heckman(data).fit("twostep")
    others = data.assign(id=np.random.default_rng(1).permutation(600)[data.id])
    with pytest.warns(sl.SelectivityWarning, match="taken for other people"):
        np.testing.assert_allclose(fit.predict(others), fit.predict())


def test_a_counterfactual_without_the_fits_means_is_warned_of(data, tmp_path):
    heckman(data).fit("twostep").save(tmp_path / "fit.nc", data=False)
    with pytest.warns(sl.SelectivityWarning, match="'union' has one value"):
        sl.load(tmp_path / "fit.nc").predict(data.assign(union=1))


def test_simulated_copies_of_weighted_people_keep_their_means(data):
    model = heckman(data.assign(n=2), weights="n", weight_type="frequency", effects="pooled")
    fit = model.fit("twostep")
    params = fit.params.drop(("error", "lambda"))
    params["error", "sigma"] = 1e-9
    drawn = model.simulate(params, seed=0).dropna()
    np.testing.assert_allclose(drawn.y, fit.predict()[drawn.index], atol=1e-6)


def dynamic(people=1000, effect=0.0):
    """State dependence of 0.8 on the scale of the period's own error."""
    rng = np.random.default_rng(0)
    x, z, v, e = rng.normal(size=(4, people, 6))
    lasting = effect * rng.normal(size=(people, 1))
    s = v + lasting > 0
    for t in range(1, 6):
        s[:, t] = (0.5 * x + z + v + lasting)[:, t] + 0.8 * s[:, t - 1] > 0
    y = x + 0.5 * v + e + effect * rng.normal(size=(people, 1))
    columns = {
        "x": x,
        "z": z,
        "s": s,
        "before": np.roll(s, 1, axis=1),
        "y": y,
        "first": s[:, [0] * 6],
    }
    frame = pd.DataFrame({name: each[:, 1:].ravel() * 1.0 for name, each in columns.items()})
    return frame.assign(id=np.repeat(range(people), 5), year=np.tile(range(5), people))


@pytest.mark.parametrize("time", ["year", None])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_lag_gets_no_mean(time, shuffled):
    frame = dynamic().sample(frac=1, random_state=0) if shuffled else dynamic()
    with pytest.warns(sl.SelectivityWarning, match="'before' is a lag of 's'.*Wooldridge"):
        fit = heckman(frame, "y ~ x", "s ~ x + z + before", time=time).fit("twostep")
    assert fit.params["selection", "before"] == pytest.approx(0.8, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda by: np.exp(by.y.shift()), "a lag of 'y'"),
        (lambda by: by.y.shift().fillna(0), "a lag of 'y'"),
        (lambda by: 1 - by.s.shift(2), "a lag of 's'"),
        (lambda by: by.s.shift().map({0: "no", 1: "yes"}), "a lag of 's'"),
        (lambda by: by.s.shift() * np.exp(by.obj.x), "made from a lag of 's'"),
        (lambda by: by.s.shift() * (by.obj.id % 2), "made from a lag of 's'"),
        (lambda by: by.s.shift() + by.s.shift(2), "made from a lag of 's'"),
        (lambda by: by.s.cummax().groupby(by.obj.id).shift(), "made from a lag of 's'"),
        (lambda by: by.s.shift(-1), "a lead of 's'"),
        (lambda by: by.s.cumsum() - by.obj.s + by.obj.age - by.obj.year, "a running total of 's'"),
    ],
)
def test_a_left_sides_past_is_recognised_in_any_form(data, make, kind):
    frame = data.assign(past=make(data.groupby("id"))).sample(frac=0.9, random_state=0)
    fit = quietly(heckman(frame, "y ~ x", "s ~ x + z + past"))
    assert any(f"'past' is {kind}" in each for each in fit.diagnostics)
    assert not any("mean(past" in term for _, term in fit.params.index)


def test_what_is_made_from_a_lag_gets_no_mean():
    frame = dynamic().assign(hours=lambda d: d.before * np.exp(d.z), odd=lambda d: d.id % 2)
    fit = quietly(heckman(frame, "y ~ x", "s ~ x + z + I(hours > 0)"))
    assert fit.params["selection"].filter(like="hours").tolist() == [pytest.approx(0.8, abs=0.12)]
    frame["both"] = (1 - frame.before) * frame.odd
    fit = quietly(heckman(frame, "y ~ x", "s ~ x + z + before + odd + both"))
    assert fit.params["selection", "both"] == pytest.approx(0, abs=3 * fit.bse["selection", "both"])
    assert "mean(both)" not in fit.params["selection"]


def test_a_trait_that_few_change_in_a_short_panel_is_named():
    frame = dynamic().query("year < 3").assign(odd=lambda d: d.id % 2)
    frame["odd"] ^= (frame.id < 25) & (frame.year == 0)
    fit = quietly(heckman(frame, "y ~ x + odd", "s ~ x + z"))
    assert any("'odd' changes for only 25 of 1,000" in each for each in fit.diagnostics)


def test_a_lag_of_a_regressor_keeps_its_mean(data):
    frame = data.assign(past=data.groupby("id").x.shift())
    fit = quietly(heckman(frame, "y ~ x", "s ~ x + z + past"))
    assert "mean(past)" in fit.params["outcome"]
    assert ["dropped" in each for each in fit.diagnostics] == [True]


def test_conditioning_on_the_first_period_recovers_state_dependence():
    model = heckman(dynamic(600, effect=0.8), "y ~ x + first", "s ~ x + z + before + first")
    fit = model.fit("map", search=False)
    scale = np.sqrt(1 - fit.params["error", "share_selection"])
    key = ("selection", "before")
    assert fit.params[key] / scale == pytest.approx(0.8, abs=2.5 * fit.bse[key] / scale)
    with pytest.warns(sl.SelectivityWarning, match="only the random-effects likelihood"):
        model.fit("twostep")


@pytest.mark.slow
@pytest.mark.parametrize("filled", [[], ["educ", "age"]])
@pytest.mark.parametrize("selection", ["s ~ x + z", "notna(y) ~ x + z"])
@pytest.mark.parametrize("mundlak", [True, False])
def test_padding_changes_nothing(data, filled, selection, mundlak):
    ragged = data.sample(frac=0.7, random_state=0)
    padded = data[["id", "year", *filled]].join(ragged.drop(columns=["id", "year", *filled]))
    ours, theirs = (
        heckman(each, OUTCOME + " + age", selection, mundlak=mundlak).fit("twostep")
        for each in (padded, ragged)
    )
    assert_same(ours, theirs)
    np.testing.assert_allclose(ours.predict(padded)[ragged.index], theirs.predict())


DATES = {
    "date": lambda dates: dates,
    "zoned": lambda dates: dates.dt.tz_localize("Europe/Paris"),
    "period": lambda dates: dates.dt.to_period("Y"),
    "python": lambda dates: dates.dt.date,
    "duration": lambda dates: dates - dates.min(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", DATES)
def test_dates_serve_as_periods(data, kind, tmp_path):
    dated = data.assign(year=DATES[kind](pd.to_datetime(data.year.astype(str))))
    dated = dated.set_index(["id", "year"]) if kind == "zoned" else dated
    fit, by_year = (heckman(each).fit("twostep") for each in (dated, data))
    assert_same(fit, by_year)
    assert_same(*(each.model.fit("twostep", by_period=True) for each in (fit, by_year)))
    fit.save(tmp_path / "fit.nc", data=kind != "python")
    loaded = sl.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.predict(dated.head(10)), by_year.predict().head(10))
    np.testing.assert_allclose(fit.predict(dated.iloc[3::5]), by_year.predict().iloc[3::5])
    if kind in ("date", "zoned"):
        assert "C(year)[T.2001-01-01]" in fit.params["outcome"]


@pytest.mark.slow
def test_a_fit_saved_under_the_first_rule_keeps_its_means(data, tmp_path):
    frame, path = miscoded(data, "educ"), tmp_path / "fit.nc"
    frame.attrs[RULE_KEY] = FIRST_RULE
    fit = quietly(heckman(frame))
    assert "mean(educ)" in fit.params["outcome"]
    fit.save(path)
    description, arrays = container.read(path)
    del description["data"][RULE_KEY]
    container.write(path, description, arrays)
    sl.load(path).save(path)
    loaded = sl.load(path)
    np.testing.assert_allclose(loaded.predict(), fit.predict())
    with pytest.warns(sl.SelectivityWarning, match="earlier release"):
        loaded.model.fit("twostep")
    assert "mean(educ)" not in quietly(loaded.model.with_data(loaded.model.data)).params["outcome"]
