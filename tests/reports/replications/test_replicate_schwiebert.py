import pytest
from scipy import stats

from selectivity.reports.replications.schwiebert import replicate


@pytest.mark.slow
def test_quick_page_matches_table_8_but_for_its_misprints():
    page = replicate(quick=True)
    table_8 = [cell for cell in page.cells if not cell.label.startswith("(")]
    assert len(table_8) == 77
    assert [cell.printed for cell in table_8 if cell.verdict != "matched"] == [
        "0.1907",
        "-0.00008",
        "0.0141",
        "0.1491",
    ]
    assert len([cell for cell in page.cells if cell.label.startswith("(")]) == 44
    assert len(page.cells) == 77 + 44
    assert "SIMULATED census" in page.markdown()
    # Each misprint, against Stata's figure for the same model.
    ours = {cell.printed: cell.ours for cell in table_8 if cell.verdict != "matched"}
    stata = {"-0.00008": -0.0008374, "0.0141": 0.0266078, "0.1491": 0.1470778}
    assert {key: ours[key] for key in stata} == pytest.approx(stata, abs=2e-6)
    # The paper's own two psi's and their errors, which are nearly independent, give our p-value.
    statistic = (0.0413 / 0.0290) ** 2 + (0.0425 / 0.0502) ** 2
    assert ours["0.1907"] == pytest.approx(stats.chi2.sf(statistic, 2), abs=0.005)
