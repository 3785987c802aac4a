"""The examples in the README and the docs, and the notebooks."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import tailcycle as tc
from tests.helpers import BLOCK, run_examples, write_inputs

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*/*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
TUTORIAL = ROOT / "docs" / "tutorials" / "capital.md"
WITHOUT_EXAMPLE = {"architecture", "glossary", "speed", "validation"}
# That tutorial is run by the tests of the report that it makes.
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text()) and page != TUTORIAL]
SMALL = "MONTHS, FIRMS, YEARS, BANKS, DAYS, REPLICATES = 48, 60, 4, 4, 600, 4"


def by_name(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=by_name)
def test_examples_run(page, tmp_path, monkeypatch):
    write_inputs(tmp_path, months=48, firms=60)
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=by_name)
def test_notebooks_run_at_a_reduced_size(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    (at,) = (i for i, c in enumerate(notebook.cells) if "parameters" in c.metadata.get("tags", []))
    notebook.cells.insert(at + 1, nbformat.v4.new_code_cell(SMALL))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert "image/png" in nbformat.writes(notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=by_name)
def test_notebooks_keep_their_figures_and_use_only_public_names(path):
    text, cells = path.read_text(), nbformat.read(path, as_version=4).cells
    assert "image/png" in text
    assert len(text) < 1e6
    assert not re.search(r"site-packages|ipykernel_\d|Traceback", text)
    assert not any(re.search(r"\._\w|from tailcycle\.", cell.source) for cell in cells)


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_each_page_starts_with_an_example_and_its_output():
    opening = re.compile(r"# .*\n\n.+\n\n```\w+\n[^`]+```\n\nOutput.*:\n\n```text\n[^`]")
    pages = [page for page in PAGES if page.parent != ROOT and page.stem not in WITHOUT_EXAMPLE]
    assert len(pages) > 20
    assert [page.name for page in pages if not opening.match(page.read_text())] == []


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "reference" / "python.md").read_text()
    assert [name for name in [*tc.__all__, *tc.plot.__all__] if f"`{name}" not in text] == []
