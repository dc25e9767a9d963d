"""Derivatives against calculus, and steps against the same dummies as columns."""

import numpy as np
import pytest
from scipy import stats

import selectivity as sl


def heckit(data, outcome, selection="educ + age + kidslt6"):
    return sl.Heckman(f"lwage ~ educ + {outcome}", f"inlf ~ {selection}", data).fit("twostep")


@pytest.fixture(scope="module")
def incomes(mroz):
    a, b = np.random.default_rng(0).normal(size=(2, len(mroz)))
    return mroz.assign(income=np.where(b > -0.85, np.exp(14 + 1.5 * a).round(), 0))


@pytest.mark.parametrize(
    ("term", "slope", "tolerance"),
    [
        ("asinh(income)", lambda x: 1 / np.hypot(1, x), 1e-8),
        ("log(income + 0.01)", lambda x: 1 / (x + 0.01), 1e-8),
        ("I(log1p(income)**2 / 3)", lambda x: 2 * np.log1p(x) / (1 + x) / 3, 1e-8),
        # No rule covers these, so they take the checked step.
        ("center(asinh(income))", lambda x: 1 / np.hypot(1, x), 1e-4),
        ("np.minimum(asinh(income), 99)", lambda x: 1 / np.hypot(1, x), 1e-4),
    ],
)
def test_a_sharp_bend_at_zero(incomes, term, slope, tolerance):
    fit = heckit(incomes, term)
    expected = fit.params["outcome"].iloc[-1] * slope(incomes.income).mean()
    assert fit.margins().params["income"] == pytest.approx(expected, rel=tolerance)


def test_a_sharp_bend_inside_a_probability(incomes):
    fit = heckit(incomes, "exper", "educ + kidslt6 + asinh(income)")
    density = stats.norm.pdf(fit.predict(kind="selection_index"))
    expected = fit.params["selection"].iloc[-1] * np.mean(density / np.hypot(1, incomes.income))
    assert fit.margins("probability").params["income"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("term", ["np.cbrt(exper)", "center(np.cbrt(exper))"])
def test_a_vertical_tangent_is_an_error(mroz, term):
    with pytest.raises(sl.DataError, match="'exper' is undefined on 39 rows"):
        heckit(mroz, term).margins()


def test_age_bands(mroz):
    data = mroz[mroz.age < 60]
    fit = heckit(data, "C(age // 10)")
    b, effects = fit.params["outcome"].to_numpy(), fit.margins()
    age = data.age[data.age < 59]
    expected = {"educ": b[1], "age + 1": np.mean(b[2] * (age == 39) + (b[3] - b[2]) * (age == 49))}
    assert effects.params.to_dict() == pytest.approx(expected)
    assert f"leaves out {(data.age == 59).sum()} rows" in str(effects)
    with pytest.raises(sl.DataError, match="a band is one that the fit never saw"):
        fit.margins(at={"age": 75})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inline", "column"),
    [
        ("age + I(kidslt6 > 0)", "age + young"),
        ("kidslt6 + I(kidslt6 > 0)", "kidslt6 + young"),
        ("age * I(age > 45)", "age * old"),
        ("age + C(age // 10)", "age + C(band)"),
        ("C(age // 10, contr.sum)", "C(band)"),
    ],
)
def test_at_means_takes_an_inline_dummy_as_observed(mroz, inline, column):
    data = mroz.assign(young=mroz.kidslt6 > 0, old=mroz.age > 45, band=mroz.age // 10)
    ours, theirs = (
        heckit(data, "exper", f"educ + nwifeinc + {each}").margins("expected", at="means").params
        for each in (inline, column)
    )
    np.testing.assert_allclose(ours[["educ", "nwifeinc"]], theirs[["educ", "nwifeinc"]], rtol=1e-6)
