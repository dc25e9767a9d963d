"""On many rows the delta method goes by the indices, and must give what the plain one does."""

import numpy as np
import pytest
from examples import fit_of

from selectivity.inference.effects import averaging, headlines, slopes

pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")


@pytest.fixture
def both(monkeypatch):
    """A result by each way, and whether the quick one was taken."""

    def run(call):
        monkeypatch.setattr(slopes, "_WORTH_IT", np.inf)
        plain, taken = call(), []

        def watched(*arguments):
            taken.append(slopes.root_of_means(*arguments))
            return taken[-1]

        monkeypatch.setattr(slopes, "_WORTH_IT", 0)
        for module in (averaging, headlines):
            monkeypatch.setattr(module, "root_of_means", watched)
        quick = call()
        np.testing.assert_allclose(quick.params, plain.params, rtol=1e-12)
        np.testing.assert_allclose(quick.bse, plain.bse, rtol=2e-5, atol=1e-9)
        return all(each is not None for each in taken) and bool(taken)

    return run


def test_margins_and_means(both, map_a):
    assert both(lambda: map_a.margins("expected", by="city"))
    assert both(lambda: map_a.means("selected", at={"educ": [8, 16]}, levels=True))


@pytest.mark.parametrize("name", ["switching", "treatment", "treatment_pooled"])
def test_effects(both, name):
    assert both(fit_of(name, "map").effects)


def test_a_coefficient_that_is_read_past_the_tape_is_not_lost(both, map_a, monkeypatch):
    kinds = {"hidden": lambda at: at.index("outcome") + at.params["selection", "age"]}
    monkeypatch.setitem(vars(map_a.__result__().problem), "predictions", lambda: kinds)
    assert not both(map_a.means)
