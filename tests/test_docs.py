"""The manual's code runs, its links resolve, and it names everything public."""

import re
import warnings
from pathlib import Path

import pytest

import selectivity as sl

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def run(page):
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.SelectivityWarning)
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), namespace)
    return namespace


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.stem
)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page)["sl"] is sl


def test_the_readme_shows_its_examples_real_output(capsys):
    run(PAGES[0])
    ours, shown = capsys.readouterr().out.splitlines(), blocks(PAGES[0], "text")[0].splitlines()
    # A sampler's draws depend on the processor, so only the columns before its own must agree.
    cut = next(line for line in shown if "NUTS" in line).index("NUTS") - 3
    rows = [line[:cut] for line in shown if re.search(r"\d\.\d", line[:cut])]
    assert len(rows) >= 4
    assert set(rows) <= {line[:cut] for line in ours}
    assert ours[-2].startswith("The model fails")
    assert ours[-1] == shown[-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_resolve(page):
    targets = re.findall(
        r"\]\((?!https?:)([^)#\s]+)", re.sub(r"`[^`]*`", "", page.read_text(encoding="utf-8"))
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_anchors_resolve_as_github_spells_them(page):
    def anchors(path):
        prose = re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
        headings = re.findall(r"^#+ (.+)", prose, re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    links = re.findall(r"\]\(([\w./-]+\.md)?#([^)]+)\)", page.read_text(encoding="utf-8"))
    assert [
        (to, at) for to, at in links if at not in anchors(page.parent / (to or page.name))
    ] == []


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("models/*/likelihood.py")), ids=lambda p: p.parent.name
)
def test_a_likelihood_is_shown_after_its_equations(path):
    link = f"(../../{path.relative_to(ROOT).as_posix()}):\n\n<!-- source -->"
    texts = [page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "models").glob("*.md")]
    [text] = [each for each in texts if link in each]
    assert "```math" in text.partition(link)[0]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [
        *sl.__all__,
        *(n for cls in (sl.Fit, sl.Model) for n in dir(cls) if not n.startswith("_")),
    ]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_is_stored_run_and_without_local_paths(path):
    import nbformat

    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    texts = [str(each.get("text", "")) for cell in cells for each in cell.outputs]
    assert not re.search(r"/(tmp|home|root|Users)/|site-packages", "".join(texts))
    assert not re.search(r"\._[a-z]|selectivity\.\w", "".join(cell.source for cell in cells))
