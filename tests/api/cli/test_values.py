import pytest

import selectivity as sl
from selectivity.cli.values import priors


def test_a_set_of_priors_may_be_named_twice_but_two_may_not():
    assert priors(["default", "default"]) == "default"
    assert list(priors(["wide", "rho=Normal(sigma=1)", "wide"])) == ["*", "rho"]
    with pytest.raises(sl.OptionError, match="'default' and 'wide'"):
        priors(["default", "wide"])
