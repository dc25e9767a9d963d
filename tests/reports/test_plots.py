import io
from dataclasses import replace

import numpy as np
import pytest
from examples import TRUTH, altered, model_of

import selectivity as sl


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.fixture(scope="module")
def study():
    return sl.monte_carlo(
        model_of("heckman"), TRUTH["heckman"], ["ols", "twostep"], replications=20, seed=0, n_jobs=1
    )


def test_the_forest_draws_statas_intervals(twostep_a, map_a):
    figure = sl.plot_forest(twostep_a, map_a, params=["outcome:educ", "error"])
    titles = [ax.get_title("left") for ax in figure.axes]
    assert titles == ["outcome:educ", "rho", "sigma", "lambda"]
    assert legend(figure) == ["two-step", "MAP"]
    interval, point, _, other = figure.axes[0].lines[:4]
    assert point.get_xdata()[0] == pytest.approx(0.1090655, abs=1e-7)
    assert interval.get_xdata() == pytest.approx(
        [0.1090655 - 0.030425, 0.1090655 + 0.030425], abs=1e-5
    )
    assert point.get_marker() != other.get_marker()


def test_labels_are_literal_and_flag_a_failed_fit(map_a):
    failed = altered(map_a, converged=False)
    figure = sl.plot_forest(map_a, failed, params="rho", labels=["_a", r"$\oops$"])
    figure.savefig(io.BytesIO())
    assert legend(figure) == ["_a", r"\$\oops\$ (NOT CONVERGED)"]


def test_the_posterior_is_a_density_with_the_right_moments(nuts_a, map_a):
    figure = sl.plot_posterior(nuts_a, map_a, params="rho")
    x, y = figure.axes[0].lines[0].get_data()
    mean = np.trapezoid(x * y, x)
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.005)
    assert mean == pytest.approx(nuts_a.params["error", "rho"], abs=0.002)
    sd = np.trapezoid((x - mean) ** 2 * y, x) ** 0.5
    assert sd == pytest.approx(nuts_a.bse["error", "rho"], rel=0.03)
    assert legend(figure) == ["MAP", "NUTS"]


def test_sampling_distributions_show_the_truth(study):
    figure = sl.plot_monte_carlo(study, params=["outcome:x", "rho"])
    assert legend(figure) == ["ols", "twostep", "truth"]
    assert [len(ax.lines) for ax in figure.axes] == [3, 2]
    assert figure.axes[0].lines[-1].get_xdata()[0] == 0.5


def test_wild_and_failed_replications_are_counted(study):
    estimates = study.estimates.copy()
    estimates.loc[estimates.index[estimates["term"] == "rho"][0], "estimate"] = 1e6
    failures = study.failures.reindex([0]).assign(method="ols")
    figure = sl.plot_monte_carlo(
        replace(study, estimates=estimates, failures=failures), params="rho"
    )
    assert figure.axes[0].get_xlim()[1] < 3
    assert figure.axes[0].get_xlabel() == "estimate (1 beyond the axis)"
    assert "ols (1 failed)" in legend(figure)


def test_mistakes(map_a, nuts_a):
    with pytest.raises(sl.OptionError, match="'nuts' fit first"):
        sl.plot_posterior(map_a, nuts_a)
    with pytest.raises(sl.OptionError, match="ambiguous"):
        sl.plot_forest(map_a, params="educ")
    with pytest.raises(sl.OptionError, match="monte_carlo returns"):
        sl.plot_monte_carlo(map_a)
