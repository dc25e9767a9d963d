"""A formula gives the regressors that a Stata or R user means by it, or is refused."""

import numpy as np
import pandas as pd
import pytest

import selectivity as sl
from selectivity.data.released import first_reading
from selectivity.inference.core.fronts import problem_of
from selectivity.inference.storage import container

SELECTION = "s ~ x + z"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, a, b, v, e = rng.normal(size=(6, 1500))
    frame = pd.DataFrame(
        {"x": x, "z": z, "a": a, "b": b, "w": np.exp(x / 2), "k": rng.poisson(1, 1500)}
    )
    frame = frame.assign(s=0.3 + 0.5 * x + z + v > 0, y=2 * frame.w + 0.6 * v + 0.8 * e)
    awkward = {"a b": a, "a-b": 5 + 3 * b, "a b c": z + a * b, "a_b": 9 + b**2, "l'été": b}
    awkward |= {"hh": frame.k, "hh.size": 1.0 + frame.k, "g": rng.choice(list("pqr"), 1500)}
    named = ["yield", "class", "lambda", "log", "C", "I", "np", "scale", "float", "Diff", "µ"]
    return frame.assign(p=a > 0, q=(b > 0) * 1, **awkward, **dict.fromkeys(named, np.exp(a)))


def heckman(data, right, left="y", selection=SELECTION):
    return sl.Heckman(f"{left} ~ {right}", selection, data)


def columns(model, equation="outcome"):
    design = problem_of(model).designs[equation]
    return design.columns()[design.rows, 1:]


def centred(values, data):
    return values - values[data.s].mean()


