import maketables
import pytest
import statsmodels.formula.api as smf
from examples import CASES, altered, fit_of


def test_fits_line_up_with_statsmodels(mroz, twostep_a, map_a, nuts_a):
    ols = smf.ols("lwage ~ educ + exper + expersq", mroz).fit()
    table = maketables.ETable(
        [ols, twostep_a, map_a, nuts_a],
        coef_fmt="b:.4f* (se:.4f)",
        model_stats=["N", "ll", "method"],
    )
    rows = table.df.droplevel(0)
    assert rows.loc["educ"].tolist()[1:3] == ["0.1091*** (0.0155)", "0.1084*** (0.0149)"]
    assert "*" not in rows.loc["educ"].iloc[3]
    assert rows.loc["kidslt6 (selection)"].tolist()[:2] == ["", "-0.8683*** (0.1185)"]
    assert rows.loc["Observations"].tolist() == ["428", "753", "753", "753"]
    assert rows.loc["method"].tolist()[1:] == ["two-step", "MAP", "NUTS"]
    assert "lwage" in table.make(type="tex")


@pytest.mark.parametrize("name", CASES)
def test_every_parameter_gets_its_own_row(name):
    fit = fit_of(name, "map")
    rows = maketables.ETable([fit]).df.loc["coef"]
    assert rows.index.is_unique
    assert len(rows) == len(fit.params)


def test_a_failed_fit_says_so(map_a):
    table = maketables.ETable([altered(map_a, converged=False, diagnostics=("Stalled.",))])
    assert "NOT CONVERGED" in str(table.df.columns)
    assert table.df.droplevel(0).loc["Warnings"].tolist() == ["1"]
