from selectivity.reports.replications.schwiebert import replicate


def test_quick_page_matches_table_8_but_for_its_misprints():
    page = replicate(quick=True)
    table_8 = [cell for cell in page.cells if not cell.label.startswith(("(", "Table"))]
    assert len(table_8) == 77
    assert [cell.printed for cell in table_8 if cell.verdict != "matched"] == [
        "0.1907",
        "-0.00008",
        "0.0141",
        "0.1491",
    ]
    assert len([cell for cell in page.cells if cell.label.startswith("(")]) == 44
    census = [cell for cell in page.cells if cell.label.startswith("Table")]
    assert {cell.verdict for cell in census} == {"close"}
    text = page.markdown()
    assert "SIMULATED census" in text
    assert "Unexplained" not in text
