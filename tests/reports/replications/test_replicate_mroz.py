import numpy as np
import pytest
import statsmodels.formula.api as smf

from selectivity.data.datasets import mroz_instruments
from selectivity.inference.checks.paired import Pair
from selectivity.inference.core.fronts import result_of
from selectivity.reports.replications.mroz import NESTED, replicate
from selectivity.reports.replications.mroz_fits import Fits, columns
from selectivity.reports.replications.mroz_printed import DIFFERENCES, ROWS, TITLES
from selectivity.reports.replications.mroz_tables import figures


@pytest.mark.slow
def test_every_printed_figure_gets_a_verdict():
    page = replicate(quick=True)
    (appendix,) = page.appendices.values()
    text, cells = appendix.markdown(), {cell.label: cell for cell in appendix.cells}
    # The lower end is row 6 of Table VI, whose printed -244 is taken at a wage of $4.50.
    assert f"changes yearly hours by {-244 / 4.5:.0f} to" in page.markdown()
    assert all(f"## Table {table}:" in text for table in ["III", *TITLES])
    printed = [row[1] for row in ROWS.values()]
    printed += [row[2] for rows in DIFFERENCES.values() for row in rows]
    legible = sum(word != "?" for row in printed for pair in figures(row) for word in pair)
    # Table III has 42 figures, Table IV nine R squared, and Table XIV four tests.
    assert len(cells) == legible + 42 + 9 + 4
    assert all(np.isfinite(cell.ours) for cell in appendix.cells)
    assert all(
        cell.verdict == "matched" for cell in appendix.cells if cell.label.startswith("III ")
    )
    assert cells["VI 3 less VI 2, log wage"].verdict == "matched"
    assert "misprint" in cells["IV 2, log wage"].reason
    assert "husband's parents" in cells["IV 5, log wage"].reason
    assert list(page.figures) == ["mroz-curve.png"]


def test_the_curve_marks_what_footnote_33_does():
    kept = {"VI": [2, 6], "VII": [1, 2], "VIII": [1, 2, 3, 4], "IX": [3, 4, 5, 6], "X": [3, 4, 5]}
    kept |= {"XII": range(1, 9), "XIII": range(1, 7)}
    for row, (spec, _) in ROWS.items():
        table, number = row.split()
        if table in kept:
            assert spec.rejected == (int(number) not in kept[table]), row


@pytest.mark.filterwarnings(
    "ignore:The instruments are weak", "ignore:The exclusion restriction is"
)
def test_printed_errors_of_table_xi_take_the_probits_as_independent():
    fits, printed = Fits(), [163, 8.9, 383, 24]
    both, hours = (fits["X 3"], fits["IX 3"]), columns(ROWS["X 3"][0])
    probits = [[key for key in result_of(fit).params if key[0] == "selection"] for fit in both]
    root = Pair(
        tuple(map(result_of, both)), (hours + probits[0], hours + probits[1])
    ).sandwich_root()
    own, passed = [], []
    for block in np.split(root, [4 + len(probits[0])]):
        axes = np.linalg.qr(block[4:].T)[0]
        passed.append(block[:4] @ axes @ axes.T)
        own.append(block[:4] - passed[-1])
    errors = np.linalg.norm(np.hstack([own[0] - own[1], *passed]), axis=1)
    assert errors == pytest.approx(printed, rel=0.1)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize(("smaller", "larger", "rejects"), NESTED)
def test_the_f_tests_give_the_decisions_of_footnote_11(mroz, smaller, larger, rejects):
    few, many = (
        smf.ols(f"lwage ~ {mroz_instruments(*ROWS[row][0].sets.split())}", mroz).fit(method="qr")
        for row in (smaller, larger)
    )
    statistic, _, p = Fits().nested_f(smaller, larger)
    assert (statistic, p) == pytest.approx(many.compare_f_test(few)[:2], rel=1e-4)
    assert (p < 0.05) == rejects