MEANINGS = {
    "I((a > 0) + (b > 0))": lambda d: 1 * d.p + d.q,
    "I((a > 0) - (b > 0))": lambda d: 1 * d.p - d.q,
    "I(-(a > 0))": lambda d: -1 * d.p,
    "np.add(a > 0, b > 0)": lambda d: 1 * d.p + d.q,
    "I(k.isin([1, 2]) + k.isin([2, 3]))": lambda d: (d.k == 1) + 2 * (d.k == 2) + (d.k == 3),
    "exp(a > 0)": lambda d: np.where(d.p, np.e, 1),
    "I(p & q)": lambda d: d.p * d.q,
    "I(p | q)": lambda d: np.maximum(d.p, d.q),
    "I(~p)": lambda d: 1 - d.p,
    "I(!p && q)": lambda d: (1 - d.p) * d.q,
    "I(p and not q)": lambda d: d.p * (1 - d.q),
    "I(a > 0 & k == 1)": lambda d: d.p & (d.k == 1),
    "I(q & k == 0 | a > 1)": lambda d: ((d.q == 1) & (d.k == 0)) | (d.a > 1),
    "I((p & q) == 0)": lambda d: 1 - d.p * d.q,
    "I(k ~= 1)": lambda d: d.k != 1,
    "I(0 < k < 3)": lambda d: (d.k == 1) | (d.k == 2),
    "I(k in [1, 3])": lambda d: (d.k == 1) | (d.k == 3),
    "I(g == 'p' | g == 'r')": lambda d: d.g != "q",
    "I(a > 0 & log(a) < 0)": lambda d: d.a.between(0, 1),
    "I((a > 0) * (log(a) < 0))": lambda d: d.a.between(0, 1),
    "np.where(a > 0, log(a) < 0, 0)": lambda d: d.a.between(0, 1),
    "np.where(p, 'yes', 'no')": lambda d: d.p,
    "C(p & q)": lambda d: d.p * d.q,
    "I(k.astype(float) ** 2)": lambda d: d.k**2,
    "k.map(lambda k: k > 0 and not k > 2)": lambda d: (d.k == 1) | (d.k == 2),
    "I(k.astype(int) & 2)": lambda d: 2 * (d.k // 2 % 2),
    "exp10(a)": lambda d: 10**d.a,
    "I(a / hh.size + hh)": lambda d: d.a / (1 + d.k) + d.k,
    "I(`a b c` + `a b`)": lambda d: d["a b c"] + d.a,
    "exp(`x`)": lambda d: np.exp(d.x),
    "abs(`l'été` + `l'été` * (g == 'p'))": lambda d: abs(d.b + d.b * (d.g == "p")),
    "I(center(a) * center(a))": lambda d: centred(d.a, d) ** 2,
    "center(`a b`) + center(`a-b`) + center(a_b)": lambda d: np.column_stack(
        [centred(d[name], d) for name in ("a b", "a-b", "a_b")]
    ),
    "log(`yield`)": lambda d: d.a,
    "log(yield)": lambda d: d.a,
    "log(class)": lambda d: d.a,
    "log(lambda):x": lambda d: d.a * d.x,
    "log(log)": lambda d: d.a,
    "np.log(`np`)": lambda d: d.a,
    "log(float * Diff * µ)": lambda d: 3 * d.a,
    "scale + center(b)": lambda d: np.column_stack([np.exp(d.a), centred(d.b, d)]),
    "C + C(q)": lambda d: np.column_stack([np.exp(d.a), d.q]),
    "I(I * 2)": lambda d: 2 * np.exp(d.a),
    "q * (q + a)": lambda d: np.column_stack([d.q, d.a, d.q * d.a]),
    "q / a": lambda d: np.column_stack([d.q, d.q * d.a]),
    "a * b - b": lambda d: np.column_stack([d.a, d.a * d.b]),
    "C(q, levels=[1, 0])": lambda d: 1 - d.q,
}


@pytest.mark.parametrize("right", MEANINGS)
def test_a_term_means_what_it_says_in_the_fit_and_on_new_rows(data, right):
    expected = np.asarray(MEANINGS[right](data), dtype=float).reshape(len(data), -1)
    model = heckman(data, right)
    np.testing.assert_allclose(columns(model), expected[data.s], atol=1e-9)
    fit = model.fit("ols")
    constant, *slopes = fit.params["outcome"]
    np.testing.assert_allclose(fit.predict(data[:5]), constant + expected[:5] @ slopes)


def test_awkward_terms_are_saved_and_need_no_trust(data, tmp_path):
    right = "center(`a b`) + center(`a-b`) + log(yield / hh.size) + I(!p | b > 0 & k in [1, 2])"
    fit = heckman(data, right).fit("ols")
    for with_data in (True, False):
        fit.save(tmp_path / "fit.nc", data=with_data)
        assert sl.load(tmp_path / "fit.nc").predict(data[:5]).equals(fit.predict(data[:5]))


REFUSALS = {
    "C(k, levels=[0, 1])": r"C\(k, levels=\[0, 1\]\).* 2.*would join the base",
    "C(g, levels=['q', 'p']):x": "has 'r' on",
    "C(np.floor(log(a)))": "no value.*would join the base",
    "a * a": r"a times itself.*I\(a\*\*2\)",
    "a + a:a": "a times itself",
    "q * a * `a`": "a times itself",
    "x + k - 18": "'- 18' has no effect",
    "x + w / 1000": r"I\(x / 100\)",
    "(log(w))^2": r"a power of log\(w\)",
    "log(abs(a))**2": r"a power of log\(abs\(a\)\)",
    "(k + 1)^2": r"Wrap arithmetic",
    "as.factor(k)": r"written C\(x\)",
    "a#b": "a#b is written a:b",
    "{a#b}": "a#b is written a:b",
    ".": "dot",
    "log(w, a)": "too many arguments",
    "log(w, 10)": r"log10\(x\)",
    "sqrt(w, out=a)": "too many arguments",
    "np.maximum(a, b, x)": "maximum takes 2 arguments",
    "np.clip(a, 0, 1, b)": "argument too many",
    "scale(a, b)": "second column",
    "poly(a, b, 2)": "second column",
    "C(k, q)": "second column",
    "poly(a, 2, 3)": "argument too many",
    "center(a, b)": "second column",
    "max(a, 0)": r"np\.maximum",
    "ifelse(a > 0, 1, 0)": r"np\.where",
    "poly(a, 2, raw=TRUE)": "written True",
    "I(k & q)": "k is used with &.*true or false",
    "I(k == 1 | 2)": "2 is used with &",
    "I(~g)": "true or false",
    "I(k == '1' | p)": "text with numbers",
    "I(g == 1 | p)": "text with numbers",
    "L.x": "shift",
}


@pytest.mark.parametrize("right", REFUSALS)
def test_what_would_be_misread_is_refused(data, right):
    with pytest.raises(sl.DataError, match=REFUSALS[right]):
        heckman(data, right)


DOUBTS = {
    "w / k": (lambda d: [d.w, d.w * d.k], r"I\(w / k\) for the ratio"),
    "x + a - b": (lambda d: [d.x, d.a], "'- b' has no effect"),
    "-a + x": (lambda d: [d.x], "'- a' has no effect"),
    "w * (x + w)": (lambda d: [d.w, d.x, d.w * d.x], "w times itself"),
    "k:2": (lambda d: [2 * d.k], "multiplies a term by 2"),
    "round(a, 5)": (lambda d: [d.a.round(5)], "multiples of 5"),
    "I(log(a) > 0)": (lambda d: [d.a > 1], "compares an undefined value"),
    "np.where(log(a) > 0, 1, 0)": (lambda d: [d.a > 1], "compares an undefined value"),
}


@pytest.mark.parametrize("right", DOUBTS)
def test_what_may_be_meant_as_it_is_read_is_fitted_with_a_warning(data, right):
    meaning, doubt = DOUBTS[right]
    expected = np.column_stack(meaning(data)).astype(float)
    with pytest.warns(sl.SelectivityWarning, match=doubt):
        fit = heckman(data, right).fit("ols")
    np.testing.assert_allclose(columns(fit.model), expected[data.s], atol=1e-9)
    constant, *slopes = fit.params["outcome"]
    np.testing.assert_allclose(fit.predict(data[:9]), constant + expected[:9] @ slopes)


@pytest.mark.parametrize(("right", "value"), [("Intercept + x", 1.0), ("0 + Intercept + x", 2.0)])
def test_a_column_named_intercept_is_not_taken_for_the_constant(data, right, value):
    with pytest.raises(sl.DataError, match="'Intercept' has the name of a term"):
        heckman(data.assign(Intercept=value), right)


@pytest.mark.parametrize(
    "left", ["~out", "!out", "s & s", "out ~= 1", "notna(seen) & seen > -99", "1 - (out > 0)"]
)
def test_a_left_side_may_be_a_condition(data, left):
    data = data.assign(out=~data.s, seen=data.y.where(data.s))
    model = heckman(data, "x", "log(`yield`)", f"{left} ~ x + z")
    np.testing.assert_array_equal(problem_of(model).designs["selection"].response, data.s)


def test_a_condition_on_a_missing_value_is_missing(data):
    model = heckman(data.assign(s=data.s[9:]), "x", selection="notna(y) & s > 0 ~ x + z")
    with pytest.warns(sl.SelectivityWarning, match="9 of 1,500 rows were dropped"):
        model.fit("ols")


def test_a_left_side_that_learns_from_ignored_cells_is_named(data):
    with pytest.warns(sl.SelectivityWarning, match=r"scale\(y\).*depends on other rows"):
        heckman(data.assign(y=data.y * data.s), "x", "scale(y)").fit("ols")
    assert not sl.Switching("scale(y) ~ x", SELECTION, data).fit("ols").diagnostics


def test_margins_of_joined_conditions(data):
    fit = heckman(data, "x + I(p & q)").fit("ols")
    slope = fit.params["outcome", "I(p & q)"]
    assert fit.margins(variables="p").params["p"] == pytest.approx(slope * data.q.mean())


@pytest.mark.parametrize(
    "term", ["center(w)", "scale(w)", "poly(w, 2)", "bs(w, df=4)", "I(center(log(w))**2)"]
)
def test_regimes_share_their_transforms(data, term):
    everyone = columns(heckman(data, "x", selection=f"s ~ {term} + z"), "selection")[:, :-1]
    model = sl.Switching([f"y ~ {term}", f"y ~ {term} + a"], SELECTION, data)
    width = everyone.shape[1]
    for regime in (0, 1):
        ours = columns(model, f"outcome{regime}")[:, :width]
        np.testing.assert_allclose(ours, everyone[data.s == regime], atol=1e-9)


def test_a_transform_learns_from_its_own_equation(data):
    model = heckman(
        data.assign(a=data.a.where(data.s)), "scale(x) + center(a)", "y", "s ~ scale(x) + z"
    )
    expected = np.column_stack(
        [centred(data.x, data) / data.x[data.s].std(), centred(data.a, data)]
    )
    np.testing.assert_allclose(columns(model), expected[data.s], atol=1e-9)


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_regimes_share_a_base_level(data, term):
    data = data[data.s | (data.g != "p")]
    params = sl.Switching(f"y ~ {term}", SELECTION, data).fit("ols").params
    for regime in (0, 1):
        means = data[data.s == regime].groupby("g").y.mean()
        assert params[f"outcome{regime}", f"{term}[T.r]"] == pytest.approx(means["r"] - means["q"])


def saved_by_the_first_release(build, path, monkeypatch):
    with first_reading({}):
        model = build()
    with pytest.warns(sl.SelectivityWarning, match="misread"):
        model.fit("ols").save(path)
    description, arrays = container.read(path)
    for design in description["model"]["designs"].values():
        del design["reading"]
        states = design["transforms"].items()
        design["transforms"] = {call.replace("`a b`", "a_b"): state for call, state in states}
    monkeypatch.setattr(container, "read", lambda _: (description, arrays))
    return sl.load(path)


@pytest.mark.parametrize(
    ("right", "then"),
    [
        ("a * a", lambda d: d.a),
        ("I((a > 0) + (b > 0))", lambda d: d.p | (d.q == 1)),
        ("C(k, levels=[0, 1])", lambda d: d.k == 1),
        ("center(`a b`) - 18", lambda d: centred(d.a, d)),
    ],
)
def test_an_older_saved_fit_keeps_its_regressors(data, right, then, tmp_path, monkeypatch):
    fit = saved_by_the_first_release(lambda: heckman(data, right), tmp_path / "a.nc", monkeypatch)
    np.testing.assert_allclose(columns(fit.model)[:, 0], then(data)[data.s], atol=1e-9)
    few = data[data.k < 2][:5]
    constant, slope = fit.params["outcome"]
    np.testing.assert_allclose(fit.predict(few), constant + slope * then(data)[few.index])
    with pytest.warns(sl.SelectivityWarning, match="misread the outcome formula"):
        fit.model.fit("ols")
