import re

import pytest

import selectivity as sl
from selectivity.reports.replications import klein_vella
from selectivity.reports.replications.run import write


@pytest.mark.slow
def test_the_quick_page(tmp_path):
    text = write("klein-vella", tmp_path, quick=True).read_text(encoding="utf-8")
    figures = re.findall(r"!\[.*\]\((.*)\)", text)
    assert len(figures) == 2
    assert all((tmp_path / name).stat().st_size for name in figures)
    assert all(f"## Table {number}" in text for number in ("A1", "A2", "A3", "A4", 3, 4, 5, 6))
    assert "a different sample" in text
    assert "Of 29 figures: 0 matched, 0 close" in text
    assert "| (2) semiparametric | y2 |" in text
    assert not re.search(r"\bnan\b", text)


@pytest.mark.study
def test_nuts_converges_on_htv_and_says_that_it_is_weakly_identified():
    model = sl.KleinVella(**klein_vella.FORMULAS, data=klein_vella.sample())
    with pytest.warns(sl.SelectivityWarning):
        posterior = model.fit("nuts", seed=2)
    assert posterior.converged
    assert any(doubt.startswith("Identification is weak") for doubt in posterior.diagnostics)
