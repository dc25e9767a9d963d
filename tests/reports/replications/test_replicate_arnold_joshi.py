from selectivity.reports.replications.arnold_joshi import replicate


def test_quick_page_has_the_table_the_figures_and_the_application():
    page = replicate(quick=True)
    assert len(page.cells) == 54
    biases = [cell for cell in page.cells[:36] if cell.label.endswith("bias")]
    # The printed bias of pooled OLS doesn't follow from the printed design.
    assert all((cell.verdict == "matched") != cell.label.startswith("POLS") for cell in biases)
    text = page.markdown()
    assert text.count(" 0 fits failed") == 3
    assert "not the paper's Table 3" in text
    assert len(page.figures) == 3
    assert all(f"({name})" in text for name in page.figures)
