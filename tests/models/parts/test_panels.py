"""What Heckman and EndogenousTreatment share in a panel: means, and two or three person effects."""

import numpy as np
import pandas as pd
import pytest
from examples import CASES, TRUTH, fit_of, model_of
from scipy import stats

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.inference.kernel.of_problem import objective_of
from selectivity.inference.kernel.priors import Priors
from selectivity.inference.sampling.target import Target
from selectivity.reports.replications.arnold_joshi_designs import draw

FORMULAS = {"outcome": "y ~ x + d", "treatment": "d ~ x + z", "selection": "s ~ x + w + d"}
DELTA = ("outcome", "d")


@pytest.fixture(scope="module")
def ragged():
    """Unbalanced and unsorted, with gaps, people of one row, and text for the people's names."""
    data = model_of("treatment_panel").data
    data = data.assign(t=2000 + data.groupby("id").cumcount(), id="p" + data.id.astype(str))
    data = data.sample(frac=0.6, random_state=0)
    assert set(data.groupby("id").size()) == {1, 2, 3, 4, 5}
    return data


def model(data, **options):
    return sl.EndogenousTreatment(**{**FORMULAS, "entity": "id", **options}, data=data)


def test_means_and_periods_are_those_made_by_hand(ragged):
    means = ragged.groupby("id")[["x", "z", "w"]].transform("mean").add_prefix("m")
    formulas = {name: f"{each} + C(t) + mx + mz + mw" for name, each in FORMULAS.items()}
    periods = pd.get_dummies(ragged.t, dtype=float).groupby(ragged.id).transform("mean")
    periods = periods.iloc[:, 1:].add_prefix("p")
    formulas = {name: " + ".join([each, *periods]) for name, each in formulas.items()}
    by_hand = sl.EndogenousTreatment(**formulas, data=ragged.join([means, periods]))
    theirs, ours = by_hand.fit("twostep", cluster="id"), model(ragged, time="t").fit("twostep")
    assert len(ours.params) == len(theirs.params)
    for key in ours.params.index:
        other = (key[0], {"mean(x)": "mx", "mean(z)": "mz", "mean(w)": "mw"}.get(key[1], key[1]))
        if not other[1].startswith("mean(C"):
            assert ours.params[key] == pytest.approx(theirs.params[other], abs=1e-6)
            assert ours.bse[key] == pytest.approx(theirs.bse[other], rel=1e-5)


def test_means_that_add_nothing_are_left_out_and_listed():
    data = model_of("treatment_panel").data
    data = data.assign(t=data.groupby("id").cumcount(), born=data.id % 7)
    fit = model(data, outcome="y ~ x + d + born", time="t").fit("ols")
    terms = [term for term in fit.params["outcome"].index if term.startswith("mean(")]
    assert sorted(terms) == ["mean(w)", "mean(x)", "mean(z)"]
    (note,) = (each for each in result_of(fit).notes if "left out" in each)
    assert "'born' (constant within a person)" in note
    assert "mean(C(t)[T.1])" in note
    assert "mean(x)" not in model(data, mundlak=False).fit("ols").params["outcome"]


def test_a_regressor_seen_only_when_selected_gets_no_mean(ragged):
    data = ragged.assign(tenure=(ragged.x**2).where(ragged.s == 1))
    with pytest.warns(sl.SelectivityWarning, match="'tenure' is missing where"):
        fit = model(data, outcome="y ~ x + d + tenure").fit("ols")
    assert "mean(tenure)" not in fit.params["outcome"]


def test_bad_panels_are_refused(ragged):
    with pytest.raises(sl.DataError, match=r"repeat an \(id, t\) pair"):
        model(pd.concat([ragged, ragged.head(2)]), time="t")
    with pytest.raises(sl.DataError, match="one row"):
        model(ragged.drop_duplicates("id"))
    with pytest.raises(sl.DataError, match="change within"):
        model(ragged.assign(k=ragged.t), weights="k", weight_type="frequency")
    for option in ({"time": "t"}, {"effects": "pooled"}, {"mundlak": False}):
        with pytest.raises(sl.OptionError, match="needs entity="):
            model(ragged, entity=None, **option)
    with pytest.raises(sl.OptionError, match="effects"):
        model(ragged, effects="fixed")
    with pytest.raises(sl.OptionError, match="nodes"):
        model(ragged, effects="pooled").fit("map", nodes=5)


