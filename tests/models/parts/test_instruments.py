import numpy as np
import pytest
import statsmodels.formula.api as smf

import selectivity as sl
from selectivity.inference.core.fronts import problem_of, result_of
from selectivity.models.parts.instruments import first_stage_test, weak_instrument_doubts

INSTRUMENTS = ["motheduc", "fatheduc", "huseduc"]
FORMULA = "educ ~ exper + motheduc + fatheduc + huseduc"


def run(data, fit_options=None, others=(), working=False, **weights):
    model = sl.Heckman("lwage ~ exper", "inlf ~ exper + age", data, **weights)
    included = np.column_stack([np.ones(len(data)), data.exper])
    return first_stage_test(
        "educ",
        data.educ.to_numpy(float),
        included,
        np.column_stack([included, data[INSTRUMENTS]]),
        problem_of(model).sample,
        rows=(data.inlf == 1).to_numpy() if working else None,
        others=[data[name].to_numpy(float) for name in others],
        fit=fit_options and result_of(model.fit("twostep", **fit_options)),
    )


def agrees(test, regression):
    expected = regression.f_test(", ".join(f"{name} = 0" for name in INSTRUMENTS))
    assert (test.distribution, test.df) == ("F", 3)
    assert test.statistic == pytest.approx(expected.fvalue, rel=1e-9)
    assert np.log(test.pvalue) == pytest.approx(np.log(expected.pvalue), rel=1e-7)


def test_classical_robust_and_clustered_match_statsmodels(mroz):
    working = mroz[mroz.inlf == 1]
    ols = smf.ols(FORMULA, working)
    agrees(run(mroz, working=True), ols.fit())
    agrees(run(mroz, {"cov_type": "robust"}, working=True), ols.fit(cov_type="HC1"))
    clustered = ols.fit(cov_type="cluster", cov_kwds={"groups": working.age}, use_t=True)
    agrees(run(mroz, {"cluster": "age"}, working=True), clustered)


def test_weights_match_statsmodels(mroz):
    data = mroz.assign(w=1 + mroz.kidsge6)
    repeated = smf.ols(FORMULA, data.loc[data.index.repeat(data.w)].reset_index(drop=True))
    agrees(run(data, weights="w", weight_type="frequency"), repeated.fit())
    weighted = smf.wls(FORMULA, data, weights=data.w).fit(cov_type="HC1")
    agrees(run(data, weights="w", weight_type="sampling"), weighted)


def test_conditional_f_follows_sanderson_and_windmeijer(mroz):
    fitted = smf.ols(FORMULA.replace("educ ~", "nwifeinc ~"), mroz).fit().fittedvalues
    slope = smf.ols("educ ~ exper + fitted", mroz.assign(fitted=fitted)).fit().params["fitted"]
    rest = smf.ols(FORMULA, mroz.assign(educ=mroz.educ - slope * mroz.nwifeinc)).fit()
    expected = rest.f_test("motheduc = 0, fatheduc = 0, huseduc = 0").fvalue * 3 / 2
    test = run(mroz, others=["nwifeinc"])
    assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-9), 2)
    assert run(mroz, others=["nwifeinc", "age", "huswage"]).reason


def test_only_weak_instruments_warn(mroz):
    assert not weak_instrument_doubts("educ", run(mroz))
    noise = np.random.default_rng(0).normal(size=len(mroz))
    (doubt,) = weak_instrument_doubts("educ", run(mroz.assign(educ=noise)))
    assert doubt.startswith("The instruments are weak for 'educ'")
