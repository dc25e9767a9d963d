import pytest

import selectivity as sl

pytestmark = pytest.mark.filterwarnings("ignore::selectivity.SelectivityWarning")
LOW, HIGH = -1581.2577, -1479.6539


def test_a_climb_without_search_ends_at_the_maximum_near_its_start(case_b):
    assert case_b.fit("map", search=False).llf == pytest.approx(LOW, abs=1e-3)
    high = case_b.fit("map", search=False, start={"rho": 0.98, "sigma": 4})
    assert high.llf == pytest.approx(HIGH, abs=1e-3)
    assert case_b.fit("map", search=False, start=high).llf == pytest.approx(HIGH, abs=1e-3)


def test_a_fit_of_a_smaller_model_is_a_start(mroz, case_a, map_a):
    small = sl.Heckman("lwage ~ educ", "inlf ~ educ + age + kidslt6", mroz).fit("twostep")
    assert case_a.fit("map", start=small).llf == pytest.approx(map_a.llf, abs=1e-7)


@pytest.mark.parametrize(
    ("method", "start", "message"),
    [
        ("map", {"rhoo": 0.1}, "Did you mean 'rho'"),
        ("map", {"rho": 2}, "between -1 and 1"),
        ("map", [1, 2], "start="),
        ("twostep", {"rho": 0.1}, "no option start="),
    ],
)
def test_a_bad_start_is_named(case_a, method, start, message):
    with pytest.raises(sl.OptionError, match=message):
        case_a.fit(method, start=start)
