"""On many rows the delta method goes by the indices, and must give what the plain one does."""

import numpy as np
import pytest
from examples import fit_of
from scipy import stats

import selectivity as sl
from selectivity.inference.effects import averaging, chain, headlines, margins, slopes

pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
KNOTS = np.linspace(-5, 5, 201)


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
        monkeypatch.setattr(margins, "chained_effects", lambda *_: {})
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


@pytest.fixture
def chained(monkeypatch):
    """The variables that went by the chain rule, once its margins are seen to be the plain ones."""

    def run(call):
        monkeypatch.setattr(slopes, "_WORTH_IT", np.inf)
        plain, taken = call(), {}

        def watched(*arguments):
            found = chain.chained_effects(*arguments)
            taken.update(found)
            return found

        monkeypatch.setattr(slopes, "_WORTH_IT", 0)
        monkeypatch.setattr(margins, "chained_effects", watched)
        quick = call()
        assert list(quick.params.index) == list(plain.params.index)
        np.testing.assert_allclose(quick.params, plain.params, rtol=2e-6, atol=1e-9)
        np.testing.assert_allclose(quick.bse, plain.bse, rtol=2e-5, atol=1e-9)
        return set(taken)

    return run


@pytest.fixture(scope="module")
def many_rows(mroz):
    """Mroz's women thirty times over, so that the errors are as small as in a large sample."""
    return sl.Heckman(
        "lwage ~ educ * city + exper + expersq + bs(unem, df=4)",
        "inlf ~ educ + log(age) + exper + expersq + nwifeinc:educ + C(kidslt6 > 0)",
        mroz.sample(frac=30, replace=True, random_state=0, ignore_index=True),
    ).fit("map")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "city", "uncertainty": "population"},
        {"at": "means"},
        {"form": "eyex", "levels": True},
    ],
    ids=str,
)
def test_smooth_variables_go_by_the_chain_rule(chained, many_rows, options):
    taken = chained(lambda: many_rows.margins("expected", **options))
    assert taken == {"educ", "exper", "age", "nwifeinc"}


@pytest.mark.parametrize("name", ["switching", "treatment", "labor_supply", "klein_vella"])
def test_other_models_get_the_same_margins_either_way(chained, name):
    assert chained(fit_of(name, "map").margins) <= set(fit_of(name, "map").model.data)


def test_the_chain_rule_gives_the_probits_textbook_margin(many_rows):
    index = many_rows.predict(kind="selection_index")
    slope = many_rows.params["selection", "log(age)"] / many_rows.model.data.age
    expected = np.mean(stats.norm.pdf(index) * slope)
    assert many_rows.margins("probability").params["age"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "hidden",
    [
        lambda at: np.interp(at.index("selection"), KNOTS, KNOTS**2),
        lambda at: at.index("selection") + at.params["selection", "educ"],
        lambda at: at.index("selection") * np.asarray(at.rows.column("educ")),
    ],
    ids=["kinks", "a coefficient", "a column"],
)
def test_what_the_chain_rule_would_miss_goes_the_plain_way(chained, many_rows, monkeypatch, hidden):
    kinds = {"hidden": hidden}
    monkeypatch.setitem(vars(many_rows.__result__().problem), "predictions", lambda: kinds)
    assert not chained(lambda: many_rows.margins(variables=["educ", "exper"]))
