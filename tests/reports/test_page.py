import os
import re
import shutil
import subprocess

import pytest
from examples import CASES, altered, fit_of, model_of

import selectivity as sl

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), ""
)
# Runs after the page has loaded, in a copy of it.
PROBE = """<script>addEventListener("load", () => { document.title = JSON.stringify([
  [...document.images].filter(image => image.naturalWidth > 0).length,
  document.documentElement.scrollWidth <= innerWidth,
  performance.getEntriesByType("resource").length]) })</script>"""


@pytest.fixture(scope="module")
def page(twostep_a, map_a, nuts_a, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    labels = ["<script>x</script>", "MAP", "NUTS"]
    return sl.report(twostep_a, map_a, nuts_a, path=path, labels=labels, title="Wages & <work>")


@pytest.mark.slow
def test_the_page_is_complete_and_self_contained(page):
    text = page.read_text()
    for expected in [
        "Wages &amp; &lt;work&gt;",
        "lwage ~ educ + exper + expersq",
        "753 observations",
        "0.1091 (0.0155)",
        "p = 0.8577",  # Stata's LR test
        "Beta(alpha=1.1, beta=1.1)",
        "NUTS, predictive check: The model fails",
        "outcome:educ under each assumption",
        f"selectivity {sl.__version__}",
    ]:
        assert expected in text
    assert "<script" not in text
    assert text.count("<img") == 4
    assert all(
        link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="(.{5})', text)
    )
    assert list(page.parent.iterdir()) == [page]


@pytest.mark.study
@pytest.mark.skipif(not BROWSER, reason="needs Chromium on the PATH")
@pytest.mark.parametrize("width", [500, 1200])
def test_a_browser_shows_it(page, width, tmp_path):
    (tmp_path / "page.html").write_text(page.read_text() + PROBE)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        f"--disable-component-update --disable-sync --window-size={width},900 --dump-dom"
    ).split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path}/p", (tmp_path / "page.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert re.search("<title>(.*?)</title>", shown)[1] == "[4,true,0]"


def test_a_failed_fit_without_data_says_both(case_a, tmp_path):
    altered(case_a.fit("ols"), converged=False).save(tmp_path / "fit.nc", data=False)
    text = sl.report(sl.load(tmp_path / "fit.nc"), path=tmp_path / "page.html").read_text()
    assert "OLS DID NOT CONVERGE" in text
    assert "OLS can&#x27;t be checked" in text


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_every_model_and_method(name, tmp_path):
    fits = [fit_of(name, method) for method in model_of(name).methods]
    text = sl.report(*fits, path=tmp_path / "page.html").read_text()
    assert text.count("<img") == 3
    assert not re.search(r"[>(\[ ]nan[<)\],]", text)


@pytest.mark.slow
def test_alpha_sets_the_pages_intervals(twostep_a, tmp_path):
    page = sl.report(twostep_a, path=tmp_path / "page.html", alpha=0.1).read_text()
    assert "[90% interval]" in page
    assert "[95% interval]" not in page
