import pytest

from selectivity.reports.replications.heckman import replicate


@pytest.mark.slow
def test_quick_page_reproduces_stata_and_r():
    page = replicate(quick=True)
    assert len(page.cells) == 46
    assert {cell.verdict for cell in page.cells} <= {"matched", "close"}
    text = page.markdown()
    # The higher maximum is from an independent NumPy computation.
    assert "log likelihood -1479.6539" in text
    assert text.count("NUTS converged") == 2
    assert "corrected coverage" in text
    assert all(f"({name})" in text for name in page.figures)
