"""Sampling behaviour on the designs of Schwiebert's Appendix C."""

import numpy as np
import pytest

import selectivity as sl
from selectivity.reports.replications.schwiebert_monte_carlo import DESIGNS, gaps

# The non-IV fits are misspecified, and a few find no maximum.
pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore:non-IV. .* fits failed")]


@pytest.mark.parametrize("name", DESIGNS)
def test_fiml_means_match_table_6(name):
    result = DESIGNS[name].run(1000, 150)
    assert (gaps(name, 1000, result).query("method == 'IV'")["z"].abs() < 3).all()


def test_corrected_liml_intervals_cover():
    design = DESIGNS["iii"]
    methods = {"LIML": {"method": "liml", "search": False}}
    result = sl.monte_carlo(design.model(1000), design.truth, methods, replications=1000, seed=6)
    coverage = result.to_frame()["coverage"].xs("LIML", level="method")[design.keys]
    assert coverage.between(0.93, 0.97).all()


def test_nuts_converges_with_two_endogenous_variables():
    design = DESIGNS["iv"]
    posterior = design.model(1000).fit("nuts", seed=1)
    assert posterior.converged
    for equation, term in design.keys:
        gap = posterior.params[equation, term] - design.truth[equation][term]
        assert abs(gap) < 4 * posterior.bse[equation, term]


@pytest.mark.parametrize("method", ["liml", "twostep"])
def test_the_bootstrap_agrees_with_the_corrected_errors(method):
    design = DESIGNS["iv"]
    model = design.model(2000)
    bootstrap = model.fit(method, cov_type="bootstrap", replications=300, seed=0)
    corrected = model.fit(method, cov_type="robust")
    np.testing.assert_allclose(bootstrap.bse[design.keys], corrected.bse[design.keys], rtol=0.15)