def test_new_data_gets_its_own_means_unless_it_brings_them(ragged):
    fit = model(ragged).fit("twostep")
    p, new = fit.params["outcome"], ragged.head(30).drop(columns=["y", "s"])
    np.testing.assert_allclose(fit.predict(new), fit.predict().head(30))
    np.testing.assert_allclose(fit.predict(new.assign(x=0.0)), fit.predict(new) - p["x"] * new.x)
    new = new.assign(id="new " + new.id)
    means = new.groupby("id")[["x", "z", "w"]].transform("mean")
    own = p["Intercept"] + p["x"] * new.x + p["d"] * new.d
    names = [f"mean({name})" for name in means]
    np.testing.assert_allclose(fit.predict(new), own + means @ p[names].to_numpy())
    np.testing.assert_allclose(fit.predict(new.assign(**dict.fromkeys(names, 0.0))), own)


def known(names, rng):
    """Reported parameters, and the two covariance matrices that they describe."""
    roots = rng.normal(size=(2, len(names), len(names) + 2))
    within, between = roots @ roots.transpose(0, 2, 1)
    scale = np.where(np.array(names) == "outcome", 1.3, 1.0) / np.sqrt(np.diag(within + between))
    within, between = (each * np.outer(scale, scale) for each in (within, between))
    total = within + between
    params = {("error", "sigma"): 1.3}
    for j, a in enumerate(names):
        params["error", f"share_{a}"] = between[j, j] / total[j, j]
        for k, b in enumerate(names[j + 1 :], start=j + 1):
            name = f"rho_{a}_{b}" if len(names) == 3 else "rho"
            for suffix, each in {"": total, "_person": between}.items():
                params["error", name + suffix] = each[j, k] / np.sqrt(each[j, j] * each[k, k])
    return params, within, between


def exact(rows, params, names, within, between):
    """A person's log likelihood as a normal density times a normal orthant probability."""
    rows, size = rows.assign(Intercept=1.0), len(rows)
    covariance = np.kron(within, np.eye(size)) + np.kron(between, np.ones((size, size)))
    mean = np.concatenate(
        [sum(v * rows[t] for (e, t), v in params.items() if e == name) for name in names]
    )
    choices = [rows[{"treatment": "d", "selection": "s"}[name]] for name in names[:-1]]
    sign = 2 * np.concatenate(choices) - 1
    selected = rows.s.to_numpy() == 1 if "selection" in names else np.ones(size, dtype=bool)
    latent, seen = np.arange(len(sign)), len(sign) + np.flatnonzero(selected)
    own, gaps = covariance[np.ix_(seen, seen)], rows.y.to_numpy()[selected] - mean[seen]
    slopes = np.linalg.solve(own, covariance[np.ix_(seen, latent)]).T
    left = covariance[np.ix_(latent, latent)] - slopes @ covariance[np.ix_(seen, latent)]
    chance = stats.multivariate_normal.cdf(
        sign * (mean[latent] + slopes @ gaps),
        cov=left * np.outer(sign, sign),
        abseps=1e-7,
        maxpts=50_000,
        rng=0,
    )
    return np.log(chance) + (stats.multivariate_normal.logpdf(gaps, cov=own) if len(seen) else 0)


def variant(name, data, **options):
    if name == "heckman":
        return sl.Heckman("y ~ x", "s ~ x + w", data, **{"entity": "id"} | options)
    if name == "no selection":
        return model(data.assign(y=data.y.fillna(0.5)), selection=None, **options)
    return model(data, **options)


def point(built):
    names = [each.name for each in problem_of(built).equations]
    params, within, between = known(names, np.random.default_rng(1))
    truth = TRUTH["treatment"]
    params |= {
        key: truth[key[0]][key[1]] for name in names for key in problem_of(built).designs[name].keys
    }
    return problem_of(built).layout.to_theta(problem_of(built).free(params)), (
        params,
        names,
        within,
        between,
    )


VARIANTS = ["heckman", "no selection", "treatment"]


@pytest.mark.parametrize("name", VARIANTS)
def test_the_integrated_likelihood_is_the_latent_models(ragged, name):
    built = variant(name, ragged, mundlak=False)
    theta, description = point(built)
    ours = objective_of(problem_of(built)).with_nodes(21).pointwise(theta)
    people = [
        (k, rows)
        for k, rows in built.data.groupby(problem_of(built).sample.entity)
        if len(rows) <= 3
    ]
    for person, rows in people[:12]:
        # The tolerance is the error of SciPy's quasi-Monte Carlo integral.
        assert ours[person] == pytest.approx(exact(rows, *description), abs=1e-3)
    reported = problem_of(built).reported(theta)
    assert {key: reported[key] for key in description[0]} == pytest.approx(description[0])


