import pytest

import selectivity as sl


@pytest.fixture(scope="session")
def mroz():
    return sl.datasets.mroz()


@pytest.fixture(scope="session")
def case_a(mroz):
    """The textbook wage equation, with one maximum."""
    return sl.Heckman(
        outcome="lwage ~ educ + exper + expersq",
        selection="inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6",
        data=mroz,
    )


@pytest.fixture(scope="session")
def case_b(mroz):
    """Greene's wage in levels, with two maxima."""
    return sl.Heckman(
        outcome="wage ~ exper + expersq + educ + city",
        selection="inlf ~ age + I(age**2) + faminc + kids + educ",
        data=mroz.assign(kids=mroz.kidslt6 + mroz.kidsge6 > 0),
    )


@pytest.fixture(scope="session")
def twostep_a(case_a):
    return case_a.fit("twostep")


@pytest.fixture(scope="session")
def map_a(case_a):
    return case_a.fit("map", seed=0)


@pytest.fixture(scope="session")
def nuts_a(case_a):
    return case_a.fit("nuts", seed=1)


@pytest.fixture(scope="session")
def short_mroz(mroz):
    """Normal errors give it two maxima, and a return to schooling of .068."""
    return sl.Heckman("lwage ~ educ + city", "inlf ~ educ + age + kidslt6", mroz)


@pytest.fixture(scope="session")
def mothers():
    """Normal errors give it a negative return to schooling."""
    terms = "educ + age + agefstm + black"
    selection = f"labinc > 0 ~ {terms} + nonmomi + kids"
    return sl.Heckman(f"log(labinc) ~ {terms}", selection, sl.datasets.labsup().head(10_000))
