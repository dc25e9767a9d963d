import numpy as np
import pandas as pd
import pytest

from selectivity.data.errors import quiet
from selectivity.inference.core.progress import setting
from selectivity.reports.replications.arnold_joshi import _TABLE_1, _cells, replicate
from selectivity.reports.replications.arnold_joshi_designs import draw


@pytest.mark.slow
def test_quick_page_has_the_table_the_figures_and_the_application():
    page = replicate(quick=True)
    assert len(page.cells) == 45
    text = page.markdown()
    assert text.count(" 0 fits failed") == 3
    assert "not the paper's Table 3" in text
    assert len(page.figures) == 3
    assert all(f"({name})" in text for name in page.figures)


@pytest.mark.slow
def test_the_printed_biases_hold_in_one_large_sample():
    """Forty times the paper's people leave a sixth of its sds, well below the gaps between these."""
    model = draw(2, np.random.default_rng(0), people=40_000, effects="pooled")
    for name, method in {"Procedure 2.1": "twostep", "FE": "fe", "Heckman": "heckman"}.items():
        bias, sd, _ = map(float, _TABLE_1[2][name].split())
        with setting(quiet, True):
            found = model.fit(method).params["outcome", "d"] - 1
        assert found == pytest.approx(bias, abs=3 * sd / 40**0.5)


@pytest.mark.parametrize(
    ("shift", "verdict"), [(0, "matched"), (0.02, "close"), (0.05, "not reproducible")]
)
def test_a_verdict_notices_a_small_bias(shift, verdict):
    noise = np.random.default_rng(0).normal(size=500)
    errors = pd.Series(-0.00377 + shift + 0.07464 * (noise - noise.mean()))
    assert _cells(2, "Procedure 2.1", errors)[0].verdict == verdict
