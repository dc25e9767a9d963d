"""A system's weights, clusters, panels and labelled levels."""

import numpy as np
import pandas as pd
import pytest

from selectivity import Equation

from .small_systems import LEVEL, WAGE, changed, people, system


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_frequency_weights_are_repeated_rows(method):
    data = people()
    weighted = system(LEVEL, WAGE, weights="years", weight_type="frequency")
    repeated = system(LEVEL, WAGE, data=data.loc[data.index.repeat(data.years)])
    ours, theirs = weighted.fit(method), repeated.fit(method)
    assert_same(ours, theirs)
    assert_same(ours.effects(), theirs.effects())


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_copies_of_a_row_in_its_cluster_add_nothing(method):
    data = changed(row=people().index)
    once, twice = (
        system(LEVEL, WAGE, data=each).fit(method, cluster="row")
        for each in (data, pd.concat([data, data]))
    )
    assert_same(once, twice)


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_a_panel_has_periods_person_means_and_clusters(method):
    means = people().groupby("person").transform("mean")
    data = changed(xbar=means.x, zbar=means.z)
    extra = " + C(period) + xbar + zbar"
    by_hand = [Equation(x.name, x.formula + extra, x.kind) for x in (LEVEL, WAGE)]
    assert_same(
        system(LEVEL, WAGE, entity="person", time="period").fit(method),
        system(*by_hand, data=data).fit(method, cluster="person"),
    )


@pytest.mark.parametrize("method", ["map", "twostep"])
def test_labelled_levels_are_their_codes(method):
    names = ["none", "some", "unused", "college"]
    labels = pd.Categorical(np.take(names, np.take([0, 1, 3], people().lev)), names, ordered=True)
    ours, theirs = (
        system(LEVEL, Equation("wage", WAGE.formula, seen=("level", seen)), data=data).fit(method)
        for seen, data in [(["some", "college"], changed(lev=labels)), ([1, 2], people())]
    )
    assert_same(ours, theirs)
    np.testing.assert_allclose(
        ours.predict(kind="level:probability[college]"), theirs.predict(kind="level:probability[2]")
    )
    # The base is the lowest level at which the wage is seen.
    gap = theirs.params["wage", "C(lev)[T.2]"]
    assert ours.effects().params.to_dict() == pytest.approx(
        {"ATE[college]": gap, "ATT[college]": gap}
    )