@pytest.mark.parametrize("name", VARIANTS[1:])
def test_the_pooled_likelihood_is_the_latent_models(ragged, name):
    built = variant(name, ragged, mundlak=False, effects="pooled")
    theta, description = point(built)
    expected = [exact(built.data.iloc[[row]], *description) for row in range(20)]
    np.testing.assert_allclose(
        objective_of(problem_of(built)).pointwise(theta)[:20], expected, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_gradient_hessian_and_scores_match_finite_differences(ragged, name):
    data = ragged.assign(k=1 + ragged.id.str.len() % 2)
    built = variant(name, data, mundlak=False, weights="k", weight_type="frequency")
    # A person effect makes 90% of one error here, so the rule needs many nodes to be exact.
    theta, objective = point(built)[0], objective_of(problem_of(built)).with_nodes(35)
    at = objective(theta)
    for step in 1e-5 * np.random.default_rng(0).normal(size=(2, len(theta))):
        up, down = objective(theta + step), objective(theta - step)
        assert (up.value - down.value) / 2 == pytest.approx(at.gradient @ step, rel=1e-4)
        change = (up.gradient - down.gradient) / 2
        np.testing.assert_allclose(at.hessian @ step, change, atol=1e-4 * np.abs(change).max())
    np.testing.assert_allclose(
        problem_of(built).sample.weights @ objective.scores(theta), at.gradient
    )


def test_the_samplers_gradient_matches_finite_differences(ragged):
    built, rng = model(ragged, mundlak=False), np.random.default_rng(0)
    theta = point(built)[0]
    target = Target.of(
        problem_of(built), Priors.build(problem_of(built)), theta, 0.1 * np.eye(len(theta))
    )
    position, *steps = rng.normal(size=(4, target.size))
    for step in 1e-6 * np.array(steps):
        change = (target(position + step)[0] - target(position - step)[0]) / 2
        assert change == pytest.approx(target(position)[1] @ step, rel=1e-5)


def test_a_ragged_panel_with_frequency_weights_is_its_repeated_people(ragged):
    twice = ragged.id.str[-1].isin(list("135"))
    repeated = pd.concat([ragged, ragged[twice].assign(id=lambda f: f.id + "b")]).sort_values("t")
    options = {"mundlak": False, "weights": "k", "weight_type": "frequency"}
    weighted, expanded = (
        each.fit("map", search=False, nodes=7, cov_type="robust")
        for each in (model(ragged.assign(k=1 + twice), **options), model(repeated, mundlak=False))
    )
    assert weighted.llf == pytest.approx(expanded.llf, abs=1e-4)
    np.testing.assert_allclose(weighted.params, expanded.params, atol=1e-4)
    np.testing.assert_allclose(weighted.bse, expanded.bse, rtol=1e-3)


def test_map_recovers_the_truth_and_says_how_many_nodes():
    fit, truth = fit_of("treatment_panel", "map"), TRUTH["treatment_panel"]
    assert fit.converged
    assert not fit.diagnostics
    assert any("adaptive nodes" in note for note in result_of(fit).notes)
    for (equation, term), value in fit.params.items():
        if not term.startswith("lambda"):
            expected = truth[term] if equation == "error" else truth[equation][term]
            assert abs(value - expected) < 3.5 * fit.bse[equation, term], term


def test_too_few_nodes_are_warned_of():
    with pytest.warns(sl.SelectivityWarning, match="quadrature hasn't settled"):
        model_of("treatment_panel").fit("map", nodes=3, search=False)


def test_by_default_a_treatment_that_lasts_gets_the_pooled_likelihood():
    data = model_of("treatment_panel").data.assign(t=lambda f: f.groupby("id").cumcount())
    data["d"] = data.groupby("id").d.cummax()
    with pytest.warns(sl.SelectivityWarning, match="never back.*pooled likelihood"):
        fit = model(data, time="t").fit("map")
    assert fit.converged
    assert fit.llf == pytest.approx(model(data, time="t", effects="pooled").fit("map").llf)


@pytest.mark.slow
def test_a_treatment_that_never_reverts_has_no_maximum_and_says_why():
    data = model_of("treatment_panel").data
    data = data[data.id < 100].assign(t=lambda f: f.groupby("id").cumcount())
    onset = np.random.default_rng(0).normal(2, 3, size=100)
    lasting = data.assign(d=data.t > onset[data.id])
    with pytest.warns(sl.SelectivityWarning) as caught:
        fit = model(lasting, time="t", effects="random").fit("map", search=False)
    assert not fit.converged
    assert any("decides the treatment equation" in str(each.message) for each in caught)
    assert {str(each.message) for each in caught} <= set(fit.diagnostics)


def test_a_variance_at_zero_is_said_and_leaves_the_coefficients_usable():
    pooled = model_of("treatment_pooled")
    with pytest.warns(sl.SelectivityWarning, match="at or near zero"):
        fit = model(pooled.data).fit("map", search=False)
    theirs = pooled.fit("map", cov_type="cluster", search=False)
    assert fit.converged
    assert fit.llf >= theirs.llf - 1e-6
    assert fit.params[DELTA] == pytest.approx(theirs.params[DELTA], abs=0.3 * theirs.bse[DELTA])
    assert fit.bse[DELTA] == pytest.approx(theirs.bse[DELTA], rel=0.25)


def test_pooled_fits_that_ignore_dependence_say_so():
    assert any("ignores dependence" in d for d in fit_of("treatment_pooled", "nuts").diagnostics)
    with pytest.warns(sl.SelectivityWarning, match="ignores dependence"):
        model_of("treatment_pooled").fit("map", cov_type="oim", search=False)


def test_simulated_errors_have_their_shares():
    built = CASES["treatment_panel"](people=4000, periods=2)
    truth = TRUTH["treatment_panel"]
    certain = truth | {"selection": truth["selection"] | {"Intercept": 50.0}}
    data = built.simulate(certain, seed=0)
    means = data.groupby("id")[["x", "z", "w"]].transform("mean") @ [0.2, -0.1, 0.1]
    errors = (data.y - 1 - 0.5 * data.x - data.d - means).to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(np.cov(errors.T), 0.64 * np.array([[1, 0.4], [0.4, 1]]), atol=0.045)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_the_pymc_model_has_three_effects_and_the_same_likelihood(ragged):
    import pymc as pm

    from selectivity.inference.core.parameters import label

    built = model(ragged, mundlak=False)
    theta, (params, names, within, between) = point(built)
    free = problem_of(built).layout.to_free(theta)
    plain = built.to_pymc({key: pm.Flat.dist() for key in free})
    standard = np.random.default_rng(0).normal(size=(ragged.id.nunique(), 3))
    values = {label(key): np.asarray(value) for key, value in free.items()} | {"person": standard}
    options = {"inputs": plain.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    ours = plain.compile_fn(plain.logp([plain["observed"]], sum=False)[0], **options)(values)
    effects = (standard @ np.linalg.cholesky(between).T)[problem_of(built).sample.entity]
    for row in range(10):
        shifts = zip(names, effects[row], strict=True)
        given = params | {(n, "Intercept"): params[n, "Intercept"] + each for n, each in shifts}
        expected = exact(ragged.iloc[[row]], given, names, within, 0 * between)
        assert ours[row] == pytest.approx(expected, abs=1e-6)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
def test_intervals_cover_when_half_of_each_error_is_the_persons():
    covered = []
    for seed in range(300):
        sample = draw(2, np.random.default_rng([2022, seed]), people=250, share=0.5)
        fits = [sample.fit(method) for method in ("twostep", "map")]
        covered.append([abs(fit.params[DELTA] - 1) < 1.96 * fit.bse[DELTA] for fit in fits])
    print("two-step and MAP cover", np.mean(covered, axis=0))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


@pytest.mark.study
def test_nuts_converges_near_the_truth_with_a_thousand_people():
    fit = draw(2, np.random.default_rng(0), share=0.5).fit("nuts", seed=1)
    assert fit.converged
    truth = {DELTA: 1, ("selection", "d"): 0.5} | {("error", f"share_{n}"): 0.5 for n in FORMULAS}
    assert all(abs(fit.params[key] - value) < 3 * fit.bse[key] for key, value in truth.items())


def test_the_difference_test_counts_weighted_people_as_repeated(ragged):
    repeated = pd.concat([ragged.assign(id=ragged.id + mark) for mark in "abcd"], ignore_index=True)
    weighted = model(ragged.assign(n=4), weights="n", weight_type="frequency")
    ours, theirs = ([each.fit("twostep"), each.fit("ols")] for each in (weighted, model(repeated)))
    expected = sl.difference_test(*theirs, terms="d").bse
    np.testing.assert_allclose(sl.difference_test(*ours, terms="d").bse, expected, rtol=1e-6)
    resampled = sl.difference_test(*ours, terms="d", replications=100, seed=0, n_jobs=1)
    np.testing.assert_allclose(resampled.bse, expected, rtol=0.3)
    assert f"of {repeated.id.nunique()} people" in str(ours[0].summary())
    with pytest.raises(sl.OptionError, match="weights in a panel"):
        weighted.to_pymc()
